"""A model's log density over its value variables: the one graph that the step reads."""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.compile.mode import get_mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import applys_between, graph_inputs
from pytensor.link.jax.linker import JAXLinker
from pytensor.tensor.random.type import RandomType

from pymc_bart_tree.common import Array, some
from pymc_bart_tree.hooks.extensions import remove_parameter_checks
from pymc_bart_tree.model.graphs import lowered, rewritten, run_graph
from pymc_bart_tree.model.ops import Hyperparameters, SumOfTrees, state_behind
from pymc_bart_tree.step.functions import Function, functions_of
from pymc_bart_tree.step.variation import Variation
from pymc_bart_tree.updates.point import Point


def plain_tensors(graphs: Sequence[Any]) -> list[Any]:
    """Lower the operations of `pymc.dims`, and read each sum of trees from its value variable."""
    graphs, replacements = lowered(graphs), {}
    for node in applys_between([], graphs):
        if isinstance(node.op, Hyperparameters):
            raise NotImplementedError(
                f"The hyperparameters of '{node.op.term.spec.name}' are there to be read. "
                "No other part of the model may depend on them."
            )
        if isinstance(node.op, SumOfTrees) and state_behind(node) is not None:
            fit = node.op.from_state(state_behind(node))
            replacements[node.outputs[0]] = pt.specify_shape(fit, node.outputs[0].type.shape)
    return list(graph_replace(graphs, replacements) if replacements else graphs)


def _add_up(totals: Sequence[Function], point: Point) -> float:
    return sum(float(total(point)) for total in totals)


class Density:
    """The factors of the log density: one for each random variable and each Potential.

    Transforms are applied here, so a variable whose bounds read another depends on it, which the
    model as the user wrote it does not show.
    """

    def __init__(self, model: Any, compile_kwargs: Mapping[str, Any] | None) -> None:
        self.model, self._options = model, dict(compile_kwargs or {})
        if isinstance(get_mode(self._options.get("mode")).linker, JAXLinker):
            # JAX cannot compile every gradient with respect to a fit, whose length may change.
            self._options["mode"] = "FAST_RUN"
        self.owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        self.factors = plain_tensors(model.logp(self.owners, sum=False))
        self._functions: dict[Any, Function] = {}
        generators = [x for x in graph_inputs(self.factors) if isinstance(x.type, RandomType)]
        random = Variation(self.factors, generators).values
        self._refuse_as_random([factor in random for factor in self.factors])
        self.variation = Variation(self.factors, model.value_vars)

    def _refuse_as_random(self, is_random: list[bool]) -> None:
        names = [owner.name for owner, found in zip(self.owners, is_random, strict=True) if found]
        if names:
            raise ValueError(
                f"The log density of {some(names)} is random: it changes from one evaluation to "
                "the next, as with pm.Minibatch, pm.Simulator or a draw from `.dist()`. The trees "
                "would then not follow the posterior. Use all the rows, and declare every random "
                "quantity as a variable of the model."
            )

    def data_digest(self, others: Sequence[Any]) -> bytes:
        """Return a fingerprint of the replaceable data behind the density and some other graphs."""
        digest = hashlib.sha256()
        for data in graph_inputs([*self.factors, *others]):
            if hasattr(data, "get_value") and not isinstance(data.type, RandomType):
                value = data.get_value(borrow=True)
                value = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
                digest.update(repr(value.shape).encode() + value.tobytes())
        return digest.digest()

    def function(self, graph: Any) -> Function:
        """Return a graph of the value variables as a function of a point."""
        if graph not in self._functions:
            [self._functions[graph]] = functions_of(self.model, [graph], self._options)
        return self._functions[graph]

    @cached_property
    def _totals(self) -> list[Function]:
        return functions_of(self.model, [x.sum() for x in self.factors], self._options)

    def total(self, chosen: Iterable[int] | None = None) -> Function:
        """Return the sum of some factors, or of all."""
        totals = self._totals if chosen is None else [self._totals[index] for index in chosen]
        return partial(_add_up, totals)

    def reading(self, names: Collection[str]) -> list[int]:
        """Return the factors that read any of these value variables."""
        wanted = {x for x in self.model.value_vars if x.name in names}
        return [i for i, x in enumerate(self.factors) if not wanted.isdisjoint(graph_inputs([x]))]

    def priors(self, names: Collection[str], likelihoods: Collection[int]) -> Function:
        """Return the sum of the factors that read some variables, but for some likelihoods."""
        return self.total(index for index in self.reading(names) if index not in likelihoods)

    def gradient(self, chosen: Sequence[int], variable: Any) -> Function:
        """Return a sum's gradient, without checks: a failure in one row would blank them all."""
        key = (*chosen, variable.name)
        if key not in self._functions:
            total = [pt.add(np.float64(0), *(self.factors[index].sum() for index in chosen))]
            total = rewritten(total, include=(), custom_rewrite=in2out(remove_parameter_checks))
            total = rewritten(total, include=("canonicalize", "stabilize"))
            gradient = pt.grad(total[0], variable, disconnected_inputs="ignore")
            self._functions[key] = self.function(gradient)
        return self._functions[key]

    def run(self, outputs: Sequence[Any], point: Point, checks: bool = False) -> dict[Any, Any]:
        """Evaluate graphs without compiling them."""
        given = {x: np.asarray(point[x.name], x.dtype) for x in self.model.value_vars}
        return run_graph(outputs, given, checks)

    def evaluate(self, point: Point, checks: bool = False) -> list[Array]:
        """Return the factors at a point, without compiling them."""
        values = self.run(self.factors, point, checks)
        return [np.asarray(values[factor], float) for factor in self.factors]

    def check_start(self, point: Point) -> None:
        """Refuse a starting point at which the density is not finite, or does not repeat."""
        try:
            first, again = self.evaluate(point, checks=True), self.evaluate(point)
        except (ValueError, AssertionError):  # PyMC's own evaluation is stabler, and has the say.
            pass
        else:
            if all(np.isfinite(factor).all() for factor in first):
                # The graph does not show a generator inside a user's own operation.
                self._refuse_as_random(
                    [
                        a.shape != b.shape or not np.allclose(a, b, rtol=1e-6, atol=1e-6)
                        for a, b in zip(first, again, strict=True)
                    ]
                )
                return
        logps = self.model.point_logps(point)
        bad = {name: float(logp) for name, logp in logps.items() if not np.isfinite(logp)}
        if bad:
            raise SamplingError(
                f"The log density is not finite at the starting point: {bad}. A BART term starts "
                "at its `center`, so check `link`, `center`, the observed values and `initvals`."
            )
