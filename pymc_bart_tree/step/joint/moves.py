"""Run a model's trades and group sd moves, before each draw's sweeps."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.slice import reflecting_step, slice_step
from pymc_bart_tree.step.density import Density, Point
from pymc_bart_tree.step.joint.group_sd import find_group_sds
from pymc_bart_tree.step.joint.holding import FREE_DRAWS, HeldLevel
from pymc_bart_tree.step.joint.search import find_trades
from pymc_bart_tree.step.joint.trade import Path, Trade
from pymc_bart_tree.step.joint.trials import Trials, jittered
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.term_forest import TermForest

# Imitating a pattern costs about as much as a few sweeps. It is worth that at every draw if the
# trees can imitate half of it, and is otherwise done less often.
_MOST_PATTERNS_A_DRAW = 4
_WELL_IMITATED, _LEAST_CHANCE = 0.5, 0.1
# An imperfect imitation frees only part of a coefficient's spread, and the trees follow in the
# sweeps. Overshooting, as with the leaves, keeps that from being a random walk.
_REFLECTED_SHARE = 0.85


class JointMoves:
    """The joint moves that were found for a model, and what tuning learns about them."""

    def __init__(self, density: Density, likelihoods: Sequence[Likelihood], point: Point) -> None:
        trials = Trials(density, jittered(density.model, point, np.random.default_rng(0)))
        with np.errstate(all="ignore"):
            self.trades = find_trades(trials, likelihoods)
        indices = {index for likelihood in likelihoods for index in likelihood.indices}
        self.group_sds = list(find_group_sds(trials, indices))
        if self.trades or self.group_sds:
            self._logp = density.compiled_sum()

    def start(self, chains: Mapping[TermForest, Chain], rng: np.random.Generator) -> None:
        """Take up a new chain."""
        self._chains, self._rng, self._draws = chains, rng, 0
        self._widths = np.ones(len(self.trades))
        self._imitated = np.ones(len(self.trades))
        self._travel = np.zeros(len(self.trades))
        self._held = {forest: HeldLevel(forest) for forest in chains}

    @property
    def imitators(self) -> set[TermForest]:
        """The forests that can imitate much of some other term, as far as tuning has seen."""
        return {
            trade.follower.predictor.forest
            for trade, imitated in zip(self.trades, self._imitated, strict=True)
            if trade.follower and trade.has_pattern and imitated > _WELL_IMITATED
        }

    def cancelled_level(self, forest: TermForest, point: Point) -> float:
        """The part of a forest's level that only cancels others.

        A stand-in is built from this, so it must not read the forest itself.
        """
        if not self.trades:
            return 0.0
        point = forest.with_fit(point, forest.center)
        level = -self._offset_beside(forest, point)
        for driver, follower, _ in self.trades:
            if follower is None and forest in driver.levels and len(driver.levels) > 1:
                common = [
                    other.fit(point).mean() - other.center + self._offset_beside(other, point)
                    for other in driver.levels
                    if other is not forest
                ]
                level += float(np.mean(common))
        return level if np.isfinite(level) else 0.0

    def _offset_beside(self, forest: TermForest, point: Point) -> float:
        """One reading of the offset holds every intercept that the forest trades with."""
        for _, follower, _ in self.trades:
            if follower and follower.pattern is None and follower.predictor.forest is forest:
                return follower.amount(point)
        return 0.0

    def update(self, point: Point, tune: bool) -> Point:
        """Make the moves."""
        if not (self.trades or self.group_sds):
            return point
        self._draws += 1
        if tune or self._draws <= 2:
            self._weights = {forest: chain.information for forest, chain in self._chains.items()}
        holding = tune and self._draws > FREE_DRAWS
        with np.errstate(all="ignore"):
            for index in self._choose():
                if not (holding and self.trades[index].is_intercept):
                    point = self._trade(index, point, tune)
            if holding:
                point = self._hold(point)
            # Near a zero sd this throws z far out, which would mislead NUTS's adaptation.
            for move in () if tune else self.group_sds:
                point = move.update(self._logp, point, self._rng)
        return point

    def _choose(self) -> list[int]:
        """Every trade of a level, and a few of those that imitate a pattern."""
        dear = [index for index, trade in enumerate(self.trades) if trade.has_pattern]
        chances = np.maximum((self._imitated / _WELL_IMITATED) ** 2, _LEAST_CHANCE)
        wanted = [i for i in self._rng.permutation(dear) if self._rng.random() < chances[i]]
        skipped = set(dear) - set(wanted[:_MOST_PATTERNS_A_DRAW])
        return [index for index in range(len(self.trades)) if index not in skipped]

    def _path(self, trade: Trade, point: Point) -> Path:
        return Path(trade, point, self._chains, self._weights)

    def _trade(self, index: int, point: Point, tune: bool) -> Point:
        trade = self.trades[index]
        path = self._path(trade, point)
        reflects = trade.has_pattern and self._rng.random() < _REFLECTED_SHARE
        step = reflecting_step if reflects else slice_step
        t = step(partial(path.log_density, self._logp), 0.0, self._widths[index], self._rng)
        if tune:
            rate = max(1 / self._draws, 0.05) / 2
            self._widths[index] += rate * (3 * abs(t) - self._widths[index])
            self._imitated[index] += (path.imitated - self._imitated[index]) / 5
        if tune and trade.is_intercept and trade.follower:
            forest = trade.follower.predictor.forest
            self._travel[index] += abs(path.at(t)[1][forest])
            self._held[forest].observe(index, path, point, self._draws)
        return path.go(t)

    def _hold(self, point: Point) -> Point:
        """Hold each forest against the intercept that has taken most of its level."""
        done = set()
        for index in np.argsort(-self._travel, kind="stable").tolist():
            trade = self.trades[index]
            if trade.is_intercept and trade.follower:
                forest = trade.follower.predictor.forest
                if forest not in done:
                    done.add(forest)
                    path = self._path(trade, point)
                    point = self._held[forest].restore(index, path, point, self._logp)
        return point
