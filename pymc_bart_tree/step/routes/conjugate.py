"""The conjugate route: the paper's sampler, with a working response and a weight a row."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.density import Compiled, Point
from pymc_bart_tree.step.joint.sigma import SigmaMove
from pymc_bart_tree.step.routes.base import DrawPlan, secant
from pymc_bart_tree.step.term_forest import TermForest


class ConjugateRoute:
    """Route 1. The log likelihood is quadratic in the fit, with a diagonal Hessian."""

    name = "conjugate"

    def __init__(self, output: TermForest, gradient: Compiled, noise: SigmaMove | None) -> None:
        self.output, self._gradient, self._noise = output, gradient, noise

    def expand(self, point: Point) -> tuple[Array, Array] | None:
        """Gradient and weights on the chain's scale, or None if they are not a Gaussian's."""
        output = self.output
        gradient, slope = secant(lambda at: self._gradient(at)[output.place], output, point)
        gradient, weight = gradient * output.scale, -slope * output.scale**2
        if not (np.isfinite(weight) & (weight >= -1e-9 * np.abs(gradient))).all():
            return None
        return gradient, np.maximum(weight, 0)

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain = chain

    def update(self, point: Point, plan: DrawPlan) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        expansion = self.expand(point)
        if expansion is None:
            raise SamplingError(
                f"The likelihood of '{self.output.term.spec.name}' has a negative or non-finite "
                "precision at the current values of the other variables."
            )
        self.chain.set_gaussian_likelihood(*expansion)
        if self._noise is not None:
            return self._noise.sweep(self.chain, point, plan.sweeps), plan.sweeps
        self.chain.sweep(plan.sweeps)
        return point, plan.sweeps
