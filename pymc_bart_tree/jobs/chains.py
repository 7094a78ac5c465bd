"""Sample a model one chain a job, and join the traces."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_bart_tree._types import Seed, Trace
from pymc_bart_tree.analysis.convergence import check_mixing
from pymc_bart_tree.common import Array, quietly, some, warn, whole_number
from pymc_bart_tree.common.lock import one_at_a_time, others_may_run
from pymc_bart_tree.forest import group, open_fit
from pymc_bart_tree.jobs.job import (
    Copied,
    arguments_from,
    is_model,
    pickle_for_jobs,
    run_jobs,
    sample_copy,
)
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import fitted_term_nodes
from pymc_bart_tree.model.store import deliver
from pymc_bart_tree.tuning.mixing import most_draws

_SET_HERE = ("cores", "trace", "return_inferencedata")


@one_at_a_time()
def sample_chains(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    n_jobs: int | None = None,
    model: pm.Model | Callable[[], pm.Model | Mapping[str, Any]] | None = None,
    random_seed: Seed | Sequence[int] | Array | None = None,
    compute_convergence_checks: bool = True,
    **options: Any,
) -> Trace:
    """Run `pm.sample` with each chain as a job on joblib's backend, such as a Dask cluster.

    It checks convergence across the chains, and repeats the workers' warnings. It needs the
    `jobs` extra.

    Parameters
    ----------
    draws : int, default 1000
        The draws that each chain keeps.
    tune : int, default 1000
        The draws that each chain first discards.
    chains : int, default 4
        The number of chains.
    n_jobs : int, optional
        How many chains joblib runs at once. The result does not depend on it.
    model : pymc.Model or callable, optional
        By default the model in context, which is pickled with its data. Or a function without
        arguments, which each job calls in place of being sent the model. It returns a model, or a
        dict of arguments for `pm.sample` that has one as "model". A model of your own then needs
        `restore`.
    random_seed : int, Generator or list of int, optional
        A seed, or one for each chain.
    compute_convergence_checks : bool, default True
        Whether to warn of chains that have not converged.
    **options
        Other arguments of `pm.sample`. There is no progress bar unless you ask for one. A job in
        another process calls its own copy of `callback`, and a warning says so.

    Returns
    -------
    DataTree or InferenceData
        One trace with all the chains. Its `sampling_time` is their sum. A model that was passed
        holds its trees, as after `pm.sample`.

    Raises
    ------
    TypeError
        If `options` has `cores`, `trace` or `return_inferencedata`.
    ValueError
        If `random_seed` repeats a seed.
    KeyboardInterrupt
        If Ctrl-C comes before any chain has finished tuning.

    See Also
    --------
    restore : Give the trees to another model.

    Notes
    -----
    At Ctrl-C all chains stop after their present draw, and worker processes end. The result has
    the chains and the common length that keep the most draws, with a warning and
    `posterior.attrs["interrupted"]`. A second Ctrl-C gives up the unfinished chains. Jobs learn of
    it through a temporary folder, so a chain on another machine is cancelled only as far as its
    backend can do that.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pbt.sample_chains(500, tune=500, chains=3, random_seed=0)
    >>> idata.posterior.sizes["chain"]
    3
    """
    chains = whole_number(chains, "chains", 10**6)
    if refused := [name for name in _SET_HERE if name in options]:
        raise TypeError(f"sample_chains sets {some(refused)} itself. `n_jobs` stands for `cores`.")
    if not callable(model) or is_model(model):
        model = pm.modelcontext(model)
    if not isinstance(random_seed, Sequence | np.ndarray):
        random_seed = np.random.default_rng(random_seed).integers(2**31 - 1, size=chains)
    seeds = [int(seed) for seed in _one_each(random_seed, chains, "random_seed")]
    if len(set(seeds)) < chains:
        raise ValueError("`random_seed` repeats a seed, so those chains would be the same.")
    idata = run_chains(model, seeds, n_jobs, options | {"draws": draws, "tune": tune}, keeps=True)
    if is_model(model):
        _hand_trees_to(model, idata)
    if compute_convergence_checks and not options.get("quiet"):
        try:
            with quietly(), others_may_run():  # The user's function may wait for threads.
                checked = arguments_from(model)["model"]
            # No job could make these checks, since each had one chain.
            log_warnings(run_convergence_checks(idata, checked))
            for message in forest_verdicts(checked, idata):
                warn(message)
        except KeyboardInterrupt:
            warn("The checks of convergence were interrupted. The draws are kept, but unchecked.")
    return idata


def run_chains(
    model: Any, seeds: list[int], n_jobs: int | None, options: dict[str, Any], keeps: bool
) -> Any:
    """Return the chains as one trace. Unless it `keeps` a part, Ctrl-C raises."""
    options = dict(options)
    starts = read_starts(options.pop("initvals", None), len(seeds))
    callback = options.pop("callback", None)
    # Each job gets a copy of its own. Steps are pickled with the model whose variables they name.
    pickled = pickle_for_jobs(model, options, starts, Copied.of(callback))
    works = [partial(sample_copy, pickled, chain, seed) for chain, seed in enumerate(seeds)]
    results = run_jobs(works, n_jobs, keeps, callback)
    if not any(result.interrupted for result in results):
        return join_chains([result.value for result in results], results[0].draws)
    kept, length = most_draws([result.draws for result in results])
    if not (keeps and length):
        raise KeyboardInterrupt
    idata = join_chains([results[chain].value for chain in kept], length)
    idata["posterior"].attrs["interrupted"] = 1
    warn(
        f"Sampling was interrupted. The trace has {len(kept)} of {len(seeds)} chains, with "
        f"{length} of {options['draws']} draws each."
    )
    return idata


def read_starts(given: Any, chains: int) -> list[Any]:
    """Return each chain's starting values, by name, since a job's variables are its own."""
    starts = given if isinstance(given, Sequence) else [given] * chains
    return [
        {getattr(key, "name", key): x for key, x in own.items()}
        if isinstance(own, Mapping)
        else own
        for own in _one_each(starts, chains, "initvals")
    ]


def _one_each(values: Any, chains: int, name: str) -> list[Any]:
    if len(values) != chains:
        raise ValueError(f"`{name}` has {len(values)} entries, for {chains} chains.")
    return list(values)


def join_chains(traces: list[Any], draws: int) -> Any:
    """Join the first draws of the chains."""
    first, groups = traces[0], {}
    for name in first.children if isinstance(first, xr.DataTree) else first.groups():
        groups[name] = joined = group(first, name)
        if "chain" in joined.dims:
            parts = [group(trace, name) for trace in traces]
            if not name.startswith("warmup"):
                parts = [part.isel(draw=slice(draws), missing_dims="ignore") for part in parts]
            joined = xr.concat(parts, "chain", join="exact")
            groups[name] = joined = joined.assign_coords(chain=np.arange(len(traces)))
            if "sampling_time" in joined.attrs:
                joined.attrs["sampling_time"] = sum(part.attrs["sampling_time"] for part in parts)
    if isinstance(first, xr.DataTree):
        return xr.DataTree.from_dict(groups)
    return type(first)(**groups)


def _hand_trees_to(model: Any, idata: Any) -> None:
    for name, node in fitted_term_nodes(model).items():
        node.op.term.store.trim()
        for text in open_fit(idata, name).texts.flat:
            deliver(node.op.term.store.address, text)


def forest_verdicts(model: Any, idata: Any) -> list[str]:
    """Return a warning for each of a model's terms on which the chains do not agree."""
    messages = []
    for name, node in fitted_term_nodes(model).items():
        with quietly():
            table = node.op.term.predictors.read(current_value(node.inputs[1], "X"))
        messages.append(check_mixing(idata, name, table))
    return [message for message in messages if message]
