"""What the routes share."""

from typing import Any, NamedTuple

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.density import Point
from pymc_bart_tree.step.term_forest import TermForest


class DrawPlan(NamedTuple):
    """How to run one draw."""

    sweeps: int
    exact_count: bool  # The user chose `sweeps`.
    tune: bool
    level_offset: float  # The part of the forest's level that only offsets other variables.


def secant(function: Any, output: TermForest, point: Point) -> tuple[Array, Array]:
    """The value of a function that is affine in each row's fit, and its slopes."""
    fit = output.fit(point)
    moved = fit + output.scale
    value = function(point)
    return value, (function(output.with_fit(point, moved)) - value) / (moved - fit)
