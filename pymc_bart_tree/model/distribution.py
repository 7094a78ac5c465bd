"""A random variable of a model, parted into its parameters and the drawing."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.truncated import TruncatedRV
from pymc.pytensorf import compile as compile_random
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_bart_tree.common import Array
from pymc_bart_tree.model.graphs import has_dims, lowered, rewritten, run_graph, with_dims_of


def _length(graph: Any) -> Array:
    """Evaluate a shape, without drawing or computing what it is the shape of."""
    (plain,) = lowered([graph]) if any(map(has_dims, ancestors([graph]))) else [graph]
    if plain.owner is not None:
        (plain,) = rewritten([plain], include=("ShapeOpt", "canonicalize"))
    return np.asarray(run_graph([plain], {})[plain])


def shape_of(model: Any, variable: Any) -> tuple[int, ...]:
    """Return the shape of a model's variable at its present data."""
    dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    lengths = list(variable.type.shape)
    for axis, dim in enumerate(dims):
        if lengths[axis] is None:
            own = model.dim_lengths[dim] if dim in model.dim_lengths else variable.shape[axis]
            lengths[axis] = int(_length(own))
    return tuple(lengths)


def _parameters_of(node: Any) -> list[Any]:
    """Return a node's inputs, less any generator and any size."""
    if isinstance(node.op, TruncatedRV):  # It has no signature, and its base's inputs come first.
        return [*node.op.base_rv_op.dist_params(node), *node.inputs[-2:]]
    return list(node.op.dist_params(node) if hasattr(node.op, "dist_params") else node.inputs)


class Distribution:
    """A variable's distribution given the model's other variables."""

    def __init__(self, model: Any, variable: Any) -> None:
        self.variable, self.nodes, found = variable, [variable.owner], []
        for node in self.nodes:  # It grows by the components of a mixture, and the like.
            for x in _parameters_of(node):
                behind = ancestors([x], model.basic_RVs)
                if x.owner and any(isinstance(own.type, RandomType) for own in behind):
                    self.nodes.append(x.owner)
                elif hasattr(x.type, "ndim"):
                    found.append(x)
        self.parameters = list(dict.fromkeys(found))  # Each is a function of those variables.

    @cached_property
    def _apart(self) -> tuple[list[Any], Any]:
        """New inputs for the parameters, and the variable as a function of them alone."""
        inputs = [pt.tensor(dtype=x.dtype, shape=x.type.shape) for x in self.parameters]
        new = {x: with_dims_of(x, own) for x, own in zip(self.parameters, inputs, strict=True)}
        for x in (x for node in self.nodes for x in node.inputs):
            if isinstance(x.type, RandomType):
                new[x] = pytensor.shared(np.random.default_rng(0))
            elif x not in new and x.owner not in self.nodes and hasattr(x.type, "ndim"):
                new[x] = pt.constant(_length(x), dtype=x.dtype)
        variable = clone_replace(self.variable, new)
        return inputs, lowered([variable])[0] if has_dims(variable) else variable

    @property
    def joint_dims(self) -> int:
        """How many of its last axes are drawn together. Along the others it is independent."""
        if not has_dims(self.variable):
            return int(self.variable.owner.op.ndim_supp)
        core = {dim for x in self.nodes for dim in getattr(x.op, "core_dims", ((), ()))[1]}
        dims = self.variable.dims
        return max([len(dims) - at for at, dim in enumerate(dims) if dim in core], default=0)

    @property
    def has_own_data(self) -> bool:
        """Whether it may hold arrays that are not among its parameters, as a CustomDist can."""
        ops = [getattr(node.op, "core_op", node.op) for node in self.nodes]
        custom = [op for op in ops if isinstance(op, CustomSymbolicDistRV)]
        held = ancestors([x for op in custom for x in op.inner_outputs])
        has_arrays = any(isinstance(x, Constant) and np.size(x.data) > 1 for x in held)
        return has_arrays or any(isinstance(op, CustomDistRV) for op in ops)

    def sampler(self, rng: np.random.Generator, mode: Any = None) -> Callable[..., Array]:
        """Return a function from the parameters' values to a draw."""
        inputs, variable = self._apart
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        seed = int(rng.integers(2**63))
        return compile_random(inputs, variable, random_seed=seed, mode=mode, **options)

    def log_density(self, parameters: list[Array], value: Array) -> Array:
        """Return the log density at a value, with an axis of length 1 for each joint one."""
        inputs, variable = self._apart
        density = pm.logp(variable, at := variable.type())
        given = dict(zip([*inputs, at], [*parameters, value], strict=True))
        found = run_graph([density], given)[density]
        first = value.shape[: value.ndim - self.joint_dims]
        return np.reshape(found, (*first, -1)).sum(axis=-1).reshape(first + (1,) * self.joint_dims)
