"""Try a change near the starting point, and see how much it disturbs the density.

Trials only choose which joint moves are worth their time. Each move is exact under any model, so
a trial that misleads, or that fails to evaluate, can cost speed and nothing else.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.forest_rv import ForestRV
from pymc_bart_tree.step.density import Density
from pymc_bart_tree.updates.point import Point


def continuous_variables(model: Any) -> list[Any]:
    """Return the value variables that a joint move may change."""
    values = (model.rvs_to_values[rv] for rv in model.free_RVs if type(rv.owner.op) is not ForestRV)
    return [value for value in values if value.dtype.startswith("float")]


def jittered(model: Any, point: Point, rng: np.random.Generator) -> Point:
    """Return a point nearby that is away from 0 and 1, where products hide what they depend on."""
    return point | {
        x.name: np.asarray(point[x.name] + rng.uniform(0.05, 0.2, np.shape(point[x.name])), x.dtype)
        for x in continuous_variables(model)
    }


class Trials:
    """Compares the density's factors, element by element, with those at one point."""

    def __init__(self, density: Density, point: Point) -> None:
        self.density, self.point = density, point

    def value(self, graph: Any, point: Point) -> Array:
        """Return a graph's value, or NaN where an operation refuses the point."""
        try:
            return np.asarray(self.density.run([graph], point)[graph], float)
        except Exception:
            return np.array(np.nan)

    def disturbance(self, moved: Point, indices: Iterable[int]) -> float:
        """Return the sum of the absolute changes in some factors."""
        total = 0.0
        for factor in (self.density.factors[index] for index in indices):
            before, after = self.value(factor, self.point), self.value(factor, moved)
            if before.shape != after.shape:
                return np.inf
            with np.errstate(invalid="ignore"):
                total += float(np.nansum(np.abs(after - before)))
        return total
