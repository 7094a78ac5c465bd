"""A model's log density, as a function of the value variables alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import applys_between

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.ops import Hyperparameters, SumOfTrees, state_behind

Point = dict[str, Array]


def with_fits_from_state(outputs: Sequence[Any]) -> list[Any]:
    """Rewrite graphs so that each sum of trees is a slice of its value variable."""
    replacements = {}
    for node in applys_between([], outputs):
        if isinstance(node.op, Hyperparameters):
            raise NotImplementedError(
                f"The hyperparameters of '{node.op.term.spec.name}' are there to be read. "
                "No other part of the model may depend on them."
            )
        if isinstance(node.op, SumOfTrees) and state_behind(node) is not None:
            fit = node.op.from_state(state_behind(node))
            replacements[node.outputs[0]] = pt.specify_shape(fit, node.outputs[0].type.shape)
    return list(graph_replace(list(outputs), replacements) if replacements else outputs)


class Compiled:
    """A compiled function of a point."""

    def __init__(self, model: Any, outputs: Any, options: Mapping[str, Any]) -> None:
        self._types = [(variable.name, variable.dtype) for variable in model.value_vars]
        self._function: Callable[..., Any] = model.compile_fn(
            outputs, inputs=model.value_vars, point_fn=False, on_unused_input="ignore", **options
        )
        self._function.trust_input = True  # type: ignore[attr-defined]

    def __call__(self, point: Point) -> Any:
        return self._function(*[np.asarray(point[name], dtype) for name, dtype in self._types])


class Density:
    """The factors of the log density: one for each random variable and each Potential."""

    def __init__(self, model: Any, compile_kwargs: Mapping[str, Any] | None) -> None:
        self.model, self._options = model, dict(compile_kwargs or {})
        self.owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        self.factors = with_fits_from_state(model.logp(self.owners, sum=False))
        self._compiled: dict[tuple[Any, ...], Compiled] = {}

    def compile(self, outputs: Any) -> Compiled:
        """Compile graphs of the value variables."""
        return Compiled(self.model, outputs, self._options)

    def _sum(self, chosen: Sequence[int]) -> Any:
        return pt.add(0.0, *(self.factors[index].sum() for index in chosen))

    def compiled_sum(self, chosen: Sequence[int]) -> Compiled:
        """The sum of some factors."""
        key = tuple(chosen)
        if key not in self._compiled:
            self._compiled[key] = self.compile(self._sum(chosen))
        return self._compiled[key]

    def compiled_gradient(self, chosen: Sequence[int], state: Any) -> Compiled:
        """Its gradient, without checks: a failure in one row would blank all the others."""
        key = (*chosen, state.name)
        if key not in self._compiled:
            unchecked = in2out(local_remove_check_parameter)
            total = rewrite_graph(self._sum(chosen), include=(), custom_rewrite=unchecked)
            total = rewrite_graph(total, include=("canonicalize", "stabilize"))
            self._compiled[key] = self.compile(pt.grad(total, state, disconnected_inputs="ignore"))
        return self._compiled[key]

    def run(self, outputs: Sequence[Any], point: Point, checks: bool = False) -> dict[Any, Any]:
        """Evaluate graphs without compiling them."""
        given = {x: np.asarray(point[x.name], x.dtype) for x in self.model.value_vars}
        return run_graph(outputs, given, checks)

    def check_start(self, point: Point) -> None:
        """Refuse a starting point at which the density is not finite."""
        try:
            values = self.run(self.factors, point, checks=True)
            if all(np.isfinite(values[factor]).all() for factor in self.factors):
                return
        except (ValueError, AssertionError):  # PyMC's own evaluation is stabler, and has the say.
            pass
        logps = self.model.point_logps(point)
        bad = {name: float(logp) for name, logp in logps.items() if not np.isfinite(logp)}
        if bad:
            raise SamplingError(
                f"The log density is not finite at the starting point: {bad}. A BART term starts "
                "at its `center`, so check `link`, `center`, the observed values and `initvals`."
            )
