"""Responses that are made from another: with an offset and on the response scale, or a change."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree.analysis.response.base import Changes, Evaluate, Feature, Response
from pymc_bart_tree.common import Array, others_may_run
from pymc_bart_tree.features import axis_labels
from pymc_bart_tree.forest.fit import DrawLabels, select_draws

Func = Callable[[Array], Array] | None
_DRAWS_TO_CHECK = 4


class Transformed(Response):
    """`func(response + offset)`. The offset is (draw, output, row)."""

    def __init__(self, inner: Response, func: Func = None, offset: Array | None = None) -> None:
        self.inner, self.func, self.offset = inner, func, offset
        self.labels, self.table, self.names = inner.labels, inner.table, inner.names
        self.draws_at_once, self.is_forest = inner.draws_at_once, inner.is_forest and offset is None
        self.words = inner.words + " + offset" * (offset is not None)
        if func is not None:
            name = getattr(func, "__name__", "")
            self.words = f"{name if name.isidentifier() else 'func'}({self.words})"

    @property
    def attrs(self) -> dict[str, Any]:
        return self.inner.attrs | super().attrs

    def feature(self, position: int) -> Feature:
        return self.inner.feature(position)

    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        self.inner.warn_if_beyond(position, numbers, what)

    def rows_at_once(self, changes: Changes) -> int:
        return self.inner.rows_at_once(changes)

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        inner = self.inner.prepare(rows, changes)
        is_whole = np.array_equal(rows, np.arange(self.table.n_rows))

        def at_draws(draws: slice) -> Array:
            values = inner(draws)
            if self.offset is not None:
                values += self.offset[draws, :, None][..., rows]
            if self.func is not None:
                has_outputs = self.labels.outputs is not None
                for argument in self._arguments(values[: max(_DRAWS_TO_CHECK - draws.start, 0)]):
                    _check_func(self.func, argument, has_outputs, is_whole)
                _apply(self.func, self._arguments(values), has_outputs)
            return values

        return at_draws

    def _arguments(self, values: Array) -> Iterable[Array]:
        """Return the views that `func` is applied to: each draw, as (output, point, row)."""
        return values


class Difference(Transformed):
    """The same at the second of two points, less that at the first."""

    def n_points(self, changes: Changes) -> int:
        return 1

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        both = super().prepare(rows, changes)
        return lambda draws: np.diff(both(draws), axis=2)

    def _arguments(self, values: Array) -> Iterable[Array]:
        """Return each draw at each point, as (output, row)."""
        return (point for draw in values for point in draw.swapaxes(0, 1))


def _call(func: Callable[[Array], Array], given: Array) -> Array:
    result = np.asarray(func(given))
    if result.shape != given.shape or result.dtype == object:
        raise ValueError("`func` must map a NumPy array to one of the same shape.")
    return result


@others_may_run()
def _apply(func: Callable[[Array], Array], arguments: Iterable[Array], has_outputs: bool) -> None:
    """Apply the user's function in place. It sees no axis for outputs if there are none."""
    for argument in arguments:
        given = argument if has_outputs else argument[0]
        given[...] = _call(func, given)


@others_may_run()
def _check_func(
    func: Callable[[Array], Array], argument: Array, has_outputs: bool, is_whole: bool
) -> None:
    """Refuse a function whose value at a row changes when that row is given alone.

    One that holds a number for each row is right only if it gets the whole table, in order.
    """
    given, first = argument if has_outputs else argument[0], argument[0]
    chosen = [first.argmin(), first.argmax(), 0, first.size // 2, first.size - 1]
    extremes = np.unravel_index(chosen, first.shape)
    places: list[Any] = [(..., *(np.s_[i : i + 1] for i in at)) for at in np.transpose(extremes)]
    with np.errstate(all="ignore"):
        try:
            alone = [np.asarray(func(given[place].copy())) for place in places]
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"`func` must work on any number of rows, and one gave: {error}"
            ) from error
        if not is_whole and alone[0].size > given[places[0]].size:
            raise ValueError(
                "`func` holds a value for each row, but is given the rows in parts or in another "
                "order. Put those values in the model as pm.Data, and pass `model`."
            )
        together = _call(func, given.copy())
        noise = 1e-9 * np.abs(together[np.isfinite(together)].astype(float)).max(initial=0)
        pairs = zip(alone, places, strict=True)
        found = [(np.broadcast_to(own, given.shape)[at], together[at]) for own, at in pairs]
        if all(np.allclose(*pair, rtol=1e-5, atol=noise, equal_nan=True) for pair in found):
            return
        if np.array_equal(together, func(given.copy()), equal_nan=True):  # Or else it is random.
            raise ValueError(
                "`func` must keep rows apart, and its value at a row depends on the other rows or "
                "grid points. It may combine only the outputs, which are its argument's first "
                "axis, as in `lambda x: scipy.special.softmax(x, axis=0)`."
            )


def read_offset(offset: Any, response: Response, output: str = "output") -> Array:
    """Return the offset as (draw, output, row), without copies where it repeats.

    Draws are matched by their labels. In a DataArray, the outputs' dim is called `output`, or as
    in the trace, where the variable's name comes first.
    """
    labels, table = response.labels, response.table
    samples, shape = labels.samples, (labels.n_outputs, table.n_rows)
    if isinstance(offset, xr.DataArray):
        values, index = _from_labelled(offset, labels, output, table.n_rows)
    else:
        try:
            values, index = np.asarray(offset, float)[None], axis_labels(offset)[-1]
        except (TypeError, ValueError):
            raise TypeError(
                "`offset` must hold numbers, or draws from `idata.posterior`, and not the model's "
                f"tensor; got {offset!r:.60}."
            ) from None
    by_output = (shape, (shape[0], 1)) if labels.outputs is not None else ()
    if values.shape[1:] not in ((), shape[1:], *by_output) or not np.isfinite(values).all():
        raise ValueError(
            f"`offset` must be finite, with one value or one for each of the {table.n_rows} rows "
            f"of X, and has shape {values.shape[1:]}. Pass draws as a DataArray with dims chain "
            "and draw." + f" To differ by {output}, it needs a dim '{output}'." * bool(by_output)
        )
    table.pair_with("`offset`", index)
    values = np.expand_dims(values, tuple(range(1, 4 - values.ndim)))
    return np.broadcast_to(values, (samples.size, *shape))


def _from_labelled(
    offset: xr.DataArray, labels: DrawLabels, output: str, n_rows: int
) -> tuple[Array, Any]:
    """Return the values with the draws, or one line for all, on a first axis; and rows' labels."""
    samples = labels.samples
    draws = samples.dims if set(samples.dims) & set(offset.dims) else ()
    try:
        offset = select_draws(offset, {dim: samples[dim] for dim in draws}, "`offset`")
    except KeyError:
        raise ValueError("`offset` must have every chain and draw of `idata`.") from None
    output = own if (own := f"{labels.name}_{output}") in offset.dims else output
    rest = [dim for dim in offset.dims if dim not in (*draws, output)]
    is_alone = len(rest) == 1 and rest != ["row"] and output not in offset.dims
    if is_alone and offset.sizes[rest[0]] == labels.n_outputs == n_rows > 1:
        raise ValueError(
            f"The dim {rest[0]!r} of `offset` has the length of both the rows and the {output}s. "
            f"Rename it to 'row' or '{output}'."
        )
    index = offset.indexes.get(rest[0]) if rest else None
    if output in offset.dims:
        if set(offset.indexes.get(output, ())) == set(labels.outputs or [None]):
            offset = offset.sel({output: list(labels.outputs or ())})
        values = offset.transpose(*draws, output, *rest).to_numpy()
        values = values if rest else values[..., None]
    else:
        values = offset.transpose(*draws, *rest).to_numpy()
        values = values[..., None] if len(rest) > 1 else values  # A shape that is refused.
    return values.reshape(samples.size if draws else 1, *values.shape[len(draws) :]), index
