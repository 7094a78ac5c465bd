"""The conjugate route: the paper's sampler, with a working response and a weight for each row."""

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.density import Point
from pymc_bart_tree.step.joint.sigma import SigmaMove
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.routes.base import DrawPlan, secant
from pymc_bart_tree.step.routes.general import GeneralRoute


class ConjugateRoute:
    """The log likelihood is quadratic in the fit, with a diagonal Hessian.

    The graph proves that much, but not that the quadratic opens downward: `b * f**2` does so only
    while b is negative. A draw at which it does not takes the general route. The Hessian does
    not depend on this forest, so choosing by it leaves the forest's conditional intact.
    """

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self.forest = forest = likelihood.forest
        self._gradient = likelihood.density.compiled_gradient(likelihood.indices, forest.state)
        self.sigma, self._general = SigmaMove.find(likelihood), GeneralRoute(likelihood)
        self.name = "general" if self._expand(point) is None else "conjugate"

    def _expand(self, point: Point) -> tuple[Array, Array] | None:
        """Gradient and weights on the chain's scale, or None if they are not a Gaussian's."""
        forest = self.forest
        with np.errstate(all="ignore"):
            gradient, slope = secant(lambda at: self._gradient(at)[forest.place], forest, point)
            gradient, weight = gradient * forest.scale, -slope * forest.scale**2
        if not (np.isfinite(weight) & (weight >= -1e-9 * np.abs(gradient))).all():
            return None
        return gradient, np.maximum(weight, 0)

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain, self._general_started = chain, False

    def update(self, point: Point, plan: DrawPlan) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        expansion = self._expand(point)
        self.name = "general" if expansion is None else "conjugate"
        if expansion is None:
            if not self._general_started:
                self._general.start(self.chain)
                self._general_started = True
            return self._general.update(point, plan)
        sweeps = plan.sweeps(self.forest, 0)
        self.chain.set_gaussian_likelihood(*expansion)
        self.chain.information = expansion[1]
        if self.sigma is not None:
            return self.sigma.sweep(self.chain, point, sweeps), sweeps
        self.chain.sweep(sweeps)
        return point, sweeps
