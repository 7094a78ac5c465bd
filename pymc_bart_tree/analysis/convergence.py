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
from pymc_bart_tree.tuning.unseen import Unseen

_LEARNED = {
    "k_r_hat": "k",
    "spread_r_hat": "the spread",
    "split_prob_r_hat": "the split probabilities",
    "curve_sd_r_hat": "the curves' sds",
}
_LEARNED_RHAT = 1.05


@one_at_a_time()
def convergence_report(
    idata: Trace, X: TableLike | None = None, var_name: str | None = None
) -> xr.Dataset:
    """Return R-hat and ESS of the fitted function, row by row, with a verdict.

    The verdict is the one that `pm.sample` and `summary` give, and rests on the same 100 rows. It
    is good if their median R-hat is at most 1.01, 95% of them are at most 1.05, and their median
    bulk ESS is at least 100 for each chain, or 400 in all. Each output must pass. It adds a caution
    if a learned hyperparameter has an R-hat above 1.05.

    A softmax sees only the contrasts between its forests, and two forests that are added over one X
    only their sum. The figures and the verdict are then of that quantity, and a caution follows if
    the forests by themselves have not converged.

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
        `mean_leaves` and `mean_depth` (chain, draw); and where they are learned, `k_r_hat`,
        `spread_r_hat`, `split_prob_r_hat` (feature) and `curve_sd_r_hat` (feature). The attribute
        `converged` is 1 or 0, `failed` names the thresholds that were missed, `judged` the
        quantity, and `verdict` says in words what to change. One chain is compared by its halves,
        so it can fail, but cannot pass.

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
    return judge_term(idata, open_fit(idata, var_name), X)


def judge_term(idata: Any, fit: Fit, X: Any, only_judged: bool = False) -> xr.Dataset:
    """Return a term's report, at the rows that are shown or only at those that are judged."""
    if fit.samples.dims != ("chain", "draw"):
        raise ValueError("The trace needs both dims chain and draw. Select with lists: chain=[0].")
    alone, (chains, draws) = fit_at_some_rows(idata, fit, X, only_judged), fit.samples.shape
    seen, quantity = _seen_part(idata, fit, X, only_judged, alone)
    report = _figures(seen).assign(_of_the_trees(idata, fit) | _learned_r_hats(fit))
    failed, words = _verdict(report, chains, _sampled(idata, fit, quantity=quantity))
    if seen is not alone and not failed:
        words += " That is all that the likelihood sees."
        if missed := _verdict(_figures(alone), chains, _sampled(idata, fit)).failed:
            words += f" The rest has not converged ({', '.join(missed)}): report no forest alone."
    is_judged = draws >= 4 and (chains > 1 or (failed and draws >= mixing.LEAST_DRAWS_TO_JUDGE))
    if not is_judged:
        failed = []
        words = "convergence cannot be judged. Run at least 2 chains, better 4, for longer."
    if failed and float(report["mean_leaves"].mean()) > 5:
        words += f" The trees are large and so mix slowly: raise `m` from {fit.spec.m}."
    if failed and "block" in report["move"] and report["acceptance"].sel(move="block").mean() < 0.3:
        words += " The likelihood rejects most proposals: raise `tune`, and check `link`."
    for key, name in _LEARNED.items():
        if key in report and (worst := float(report[key].max())) > _LEARNED_RHAT:
            words += f" Do not report {name} from this run: R-hat reaches {worst:.2f}."
    attrs = {"converged": int(bool(is_judged) and not failed), "failed": ", ".join(failed)}
    return report.assign_attrs(attrs, judged=quantity, verdict=f"'{fit.spec.name}': {words}")


def _figures(fitted: xr.DataArray) -> xr.Dataset:
    columns = fitted.values.reshape(*fitted.shape[:2], -1)
    by_row = fitted.isel(chain=0, draw=0, drop=True)
    figures = {
        "r_hat": mixing.r_hats(columns),
        "ess_bulk": mixing.effective_sizes(columns),
        "ess_tail": mixing.effective_sizes(columns, "tail"),
    }
    return xr.Dataset({k: by_row.copy(data=x.reshape(by_row.shape)) for k, x in figures.items()})


def _verdict(figures: xr.Dataset, chains: int, sampled: mixing.Sampled) -> mixing.Verdict:
    judged = figures.isel(row=mixing.spread_rows(figures.sizes["row"], mixing.ROWS_TO_JUDGE))
    r_hat, ess = (np.atleast_2d(judged[name]) for name in ("r_hat", "ess_bulk"))
    return mixing.judge(r_hat, ess, chains, sampled)


def _seen_part(
    idata: Any, fit: Fit, X: Any, only_judged: bool, alone: xr.DataArray
) -> tuple[xr.DataArray, str]:
    """Return what the likelihood sees of a term's fit, and that in words.

    The fit is judged by itself if the trace lacks a term that is needed, or its runs disagree.
    """
    name, stats, posterior = fit.spec.name, statistics(idata), group(idata, "posterior")
    texts = set(_statistic(stats, fit, "unseen").values.flat) if f"{name}_unseen" in stats else ()
    if len(texts) != 1 or not isinstance(text := next(iter(texts)), str | bytes) or not text:
        return alone, mixing.FITTED_FUNCTION
    unseen = Unseen.from_text(text)
    terms = dict.fromkeys(unseen.terms)
    if not all(f"{x}_forest" in posterior and (X is not None or x in posterior) for x in terms):
        return alone, mixing.FITTED_FUNCTION
    parts = (
        alone if x == name else fit_at_some_rows(idata, open_fit(idata, x), X, only_judged)
        for x in terms
    )
    forests = [x.values.reshape(*alone.shape[:2], -1, alone.shape[-1]) for x in parts]
    if sum(x.shape[2] for x in forests) != len(unseen.terms):
        return alone, mixing.FITTED_FUNCTION
    # Rounding decides R-hat's ties, so it must not depend on how the draws lie in memory.
    seen = unseen.seen(name) @ np.ascontiguousarray(np.concatenate(forests, axis=2))
    return alone.copy(data=seen.reshape(alone.shape)), unseen.quantity(name)


def _statistic(stats: xr.Dataset, fit: Fit, suffix: str) -> xr.DataArray:
    """Return one of the sampler's statistics at the posterior's draws."""
    return fit.at_draws(sampler_statistic(stats, f"{fit.spec.name}_{suffix}"))


def _sampled(idata: Any, fit: Fit, **advice: str) -> mixing.Sampled:
    stats = statistics(idata)
    observations = np.max(stats.get(f"{fit.spec.name}_observations", 0))  # Older fits lack it.
    is_too_large = mixing.needs_another_prior(fit.spec, int(observations))
    return mixing.Sampled(int(_statistic(stats, fit, "sweeps").max()), is_too_large, **advice)


def _of_the_trees(idata: Any, fit: Fit) -> dict[str, xr.DataArray]:
    """Return the acceptance of each move that was tried, and the sizes of the trees."""
    stats, kinds = statistics(idata), (*MOVES, *["width"] * fit.spec.soft, "block")
    rates = {move: _statistic(stats, fit, f"accept_{move}") for move in kinds}
    tried = [move for move in kinds if rates[move].notnull().any()] or list(MOVES)
    acceptance = xr.Dataset(rates)[tried].to_dataarray("move").transpose(..., "move")
    sizes = {name: _statistic(stats, fit, name) for name in ("mean_leaves", "mean_depth")}
    return {"acceptance": acceptance, **sizes}


def fit_at_some_rows(idata: Any, fit: Fit, X: Any, only_judged: bool = False) -> xr.DataArray:
    """Return the draws at some rows of X, or if that is None, of the training rows."""
    name, posterior = fit.spec.name, group(idata, "posterior")
    if X is None and name not in posterior:
        raise ValueError(f"The posterior does not hold '{name}'. Pass the rows to check as `X`.")
    response = None if X is None else ForestAlone(fit, X)
    if response:
        response.table.check_has_rows()
    count = response.table.n_rows if response else posterior[name].shape[-1]
    rows = (
        mixing.judged_rows(count) if only_judged else mixing.spread_rows(count, mixing.ROWS_TO_SHOW)
    )
    if response:
        return fit.labels.label(response.at_rows({}, "Predicting", rows)[..., 0], {"row": rows})
    return fit.labels.label(posterior[name][..., rows].values, {"row": rows})


def _learned_r_hats(fit: Fit) -> dict[str, xr.DataArray]:
    """Return the R-hat of the hyperparameters, which can mix slower than the fit."""
    import arviz as az

    spec, learned = fit.spec, {}
    if not spec.hyper_size:
        return {}
    hyper = np.concatenate([draw.hyper for draw in fit.batches()], dtype=float)
    if spec.learn_k:
        learned["spread_r_hat" if spec.learns_spread else "k_r_hat"] = fit.labels.label(
            hyper[:, 0], {}
        )
    for key, place in zip(("split_prob_r_hat", "curve_sd_r_hat"), spec.hyper_places, strict=True):
        if hyper[:, place].size:
            learned[key] = fit.labels.label(hyper[:, place], {"feature": spec.schema.names})
    with np.errstate(all="ignore"):
        return dict(az.rhat(xr.Dataset(learned)).data_vars)


def check_mixing(idata: Any, name: str, table: Table, **advice: str) -> str | None:
    """Return the warning that `pm.sample` would give about a term that was fitted to a table."""
    fit = open_fit(idata, name)
    if fit.samples.sizes["draw"] < mixing.LEAST_DRAWS_TO_JUDGE:
        return None
    with quietly():
        fitted = fit_at_some_rows(idata, fit, table, only_judged=True)
        seen, quantity = _seen_part(idata, fit, table, True, fitted)
    values = seen.values.reshape(*fit.samples.shape, fit.spec.n_outputs, -1)
    return mixing.slow_mixing(name, values, _sampled(idata, fit, quantity=quantity, **advice))
