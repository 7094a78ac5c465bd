"""ArviZ's table for a model with forests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree._types import TableLike, Trace
from pymc_bart_tree.analysis.convergence import judge_term
from pymc_bart_tree.analysis.variables import select_variables
from pymc_bart_tree.common import one_at_a_time
from pymc_bart_tree.forest import group, open_fit
from pymc_bart_tree.tuning.mixing import FITTED_FUNCTION


@one_at_a_time()
def summary(
    idata: Trace,
    var_names: str | Sequence[str] | None = None,
    *,
    X: TableLike | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Return ArviZ's table of a model's parameters, with a line for each forest's convergence.

    Variables with a value for each row are left out, and so are the forests' ids. A variable with
    as many elements as there are rows is kept if the model does not use it row by row, as with
    the effects of groups. Fits in formats before 8 tell that only by their named dims.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    var_names : str or list of str, optional
        The parameters to show, if not all, as in ArviZ: a "~" before a name leaves it out. The
        forests are always shown.
    X : table, optional
        Rows at which to judge the forests, by default the training rows. It is needed only if
        the posterior does not hold their fits.
    **options
        For `arviz.summary`, such as `round_to`, `filter_vars` or `coords`. Chains and draws in
        `coords` hold for the forests too. With another `group`, no forest is shown.

    Returns
    -------
    DataFrame
        A forest's line has its name, and the medians over rows of its fit's R-hat and ESS: of
        several outputs, the worst. The column `forest` has the verdict of `convergence_report`.
        If one has not converged, a column `failed` names the thresholds that it missed.
        `attrs["verdicts"]` has the verdicts in full, with what to change, and `attrs["left_out"]`
        the names that are not listed.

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
    idata, draws, parameters, terms = select_variables(idata, var_names, options)
    if parameters.data_vars:
        table = az.summary(parameters, **options)
    else:  # ArviZ still says which columns there are.
        counts = np.arange(draws.sizes["chain"] * draws.sizes["draw"], dtype=float)
        stand_in = xr.Dataset(
            {"none": (("chain", "draw"), counts.reshape(draws.sizes["chain"], -1))}
        )
        table = az.summary(stand_in, **options | {"coords": None}).iloc[:0]
    lines, blank = {name: _judge(idata, name, X) for name in terms}, [""] * len(table)
    for name, line in lines.items():
        table.loc[name] = [line.get(column, np.nan) for column in table.columns]
    if any(failed := [line.get("failed", "") for line in lines.values()]):
        table["failed"] = blank + failed
    # It comes last, where pandas prints it however narrow the screen is.
    table["forest"] = blank + [line["forest"] for line in lines.values()]
    left_out = [name for name in draws.data_vars if name not in {*parameters, *terms}]
    table.attrs.update(verdicts={name: lines[name]["verdict"] for name in terms}, left_out=left_out)
    return table


def _judge(idata: Any, name: str, X: Any) -> dict[str, Any]:
    """Return a forest's figures, and its verdict in brief and in full."""
    if X is None and name not in group(idata, "posterior"):
        verdict = f"The posterior does not hold '{name}'. Pass `X`."
        return {"forest": "not judged: pass X", "verdict": verdict}
    report = judge_term(idata, open_fit(idata, name), X, only_judged=True)
    medians = report[["r_hat", "ess_bulk", "ess_tail"]].median("row", skipna=False)
    line = {name: float(np.floor(medians[name].values.min())) for name in ("ess_bulk", "ess_tail")}
    brief = "NOT converged" if report.attrs["failed"] else "not judged: too few chains or draws"
    if report.attrs["converged"]:
        judged = report.attrs["judged"]
        brief = "converged" if judged == FITTED_FUNCTION else f"converged in {judged}"
    return line | report.attrs | {"r_hat": round(medians["r_hat"].values.max(), 3), "forest": brief}
