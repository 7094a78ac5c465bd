"""The rest of the log hazard, as a tensor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.features import Table, axis_labels
from pymc_bart_tree.model.graphs import has_dims, run_graph
from pymc_bart_tree.step.density import plain_tensors

_MOST_ELEMENTS_TRIED = 50
_MOST_SHRINKAGE = 0.05
_SAME_ROWS = CheckAndRaise(
    ValueError,
    "The `offset` of a Hazard must keep a value for each row of its X. For other subjects, call "
    "survival_curves.",
)


def _causes_first(offset: Any, dim: str) -> Any:
    """Put an offset with named dims in the order (cause, row), if one of them is the causes'."""
    dims = offset.dims if has_dims(offset) or isinstance(offset, xr.DataArray) else ()
    if (own := next((x for x in (dim, "cause") if x in dims), None)) is None:
        return offset
    if isinstance(offset, xr.DataArray) and own in offset.indexes:
        offset = offset.sortby(own)
    return offset.transpose(own, ...) if len(dims) > 1 else offset.values[:, None]


class OffsetTensor:
    """An offset, and what its values near the model's starting point show."""

    def __init__(self, offset: Any, table: Table, causes: int, dim: str, model: Any) -> None:
        """`causes` is the least that there are, and `dim` is their name in the model."""
        offset = _causes_first(offset, dim)
        table.pair_with("`offset`", axis_labels(offset)[-1])
        if not isinstance(offset, Variable):
            try:
                offset = pt.constant(np.ma.asarray(offset, float).filled(np.nan))
            except (TypeError, ValueError):
                raise TypeError(
                    f"`offset` must be a tensor of the model, or numbers; got {offset!r:.60}."
                ) from None
        self._tensor = offset.values if has_dims(offset) else offset
        (self._graph,) = plain_tensors(model.replace_rvs_by_values([self._tensor]))
        read = set(graph_inputs([self._graph]))
        parameters = [x for x in model.value_vars if x in read]
        point = model.initial_point(0) if parameters else {}
        self._start = {x: np.array(point[x.name], x.dtype) for x in parameters}
        self._names = {x: model.values_to_rvs[x].name for x in parameters}
        self.is_fixed = not parameters
        values = self._at(self._start)
        has_causes = values.ndim == 2 and values.shape != (table.n_rows, 1)
        self.causes = max(len(values), causes) if has_causes else causes
        self._shape = self.causes, table.n_rows
        if values.shape not in ((), (1,), (table.n_rows,), (self.causes, 1), self._shape):
            raise ValueError(
                f"`offset` has shape {values.shape}. It needs a value for each of the "
                f"{table.n_rows} rows of X, or the shape {self._shape} to differ by cause."
            )
        if self.is_fixed and not np.isfinite(values).all():
            raise ValueError("`offset` must be finite, with no value missing.")
        self.by_cause = values.ndim == 2 and len(values) > 1
        self._own_shape, self._values = values.shape, np.broadcast_to(values, self._shape)

    def _at(self, point: dict[Any, Array]) -> Array:
        return np.asarray(run_graph([self._graph], point)[self._graph], float)

    @property
    def known(self) -> Array:
        """Its values as (cause, row) if they are fixed, and otherwise 0."""
        return self._values if self.is_fixed else np.zeros(self._shape)

    def tensor(self) -> Any:
        """Return it as (cause, row) or (1, row), checked again if its data are ever replaced."""
        is_same = pt.all(pt.eq(self._tensor.shape, np.array(self._own_shape, int)))
        lines = self.causes if self.by_cause else 1
        return _SAME_ROWS(self._tensor, is_same) + np.zeros((lines, self._shape[1]))

    def warn_unless_centred(self, events: int, level_sd: float) -> None:
        """Warn of a coefficient that the prior of the forest's level would shrink.

        For a covariate z, that prior has precision (mean z / level_sd)², and the data about
        events * var z. An intercept frees the level.
        """
        shrunk = []
        continuous = {x: start for x, start in self._start.items() if start.dtype.kind == "f"}
        for parameter, start in continuous.items():
            for element in range(min(start.size, _MOST_ELEMENTS_TRIED)):
                moved = start.copy()
                moved.flat[element] += 1
                z = np.atleast_2d(self._at(self._start | {parameter: moved}) - self._values)
                z = z[np.abs(z).sum(axis=1).argmax()]
                if z.std() < 1e-9 * abs(z.mean()):
                    return
                if (z.mean() / level_sd) ** 2 > _MOST_SHRINKAGE * events * z.var():
                    shrunk.append(self._names[parameter])
        if shrunk:
            warn(
                f"In `offset`, '{shrunk[0]}' multiplies values that lie far from 0, so the "
                "forest's prior will shrink it. Centre them, as in `year - 2000`."
            )
