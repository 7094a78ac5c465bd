"""Sample a model one chain a job, and join the traces."""

import os
import threading
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_bart_tree._warn import quietly, some, warn
from pymc_bart_tree.analysis.predict import predict_cells
from pymc_bart_tree.forest.fit import group, open_fit, statistics
from pymc_bart_tree.model.arguments import whole_number
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.model.store import deliver
from pymc_bart_tree.tuning.mixing import (
    LEAST_DRAWS_TO_JUDGE,
    ROWS_TO_JUDGE,
    slow_mixing,
    spread_rows,
)

try:
    from joblib import Parallel, delayed, parallel_config
except ImportError as error:
    raise ImportError("sample_chains needs joblib: pip install 'pymc-bart-tree[jobs]'") from error

_SET_HERE = ("cores", "trace", "return_inferencedata")
_IMPORT = uuid.uuid4().hex  # With the process id, this tells processes apart across machines.
# Sampling changes a process's log levels, warning filters and PyTensor flags, and puts them back.
# Threads that did so at once would put back each other's, and silence warnings for good.
_ONE_CHAIN_AT_A_TIME = threading.RLock()


def sample_chains(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    n_jobs: int | None = None,
    model: Any = None,
    random_seed: Any = None,
    compute_convergence_checks: bool = True,
    **options: Any,
) -> Any:
    """Run `pm.sample` with each chain as a job on joblib's backend, such as a Dask cluster.

    Parameters
    ----------
    draws, tune, chains, compute_convergence_checks
        As in `pm.sample`.
    n_jobs
        How many chains joblib runs at once. The result does not depend on it.
    model
        By default the model in context. Or a function without arguments, which each job calls in
        place of being sent the model. It returns a model, or a dict of arguments for `pm.sample`
        that has one as "model".
    random_seed
        A seed or a generator, or a list with a seed for each chain.
    **options
        Other arguments of `pm.sample`.

    Returns
    -------
    InferenceData or DataTree
        One trace with all the chains. Its `sampling_time` is their sum. A model that was passed
        holds its trees, as after `pm.sample`.
    """
    chains = whole_number(chains, "chains", 10**6)
    if refused := [name for name in _SET_HERE if name in options]:
        raise TypeError(f"sample_chains sets {some(refused)} itself. `n_jobs` stands for `cores`.")
    if model is None or not callable(model) or isinstance(model, pm.Model):
        model = pm.modelcontext(model)
    if not isinstance(random_seed, Sequence | np.ndarray):
        random_seed = np.random.default_rng(random_seed).integers(2**31 - 1, size=chains)
    seeds = [int(seed) for seed in _one_each(random_seed, chains, "random_seed")]
    if len(set(seeds)) < chains:
        raise ValueError("`random_seed` repeats a seed, so those chains would be the same.")
    start = options.pop("initvals", None)
    starts = (
        _one_each(start, chains, "initvals") if isinstance(start, Sequence) else [start] * chains
    )

    # Each job gets a copy of its own. Steps are pickled with the model whose variables they name.
    options |= {"draws": draws, "tune": tune}
    job = partial(_sample_chain, cloudpickle.dumps((model, options)), (_IMPORT, os.getpid()))
    results = Parallel(n_jobs=n_jobs)(map(delayed(job), seeds, starts))
    for message, category in dict.fromkeys(found for _, caught in results for found in caught):
        warnings.warn(message, category, stacklevel=2)
    idata = _join([trace for trace, _ in results])
    if isinstance(model, pm.Model):
        _hand_trees_to(model, idata)
    if compute_convergence_checks:
        with quietly():
            checked = _arguments(model)["model"]
        _check(checked, idata)
    return idata


def _one_each(values: Any, chains: int, name: str) -> list[Any]:
    if len(values) != chains:
        raise ValueError(f"`{name}` has {len(values)} entries, for {chains} chains.")
    return list(values)


def _arguments(source: Any | Callable[[], Any]) -> dict[str, Any]:
    made = source if isinstance(source, pm.Model) else source()
    arguments = dict(made) if isinstance(made, Mapping) else {"model": made}
    if not isinstance(arguments.get("model"), pm.Model):
        raise TypeError(
            "A function given as `model` must return a pm.Model, or a dict that has one as "
            f"'model'; got {type(made).__name__}."
        )
    return arguments


def _sample_chain(
    pickled: bytes, home: tuple[str, int], seed: int, initvals: Any
) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    """Return the trace, and the warnings that the user would otherwise not see."""

    def sample() -> Any:
        source, options = cloudpickle.loads(pickled)
        own = {"chains": 1, "cores": 1, "random_seed": seed, "compute_convergence_checks": False}
        usual = {"quiet": True, "blas_cores": None, "initvals": initvals}
        return pm.sample(**usual | options | _arguments(source) | own)

    # A model's function may fit an estimator, whose own jobs must not wait for this one.
    with _ONE_CHAIN_AT_A_TIME, parallel_config("sequential"):
        if home == (_IMPORT, os.getpid()):
            return sample(), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            trace = sample()
    return trace, [(str(w.message), w.category) for w in caught if w.category is UserWarning]


def _join(traces: list[Any]) -> Any:
    first, groups = traces[0], {}
    for name in first.children if isinstance(first, xr.DataTree) else first.groups():
        groups[name] = joined = group(first, name)
        if "chain" in joined.dims:
            parts = [group(trace, name) for trace in traces]
            joined = xr.concat(parts, "chain", join="exact")
            groups[name] = joined = joined.assign_coords(chain=np.arange(len(traces)))
            if "sampling_time" in joined.attrs:
                joined.attrs["sampling_time"] = sum(part.attrs["sampling_time"] for part in parts)
    if isinstance(first, xr.DataTree):
        return xr.DataTree.from_dict(groups)
    return type(first)(**groups)


def _fitted_terms(model: Any) -> dict[str, Any]:
    return {k: node for k, node in term_nodes(model).items() if node.inputs[0] in model.free_RVs}


def _hand_trees_to(model: Any, idata: Any) -> None:
    for name, node in _fitted_terms(model).items():
        node.op.term.store.trim()
        for text in open_fit(idata, name).texts.flat:
            deliver(node.op.term.store.address, text)


def _check(model: Any, idata: Any) -> None:
    """Make PyMC's checks and ours, which no job could, since each had one chain."""
    log_warnings(run_convergence_checks(idata, model))
    for name, node in _fitted_terms(model).items():
        fit = open_fit(idata, name)
        if fit.samples.sizes["draw"] >= LEAST_DRAWS_TO_JUDGE:
            with quietly():
                table = node.op.term.predictors.read(current_value(node.inputs[1], "X"))
                cells = fit.spec.schema.bin(table.take(spread_rows(table.n_rows, ROWS_TO_JUDGE)))
            values = predict_cells(fit, cells).reshape(*fit.samples.shape, fit.spec.n_outputs, -1)
            if message := slow_mixing(name, values, int(statistics(idata)[f"{name}_sweeps"].max())):
                warn(message)
