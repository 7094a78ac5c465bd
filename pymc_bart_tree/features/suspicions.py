"""Warnings about text columns that are probably not the categories they seem."""

import re
from collections import defaultdict

from pymc_bart_tree._warn import some, warn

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
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing"}


def _mostly(pattern: re.Pattern[str], texts: list[str]) -> bool:
    matches = sum(pattern.fullmatch(text) is not None for text in texts)
    return matches > 0 and matches >= 0.8 * len(texts)


def warn_about_levels(name: str, levels: list[str], n_present: int, declared: bool) -> None:
    """Check an unordered column. `declared` says that the user called it categorical."""
    folded = defaultdict(list)
    for level in levels:
        folded[" ".join(level.split()).casefold()].append(level)
    values = [text for text in folded if text not in _NO_VALUE]
    for pattern, content in _DISGUISES:
        if not declared and _mostly(pattern, values):
            warn(
                f"Column {name!r} is text that looks like {content} ({some(levels, 4)}), and is "
                "treated as unordered categories. Convert it, or list it in `categorical=`."
            )
            break
    alike = [level for group in folded.values() if len(group) > 1 for level in group]
    if alike:
        warn(
            f"Column {name!r} has levels that differ only in case or spaces ({some(alike)}). "
            "They are treated as different levels."
        )
    if n_present >= 10 and len(levels) >= 0.9 * n_present:
        warn(
            f"Column {name!r} has {len(levels)} levels in {n_present} rows, like an id. "
            "It cannot help to predict new rows, so consider dropping it."
        )
