"""The conjugate route: backfitting, with a working response and a weight for each row."""

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.routes.base import RouteInfo, RouteSettings, secant
from pymc_bart_tree.step.routes.general import GeneralRoute
from pymc_bart_tree.step.routes.sigma import find_sigma
from pymc_bart_tree.tuning.schedule import sweeps_between_sigmas
from pymc_bart_tree.updates import conjugate, sigma
from pymc_bart_tree.updates.point import Point


class ConjugateRoute:
    """For a log likelihood that is quadratic in the fit, with a diagonal Hessian.

    The graph proves that much, but not that the quadratic opens downward: `b * f**2` does so only
    while b is negative. A draw at which it does not takes the general route. The Hessian does
    not depend on this forest, so choosing by it leaves the forest's conditional intact.
    """

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self.forest, self._density = likelihood.forest, likelihood.density
        self._gradient = self._density.gradient(likelihood.indices, self.forest.state)
        self.sigma, self._general = find_sigma(likelihood), GeneralRoute(likelihood)
        self.name = "general" if self._expand(point) is None else "conjugate"

    def _expand(self, point: Point) -> conjugate.Gaussian | None:
        """Return the likelihood on the chain's scale, or None if it is not Gaussian here."""
        forest = self.forest
        with np.errstate(all="ignore"):
            gradient, slope = secant(lambda at: self._gradient(at)[forest.place], forest, point)
            gradient, weight = gradient * forest.scale, -slope * forest.scale**2
        if not (np.isfinite(weight) & (weight >= -1e-9 * np.abs(gradient))).all():
            return None
        return conjugate.Gaussian(gradient, np.maximum(weight, 0))

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain = chain
        self._general.start(chain)

    def update(self, point: Point, settings: RouteSettings) -> RouteInfo:
        """Move the trees."""
        gaussian = self._expand(point)
        self.name = "general" if gaussian is None else "conjugate"
        if gaussian is None:
            return self._general.update(point, settings)
        sweeps = settings.schedule.sweeps(settings.tune)
        if self.sigma is None:
            info = conjugate.update(self.chain, gaussian, conjugate.Settings(sweeps))
            return RouteInfo(point, sweeps, info.precision)
        variable, power = self.sigma

        def log_density(u: Array) -> float:
            return self._density.total()(point | {variable.name: u})

        start = np.asarray(point[variable.name], variable.dtype)
        between = sweeps_between_sigmas(self.chain.n_rows)
        target = sigma.Target(gaussian, start, power, log_density)
        u = sigma.update(self.chain, target, sigma.Settings(sweeps, between)).u
        return RouteInfo(point | {variable.name: u}, sweeps, gaussian.weight)
