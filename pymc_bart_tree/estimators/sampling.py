"""An estimator's model, set up so that sampling it starts at once and keeps nothing by row."""

from collections.abc import Callable
from typing import Any

import pymc as pm
from pymc.backends import NDArray

from pymc_bart_tree.model.graphs import INTERPRETED
from pymc_bart_tree.step.tree_step import TreeStep

# The graphs are a few vector operations, so interpreting them costs little, and no fit waits for
# a compiler. The trees are compiled once, and cached.
_INTERPRETED = {"mode": INTERPRETED}

# Declares a model in the current context, and returns the steps for variables other than trees.
Declare = Callable[[], list[Any]]


def sampling_arguments(declare: Declare, sweeps: int | None) -> dict[str, Any]:
    """The model, its steps and its trace, for one job of `sample_chains`."""
    with pm.Model(model=None) as model:  # Not a part of any model that the user has open.
        steps = declare()
        start = model.initial_point(0)
        steps.append(TreeStep(sweeps=sweeps, initial_point=start, compile_kwargs=_INTERPRETED))
        kept = model.replace_rvs_by_values([x for x in model.unobserved_RVs if x.name != "mu"])
        record = model.compile_fn(
            kept, inputs=model.value_vars, point_fn=False, on_unused_input="ignore", **_INTERPRETED
        )
    record.trust_input = True
    trace = NDArray(model=model, vars=kept, test_point=start, fn=record)
    return {"model": model, "step": steps, "trace": trace}
