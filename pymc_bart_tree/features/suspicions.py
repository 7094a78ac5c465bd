"""Warnings about columns that are probably mistakes: odd text, or the outcome itself."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import gammaln

from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features.raw import NUMBER, RawColumn, number_in
from pymc_bart_tree.features.tables import Table

_NUMBER = re.compile(r"[-+]?[$€£]?\s*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%€]?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAYS = [  # In lower case, which is how levels are compared.
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2015-01-31
    r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",  # 1/31/15
    r"(1[5-9]|2[01])\d\d[-/m]\d\d?|\d\d?[-/](1[5-9]|2[01])\d\d",  # 2015-01 and 01/2015
    r"\d{4}[- ]?(q[1-4]|w\d\d?)|q[1-4][- ]?\d{4}",  # 2015Q1 and 2015-W03
    rf"(\d{{1,4}}[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}(,? ?\d{{4}}|[-/]\d{{2,4}})?",  # 31 Jan 2015
    rf"\d{{1,4}}[-/ ]{_MONTH}",  # 2015-Jan
]
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|[-+]\d\d:?\d\d)?"
_DATE = re.compile(rf"({'|'.join(_DAYS)})(,?[ t]\d.*)?|{_CLOCK}")
_INTERVAL = re.compile(r"[(\[] ?-?(inf|[\d.e+]+), ?-?(inf|[\d.e+]+) ?[)\]]")
_DISGUISES = ((_DATE, "dates or times"), (_NUMBER, "numbers"), (_INTERVAL, "intervals"))
_FIRST_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing"}
_RARE = 1e-3  # The chance below which a match, in any of the columns, is no accident.
_ROUNDING = 1.1  # Pairs of a value and an outcome, for each value. Rounding may merge a few.
_FIRST_ROWS = 50  # Nearly every column fails on so few, which spares sorting them all.


def _mostly(pattern: re.Pattern[str], texts: list[str]) -> bool:
    matches = sum(pattern.fullmatch(text) is not None for text in texts)
    return matches > 0 and matches >= 0.8 * len(texts)


def _folded(level: str) -> str:
    """Return a label without the differences that are hard to see."""
    return " ".join(unicodedata.normalize("NFKC", level).split()).casefold()


def warn_about_spelling(title: str, levels: Iterable[str]) -> None:
    """Warn of labels that are probably one level, in any column or vector of labels."""
    folded = defaultdict(list)
    for level in levels:
        folded[_folded(level)].append(level)
    if alike := [level for group in folded.values() if len(group) > 1 for level in group]:
        warn(
            f"{title} has levels that differ only in case or spaces ({some(alike)}). They are "
            "treated as different levels. If they are one, give them one spelling."
        )


def _is_alphabetical(levels: list[str]) -> bool:
    return levels in (sorted(levels), sorted(levels, key=str.casefold))


def _warn_of_order(name: str, levels: list[str], fault: str) -> None:
    warn(
        f"Column {name!r} has ordered levels {fault}: {some(levels)}. The trees and `monotone` "
        "follow that order. Give the column as numbers, or set its order with "
        "`.cat.reorder_categories`."
    )


def warn_about_ordered_levels(name: str, levels: list[str]) -> None:
    """Check an ordered column. Stata's files, among others, sort numbers as text."""
    warn_about_spelling(f"Column {name!r}", levels)
    found = (_FIRST_NUMBER.search(level.replace(",", "")) for level in levels)
    numbers = [float(match[0]) for match in found if match]
    if _is_alphabetical(levels) and numbers != sorted(numbers):
        _warn_of_order(name, levels, "in alphabetical order, which is not that of their numbers")


def warn_about_monotone_levels(name: str, levels: list[str]) -> None:
    """Check an order further where a constraint rests on it, since no data can then correct it."""
    steps = np.diff([number_in(level) for level in levels])
    if not _is_alphabetical(levels) and (steps > 0).any() and (steps < 0).any():
        _warn_of_order(name, levels, "whose numbers neither rise nor fall")
    are_words = all(len(level) > 2 and not _FIRST_NUMBER.search(level) for level in levels)
    if _is_alphabetical(levels) and are_words and len(levels) > 2:
        _warn_of_order(name, levels, "in alphabetical order, which may not be what was meant")


def warn_about_levels(name: str, levels: list[str], n_present: int, declared: bool) -> None:
    """Check an unordered column. `declared` says that the user called it categorical."""
    values = [text for text in dict.fromkeys(map(_folded, levels)) if text not in _NO_VALUE]
    for pattern, content in _DISGUISES:
        if not declared and _mostly(pattern, values):
            warn(
                f"Column {name!r} is text that looks like {content} ({some(levels, 4)}), and is "
                "treated as unordered categories. Convert it, or list it in `categorical=`."
            )
            break
    warn_about_spelling(f"Column {name!r}", levels)
    if n_present >= 10 and len(levels) >= 0.9 * n_present:
        warn(
            f"Column {name!r} has {len(levels)} levels in {n_present} rows, like an id. "
            "It cannot help to predict new rows, so consider dropping it."
        )


def warn_of_outcomes(table: Table, positions: list[int], outcomes: Sequence[Array]) -> list[int]:
    """Warn of each column that gives an outcome, by its values or by where it is missing.

    An outcome has a float for each row, which is NaN if it is missing. Returns the positions of
    the columns that it warned of.
    """
    limit, found = np.log(_RARE / len(table.sources) / max(len(outcomes), 1)), []
    pairs = [(y, _across_range(y)) for y in outcomes]
    for position in positions if outcomes else ():
        column = table.column(position)
        views = [column, RawColumn(NUMBER, column.missing)] if column.missing.any() else [column]
        likely = ((x, y) for x in views for y, rows in pairs if _log_chance(x, y, rows) < np.inf)
        if any(_log_chance(x, y, slice(None)) < limit for x, y in likely):
            found.append(position)
            warn(
                f"Column {table.column_names[position]!r} of X alone gives the outcome exactly. If "
                "it is the outcome, or one was made from the other, drop it from X: the trees will "
                "only copy it, and all other effects will come out as 0."
            )
    return found


def _across_range(y: Array) -> Array:
    """Return a few rows, from that of the least y to that of the greatest."""
    order = np.argsort(y)[: np.count_nonzero(~np.isnan(y))]
    return order[np.linspace(0, order.size - 1, min(order.size, _FIRST_ROWS)).astype(int)]


def _log_chance(column: RawColumn, y: Array, rows: Array | slice) -> float:
    """Return the log chance that a shuffled y would match as y does, or inf if y does not.

    It matches if it is a monotone function of the column, or has one value for each of its values.
    """
    x, y = column.values[rows].astype(float), y[rows]
    present = ~np.isnan(y) & (~np.isnan(x) if column.labels is None else x >= 0)
    order = np.lexsort((y[present], x[present]))
    x, y = x[present][order], y[present][order]
    counts = np.unique(y, return_counts=True)[1]
    values, pairs = 1 + (x[1:] != x[:-1]).sum(), 1 + ((x[1:] != x[:-1]) | (y[1:] != y[:-1])).sum()
    log_orders = float(gammaln(y.size + 1) - gammaln(counts + 1).sum())
    if counts.size < 2:
        return 0.0
    log_maps = gammaln(values + 1) if values == counts.size else values * np.log(counts.size)
    by_value = float(log_maps) - log_orders if values == pairs else np.inf
    if column.labels is not None:
        return by_value
    falling = y[np.lexsort((-y, x))]
    monotone = (y[1:] >= y[:-1]).all() or (falling[1:] <= falling[:-1]).all()
    return np.log(2) - log_orders if monotone and pairs <= _ROUNDING * values else by_value
