"""What the routes share."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.schedule import default_sweeps
from pymc_bart_tree.step.density import Point
from pymc_bart_tree.step.term_forest import TermForest


class DrawPlan(NamedTuple):
    """How to run one draw of a forest."""

    sweeps: int | None  # The user's number, if there is one.
    tune: bool
    # The part of the forest's level that only cancels other variables, such as an intercept.
    cancelled_level: Callable[[TermForest, Point], float]
    # A coefficient that trees imitate mixes no faster than their rules, so they get more sweeps.
    imitators: Collection[TermForest]

    def sweeps_for(self, forest: TermForest, general: bool = False) -> int:
        """The user's number of sweeps, or the default."""
        spec = forest.term.spec
        default = default_sweeps(forest.n_rows, spec.m, spec.soft, general, self.tune)
        return self.sweeps or default * (2 if forest in self.imitators and not self.tune else 1)


def secant(
    function: Callable[[Point], Array], forest: TermForest, point: Point
) -> tuple[Array, Array]:
    """The value of a function that is affine in each row's fit, and its slopes."""
    fit = forest.fit(point)
    moved = fit + forest.scale
    value = function(point)
    return value, (function(forest.with_fit(point, moved)) - value) / (moved - fit)
