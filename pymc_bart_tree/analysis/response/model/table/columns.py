"""Match the columns of X with those of a TableModel's table."""

import re
from collections.abc import Sequence

import numpy as np

from pymc_bart_tree.analysis.response.model.table.comparisons import Comparisons, culprits
from pymc_bart_tree.analysis.response.model.table.frames import NewRows
from pymc_bart_tree.common import some, warn
from pymc_bart_tree.features import Table


def read_rows(table: Table, compare: Comparisons, name: str) -> NewRows:
    """Return the columns that X shares with the table, or raise if the variable needs another.

    One that the variable does not read may hold anything, as an outcome that is not known yet.
    """
    frames, columns, errors = compare.frames, {}, {}
    for position, key in enumerate(table.column_names):
        if key in frames.columns:
            try:
                columns[key] = frames.conformed(key, table.column(position), table.from_array)
            except (TypeError, ValueError) as error:
                errors[key] = error
    gapped = [x for x in columns if columns[x].missing.any() > frames.columns[x].missing.any()]
    absent = [x for x in frames.names if x not in columns]
    needed = culprits([*absent, *gapped], compare.is_read) + compare.shared
    for key in (x for x in needed if x in errors):
        raise errors[key]
    if lacking := [x for x in absent if x in needed]:
        is_given = set(lacking) & set(table.column_names)
        raise ValueError(
            f"X lacks the column(s) {some(lacking)}, which '{name}' reads. Columns are matched by "
            "name with those of the model's table."
            + " They must hold numbers, text or times."
            * bool(is_given)
        )
    kept = {key: x for key, x in columns.items() if key not in gapped or key in needed}
    return NewRows(table.n_rows, kept)


def warn_of_new_levels(
    new: NewRows, names: Sequence[str], groups: Sequence[list[str]], compare: Comparisons
) -> None:
    """Warn of labels in some columns that the training table lacks, and that name no group.

    The function may take one for any other, as `urban == "yes"` takes "Yes" for "no".
    """
    listed, unseen = "\n".join(label for labels in groups for label in labels), {}
    exact = set(listed.split("\n"))

    def is_listed(label: str) -> bool:
        """Say whether it is a group's label, or a whole word in one, as in "site:class"."""
        word = rf"(?<![^\W_]){re.escape(label)}(?![^\W_])"
        return label in exact or (label in listed and bool(re.search(word, listed)))

    for name in names:
        raw = new.columns[name]
        places = np.unique(raw.values[compare.frames.first_rows(name, raw) < 0])
        labels = [(raw.labels or [])[at] if at >= 0 else "(missing)" for at in places]
        unseen[name] = [x for x in labels if not is_listed(x)]
    for name in culprits([x for x in unseen if unseen[x]], compare.is_read):
        warn(
            f"Column {name!r} has levels not seen in training: {some(unseen[name])}. The model's "
            "function gets them as they are, and they have no effects of their own. Check their "
            "spelling."
        )
