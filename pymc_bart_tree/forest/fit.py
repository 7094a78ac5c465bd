"""One term's draws, read from a trace of ArviZ 0 or 1."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_bart_tree.common import Array, slices, some, warn
from pymc_bart_tree.forest.score import read_spec
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import Draw, decode, decode_all, forest_id

_TREES_AT_ONCE, _MOST_DRAWS_AT_ONCE = 80_000, 200


def group(idata: Any, name: str) -> xr.Dataset:
    """Return a group of a trace, or an empty data set."""
    one_group = isinstance(idata, xr.DataTree) and idata.has_data and not idata.children
    if isinstance(idata, xr.DataTree) and not one_group:
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if one_group or isinstance(idata, xr.Dataset | xr.DataArray):
        raise TypeError(
            "`idata` holds only draws, as az.extract or idata.posterior gives them, and the trees "
            "are in the trace's other groups. Pass the whole trace. To use fewer draws, thin it "
            "with idata.sel(draw=slice(None, None, 10)). To match extracted draws, select from "
            "the result: .stack(sample=('chain', 'draw')).sel(sample=extracted['sample'])."
        )
    if hasattr(idata, "to_inferencedata"):  # A ZarrTrace.
        return group(idata.to_inferencedata(), name)
    if not callable(getattr(idata, "groups", None)):
        raise TypeError(
            f"`idata` must be the whole trace that pm.sample returned; got {type(idata).__name__}. "
            "It comes first, as in predict(idata, X)."
        )
    return idata[name] if name in idata.groups() else xr.Dataset()


def select_draws(
    array: xr.DataArray, labels: Mapping[Any, xr.DataArray], title: str
) -> xr.DataArray:
    """Return an array at some draws, by their labels. Raises KeyError if it lacks any.

    Runs that were joined may repeat their labels. Then only the very same labels can be matched.
    """
    for dim, wanted in labels.items():
        ours, theirs = array.get_index(dim), wanted.get_index(dim)
        if ours.equals(theirs):
            continue
        if ours.has_duplicates or theirs.has_duplicates:
            raise ValueError(
                f"The labels of '{dim}' repeat, so {title} cannot be matched with the posterior. "
                f"After joining runs, number them afresh with `assign_coords({dim}=...)`."
            )
        array = array.sel({dim: wanted.values})
    return array


def read_record(idata: Any, key: str) -> Array:
    """Return the data by which a term described itself in a trace."""
    if key not in (constants := group(idata, "constant_data")):
        raise ValueError(f"The trace lacks constant_data['{key}'], which describes the trees.")
    return constants[key].values


def statistics(idata: Any) -> xr.Dataset:
    """Return the sampler's statistics, without the step's number that a ZarrTrace adds."""
    stats = group(idata, "sample_stats")
    plain = {key: re.sub(r"^sampler_\d+__", "", str(key)) for key in [*stats, *stats.dims]}
    uses = Counter(plain.values())
    return stats.rename({key: name for key, name in plain.items() if uses[name] == 1})


class DrawLabels(NamedTuple):
    """The labels of a variable's draws and outputs."""

    name: str
    samples: xr.DataArray  # Carries the posterior's dims and coords: usually chain and draw.
    outputs: Sequence[Any] | None  # None if the variable has no dimension for outputs.

    @property
    def n_outputs(self) -> int:
        """The number of values that a draw has at a row."""
        return 1 if self.outputs is None else len(self.outputs)

    @property
    def shape(self) -> tuple[int, int]:
        """The draws and the outputs."""
        return self.samples.size, self.n_outputs

    def label(self, values: Array, dims: dict[str, Any], name: str | None = None) -> xr.DataArray:
        """Label (draw, output, ...). `dims` has the coords of each further axis."""
        shape = values.shape[values.ndim - len(dims) :]
        if self.outputs is not None:
            dims, shape = {"output": self.outputs, **dims}, (self.n_outputs, *shape)
        values, all_dims = values.reshape(self.samples.shape + shape), (*self.samples.dims, *dims)
        array = xr.DataArray(values, self.samples.coords, all_dims, name or self.name)
        return array.assign_coords(dims)


@dataclass(frozen=True, eq=False)
class Fit:
    """A term's stored draws, laid out like the posterior."""

    spec: Spec
    texts: Array  # str or bytes, of the shape of `samples`.
    samples: xr.DataArray  # Carries the posterior's dims and coords: usually chain and draw.
    places: Array  # int, of the same shape: each draw's flat position in `sample_stats`.

    @property
    def labels(self) -> DrawLabels:
        """The labels of the term's draws and outputs."""
        spec = self.spec
        outputs = (spec.output_labels or range(spec.outputs)) if spec.outputs else None
        return DrawLabels(spec.name, self.samples, outputs)

    @property
    def draws_at_once(self) -> int:
        """How many draws can be read together in bounded memory."""
        trees = (self.spec.m + self.spec.curve_cells // 2) * self.spec.n_outputs  # Of two leaves.
        return min(-(-_TREES_AT_ONCE // trees), _MOST_DRAWS_AT_ONCE)

    def read(self, draws: slice) -> Draw:
        """Return the forests and hyperparameters of a run of draws."""
        return decode_all(self.texts.flat[draws], self.spec)

    def at_draws(self, statistic: xr.DataArray) -> xr.DataArray:
        """Return a statistic of the sampler at the posterior's draws, whatever their labels."""
        values = statistic.values.ravel()[self.places]
        return xr.DataArray(values, self.samples.coords, self.samples.dims, statistic.name)

    def batches(self) -> Iterator[Draw]:
        """Yield all the draws, a few at a time."""
        return map(self.read, slices(self.texts.size, self.draws_at_once))


def term_names(idata: Any) -> list[str]:
    """Return the terms whose trees a trace holds."""
    keys = map(str, statistics(idata))
    return [key.removesuffix("_trees") for key in keys if key.endswith("_trees")]


def _choose_term(idata: Any, var_name: str | None) -> str:
    names = term_names(idata)
    if var_name in names or (var_name is None and len(names) == 1):
        return var_name or names[0]
    if not names:
        raise ValueError(
            "The trace holds no trees, so there is no valid `var_name`. pm.sample keeps them in "
            f"sample_stats['{var_name or '{name}'}_trees'], and they must be saved with the rest."
        )
    problem = "several BART terms" if var_name is None else f"no trees for {var_name!r}"
    raise ValueError(f"The trace holds {problem}. Set `var_name` to one of {sorted(names)}.")


def open_fit(idata: Any, var_name: str | None = None) -> Fit:
    """Find the trees of each posterior draw of a term."""
    name = _choose_term(idata, var_name)
    spec, posterior = read_spec(read_record(idata, f"{name}_spec")), group(idata, "posterior")
    fit = Fit(spec, *_find_draws(statistics(idata)[f"{name}_trees"], posterior, name))
    if not fit.texts.size:
        raise ValueError(f"The trace holds no draws of '{name}'.")
    decode(fit.texts.flat[0], spec)  # Before any room is made for what the description claims.
    _warn_unless_monotone(spec)
    return fit


def _find_draws(
    stored: xr.DataArray, posterior: xr.Dataset, name: str
) -> tuple[Array, xr.DataArray, Array]:
    """Return each posterior draw's text, an array with the draws' labels, and their positions."""
    with suppress(LookupError, TypeError):
        stored = stored.isel({f"{name}_trees_dim_0": 0}, missing_dims="ignore", drop=True)
        texts = stored.values.ravel()
        if f"{name}_forest" in posterior:
            samples = posterior[f"{name}_forest"]
            by_id = {forest_id(text): place for place, text in enumerate(texts)}
            places = np.array([by_id[key] for key in samples.values.flat], int)
        else:
            labels = {dim: posterior[dim] for dim in stored.dims if dim in posterior.coords}
            counted = stored.copy(data=np.arange(texts.size).reshape(stored.shape))
            for dim in [dim for dim in labels if dim not in posterior.dims]:  # A single draw.
                counted = counted.sel({dim: labels.pop(dim)})
            samples = select_draws(counted, labels, "the trees")
            places = samples.values.ravel()
        is_all = np.array_equal(places, np.arange(texts.size))  # Selecting would make a copy.
        texts = texts if is_all else texts[places]
        return texts.reshape(samples.shape), samples, places.reshape(samples.shape)
    raise ValueError(
        f"Trees of some posterior draws are missing from sample_stats['{name}_trees']. The two "
        "groups come from different fits, or only one of them was cut down."
    )


def _warn_unless_monotone(spec: Spec) -> None:
    """Warn of a baseline whose propensity varies with a monotone column, as format 5 allows."""
    score, names = spec.schema.score, spec.schema.given.names
    if not (score and spec.monotone and spec.split_prior[-1]):
        return
    if free := [x for at, x in enumerate(names) if spec.monotone[at] and at not in score.held]:
        warn(
            f"'{spec.name}' may not be monotone in {some(free)}, because the propensity that it "
            "was fitted with varies with them. Fit the model again."
        )


def sampler_statistic(stats: xr.Dataset, name: str) -> xr.DataArray:
    """Return one of the sampler's `statistics`, or say that the trace lacks it."""
    if name not in stats:
        raise ValueError(f"The trace lacks sample_stats['{name}'], which pm.sample put there.")
    return stats[name]
