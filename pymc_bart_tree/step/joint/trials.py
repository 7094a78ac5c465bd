"""Try a change near the starting point, and see how much it disturbs the density.

Trials only choose which joint moves are worth their time. Each move is exact under any model, so
a trial that misleads, or that fails to evaluate, can cost speed and nothing else.
"""

from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.forest_rv import ForestRV
from pymc_bart_tree.step.density import Density
from pymc_bart_tree.step.joint.offsets import Predictor
from pymc_bart_tree.updates.point import Point

_ROUNDING = 1e-5  # The variables may be float32.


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
        self._factors = [self.value(factor, point) for factor in density.factors]

    def value(self, graph: Any, point: Point) -> Array:
        """Return a graph's value, or NaN where an operation refuses the point."""
        try:
            return np.asarray(self.density.run([graph], point)[graph], float)
        except Exception:
            return np.array(np.nan)

    def offsets(self, predictor: Predictor, point: Point) -> Array:
        """Return the offset of each of a predictor's elements, or NaN."""
        offsets = predictor.offsets(partial(self.value, predictor.graph), point)
        return np.broadcast_to(offsets, predictor.rows.shape)

    def is_flat(self, half: Point, whole: Point, indices: Collection[int]) -> bool:
        """Say whether some factors, which one half of a change disturbs, are blind to all of it."""
        return self.disturbance(whole, indices) < _ROUNDING * self.disturbance(half, indices)

    def disturbance(self, moved: Point, indices: Iterable[int]) -> float:
        """Return the sum of the absolute changes in some factors."""
        total = 0.0
        for index in indices:
            before, after = self._factors[index], self.value(self.density.factors[index], moved)
            if before.shape != after.shape:
                return np.inf
            with np.errstate(invalid="ignore"):
                total += float(np.nansum(np.abs(after - before)))
        return total
