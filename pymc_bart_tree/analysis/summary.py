"""ArviZ's table for a model with forests."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree._types import TableLike, Trace
from pymc_bart_tree.analysis.convergence import convergence_report
from pymc_bart_tree.common import one_at_a_time, some
from pymc_bart_tree.forest import group, term_names

_DRAWS = ("chain", "draw")
_DIGITS = {"ess_bulk": 0, "ess_tail": 0, "r_hat": 3}


@one_at_a_time()
def summary(
    idata: Trace,
    var_names: str | Sequence[str] | None = None,
    *,
    X: TableLike | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Return ArviZ's table of a model's parameters, with a line for each forest's convergence.

    Variables with a value for each row are left out, and so are the forests' ids. A dim counts as
    the rows by its name, or if it or the rows are unnamed, by its length.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    var_names : str or list of str, optional
        The parameters to show, if not all. The forests are always shown.
    X : table, optional
        Rows at which to judge the forests, by default the training rows. It is needed only if
        the posterior does not hold their fits.
    **options
        For `arviz.summary`, such as `round_to`.

    Returns
    -------
    DataFrame
        A forest's line has its name, and the medians over rows of its fit's R-hat and ESS. The
        column `forest` has the verdict of `convergence_report`. `attrs["verdicts"]` has that in
        full, with what to change, and `attrs["left_out"]` the names that are not listed.

    Raises
    ------
    ValueError
        If the posterior lacks a name in `var_names`, or `options` asks for another `fmt`.

    See Also
    --------
    plot_trace : Draw the same variables.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> X = pd.DataFrame({"age": np.linspace(20, 60, 80), "urban": np.arange(80) % 2})
    >>> y = np.random.default_rng(0).uniform(20, 60, 80) < X["age"]
    >>> with pm.Model() as model:
    ...     eta = pbt.BART("f", X[["age"]], y) + pm.Normal("b") * pm.Data("urban", X["urban"])
    ...     _ = pm.Bernoulli("y", pm.Deterministic("p", pm.math.invprobit(eta)), observed=y)
    ...     idata = pm.sample()
    >>> pbt.summary(idata).index.tolist()
    ['b', 'f']
    """
    import arviz as az  # Slow to import.

    if options.get("fmt", "wide") != "wide":
        raise ValueError("summary has only the wide format. For another `fmt`, use az.summary.")
    posterior, parameters = group(idata, "posterior"), parameters_of(idata, var_names)
    if parameters.data_vars:
        table = az.summary(parameters, **options)
    else:  # ArviZ still says which columns there are.
        counts = np.arange(posterior.sizes["chain"] * posterior.sizes["draw"], dtype=float)
        stand_in = xr.Dataset({"none": (_DRAWS, counts.reshape(posterior.sizes["chain"], -1))})
        table = az.summary(stand_in, **options).iloc[:0]
    terms, verdicts, words = term_names(idata), {}, [""] * len(table)
    for name in terms:
        figures, short, verdicts[name] = _judge(idata, name, X)
        table.loc[name] = [figures.get(column, np.nan) for column in table.columns]
        words.append(short)
    table["forest"] = words
    left_out = [name for name in posterior.data_vars if name not in {*parameters, *terms}]
    table.attrs.update(verdicts=verdicts, left_out=left_out)
    return table


def _judge(idata: Any, name: str, X: Any) -> tuple[dict[str, float], str, str]:
    """Return a forest's figures, and its verdict in brief and in full."""
    if X is None and name not in group(idata, "posterior"):
        return {}, "not judged: pass X", f"The posterior does not hold '{name}'. Pass `X`."
    report = convergence_report(idata, X, name)
    figures = {key: round(float(np.median(report[key])), n) for key, n in _DIGITS.items()}
    short = "converged" if report.attrs["converged"] else "NOT converged"
    short = "not judged: too few chains or draws" if np.isnan(figures["r_hat"]) else short
    return figures, short, report.attrs["verdict"]


def parameters_of(idata: Any, var_names: str | Sequence[str] | None) -> xr.Dataset:
    """Return the named variables but the forests, or else all that have no value for each row."""
    posterior, terms = group(idata, "posterior"), term_names(idata)
    if not set(_DRAWS) <= set(posterior.dims):
        raise ValueError(
            "The trace needs a posterior with both dims chain and draw. Select with lists: "
            "chain=[0]."
        )
    hidden = {name + suffix for name in terms for suffix in ("", "_forest")}
    if var_names is None:
        rows = _axes_of_rows(posterior, group(idata, "observed_data"), terms)
        names = [str(name) for name, draws in posterior.items() if not _is_by_row(draws, rows)]
    else:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if missing := [name for name in names if name not in posterior]:
            raise ValueError(f"`var_names` has {some(missing)}, which the posterior lacks.")
    return posterior[[name for name in names if name not in hidden]]


def _axes_of_rows(posterior: xr.Dataset, observed: xr.Dataset, terms: list[str]) -> dict[Any, int]:
    """Return the dims and lengths of the forests' rows, and of the longest observed axis."""
    stored = [posterior[name] for name in terms if name in posterior]
    longest = max(observed.sizes.values(), default=0)
    axes = {dim: length for dim, length in observed.sizes.items() if length == longest > 1}
    return axes | {fit.dims[-1]: fit.shape[-1] for fit in stored}


def _is_by_row(draws: xr.DataArray, rows: dict[Any, int]) -> bool:
    """Compare dims by name if the user named the rows and that dim, and otherwise by length."""

    def is_named(dim: Any) -> bool:
        return not re.search(r"_dim_\d+$", str(dim))

    for dim in set(draws.dims) - set(_DRAWS):
        alike = [own for own, length in rows.items() if length == draws.sizes[dim]]
        if dim in alike or (alike and not (is_named(dim) and any(map(is_named, alike)))):
            return True
    return False
