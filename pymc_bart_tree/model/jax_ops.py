"""The term under JAX, which calls back into Python for the trees."""

from typing import Any

import jax
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_bart_tree.model.ops import Hyperparameters, SumOfTrees


@jax_funcify.register(SumOfTrees)
@jax_funcify.register(Hyperparameters)
def _call_python_from_jax(op: Any, node: Any, **_: Any) -> Any:
    if node.inputs[0].owner is not None:  # Now, since the callback runs in another thread.
        op.refuse_accidental_prior_draw()

    def in_python(key: Any, *inputs: Any) -> Any:
        return op.compute(float(key), *map(np.asarray, inputs))

    def call(*inputs: Any) -> Any:
        shape = node.outputs[0].type.shape
        shape = (*shape[:-1], len(inputs[1])) if isinstance(op, SumOfTrees) else shape
        return jax.pure_callback(in_python, jax.ShapeDtypeStruct(shape, np.float64), *inputs)

    return call
