"""A point holds the values of all of a model's variables by name, and among them the fits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain

Point = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Forest:
    """Where one forest's fit is in a point, and its prior mean and standard deviation."""

    variable: str
    place: slice
    center: float
    scale: float

    def fit(self, point: Point) -> Array:
        """Return the fit at a point."""
        return point[self.variable][self.place]

    def with_fit(self, point: Point, fit: Array | float) -> Point:
        """Return a copy of a point with another fit."""
        values = np.array(point[self.variable])
        values[self.place] = fit
        return point | {self.variable: values}


@dataclass
class JointState:
    """The state of an update that moves other variables along with the forests."""

    point: Point
    chains: Mapping[Forest, Chain]
    rng: np.random.Generator
