"""A move in which trees that read only a group's own columns trade with the groups' effects.

Such a tree has one value in each group, as an effect has, and the data see only their sum. Given
the effects, all of a group's rows hold the tree still. Given the sum, only the effects' prior does.
This is the interweaving of Yu and Meng (2011), and it serves under any likelihood.

Target. The joint posterior.

Proposal. Some of those trees are updated, with rules on those columns alone, and each effect takes
up the change in its group. The effects' prior is then the trees' likelihood, with one row for each
group. The update is reversible under a Gaussian surrogate q of it. The curve of such a column
can move in the place of the trees.

Effects that sum to zero cannot take up a common change. So they are given an auxiliary normal mean,
which takes that change and hands it to the leaves of the other trees.

Ratio. The variable moves by a linear function of the trees' change, and that function reads neither
the variable nor this forest. This is a shear, whose Jacobian is 1. What is left is the ratio of the
joint density over q, as in `updates.surrogate`. That holds whatever the variable does in the model.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import update_trees
from pymc_bart_tree.sampler.shift import Shift
from pymc_bart_tree.updates.point import Forest, JointState, Point
from pymc_bart_tree.updates.surrogate import Surrogate, chance_of

_SWEEPS = 2  # With a row for each group, they cost less than the decision.


class Effects(NamedTuple):
    """A value variable with the groups along one axis, and perhaps several columns for each."""

    variable: str
    shape: tuple[int, ...]
    axis: int
    is_zero_sum: bool  # If so, it holds orthonormal coordinates, one fewer than the groups.
    rates: Array  # float64 (column,): the change that raises a group's offset by 1.

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.shape[self.axis] + self.is_zero_sum

    def spread(self, by_group: Array) -> Array:
        """Return the change in the variable that adds these offsets, if need be less their mean."""
        if self.is_zero_sum:
            by_group = by_group - by_group.mean()
            by_group = by_group[:-1] - by_group[-1] / (math.sqrt(self.groups) + 1)
        change = np.outer(by_group, self.rates)
        return (change.T if self.axis else change).reshape(self.shape)

    def gather(self, values: Array) -> Array:
        """Apply the transpose of `spread`, as for a gradient."""
        by_group = (values.T if self.axis else values).reshape(-1, self.rates.size) @ self.rates
        if not self.is_zero_sum:
            return by_group
        by_group = np.append(by_group, -by_group.sum() / (math.sqrt(self.groups) + 1))
        return by_group - by_group.mean()

    def offsets(self, point: Point) -> Array:
        """Return what the variable adds in each group."""
        return self.gather(point[self.variable]) / (self.rates @ self.rates)

    def move(self, point: Point, by_group: Array) -> Point:
        """Return the point at which the offsets have changed by that much."""
        value = point[self.variable]
        return point | {self.variable: np.asarray(value + self.spread(by_group), value.dtype)}


class Settings(NamedTuple):
    forest: Forest
    effects: Effects  # Its offsets are on the chain's scale.
    q: Surrogate  # Of those offsets.
    by_group: Chain  # It has a row for each group in `seen`, and proposes only their own columns.
    seen: Array
    trees: int  # The most to update.
    curve: int | None = None  # That of one of the groups' own columns, to update instead.


class Info(NamedTuple):
    chance: float


def _propose(by_group: Chain, block: Array, curve: int | None) -> Array:
    """Update some trees or a curve, and return how far their sum fell in each group."""
    if by_group.curves and curve is not None:
        before, chosen = by_group.curves.values, np.array([curve])
        by_group.curves.update_each(chosen)
        return by_group.curves.at_rows(before - by_group.curves.values, chosen)
    before = by_group.sum_of(block)
    update_trees(by_group, block, _SWEEPS, reversible=True)
    return before - by_group.sum_of(block)


def update(state: JointState, target: Callable[[Point], float], settings: Settings) -> Info:
    """Propose new trees and effects, and accept or reject them."""
    (forest, effects, q, by_group, seen, most, curve), rng = settings, state.rng
    chain, current = state.chains[forest], target(state.point)
    block = rng.permutation(chain.trees_within(by_group.proposals.weights > 0))
    block = block[: min(most, chain.prior.m - effects.is_zero_sum) * (curve is None)]
    precision = float(q.weight.sum())
    mean = rng.standard_normal() / math.sqrt(precision) if effects.is_zero_sum and precision else 0
    offsets, change = effects.offsets(state.point) + mean, np.zeros(effects.groups)

    touched = chain.all_trees if effects.is_zero_sum else block
    chain.back_up(touched)
    with chain.lent_to(by_group):
        by_group.likelihood.set_gaussian(-q.gradient_at(offsets)[seen], q.weight[seen])
        change[seen] = _propose(by_group, block, curve)
    log_ratio = -q.change(offsets, offsets + change)
    if effects.is_zero_sum:
        level, shift = float(change.mean()), Shift.of_level(chain, block)
        log_ratio += shift.log_prior(level) - precision * (mean + level / 2) * level
        shift.apply(level)

    point = forest.with_fit(state.point, forest.center + forest.scale * chain.fit())
    point = effects.move(point, change)
    proposed = target(point)
    chance = chance_of(log_ratio + proposed - current) * math.isfinite(proposed)
    if rng.random() < chance:
        state.point = point
    else:
        chain.undo(touched)
    return Info(chance)
