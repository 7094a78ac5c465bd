"""Ways in which a table can seem to feed a plain model and fail to.

An array of rows outside any container keeps its training values whatever the table holds, and a
container may hold a standardised or recoded copy of the column that has its name.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.tensor.shape import Reshape

from pymc_bart_tree.analysis.response.model.plain.containers import Container
from pymc_bart_tree.analysis.response.model.plain.rows import RowAxes
from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.features import RawColumn, Table
from pymc_bart_tree.model.subgraph import Graph, read_by_value

ADVICE = (
    "Declare the model as a pymc_bart_tree.TableModel, or put each array of rows in a container "
    'that has its column\'s name, as in `b * pm.Data("z", frame["z"])`. Compute means and sds of '
    "the rows beforehand. That needs no new fit."
)
_TIED = (
    "reads something that is tied to the training rows, and is no column of X: an array outside "
    "any pm.Data, a row's position, a parameter for each row, or rows that read each other."
)
_FEWEST_MATCHES = 16  # So many rows of a binary column are hardly ever all reversed by chance.


def varies(values: Array) -> bool:
    """Say whether a vector has several values."""
    return pd.unique(values).size > 1


def equal_columns(
    graph: Graph, rows: RowAxes, containers: Sequence[Container], table: Table
) -> dict[Any, list[str] | None]:
    """Return the fixed arrays whose every line equals exactly one column, with those columns."""
    read, found = read_by_value(list(rows.fixed)), {}
    arrays = [x for x in graph.arrays if x in read and x.data.shape.count(rows.length) == 1]
    own = [pair for x in containers for pair in x.own_columns().items()]
    known: Any = [(name, x.as_numbers()) for name, x in [*own, *table.readable().items()] if arrays]
    for x in arrays:
        lines = np.moveaxis(x.data, x.data.shape.index(rows.length), -1).reshape(-1, rows.length)
        names = [{key for key, values in known if np.array_equal(values, line)} for line in lines]
        if x.ndim <= 2 and all(len(own) == 1 for own in names) and all(map(varies, lines)):
            found[x] = [own.pop() for own in names]
    return dict(found)


def check_shared_names(containers: Sequence[Container]) -> None:
    """Refuse two containers that would take one column, and hold different things."""
    seen: dict[str, tuple[Container, RawColumn]] = {}
    for container in containers:
        for name, column in container.own_columns().items():
            if varies(column.values):
                first, earlier = seen.setdefault(name, (container, column))
                if not earlier.equals(column):
                    raise ValueError(
                        f"Both {first.title} and {container.title} would take the column {name!r} "
                        "of X, but in the model they hold different values. Give one of them "
                        "another name, or compute it from the other inside the model."
                    )


def places_among(own: Array, rows: Array) -> Array:
    """Return where each row of a matrix is among another's, or -1 unless it is there just once."""
    ours, theirs = (pd.util.hash_pandas_object(pd.DataFrame(x), index=False) for x in (own, rows))
    ours = ours.drop_duplicates(keep=False)
    return np.append(ours.index, -1)[pd.Index(ours).get_indexer(theirs)]


def warn_if_recoded(container: Container, table: Table, places: Array) -> None:
    """Warn of a column that is on another scale than its container.

    `places` says which of the table's rows are the model's own. On those, two codings match one to
    one. Otherwise all that tells is a column that lies far from the container's values.
    """
    for name, column in ({} if container.codes else container.own_columns()).items():
        own, given = column.values * 1.0, table.column(table.column_names.index(name)).as_numbers()
        if given is None or len(own) < _FEWEST_MATCHES or not varies(own):
            continue
        beyond = np.median(np.maximum(own.min() - given, given - own.max()))
        pairs = np.array([own[places[places >= 0]], given[places >= 0]])
        ranks = [np.unique(x, return_inverse=True)[1] for x in pairs]
        count, levels = len(set(places) - {-1}), np.unique(ranks, axis=1)
        is_one_to_one = 1 < levels.shape[1] == len(set(ranks[0])) == len(set(ranks[1]))
        is_telling = 2 * levels.shape[1] <= count or not varies(np.diff(levels[1]))
        is_copy = count >= _FEWEST_MATCHES and is_one_to_one and is_telling
        if (is_copy and not np.allclose(*pairs)) or (beyond > np.ptp(own) / 4 and varies(given)):
            warn(
                f"Column {name!r} of X is a rescaled or recoded copy of what {container.title} "
                "holds, or lies far from that, and is used as it is. Unless you mean that, give X "
                "the model's coding, or declare the model as a pymc_bart_tree.TableModel."
            )


def check_not_ignored(container: Container, table: Table, indices: Sequence[Array]) -> None:
    """Tell of a column that the model holds and X cannot replace, unless the two agree.

    Data by group may be on another scale on purpose, so those only get a warning.
    """
    for name, own in container.own_columns().items():
        if container.named and name in table.column_names:
            given = table.column(table.column_names.index(name))
            picks = [x for x in indices if x.ndim == 1 and x.max() < own.values.size]
            by_row = (RawColumn(own.kind, own.values[x], own.labels) for x in picks)
            if not any(given.equals(x) for x in [own, *by_row]):
                message = (
                    f"{name!r} is also a column of {container.title}, which is not read row by "
                    f"row, so it keeps its own values, and X has others. {ADVICE}"
                )
                if own.values.size == table.n_rows and not picks:
                    raise ValueError(message)
                warn(message)


class Ties:
    """What a variable reads that differs by training row, and that no table can replace."""

    def __init__(self, name: str, graph: Graph, rows: RowAxes, values: Mapping[Any, Any]) -> None:
        read = read_by_value(list(rows.fixed))
        by_row = {x for x in read if not x.owner and rows.length in np.shape(values[x])}
        differs = any(np.ptp(values[x] * 1.0, at).any() for x, at in rows.fixed.items())
        self.exist = differs or not by_row <= set(graph.arrays)
        self.has_arrays = self.exist and not by_row.isdisjoint(graph.arrays)
        if rows.length == 1:  # Any constant of length 1 might be that row.
            nodes = [x.owner for x in read_by_value(graph.outputs) if x.owner]
            used = {
                x for own in nodes for x in own.inputs[: 1 if isinstance(own.op, Reshape) else None]
            }
            self.exist |= any(1 in x.type.shape for x in graph.arrays if x in used)
        self._has_told, self._words = False, f"'{name}' {_TIED}"

    def refuse(self) -> None:
        """Raise, if there are any, because the rows are not the training rows."""
        if self.exist:
            raise ValueError(
                f"{self._words} So X must be those rows in their order, and the model must hold "
                f"them too. {ADVICE}"
            )

    def tell(self) -> None:
        """Warn, once, that they do not follow a change."""
        if self.exist and not self._has_told:
            warn(f"{self._words} It stays as it was, even if its source changes. {ADVICE}")
        self._has_told = True
