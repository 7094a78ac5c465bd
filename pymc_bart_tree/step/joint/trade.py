"""A move in which a forest makes up for a change elsewhere in the model.

Raising an intercept and lowering the forest alike leaves the likelihood as it is. So does, in
part, raising the coefficient of a covariate that the trees can imitate. Only the priors resist
such a trade, and updating the two sides in turn crawls.

Target. The joint posterior, given the trees' rules.

Proposal. The *driver* moves a distance t along a fixed direction of value variables and forests'
levels. That adds h(t) times a fixed pattern to the offset beside the *follower*, a forest whose
leaves then move by -h(t) times leaves that imitate the pattern. h is read from the graph, so it
may be curved, as it is for a bounded intercept. t is drawn by slice sampling.

Ratio. h is a function of the driver and of what stays put, and the imitation is a function of
the rules. The move is therefore a shear, whose Jacobian is 1, and the density of t is the joint
density along the path. That holds however poor the imitation is, and whatever h is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.linear import imitate
from pymc_bart_tree.step.density import Compiled, Point
from pymc_bart_tree.step.joint.offsets import Predictor
from pymc_bart_tree.step.term_forest import TermForest


class Driver(NamedTuple):
    """A direction: the change, for a unit of t, in value variables and in forests' levels."""

    variables: Mapping[str, Array]
    levels: Mapping[TermForest, float]

    def move(self, point: Point, t: float) -> Point:
        """The point at a distance t."""
        for forest, rate in self.levels.items():
            point = forest.with_fit(point, forest.fit(point) + t * rate)
        return point | {
            name: np.asarray(point[name] + t * rate, point[name].dtype)
            for name, rate in self.variables.items()
        }


class Follower(NamedTuple):
    """The forest that makes up for a driver, and the pattern that the driver adds beside it."""

    predictor: Predictor
    evaluate: Compiled
    pattern: Array | None  # float64 (row,), or None if it is 1 at every row.
    reader: Array  # float64 (element,): `reader @ offsets` is how much of the pattern they hold.

    def amount(self, point: Point) -> float:
        """h, up to a constant."""
        offsets = self.predictor.offsets(self.evaluate, point)
        return float(self.reader @ np.where(self.reader == 0, 0, offsets))


class Trade(NamedTuple):
    """A driver, with a follower unless the likelihood is flat along the driver by itself."""

    driver: Driver
    follower: Follower | None = None
    is_intercept: bool = False  # The driver adds a level that nothing else in the model scales.

    @property
    def has_pattern(self) -> bool:
        """Whether the follower must imitate more than a level."""
        return self.follower is not None and self.follower.pattern is not None


class _LeafShift:
    """A direction for a forest's leaves, with the change in their log prior along it."""

    def __init__(
        self, forest: TermForest, chain: Chain, pattern: Array | None, weight: Array
    ) -> None:
        """One unit adds about `pattern` to the fit, or exactly 1 if there is none."""
        self._chain, self._leaves = chain, chain.leaves()
        self.fit: Array | float = 1.0
        self.imitated = 1.0  # The share of the pattern's weighted sum of squares.
        direction = np.full(self._leaves.size, 1 / chain.prior.m)
        if pattern is not None:
            # All the trees share the level, which backfitting would leave to the first.
            level = pattern @ weight / weight.sum() if weight.any() else 0.0
            leaves, fit = imitate(chain, pattern - level, weight)
            self.fit, direction = level + fit, level * direction + leaves
            if (squares := weight @ pattern**2) > 0:
                self.imitated = float(1 - weight @ (pattern - self.fit) ** 2 / squares)
        self._direction = direction / forest.scale
        self._slope = -float(self._direction @ self._leaves) / chain.leaf_variance
        self._curvature = float(self._direction @ self._direction) / chain.leaf_variance

    def log_prior(self, amount: float) -> float:
        if not self._chain.allows(self._leaves + amount * self._direction):
            return -np.inf
        return amount * (self._slope - self._curvature * amount / 2)

    def apply(self, amount: float) -> None:
        self._chain.set_leaves(self._leaves + amount * self._direction)


class Path:
    """The points that one trade can reach from where the chain now is."""

    def __init__(
        self,
        trade: Trade,
        point: Point,
        chains: Mapping[TermForest, Chain],
        weights: Mapping[TermForest, Array],
    ) -> None:
        self._driver, self._follower, self._start = trade.driver, trade.follower, point
        patterns: dict[TermForest, Array | None] = dict.fromkeys(trade.driver.levels)
        if trade.follower is not None:
            patterns[trade.follower.predictor.forest] = trade.follower.pattern
            self._first_amount = trade.follower.amount(point)
        self._shifts = {f: _LeafShift(f, chains[f], p, weights[f]) for f, p in patterns.items()}

    @property
    def imitated(self) -> float:
        """The share of the driver's pattern that the trees can make up for."""
        return min(shift.imitated for shift in self._shifts.values())

    def at(self, t: float) -> tuple[Point, dict[TermForest, float]]:
        """The point at a distance t, and how far each forest has moved to get there."""
        point = self._driver.move(self._start, t)
        amounts = {forest: t * rate for forest, rate in self._driver.levels.items()}
        if self._follower is not None:
            forest = self._follower.predictor.forest
            amounts[forest] = amount = self._first_amount - self._follower.amount(point)
            point = forest.with_fit(point, forest.fit(point) + amount * self._shifts[forest].fit)
        return point, amounts

    def log_density(self, logp: Compiled, t: float) -> float:
        """The model's density leaves the leaves' prior to the step, so it is added here."""
        point, amounts = self.at(t)
        leaves = sum(self._shifts[forest].log_prior(x) for forest, x in amounts.items())
        return leaves + float(logp(point)) if np.isfinite(leaves) else -np.inf

    def go(self, t: float) -> Point:
        """Move the leaves to a distance t, and return the point there."""
        if t == 0:
            return self._start
        point, amounts = self.at(t)
        for forest, amount in amounts.items():
            self._shifts[forest].apply(amount)
        return point
