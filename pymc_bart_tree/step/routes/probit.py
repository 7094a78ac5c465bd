"""The probit route of Albert and Chib (1993), and the proof that a likelihood is a probit."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.dependence import REARRANGEMENTS, trace_dependence
from pymc_bart_tree.step.forms import of_rows
from pymc_bart_tree.step.functions import Function
from pymc_bart_tree.step.likelihood import Likelihood, TermForest, scalar_op
from pymc_bart_tree.step.routes.base import RouteInfo, RouteSettings, secant
from pymc_bart_tree.step.variation import Variation
from pymc_bart_tree.updates import conjugate
from pymc_bart_tree.updates.point import Point

_LIMITS = {scalar.Erf: (-1.0, 1.0), scalar.Erfc: (2.0, 0.0)}  # At minus and plus infinity.


def _probability(factor: Any, margins: list[Any]) -> Any:
    """Return exp(factor), with the logarithms undone. Checks go to `margins`, to be >= 0."""
    op, inputs = scalar_op(factor), factor.owner.inputs if factor.owner else []
    if inputs and isinstance(factor.owner.op, CheckAndRaise):
        margins += [margin for condition in inputs[1:] for margin in _margins(condition)]
        return _probability(inputs[0], margins)
    if inputs and type(factor.owner.op) in REARRANGEMENTS:
        return factor.owner.op(_probability(inputs[0], margins), *inputs[1:])
    if isinstance(op, scalar.Switch):
        return pt.switch(inputs[0], *(_probability(branch, margins) for branch in inputs[1:]))
    if isinstance(op, scalar.Log):
        return inputs[0]
    return 1 + inputs[0] if isinstance(op, scalar.Log1p) else pt.exp(factor)


def _margins(condition: Any) -> list[Any]:
    """Return tensors that are all non-negative exactly when a condition holds."""
    op, inputs = scalar_op(condition), condition.owner.inputs if condition.owner else []
    gathers = inputs and isinstance(condition.owner.op, ScalarFromTensor | MakeVector | DimShuffle)
    if condition.dtype == "bool" and (gathers or isinstance(op, scalar.AND)):
        return [margin for part in inputs for margin in _margins(part)]
    if isinstance(op, scalar.GE | scalar.LE):
        return [inputs[0] - inputs[1] if isinstance(op, scalar.GE) else inputs[1] - inputs[0]]
    return [pt.switch(condition, 0.0, -1.0)]


def _signs_of_phi(likelihood: Likelihood, erf: Any) -> tuple[Array, Array] | None:
    """Prove that the likelihood is a product of Phi(sign * sqrt(2) * u), given erf(u) or erfc(u).

    Each observation's probability must be affine in one element of `erf`, and read nothing else
    that varies. Its values at the two limits then say which function it is. A margin that is
    affine too, and non-negative at both limits, is so in between. Returns the signs and the
    elements behind the observations.
    """
    margins: list[Any] = []
    graphs = [_probability(likelihood.factors[0], margins), *margins]
    if not set(likelihood.density.model.value_vars).isdisjoint(graph_inputs(graphs, [erf])):
        return None
    shape = likelihood.values[erf].shape
    low, high = (run_graph(graphs, {erf: np.full(shape, x)}) for x in _LIMITS[type(scalar_op(erf))])
    elements = of_rows(np.arange(np.prod(shape, dtype=int)).reshape(shape))
    forms = trace_dependence(graphs, {erf: elements}, low, Variation(graphs, [erf]))
    if graphs[0] not in forms or not all(forms[x].is_affine_by_row for x in graphs if x in forms):
        return None
    if not all((end[margin] >= 0).all() for margin in margins for end in (low, high)):
        return None
    ends = np.array([low[graphs[0]], high[graphs[0]]])
    sign = np.asarray(ends[1] - ends[0])
    observed = sign != 0
    if not np.isin(ends[:, observed], (0, 1)).all():
        return None
    return sign[observed], np.asarray(forms[graphs[0]].row)[observed]


class ProbitRoute:
    """Each row has at most one observation, of probability Phi(affine in its fit)."""

    name = "probit"

    def __init__(self, forest: TermForest, argument: Function, rows: Array) -> None:
        """Take what is inside Phi, and the row behind each of its elements, or -1."""
        self.forest, self._argument, self._rows = forest, argument, rows

    @classmethod
    def find(cls, likelihood: Likelihood) -> "ProbitRoute | None":
        """Return the route, if the graph proves it right."""
        erfs = [x for x in likelihood.forms if type(scalar_op(x)) in _LIMITS]
        if len(likelihood.factors) != 1 or len(erfs) != 1:
            return None
        inner = erfs[0].owner.inputs[0]
        if not likelihood.forms[inner].is_affine_by_row:
            return None
        proof = _signs_of_phi(likelihood, erfs[0])
        if proof is None:
            return None
        sign, elements = proof
        rows = likelihood.forms[inner].row.ravel()[elements]
        if np.bincount(rows[rows >= 0]).max(initial=0) > 1:
            return None
        argument = np.sqrt(2) * sign * inner.ravel()[elements]
        return cls(likelihood.forest, likelihood.density.function(argument), rows)

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain = chain

    def _by_row(self, point: Point) -> Array:
        values = np.zeros(self.forest.n_rows + 1)  # The last takes the elements of no row.
        values[self._rows] = self._argument(point)
        return values[:-1]

    def update(self, point: Point, settings: RouteSettings) -> RouteInfo:
        """Move the trees."""
        mean, slope = secant(self._by_row, self.forest, point)
        target = conjugate.Probit(mean, slope * self.forest.scale)
        sweeps = settings.schedule.sweeps(settings.tune)
        info = conjugate.update(self.chain, target, conjugate.Settings(sweeps))
        return RouteInfo(point, sweeps, info.precision)
