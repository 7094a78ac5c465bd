"""What the routes share."""

from collections.abc import Callable
from typing import NamedTuple

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.density import Point
from pymc_bart_tree.step.term_forest import TermForest


class DrawPlan(NamedTuple):
    """How to run one draw of a forest."""

    tune: bool
    # The number of sweeps, given how often one calls the likelihood.
    sweeps: Callable[[TermForest, float], int]
    # The part of the forest's level that only cancels other variables, such as an intercept.
    cancelled_level: Callable[[TermForest, Point], float]


def secant(
    function: Callable[[Point], Array], forest: TermForest, point: Point
) -> tuple[Array, Array]:
    """The value of a function that is affine in each row's fit, and its slopes."""
    fit = forest.fit(point)
    moved = fit + forest.scale
    value = function(point)
    return value, (function(forest.with_fit(point, moved)) - value) / (moved - fit)
