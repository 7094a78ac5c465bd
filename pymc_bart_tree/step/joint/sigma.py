"""The draw of sigma between sweeps, equation (11), for any prior on it.

With few rows, sigma and the trees hold each other nearly still, so one update of sigma a draw
would crawl. Where the graph shows a Normal likelihood whose standard deviation is proportional
to a power of one positive scalar, the tree step updates that scalar as well.
"""

import math
from typing import Any

import numpy as np
from pymc.logprob.transforms import LogTransform
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import DimShuffle

from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.density import Density, Point

_MOST_UPDATES_A_DRAW = 32
_POWERS = {scalar.Identity: 1, scalar.Abs: 1, scalar.Sign: 0, scalar.Sqrt: 0.5, scalar.Sqr: 2}


def _power(graph: Any, base: Any, others: list[Any]) -> float:
    """a, if the graph is base^a times something free of `base`. Otherwise NaN."""
    if graph is base:
        return 1.0
    if base not in ancestors([graph], blockers=others):
        return 0.0
    op = getattr(graph.owner.op, "scalar_op", graph.owner.op)
    powers = [_power(part, base, others) for part in graph.owner.inputs]
    if isinstance(op, DimShuffle | ViewOp | scalar.Mul):
        return sum(powers)
    if isinstance(op, scalar.TrueDiv):
        return powers[0] - powers[1]
    if isinstance(op, scalar.Pow):
        exponent = get_underlying_scalar_constant_value(
            graph.owner.inputs[1], raise_not_constant=False
        )
        return math.nan if isinstance(exponent, Variable) else powers[0] * float(exponent)
    return powers[0] * _POWERS.get(type(op), math.nan)


class SigmaMove:
    """Proposes the scalar from the likelihood alone, and accepts by the rest of the density."""

    def __init__(self, density: Density, factor: int, value: Any, power: float, size: int) -> None:
        self._value, self._power, self._size = value, power, size
        rest = [i for i, f in enumerate(density.factors) if i != factor and value in ancestors([f])]
        self._rest = density.compiled_sum(rest)

    @classmethod
    def find(cls, density: Density, factor: int, size: int) -> "SigmaMove | None":
        """For a forest whose only factor is an observed Normal of `size` distinct rows."""
        model, owner = density.model, density.owners[factor]
        mean, sd = owner.owner.op.dist_params(owner.owner)
        for rv in model.free_RVs:
            others = [other for other in model.basic_RVs if other is not rv]
            positive = rv.ndim == 0 and isinstance(model.rvs_to_transforms[rv], LogTransform)
            if positive and rv not in ancestors([mean], blockers=others):
                power = _power(sd, rv, others)
                if abs(power) > 0:
                    return cls(density, factor, model.rvs_to_values[rv], power, size)
        return None

    def sweep(self, chain: Chain, point: Point, sweeps: int) -> Point:
        """Alternate sweeps and draws of sigma. More rows pin sigma down, and need fewer."""
        if chain.n_weighted_rows() != self._size:  # Some residuals are not the chain's to see.
            chain.sweep(sweeps)
            return point
        name = self._value.name
        between = max(1 + chain.n_rows // 400, sweeps // _MOST_UPDATES_A_DRAW)
        current = self._rest(point)
        while sweeps > between:
            chain.sweep(between)
            sweeps -= between
            ratio = chain.rng.chisquare(self._size) / max(chain.sum_of_squares(), 1e-300)
            moved = point[name] - math.log(ratio) / (2 * self._power)
            proposal = point | {name: np.asarray(moved, self._value.dtype)}
            proposed = self._rest(proposal)
            if -chain.rng.standard_exponential() < proposed - current:
                point, current = proposal, proposed
                chain.scale_precision(ratio)
        chain.sweep(sweeps)
        return point
