"""Whether the chains agree on the fitted function."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._types import TableLike, Trace
from pymc_bart_tree.analysis.response import ForestAlone
from pymc_bart_tree.common import one_at_a_time, quietly
from pymc_bart_tree.features import Table
from pymc_bart_tree.forest.fit import Fit, group, open_fit, sampler_statistic, statistics
from pymc_bart_tree.sampler.moves import MOVES
from pymc_bart_tree.tuning import mixing

_MOST_ROWS = 500
_LEARNED, _LEARNED_RHAT = {"k_r_hat": "k", "split_prob_r_hat": "the split probabilities"}, 1.05


@one_at_a_time()
def convergence_report(
    idata: Trace, X: TableLike | None = None, var_name: str | None = None
) -> xr.Dataset:
    """Return R-hat and ESS of the fitted function, row by row, with a verdict.

    The verdict is good if the median R-hat is at most 1.01, 95% of the rows are at most 1.05, and
    the median bulk ESS is at least 400. It adds a caution if a learned k or split probability has
    an R-hat above 1.05.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table, optional
        Where to check the function, by default the training rows. Of more than 500 rows, 500
        are taken evenly.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.

    Returns
    -------
    Dataset
        `r_hat`, `ess_bulk` and `ess_tail` ([output,] row); `acceptance` (chain, draw, move);
        `mean_leaves` and `mean_depth` (chain, draw); and where they are learned, `k_r_hat` and
        `split_prob_r_hat` (feature). The attribute `verdict` says in words what to change, and
        `converged` is 1 or 0.

    Raises
    ------
    ValueError
        If there is no X and the posterior does not hold the term's values, or the trace has lost
        its dim `chain` or `draw`.

    See Also
    --------
    plot_convergence_report : Draw the result.
    summary : The verdict beside the model's parameters.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> report = pbt.convergence_report(idata)
    >>> report["r_hat"].dims
    ('row',)
    >>> verdict = report.attrs["verdict"]
    """
    import arviz as az  # Slow to import.

    fit = open_fit(idata, var_name)
    name = fit.spec.name
    if fit.samples.dims != ("chain", "draw"):
        raise ValueError("The trace needs both dims chain and draw. Select with lists: chain=[0].")
    fitted = fit_at_some_rows(idata, fit, X).to_dataset(name="f")
    stats = statistics(idata).sel(chain=fit.samples["chain"], draw=fit.samples["draw"])

    def stat(suffix: str) -> xr.DataArray:
        return sampler_statistic(stats, f"{name}_{suffix}")

    kinds = (*MOVES, *["width"] * fit.spec.soft, "block")
    moves = [move for move in kinds if stat(f"accept_{move}").notnull().any()] or list(MOVES)
    rates = xr.Dataset({move: stat(f"accept_{move}") for move in moves}).to_dataarray("move")
    with np.errstate(all="ignore"):
        report = xr.Dataset(
            {
                "r_hat": az.rhat(fitted)["f"],
                "ess_bulk": az.ess(fitted, method="bulk")["f"],
                "ess_tail": az.ess(fitted, method="tail", prob=(0.05, 0.95))["f"],
                "acceptance": rates.transpose(..., "move"),
                "mean_leaves": stat("mean_leaves"),
                "mean_depth": stat("mean_depth"),
            }
        )
        report = report.assign(_learned_r_hats(fit))
    sampled = mixing.Sampled(int(stat("sweeps").max()), fit.spec.wide)
    converged, verdict = _judge(report, sampled, fit.spec.m)
    for key, words in _LEARNED.items():
        if key in report and (worst := float(report[key].max())) > _LEARNED_RHAT:
            verdict += f" Do not report {words} from this run: R-hat reaches {worst:.2f}."
    return report.assign_attrs(converged=int(converged), verdict=f"'{name}': {verdict}")


def fit_at_some_rows(idata: Any, fit: Fit, X: Any, most: int = _MOST_ROWS) -> xr.DataArray:
    """Return the draws at up to `most` rows of X, or if that is None, of the training rows."""
    name, posterior = fit.spec.name, group(idata, "posterior")
    if X is None and name not in posterior:
        raise ValueError(f"The posterior does not hold '{name}'. Pass the rows to check as `X`.")
    if X is None:
        rows = mixing.spread_rows(posterior[name].shape[-1], most)
        return fit.labels.label(posterior[name][..., rows].values, {"row": rows})
    response = ForestAlone(fit, X)
    response.table.check_has_rows()
    rows = mixing.spread_rows(response.table.n_rows, most)
    return fit.labels.label(response.at_rows({}, "Predicting", rows)[..., 0], {"row": rows})


def _learned_r_hats(fit: Fit) -> dict[str, xr.DataArray]:
    """Return the R-hat of k and of the split probabilities, which can mix slower than the fit."""
    import arviz as az

    spec, learned = fit.spec, {}
    if not spec.hyper_size:
        return {}
    hyper = np.concatenate([draw.hyper for draw in fit.batches()])
    if spec.learn_k:
        learned["k_r_hat"] = fit.labels.label(hyper[:, 0], {})
    if spec.sparse:
        names = spec.schema.names
        learned["split_prob_r_hat"] = fit.labels.label(hyper[:, -len(names) :], {"feature": names})
    return dict(az.rhat(xr.Dataset(learned)).data_vars)


def check_mixing(idata: Any, name: str, table: Table, **advice: str) -> str | None:
    """Return the warning that `pm.sample` would give about a term that was fitted to a table."""
    fit = open_fit(idata, name)
    if fit.samples.sizes["draw"] < mixing.LEAST_DRAWS_TO_JUDGE:
        return None
    with quietly():
        fitted = fit_at_some_rows(idata, fit, table, mixing.ROWS_TO_JUDGE)
    values = fitted.values.reshape(*fit.samples.shape, fit.spec.n_outputs, -1)
    sweeps = int(statistics(idata)[f"{name}_sweeps"].max())
    return mixing.slow_mixing(name, values, mixing.Sampled(sweeps, fit.spec.wide, **advice))


def _judge(report: xr.Dataset, sampled: mixing.Sampled, m: int) -> tuple[bool, str]:
    if report.sizes["chain"] < 2 or report.sizes["draw"] < 4:
        return False, "convergence cannot be judged. Run at least 2 chains, better 4, for longer."
    verdict = mixing.judge(report["r_hat"].values, report["ess_bulk"].values, sampled)
    if verdict.converged:
        return verdict
    advice = [verdict.words]
    if float(report["mean_leaves"].mean()) > 5:
        advice.append(f"The trees are large and so mix slowly: raise `m` from {m}.")
    if "block" in report["move"] and float(report["acceptance"].sel(move="block").mean()) < 0.3:
        advice.append("The likelihood rejects most proposals: raise `tune`, and check `link`.")
    return False, " ".join(advice)
