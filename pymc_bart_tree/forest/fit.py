"""One term's draws, read from a trace of ArviZ 0 or 1."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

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

    @property
    def labels(self) -> DrawLabels:
        """The labels of the term's draws and outputs."""
        spec = self.spec
        outputs = (spec.output_labels or range(spec.outputs)) if spec.outputs else None
        return DrawLabels(spec.name, self.samples, outputs)

    @property
    def draws_at_once(self) -> int:
        """How many draws can be read together in bounded memory."""
        return min(-(-_TREES_AT_ONCE // (self.spec.m * self.spec.n_outputs)), _MOST_DRAWS_AT_ONCE)

    def read(self, draws: slice) -> Draw:
        """Return the forests and hyperparameters of a run of draws."""
        return decode_all(self.texts.flat[draws], self.spec)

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
) -> tuple[Array, xr.DataArray]:
    """Return the text of each posterior draw, and an array that has the draws' labels."""
    with suppress(LookupError, TypeError):
        stored = stored.isel({f"{name}_trees_dim_0": 0}, missing_dims="ignore", drop=True)
        if f"{name}_forest" not in posterior:
            labels = {dim: posterior[dim] for dim in stored.dims if dim in posterior.coords}
            samples = stored.sel(labels)
            return samples.values, samples
        samples = posterior[f"{name}_forest"]
        texts = stored.values.ravel()
        by_id = {forest_id(text): place for place, text in enumerate(texts)}
        places = [by_id[key] for key in samples.values.flat]
        texts = texts if places == list(range(texts.size)) else texts[places]  # It would be a copy.
        return texts.reshape(samples.shape), samples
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
