"""The update of the sd of non-centred effects `sd * z`, while the effects stay put.

Groups with many rows pin their effects down, and NUTS then moves the sd only slowly. This is the
interweaving of Yu and Meng (2011).

Target. The joint posterior.

Proposal. log(sd) moves by t and z is multiplied by exp(-t). t is drawn by a slice step under
the priors, which the whole density accepts or rejects.

Ratio. These maps form a group, so the density of t is the joint density at the moved point times
the Jacobian, exp(-t) for each element of z. That holds for any two variables.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.sampler.slice import screened_step
from pymc_bart_tree.updates.point import JointState, Point


class Settings(NamedTuple):
    """The names of two value variables, and the width of the slice's steps."""

    z: str
    log_sd: str
    width: float
    priors: Callable[[Point], float]  # The factors of the target that should change.

    def move(self, point: Point, t: float) -> Point:
        """Return the point at a distance t."""
        values = {self.z: point[self.z] * np.exp(-t), self.log_sd: point[self.log_sd] + t}
        return point | {k: np.asarray(v, point[k].dtype) for k, v in values.items()}


class Info(NamedTuple):
    distance: float


def update(state: JointState, target: Callable[[Point], float], settings: Settings) -> Info:
    """Draw t, and move there."""

    def along(logp: Callable[[Point], float], t: float) -> float:
        return float(logp(settings.move(state.point, t))) - t * state.point[settings.z].size

    screen = partial(along, settings.priors)
    t = screened_step(partial(along, target), screen, settings.width, state.rng)
    state.point = settings.move(state.point, t)
    return Info(t)
