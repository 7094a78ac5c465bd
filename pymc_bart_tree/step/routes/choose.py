"""Choose a forest's route from the structure of the log density."""

from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.routes.conjugate import ConjugateRoute
from pymc_bart_tree.step.routes.general import GeneralRoute
from pymc_bart_tree.step.routes.probit import ProbitRoute
from pymc_bart_tree.updates.point import Point

Route = ConjugateRoute | ProbitRoute | GeneralRoute


def choose_route(likelihood: Likelihood, point: Point) -> Route:
    """Return the fastest route that the graph proves right."""
    if likelihood.is_quadratic_by_row:
        return ConjugateRoute(likelihood, point)
    return ProbitRoute.find(likelihood) or GeneralRoute(likelihood)
