"""What the routes share."""

from collections.abc import Callable
from typing import NamedTuple

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.likelihood import TermForest
from pymc_bart_tree.tuning.schedule import SweepSchedule
from pymc_bart_tree.updates.point import Point


class RouteSettings(NamedTuple):
    """What a route is told about one draw."""

    tune: bool
    schedule: SweepSchedule
    cancelled: Callable[
        [Point], Array | float
    ]  # The part of the fit that only cancels other terms.


class RouteInfo(NamedTuple):
    """What came of one draw."""

    point: Point  # Its fit is not yet renewed.
    sweeps: int
    precision: Array  # Roughly, what the data give each row.


def secant(
    function: Callable[[Point], Array], forest: TermForest, point: Point
) -> tuple[Array, Array]:
    """Return the value of a function that is affine in each row's fit, and its slopes."""
    fit = forest.fit(point)
    moved = fit + forest.scale
    value = function(point)
    return value, (function(forest.with_fit(point, moved)) - value) / (moved - fit)
