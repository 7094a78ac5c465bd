"""Which variables of a trace `summary` and `plot_trace` show."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_bart_tree.common import some
from pymc_bart_tree.forest import group, term_names
from pymc_bart_tree.forest.score import read_parameters

_DRAWS = ("chain", "draw")
_OTHER_GROUPS = ("sample_stats", "constant_data", "observed_data")


class Selection(NamedTuple):
    """What a table or a plot of a trace is to show."""

    idata: Any  # With the chosen chains and draws.
    draws: xr.Dataset  # Its chosen group.
    parameters: xr.Dataset
    terms: list[str]


def select_variables(idata: Any, var_names: Any, options: dict[str, Any]) -> Selection:
    """Choose the variables, and take out of ArviZ's options those that have been dealt with."""
    import arviz as az

    title, coords = options.pop("group", None) or "posterior", dict(options.get("coords") or {})
    draws, terms = group(idata, title), term_names(idata)
    chosen = {dim: coords.pop(dim) for dim in _DRAWS if dim in coords}
    if chosen := {dim: [x] if np.isscalar(x) else x for dim, x in chosen.items()}:
        draws, options["coords"] = draws.sel(chosen), coords or None
        others = {name: group(idata, name) for name in _OTHER_GROUPS}
        idata = xr.DataTree.from_dict(others | {title: draws})
    if not set(_DRAWS) <= set(draws.dims):
        raise ValueError(
            f"The trace needs a group '{title}' with both dims chain and draw. Select with lists: "
            "chain=[0]."
        )
    if set(np.ravel(options.get("sample_dims") or _DRAWS)) != set(_DRAWS):
        raise ValueError("Forests are judged by chain and draw, so `sample_dims` must be those.")
    by_row, how = _variables_by_row(idata, draws, terms), options.pop("filter_vars", None)
    names = [name for name in draws if name not in by_row]
    if var_names is not None:
        asked = [var_names] if isinstance(var_names, str) else list(var_names)
        left_out = [x for x in asked if x not in draws and str(x).startswith("~")]
        if not how and (missing := [x for x in asked if x not in (*draws, *left_out)]):
            raise ValueError(f"`var_names` has {some(missing)}, which the {title} lacks.")
        found = asked
        if how or left_out:
            filters = {"var_names": asked, "filter_vars": how}
            found = list(az.extract(draws, combined=False, keep_dataset=True, **filters))
        names = [name for name in found if not left_out or name in names]
    hidden = {name + suffix for name in terms for suffix in ("", "_forest")}
    parameters = draws[[name for name in names if name not in hidden]]
    return Selection(idata, draws, parameters, terms if title == "posterior" else [])


def _variables_by_row(idata: Any, draws: xr.Dataset, terms: list[str]) -> set[Any]:
    """Return the variables that have the dim of some rows.

    Where either dim has no name, equal lengths count, unless the model's graph ruled that out.
    """
    observed, constants = group(idata, "observed_data"), group(idata, "constant_data")
    longest = max(observed.sizes.values(), default=0)
    rows = {dim: length for dim, length in observed.sizes.items() if length == longest > 1}
    rows |= {draws[name].dims[-1]: draws[name].shape[-1] for name in terms if name in draws}
    records = [constants[f"{name}_spec"].values for name in terms if f"{name}_spec" in constants]
    parameters = {name for record in records for name in read_parameters(record)}

    def is_named(dim: Any) -> bool:
        return not re.search(r"_dim_\d+$", str(dim))

    def is_rows(dim: Any, name: Any) -> bool:
        alike = [own for own, length in rows.items() if length == draws.sizes[dim]]
        is_other = name in parameters or (is_named(dim) and any(map(is_named, alike)))
        return dim in alike or (bool(alike) and not is_other)

    others = {name: set(own.dims) - set(_DRAWS) for name, own in draws.items()}
    return {name for name, dims in others.items() if any(is_rows(dim, name) for dim in dims)}
