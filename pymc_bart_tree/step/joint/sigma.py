"""The draw of sigma between sweeps, equation (11), under any prior on it.

With few rows, sigma and the trees hold each other nearly still, so one update of sigma a draw
would crawl.

Assumption. For a scalar s = exp(u), where u is a value variable, the log likelihood is
`s**power * A(fit) + B(u)`. The graph must prove this, after transforms: a mean that reads s, even
through another variable's bounds, rules the move out. All of the chain's weights then scale
together, and its sum of squares S is all that u needs to know about the trees.

Target. The conditional of u given the trees and everything else.

Proposal. The weights are multiplied by r = chi-square(N) / S for N weighted rows. For one Normal
observation a row that is the likelihood's own conditional, whatever u was before.

Ratio. Write the target as the proposal's density times a remainder. Both hold the trees only in
the term -S / 2, so the remainder is the same for every forest. It can therefore be read from the
whole log density at the fit with which the draw began, and the trees need not be evaluated.
"""

import math
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle

from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.density import Density, Point
from pymc_bart_tree.step.forms import CONSTANT, anything
from pymc_bart_tree.step.likelihood import Likelihood, scalar_op

_MOST_UPDATES_A_DRAW = 32


def _unwrapped(variable: Any) -> Any:
    while variable.owner and isinstance(variable.owner.op, TypeCastingOp | DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


class SigmaMove:
    """Alternates sweeps with exact updates of the scalar that scales all the weights."""

    def __init__(self, density: Density, variable: Any, power: float) -> None:
        self._density, self.variable, self._power = density, variable, power

    @classmethod
    def find(cls, likelihood: Likelihood) -> "SigmaMove | None":
        """The move for a conjugate likelihood, if the graph proves its assumption."""
        exponentials: dict[Any, list[Any]] = {}
        for x in ancestors(likelihood.factors):
            if isinstance(scalar_op(x), scalar.Exp):
                exponentials.setdefault(_unwrapped(x.owner.inputs[0]), []).append(x)
        for u in likelihood.density.model.value_vars:
            if u in exponentials and u.ndim == 0 and u.dtype.startswith("float"):
                sources = dict.fromkeys(exponentials[u], CONSTANT._replace(power=1.0))
                forms = likelihood.trace({u: anything(False, free_of_s=False), **sources})
                powers = {forms[factor].power for factor in likelihood.factors}
                if len(powers) == 1 and abs(power := powers.pop()) > 0:
                    return cls(likelihood.density, u, power)
        return None

    def sweep(self, chain: Chain, point: Point, sweeps: int) -> Point:
        """Make the sweeps. More rows pin sigma down, and need fewer updates of it."""
        between = max(1 + chain.n_rows // 400, sweeps // _MOST_UPDATES_A_DRAW)
        count = chain.rows_in_sum_of_squares() if sweeps > between else 0
        if not count:
            chain.sweep(sweeps)
            return point
        name, rng, logp = self.variable.name, chain.rng, self._density.compiled_sum()
        current, first_squares = logp(point), chain.sum_of_squares()
        while sweeps > between:
            chain.sweep(between)
            sweeps -= between
            log_r = math.log(rng.chisquare(count) / max(chain.sum_of_squares(), 1e-300))
            moved = np.asarray(point[name] + log_r / self._power, self.variable.dtype)
            proposal, r = point | {name: moved}, math.exp(log_r)
            proposed = logp(proposal)
            log_proposal_ratio = (count * log_r - (r - 1) * first_squares) / 2
            if -rng.standard_exponential() < proposed - current - log_proposal_ratio < math.inf:
                point, current, first_squares = proposal, proposed, r * first_squares
                chain.scale_precision(r)
        chain.sweep(sweeps)
        return point
