"""Sample an estimator's model, one chain a job."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from joblib import Parallel, delayed
from pymc.backends import NDArray

from pymc_bart_tree.forest.fit import group
from pymc_bart_tree.model.graphs import INTERPRETED
from pymc_bart_tree.step.tree_step import TreeStep

# The graphs are a few vector operations, so interpreting them costs little, and no fit waits for
# a compiler. The trees are compiled once, and cached.
_INTERPRETED = {"mode": INTERPRETED}

# Declares a model in the current context, and returns the steps for variables other than trees.
Declare = Callable[[], list[Any]]


def _sample_chain(declare: Declare, draws: int, tune: int, sweeps: int | None, seed: int) -> Any:
    with pm.Model(model=None) as model:  # Not a part of any model that the user has open.
        steps = declare()
        start = model.initial_point(seed)
        steps.append(TreeStep(sweeps=sweeps, initial_point=start, compile_kwargs=_INTERPRETED))
        kept = model.replace_rvs_by_values([x for x in model.unobserved_RVs if x.name != "mu"])
        record = model.compile_fn(
            kept, inputs=model.value_vars, point_fn=False, on_unused_input="ignore", **_INTERPRETED
        )
        return pm.sample(
            draws,
            tune=tune,
            chains=1,
            cores=1,
            step=steps,
            random_seed=seed,
            trace=NDArray(model=model, vars=kept, test_point=start, fn=record),
            quiet=True,
            compute_convergence_checks=False,
            blas_cores=None,
        )


def sample_chains(
    declare: Declare,
    draws: int,
    tune: int,
    sweeps: int | None,
    seeds: list[int],
    n_jobs: int | None,
) -> Any:
    """Run a chain for each seed on joblib's current backend, and join the traces."""
    jobs = (delayed(_sample_chain)(declare, draws, tune, sweeps, seed) for seed in seeds)
    traces = Parallel(n_jobs=n_jobs)(jobs)
    groups = {name: group(traces[0], name) for name in ("constant_data", "observed_data")}
    for name in ("posterior", "sample_stats"):
        joined = xr.concat([group(trace, name) for trace in traces], "chain")
        groups[name] = joined.assign_coords(chain=np.arange(len(traces)))
    if isinstance(traces[0], xr.DataTree):
        return xr.DataTree.from_dict(groups)
    return type(traces[0])(**groups)
