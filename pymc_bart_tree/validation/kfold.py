"""K-fold cross-validation."""

from __future__ import annotations

import uuid
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from pymc_bart_tree._types import ELPDData, Seed
from pymc_bart_tree.common import one_at_a_time, some, warn, whole_number
from pymc_bart_tree.jobs.chains import read_starts
from pymc_bart_tree.jobs.job import is_model, pickle_for_jobs, run_jobs
from pymc_bart_tree.validation.folds import assign_folds, read_groups
from pymc_bart_tree.validation.outcome import Outcome, choose_observed
from pymc_bart_tree.validation.refit import Sampling, fit_fold, forget
from pymc_bart_tree.validation.result import elpd_data, held_out_trace

_DEFAULTS: dict[str, Any] = {
    "draws": 1000,
    "tune": 1000,
    "chains": 2,
    "initvals": None,
    "target_accept": None,
    "compile_kwargs": None,
    "compute_convergence_checks": True,
    "progressbar": True,
    "quiet": False,
}
_ALWAYS = {"cores": 1, "nuts_sampler": "pymc"}


@one_at_a_time()
def kfold(
    model: pm.Model,
    k: int = 10,
    *,
    groups: ArrayLike | str | None = None,
    var_name: str | None = None,
    n_jobs: int | None = None,
    random_seed: Seed | None = None,
    **sample_options: Any,
) -> ELPDData:
    """Estimate how well a model predicts new observations, by K-fold cross-validation.

    The model is fitted k times, each time without one fold of the observations, which that fit
    then predicts. It may be any PyMC model, with or without a forest, and it is left as it is. This
    needs the `jobs` extra.

    Parameters
    ----------
    model : pymc.Model
        The model, declared with all the data. It need not have been sampled.
    k : int, default 10
        The number of folds.
    groups : array-like or str, optional
        A label for each observation, or the name of a column of a `TableModel`. A group is held out
        whole, so the score is that of predictions for a new group. The observations of a `Hazard`
        are its subjects.
    var_name : str, optional
        The observed variable to hold out, if there are several. Every fit sees all of the others.
    n_jobs : int, optional
        How many folds joblib runs at once. The result does not depend on it.
    random_seed : int or Generator, optional
        The seed of the folds and of the chains. Without one the chains are random, but the folds
        are not. So two models of the same observations get the same folds, if they have the same
        seed or none.
    **sample_options
        These arguments of `pm.sample`: `draws`, `tune`, `chains` (by default 2), `initvals`,
        `target_accept`, `compile_kwargs`, `compute_convergence_checks`, `progressbar`, `quiet`, and
        the options of step methods, such as `tree={"sweeps": 10}`.

    Returns
    -------
    ELPDData
        ArviZ's result, for `az.compare`. `elpd_i` is the log of each observation's predictive
        density, `elpd` their sum and `se` its standard error. `p` is how much higher the sum is in
        the fits that saw the observations. `held_out` is a trace with `observed_data`, and in
        `posterior_predictive` the draws for each observation from the fit that did not see it.
        `folds` has each observation's fold, from 0, and `not_converged` lists folds. ArviZ 0.x
        prints the figures under the names of LOO.

    Raises
    ------
    ValueError
        If the likelihood has no term for each observation, a Potential may be a part of it, or
        another part of the model reads the observed values; or if `k` or `groups` does not suit
        the observations.
    TypeError
        If `sample_options` has another argument of `pm.sample`, such as `step`.
    KeyboardInterrupt
        At Ctrl-C, once all the jobs have stopped.

    Warns
    -----
    UserWarning
        If `pm.sample` would have warned of the convergence of some folds.

    See Also
    --------
    sample_chains : One fit, with its chains as jobs.

    Notes
    -----
    Only the likelihood is held out. Whatever was computed from the outcome before sampling has seen
    every observation: the `center` and `scale` of a forest, the priors of `NoisePrior` and
    `NoiseForest`, the periods of a `Hazard`, and any array of your own, such as a lagged outcome.

    Examples
    --------
    >>> import arviz as az, numpy as np, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=100)
    >>> y = np.sin(6 * x) + rng.normal(0, 0.2, 100)
    >>> with pm.Model() as forest:
    ...     _ = pm.Normal("y", pbt.BART("f", x, y, m=50), 0.2, observed=y)
    >>> with pm.Model() as line:
    ...     _ = pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, 0.2, observed=y)
    >>> scores = {"forest": pbt.kfold(forest, k=3), "line": pbt.kfold(line, k=3)}
    >>> az.compare(scores).index[0]
    'forest'
    """
    if not is_model(model):
        raise TypeError(f"`model` must be a pm.Model; got {type(model).__name__}.")
    rng = np.random.default_rng(random_seed)
    dealer = np.random.default_rng(0 if random_seed is None else rng.integers(2**63))
    sampling = _read_options(sample_options, int(rng.integers(2**31 - 1)))
    outcome = Outcome(model, choose_observed(model, var_name))
    units = read_groups(groups, outcome.shape, model, outcome.name)
    folds = assign_folds(units, k, dealer, "observations" if groups is None else "groups")
    for fold in range(min(k, 10)):
        outcome.check_apart(folds == fold)

    call, pickled = uuid.uuid4().hex, pickle_for_jobs(model, outcome.name, sampling)
    seeds = rng.integers(2**31 - 1, size=k).tolist()
    works = [partial(fit_fold, call, pickled, folds, *pair) for pair in enumerate(seeds)]
    is_silent = sample_options.get("quiet") or not sample_options.get("progressbar", True)
    try:
        with _progress_bar(is_silent) as bar:
            task = bar.add_task("Folds", total=k)
            advance = partial(bar.update, task, advance=1, refresh=True)
            results = run_jobs(works, n_jobs, keeps=False, after_each=advance)
    finally:
        forget(call)
    if any(result.interrupted for result in results):
        raise KeyboardInterrupt

    scores = [result.value for result in results]
    held_out = held_out_trace(model, outcome.name, folds, scores)
    result = elpd_data(held_out, outcome.name, folds, scores, len(sampling.starts) * sampling.draws)
    if failed := result.not_converged:
        warn(
            f"Convergence was not shown in {len(failed)} of {k} folds, {failed}, so the score may "
            f"be wrong. Fold {failed[0]}: {' '.join(scores[failed[0]].problems)}"
        )
    if impossible := int((~np.isfinite(result.elpd_i)).sum()):
        warn(
            f"{impossible} held-out observation(s) have no finite log density, so `elpd` has none."
        )
    return result


def _read_options(given: dict[str, Any], seed: int) -> Sampling:
    """Part the options of `pm.sample` from those of the step methods, and check them."""
    given = {key: x for key, x in given.items() if x is not None and x != _ALWAYS.get(key)}
    steps = {key: x for key, x in given.items() if key not in _DEFAULTS}
    if refused := [key for key in steps if key in signature(pm.sample).parameters]:
        raise TypeError(
            f"kfold does not take {some(refused)}: it makes PyMC's own step methods for a copy of "
            f"the model, and `n_jobs` stands for `cores`. It takes {some(list(_DEFAULTS), 20)}."
        )
    options = _DEFAULTS | given
    if options["target_accept"] is not None:
        steps["nuts"] = steps.get("nuts", {}) | {"target_accept": options["target_accept"]}
    return Sampling(
        draws=whole_number(options["draws"], "draws", 10**9),
        tune=options["tune"] and whole_number(options["tune"], "tune", 10**9),
        starts=read_starts(options["initvals"], whole_number(options["chains"], "chains", 10**6)),
        steps=steps,
        compile_kwargs=dict(options["compile_kwargs"] or {}),
        checks=bool(options["compute_convergence_checks"]),
        seed=seed,
    )


def _progress_bar(is_silent: Any) -> Progress:
    """Return one with no thread of its own, which leaves the process's streams alone."""
    return Progress(
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        console=Console(stderr=True, quiet=bool(is_silent)),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=bool(is_silent),
    )
