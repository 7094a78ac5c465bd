"""An exact update under any likelihood L: a Gaussian surrogate q proposes, and L decides.

Target. The forest's conditional, prior x L.

Proposal. A block of trees is updated, in random order, by the conjugate sampler as if the
likelihood were q. That is reversible with respect to prior x q. Where q is good, a block is the
whole forest, several times over.

Ratio. The prior and the proposal therefore cancel, and what is left is the ratio of L / q (the
surrogate transitions of Liu 2001). q may depend on anything but this forest's current state.

Where each row has a term of its own, q also has the factor exp(E) of `sampler.remainder`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import update_in_steps, update_trees
from pymc_bart_tree.sampler.remainder import Remainder
from pymc_bart_tree.sampler.rescale import rescale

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


@dataclass
class State:
    chain: Chain
    fit: Array
    loglik: float  # At that fit.


class Settings(NamedTuple):
    q: Surrogate
    block: Array  # Trees, in random order.
    repeats: int  # Passes over the block.
    remainder: Remainder | None = None
    steps: int = 1  # In each pass, how often the remainder accepts or rejects.


class Info(NamedTuple):
    chance: float  # Of accepting the block.
    accepted: bool
    chance_of_steps: float  # Their mean chance of acceptance.
    overshoot: Array | None  # The proposed fit, if it was possible and yet rejected.


def chance_of(log_ratio: float) -> float:
    """Return the Metropolis-Hastings probability. A ratio that is not a number rejects."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))


def decide(
    state: State, target: LogLikelihood, fit: Array, change_in_q: float
) -> tuple[float, bool, bool]:
    """Return a proposed fit's chance, whether it was accepted, and whether it is possible."""
    proposed = target(fit)
    chance = chance_of(proposed - state.loglik - change_in_q) * math.isfinite(proposed)
    if accepted := state.chain.rng.random() < chance:
        state.fit, state.loglik = fit, proposed
    return chance, accepted, math.isfinite(proposed)


def update(state: State, target: LogLikelihood, settings: Settings) -> Info:
    """Propose one block of trees, and accept or reject it."""
    chain, (q, block, repeats, remainder, steps) = state.chain, settings
    chain.likelihood.set_gaussian(q.gradient_at(state.fit), q.weight)
    chain.back_up(block)
    others = None if block.size == chain.prior.m else state.fit - chain.sum_of(block)
    if remainder is None:
        update_trees(chain, block, repeats, reversible=True)
        change, chance_of_steps = 0.0, 1.0
    else:
        change, chance_of_steps = update_in_steps(
            chain, block, repeats, steps, remainder, state.fit
        )
    fit = chain.fit() if others is None else others + chain.sum_of(block)
    chance, accepted, possible = decide(state, target, fit, q.change(state.fit, fit) + change)
    if not accepted:
        chain.undo(block)
    return Info(chance, accepted, chance_of_steps, fit if possible and not accepted else None)


def update_scale(state: State, target: LogLikelihood, q: Surrogate) -> None:
    """Propose k and the leaves by `sampler.rescale`, and accept or reject them in the same way."""
    chain, hyper, leaves = state.chain, state.chain.hyper, state.chain.leaves()
    chain.likelihood.set_gaussian(q.gradient_at(state.fit), q.weight)
    rescale(chain)
    fit = chain.fit()
    if not decide(state, target, fit, q.change(state.fit, fit))[1]:
        chain.hyper = hyper
        chain.set_leaves(leaves)
