"""An exact update under any likelihood L: a Gaussian surrogate q proposes, and L decides.

Target. The forest's conditional, prior x L.

Proposal. A block of trees is updated, in random order, by the conjugate sampler as if the
likelihood were q. That is reversible with respect to prior x q. Where q is good, a block is the
whole forest, several times over.

Ratio. The prior and the proposal therefore cancel, and what is left is the ratio of L / q (the
surrogate transitions of Liu 2001). q may depend on anything but this forest's current state.

Kinks (see `kinks.py`) become a Gaussian factor of both the target and the proposal, and q then
approximates the rest of L. Polynomials (see `sampler.polynomials`) become a factor of q.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import update_tree_by_tree, update_trees
from pymc_bart_tree.sampler.polynomials import Polynomials
from pymc_bart_tree.sampler.rescale import rescale
from pymc_bart_tree.updates.kinks import Kinks

LogLikelihood = Callable[[Array], float]


class Surrogate(NamedTuple):
    """log q = gradient @ d - weight @ d**2 / 2, where d = fit - around."""

    around: Array
    gradient: Array
    weight: Array

    def gradient_at(self, fit: Array) -> Array:
        """Return the gradient of log q."""
        return self.gradient - self.weight * (fit - self.around)

    def change(self, fit: Array, new: Array) -> float:
        """Return the change in log q from one fit to another."""
        step = new - fit
        return float((self.gradient_at(fit) - self.weight * step / 2) @ step)

    def tempered(self, power: float) -> "Surrogate":
        """Return q**power."""
        return Surrogate(self.around, power * self.gradient, power * self.weight)


class Target(NamedTuple):
    loglik: LogLikelihood
    kinks: Kinks | None = None

    def smooth_part(self, fit: Array) -> float:
        """Return the log likelihood less its kinks."""
        return self.loglik(fit) - self.kinks.log_factor(fit) if self.kinks else self.loglik(fit)


@dataclass
class State:
    chain: Chain
    fit: Array
    smooth_part: float  # The target's, at that fit.


class Settings(NamedTuple):
    q: Surrogate
    block: Array  # Trees, in random order.
    repeats: int  # Passes over the block.
    polynomials: Polynomials | None = None


class Info(NamedTuple):
    chance: float  # Of accepting the block.
    accepted: bool
    kept: float  # The share of the trees' updates that the polynomials accepted.


def chance_of(log_ratio: float) -> float:
    """Return the Metropolis-Hastings probability. A ratio that is not a number rejects."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))


def _set_likelihood(state: State, target: Target, q: Surrogate) -> None:
    """Give the chain q and the kinks as its likelihood."""
    chain, gradient = state.chain, q.gradient_at(state.fit)
    if target.kinks:
        pull = target.kinks.draw_weights(state.fit, chain.rng)
        toward_kinks = pull * (target.kinks.place - state.fit)
        chain.likelihood.set_gaussian(gradient + toward_kinks, q.weight + pull)
    else:
        chain.likelihood.set_gaussian(gradient, q.weight)


def _decide(state: State, target: Target, fit: Array, change_in_q: float) -> tuple[float, bool]:
    """Return the chance of accepting a proposed fit, and whether it was accepted."""
    proposed = target.smooth_part(fit)
    chance = chance_of(proposed - state.smooth_part - change_in_q) * math.isfinite(proposed)
    if accepted := state.chain.rng.random() < chance:
        state.fit, state.smooth_part = fit, proposed
    return chance, accepted


def update(state: State, target: Target, settings: Settings) -> Info:
    """Propose one block of trees, and accept or reject it."""
    chain, (q, block, repeats, polynomials) = state.chain, settings
    _set_likelihood(state, target, q)
    chain.back_up(block)
    others = chain.center if block.size == chain.prior.m else state.fit - chain.fit(block)
    if polynomials is None:
        update_trees(chain, block, repeats, reversible=True)
        correction, kept = 0.0, block.size * repeats
    else:
        order = np.tile(block, repeats)
        correction, kept = update_tree_by_tree(chain, order, polynomials, state.fit)
    fit = others + chain.fit(block)
    chance, accepted = _decide(state, target, fit, q.change(state.fit, fit) + correction)
    if not accepted:
        chain.undo(block)
    return Info(chance, accepted, kept / (block.size * repeats))


def update_scale(state: State, target: Target, q: Surrogate) -> None:
    """Propose k and the leaves by `sampler.rescale`, and accept or reject them in the same way."""
    chain, hyper, leaves = state.chain, state.chain.hyper, state.chain.leaves()
    _set_likelihood(state, target, q)
    rescale(chain)
    fit = chain.fit()
    if not _decide(state, target, fit, q.change(state.fit, fit))[1]:
        chain.hyper = hyper
        chain.set_leaves(leaves)
