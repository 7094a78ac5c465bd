"""Exact updates under any likelihood: a Gaussian stand-in proposes, and the truth decides.

A block of trees, in random order, is updated by the conjugate sampler as if the likelihood were
a Gaussian q. That is reversible with respect to prior x q, so accepting with the ratio of
likelihood / q leaves the true posterior invariant (the surrogate transitions of Liu 2001).
q may depend on anything but this forest's current state. How good it is sets only the speed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.tree import new_trees
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.edits import copy_trees

# Damping slows every move, so it is kept for when single trees are mostly rejected.
_TARGET_ACCEPTANCE, _TARGET_WHEN_DAMPED = 0.5, 0.25
_BLOCKS_PER_SWEEP = 3  # What a default number of sweeps budgets for.


class Quadratic(NamedTuple):
    """log q = gradient @ d - weight @ d**2 / 2, where d = fit - around."""

    around: Array
    gradient: Array
    weight: Array


class Surrogate:
    """What tuning learns: where the fit lies, how far it moves, and how big a block can be."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        chain.overrelaxation = 0.0  # Its long jumps would be rejected, and its momentum lost.
        self._before = new_trees(chain.prior.m, chain.prior.axes.subset_words)  # To undo a block.
        self.mean = np.zeros(chain.n_rows)
        self.probe = np.full(chain.n_rows, 0.1)
        self.draws_seen = 0
        self.proposed = self.accepted = 0
        self._variance = self.probe**2
        self._log_stride = math.log(min(4, chain.prior.m))

    def observe(self, fit: Array) -> None:
        """Fold a tuning draw into running moments that forget the start."""
        self.draws_seen += 1
        rate, deviation = 5 / (self.draws_seen + 4), fit - self.mean
        self.mean += rate * deviation
        self._variance += min(rate, 0.5) * (((1 - rate) * deviation) ** 2 - self._variance)
        # With a real draw's signs, a secant also sees coupled rows the way moves will.
        self.probe = np.copysign(np.sqrt(self._variance + 1e-12), deviation)

    def affordable_sweeps(self, sweeps: int) -> int:
        """Fewer sweeps if blocks turned out small, since each block calls the likelihood."""
        blocks = self.chain.prior.m / max(math.exp(self._log_stride), 1)
        return max(1, min(sweeps, round(sweeps * _BLOCKS_PER_SWEEP / blocks)))

    def sweep(
        self, fit: Array, q: Quadratic, loglik: Callable[[Array], float], sweeps: int, tune: bool
    ) -> None:
        """Update every tree `sweeps` times."""
        chain, rng = self.chain, self.chain.rng
        current, gradient = loglik(fit), q.gradient - q.weight * (fit - q.around)
        for _ in range(sweeps):
            # An occasional short stride frees a chain from where q is much too small.
            cautious = rng.random() < 0.05
            order = rng.permutation(chain.all_trees)
            while order.size:
                stride = math.exp(self._log_stride) / (4 if cautious else 1)
                blocks_left = max(1, round(order.size / max(stride, 1)))
                length = -(-order.size // blocks_left)
                block, order = order[:length], order[length:]
                moves_before = chain.state.tally[:, 1].sum()
                change = self._propose(block, gradient, q.weight, stride)
                proposed = loglik(fit + change)
                pull = q.weight * change
                log_ratio = proposed - current - float((gradient - pull / 2) @ change)
                chance = math.exp(min(log_ratio, 0)) if math.isfinite(proposed) else 0.0
                self.proposed += 1
                if rng.random() < chance:
                    self.accepted += 1
                    fit, current, gradient = fit + change, proposed, gradient - pull
                else:
                    copy_trees(self._before, chain.state.trees, block)
                if tune and not cautious:
                    self._adapt(chance, chain.state.tally[:, 1].sum() > moves_before)
            chain.update_hyper()

    def _propose(self, block: Array, gradient: Array, weight: Array, stride: float) -> Array:
        """Update a block under q. Below one tree a block, shorten the step instead.

        That takes an auxiliary noisy reading of the fit, which is one more Gaussian factor of
        both q and the target, and so cancels from the ratio.
        """
        chain = self.chain
        if stride < 1:
            damping = (1 / stride - 1) * (weight.mean() + chain.prior.m / chain.n_rows)
            gradient = gradient + math.sqrt(damping) * chain.rng.standard_normal(chain.n_rows)
            weight = weight + damping
        copy_trees(chain.state.trees, self._before, block)
        chain.set_gaussian_likelihood(gradient, weight, track=True)
        chain.update(block)
        return chain.change()

    def _adapt(self, chance: float, rules_changed: bool) -> None:
        # Blocks that only redraw leaves pass easily, and must not hide that the others fail.
        if not rules_changed and self.chain.prior.n_splittable:
            return
        gain = 0.5 / (1 + self.draws_seen) ** 0.6
        target = _TARGET_ACCEPTANCE if self._log_stride > 0.3 else _TARGET_WHEN_DAMPED
        log_stride = self._log_stride + gain * (chance - target)
        self._log_stride = min(max(log_stride, -25), math.log(4 * self.chain.prior.m))
