"""Make a model's joint moves, before each draw's sweeps."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.step.density import Density
from pymc_bart_tree.step.joint.groups import find_group_moves
from pymc_bart_tree.step.joint.search import find_compensating_moves, find_group_sds
from pymc_bart_tree.step.joint.trials import Trials, jittered
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.tuning.holding import FREE_DRAWS, HeldLevels
from pymc_bart_tree.tuning.joint import JointTuning
from pymc_bart_tree.updates import compensation, group_sd
from pymc_bart_tree.updates.point import Forest, JointState, Point


class JointMoves:
    """The joint moves that were found for a model."""

    def __init__(self, density: Density, likelihoods: Sequence[Likelihood], point: Point) -> None:
        trials = Trials(density, jittered(density.model, point, np.random.default_rng(0)))
        indices = {index for likelihood in likelihoods for index in likelihood.indices}
        with np.errstate(all="ignore"):
            self.groups = [move for x in likelihoods for move in find_group_moves(trials, x)]
            grouped = [(move.forest, move.effects.variable) for move in self.groups]
            self.compensating = find_compensating_moves(trials, likelihoods, grouped)
            self.group_sds = list(find_group_sds(trials, indices))
        self._logp = density.total()
        self._priors = [density.priors(x.direction.variables, indices) for x in self.compensating]

    def start(
        self, chains: Mapping[Forest, Chain], moves: Mapping[str, float], rng: np.random.Generator
    ) -> None:
        """Take up a new chain."""
        self._chains, self._rng, self._draws = chains, rng, 0
        self._tuning, self._held = JointTuning(self.compensating), HeldLevels(self.compensating)
        for move in self.groups:
            move.start(chains[move.forest], moves)

    def cancelled_level(self, forest: Forest, point: Point) -> float:
        """Return the part of a forest's level that only cancels other terms.

        A surrogate is built from this, so it must not read the forest itself.
        """
        if not self.compensating:
            return 0.0
        point = forest.with_fit(point, forest.center)
        level = -self._intercepts_beside(forest, point)
        for direction, offset, *_ in self.compensating:
            if offset is None and forest in direction.levels and len(direction.levels) > 1:
                common = [
                    other.fit(point).mean() - other.center + self._intercepts_beside(other, point)
                    for other in direction.levels
                    if other is not forest
                ]
                level += float(np.mean(common))
        return level if np.isfinite(level) else 0.0

    def _intercepts_beside(self, forest: Forest, point: Point) -> float:
        """Return the sum of the intercepts that are added to this forest."""
        for _, offset, *_ in self.compensating:
            if offset and offset.pattern is None and offset.forest is forest:
                return offset.amount(point)
        return 0.0

    def update(self, point: Point, precisions: Mapping[Forest, Array], tune: bool) -> Point:
        """Make the moves. `precisions` is what the data gave each row in the last draw."""
        if not (self.compensating or self.groups or self.group_sds):
            return point
        self._draws += 1
        if tune or self._draws <= 2:
            self._precisions = dict(precisions)
        state = JointState(point, self._chains, self._rng)
        holding = tune and self._draws > FREE_DRAWS
        with np.errstate(all="ignore"):
            for move in self.groups:
                move.update(state, self._logp, tune)
            for index in self._tuning.choose(self._rng):
                if not (holding and self.compensating[index].is_intercept):
                    self._compensate(index, state, tune)
            if holding:
                self._held.restore(state, self._logp)
            # Near a zero sd this throws z far out, which would mislead NUTS's adaptation.
            for settings in () if tune else self.group_sds:
                group_sd.update(state, self._logp, settings)
        return state.point

    def _compensate(self, index: int, state: JointState, tune: bool) -> None:
        move, before = self.compensating[index], state.point
        width, reflects = self._tuning.widths[index], self._tuning.reflects(index, self._rng)
        settings = compensation.Settings(
            move, width, reflects, self._precisions, self._priors[index]
        )
        info = compensation.update(state, self._logp, settings)
        if tune:
            self._tuning.observe(index, info, self._draws)
            self._held.observe(index, info, before, self._draws)
