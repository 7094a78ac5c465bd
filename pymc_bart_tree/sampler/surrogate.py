"""Exact updates under any likelihood L: a Gaussian stand-in q proposes, and the truth decides.

Target. The forest's conditional, prior x L.

Proposal. A block of trees is updated, in random order, by the conjugate sampler as if the
likelihood were q. That is reversible with respect to prior x q. Where q is good, a block is the
whole forest, several times over.

Ratio. The prior and the proposal therefore cancel, and what is left is the ratio of L / q (the
surrogate transitions of Liu 2001). q may depend on anything but this forest's current state.

Any q is exact in the long run, but one that is narrower than L can keep a chain out of a region
for longer than anyone would run it, with every block accepted and nothing to show for the loss.
So some proposals use a tempered q**t. At t = 0 they come from the prior, and the ratio is that of
L alone, whatever q got wrong.

Kinks (see `kinks.py`) become a Gaussian factor of both the target and the proposal, and q then
stands in for the rest of L. Curves (see `curves.py`) are a further factor of q.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.tree import new_trees
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.curves import Curves
from pymc_bart_tree.sampler.edits import copy_trees
from pymc_bart_tree.sampler.kinks import Kinks
from pymc_bart_tree.sampler.stride import Stride, chance_of

_TEMPERATURES = (0.3, 0.05, 0.0)
_LEAST_SHARE, _MOST_SHARE = 0.04, 1 / 3  # Of sweeps that end with a block at each temperature.
_SHORT_STRIDE, _LEAST_ACCEPTANCE, _DRAWS_TO_ARRIVE = 12, 0.2, 20  # For the use of curves.

LogLikelihood = Callable[[Array], float]


class Quadratic(NamedTuple):
    """log q = gradient @ d - weight @ d**2 / 2, where d = fit - around."""

    around: Array
    gradient: Array
    weight: Array

    def gradient_at(self, fit: Array) -> Array:
        """Of log q."""
        return self.gradient - self.weight * (fit - self.around)


class _Setting(NamedTuple):
    """What a block is proposed under, and judged by."""

    q: Quadratic
    loglik: LogLikelihood  # Less the kinks.
    kinks: Kinks | None
    curves: Curves | None


class _State(NamedTuple):
    fit: Array
    loglik: float


class Surrogate:
    """Runs a chain under stand-ins, and tunes how big a block can be under each."""

    def __init__(self, chain: Chain) -> None:
        self.chain, m = chain, chain.prior.m
        self.stride, self.curved = Stride(m), Stride(m)  # Under q, and with curves.
        self.tempered = {temperature: Stride(m) for temperature in _TEMPERATURES}
        self._before = new_trees(m, chain.prior.axes.subset_words)  # To undo a block.
        self._tuning_draws, self._curves_accept = 0, 0.5

    def wants_curves(self, tune: bool) -> bool:
        """Whether blocks under q are short, and those with curves move several times as much.

        Tuning tries the other way at every fourth draw.
        """
        short = self.stride.trees < min(self.chain.prior.m / 2, _SHORT_STRIDE)
        if not short or self._tuning_draws < _DRAWS_TO_ARRIVE:
            return False
        moved = self.curved.trees * self._curves_accept
        better = self._curves_accept > _LEAST_ACCEPTANCE and moved > 2 * max(self.stride.trees, 1)
        return better != (tune and self._tuning_draws % 4 == 0)

    def calls_a_sweep(self, curved: bool) -> float:
        """About how often a sweep calls the likelihood. With curves, ten trees cost as much."""
        stride, m = self.curved if curved else self.stride, self.chain.prior.m
        return max(m / max(stride.trees, 1), 1 / self._rounds(stride)) + curved * m / 10

    def _rounds(self, stride: Stride) -> int:
        """Sweeps in one block. Hyperparameters would have to be drawn between them."""
        prior = self.chain.prior
        return 1 if prior.learn_k or prior.sparse else max(round(stride.trees / prior.m), 1)

    def sweep(
        self,
        fit: Array,
        q: Quadratic,
        loglik: LogLikelihood,
        sweeps: int,
        tune: bool,
        kinks: Kinks | None = None,
        curves: Curves | None = None,
    ) -> None:
        """Update every tree `sweeps` times. `fit` is the chain's own."""
        self._tuning_draws += tune
        gain = tune * 0.5 / (1 + self._tuning_draws) ** 0.6
        rest = (lambda at: loglik(at) - kinks.log_factor(at)) if kinks else loglik
        state, setting = _State(fit, rest(fit)), _Setting(q, rest, kinks, curves)
        stride = self.curved if curves else self.stride
        while sweeps:
            rounds = min(self._rounds(stride), sweeps)
            if self.chain.rng.random() < 0.05:
                # An occasional short stride frees a chain from where q is much too small.
                rounds, state = 1, self._all_blocks(state, setting, stride, 1, 0.0, shorter=4)
            else:
                state = self._all_blocks(state, setting, stride, rounds, gain)
            state = self._tempered_blocks(state, setting, gain)
            self.chain.update_hyper()
            sweeps -= rounds

    def _all_blocks(
        self,
        state: _State,
        setting: _Setting,
        stride: Stride,
        rounds: int,
        gain: float,
        shorter: int = 1,
    ) -> _State:
        chain = self.chain
        order = chain.rng.permutation(chain.all_trees)
        while order.size:
            trees = stride.trees / shorter
            blocks_left = max(1, round(order.size / max(trees, 1)))
            length = -(-order.size // blocks_left)
            block, order = order[:length], order[length:]
            moved, chance, rules_changed = self._update_block(
                state, setting, block, trees, rounds, gain
            )
            chain.block_tally[0] += 1
            chain.block_tally[1] += moved is not state
            state = moved
            if gain and rules_changed:
                stride.adapt(chance, gain)
        return state

    def _tempered_blocks(self, state: _State, setting: _Setting, gain: float) -> _State:
        """Tempered proposals are frequent where they can move much of the forest, else rare."""
        chain, q = self.chain, setting.q
        for temperature, stride in self.tempered.items():
            share = min(max(3 * stride.trees / chain.prior.m, _LEAST_SHARE), _MOST_SHARE)
            if chain.rng.random() < share:
                wider = Quadratic(q.around, temperature * q.gradient, temperature * q.weight)
                block = chain.rng.permutation(chain.all_trees)[: max(1, round(stride.trees))]
                counts = chain.state.tally.copy()
                state, chance, rules_changed = self._update_block(
                    state, setting._replace(q=wider, curves=None), block, stride.trees, 1, gain
                )
                chain.state.tally[:] = counts  # The statistics describe q itself.
                if gain and rules_changed:
                    stride.adapt(chance, gain / math.sqrt(share))
        return state

    def _update_block(
        self, state: _State, setting: _Setting, block: Array, trees: float, rounds: int, gain: float
    ) -> tuple[_State, float, bool]:
        """One transition. Returns the state, the chance of passing, and whether rules changed.

        Blocks that only redraw leaves pass easily, and must not hide from tuning that the others
        fail. In a forest that cannot split, every block counts.
        """
        chain, q = self.chain, setting.q
        moves_before, gradient = chain.state.tally[:, 1].sum(), q.gradient_at(state.fit)
        copy_trees(chain.state.trees, self._before, block)
        self._set_stand_in(state.fit, gradient, setting, trees)
        if setting.curves:
            order = np.tile(block, rounds)
            fit, excess, accepted = chain.propose_along(setting.curves, order, state.fit)
            self._curves_accept += gain * (accepted / order.size - self._curves_accept)
        else:
            fit, excess = chain.propose_block(block, state.fit, rounds), 0.0
        change, proposed = fit - state.fit, setting.loglik(fit)
        expected = float((gradient - q.weight * change / 2) @ change) + excess
        chance = chance_of(proposed - state.loglik - expected) if math.isfinite(proposed) else 0.0
        if chain.rng.random() < chance:
            state = _State(fit, proposed)
        else:
            copy_trees(self._before, chain.state.trees, block)
        rules_changed = chain.state.tally[:, 1].sum() > moves_before
        return state, chance, rules_changed or not chain.prior.n_splittable

    def _set_stand_in(self, fit: Array, gradient: Array, setting: _Setting, trees: float) -> None:
        """Give the chain q. For a stride below one tree, also shorten the step.

        That takes an auxiliary noisy reading of the fit, which is one more Gaussian factor of
        both q and the target, and so cancels from the ratio.
        """
        chain, weight = self.chain, setting.q.weight
        if trees < 1:
            damping = (1 / trees - 1) * (weight.mean() + chain.prior.m / chain.n_rows)
            gradient = gradient + math.sqrt(damping) * chain.rng.standard_normal(chain.n_rows)
            weight = weight + damping
        if setting.kinks:
            pull = setting.kinks.draw_weights(fit, chain.rng)
            gradient, weight = gradient + pull * (setting.kinks.place - fit), weight + pull
        chain.set_gaussian_likelihood(gradient, weight)
