"""The update of the sd of non-centred effects `sd * z`, while the effects stay put.

Groups with many rows pin their effects down, and NUTS then moves the sd only slowly. This is the
interweaving of Yu and Meng (2011).

Target. The joint posterior.

Proposal. log(sd) moves by t and z is multiplied by exp(-t). t is drawn by slice sampling.

Ratio. These maps form a group, so the density of t is the joint density at the moved point times
the Jacobian, exp(-t) for each element of z. That holds for any two variables.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_bart_tree.sampler.slice import slice_step
from pymc_bart_tree.step.density import Compiled, Point
from pymc_bart_tree.step.joint.trials import Trials, continuous_variables


class GroupSdMove(NamedTuple):
    """The names of two value variables."""

    z: str
    log_sd: str

    def move(self, point: Point, t: float) -> Point:
        """The point at a distance t."""
        values = {self.z: point[self.z] * np.exp(-t), self.log_sd: point[self.log_sd] + t}
        return point | {k: np.asarray(v, point[k].dtype) for k, v in values.items()}

    def update(self, logp: Compiled, point: Point, rng: np.random.Generator) -> Point:
        """Draw t, and move there."""

        def log_density(t: float) -> float:
            return float(logp(self.move(point, t))) - t * point[self.z].size

        return self.move(point, slice_step(log_density, 0.0, 0.5, rng))


def find_group_sds(trials: Trials, indices: Collection[int]) -> Iterator[GroupSdMove]:
    """The pairs that the forests' likelihoods, these factors, see only as a product."""
    read = set(graph_inputs([trials.density.factors[index] for index in indices]))
    variables = [x for x in continuous_variables(trials.density.model) if x in read]
    point, vectors = trials.point, [x.name for x in variables if x.ndim]
    for log_sd in (x.name for x in variables if vectors and x.ndim == 0):
        whole = trials.disturbance(point | {log_sd: point[log_sd] + 0.1}, indices)
        for move in (GroupSdMove(z, log_sd) for z in vectors):
            if trials.disturbance(move.move(point, 0.1), indices) < 1e-3 * whole:
                yield move
