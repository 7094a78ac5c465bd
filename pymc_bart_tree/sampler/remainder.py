"""A closer surrogate than a Gaussian q: q times exp(E), where E is most of what q leaves out.

Under q alone, a block of trees must be short to be accepted, and calling the likelihood for each
block takes most of the time. E has a simple term for each row, which compiled code can evaluate.

Target. prior x q x exp(E).

Proposal. A few trees are updated under q, which is reversible with respect to prior x q.

Ratio. That of exp(E).

Such steps in random order are reversible too, so a long run of them is one block of
`updates.surrogate`, which the true likelihood accepts or rejects.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.tree import Tree
from pymc_bart_tree.kernels.jit import Array, compiled, vectorised, view
from pymc_bart_tree.kernels.lanes import LANES, load, splat, total
from pymc_bart_tree.sampler.edits import copy_trees
from pymc_bart_tree.sampler.hard import sweep
from pymc_bart_tree.sampler.moves import Proposal, accept
from pymc_bart_tree.sampler.soft import sweep as soft_sweep
from pymc_bart_tree.sampler.state import Backfit, LeafModel

DEGREE = 5


class Remainder(NamedTuple):
    """E, as a function of t = (fit - around) / reach in each row.

    It is a polynomial that is flat beyond |t| = 1. Where rows have kinks, it also has the terms
    `a t**2 + b t - c |t - d|`, which replace q's imitation of a kink by the kink itself at any t.
    """

    around: Array
    reach: Array
    coefficients: Array  # float64 (power, row): the highest first, and no constant.
    kinks: Array  # float64 (4, row): a, b, c and d. It has no rows if none has a kink.


class Run(NamedTuple):
    """The trees to update a few at a time, and how."""

    order: Array
    ends: Array  # int64: where in `order` each step ends.
    sweeps: int
    proposal: Proposal
    model: LeafModel
    remainder: Remainder
    fit: Array  # Of the whole forest, at the start.
    places: Array  # Where the sweeps keep each row's residual.
    backup: Tree  # Room for all the trees.


@vectorised
def _follow(origin: Array, gain: Array, places: Array, residual: Array, t: Array) -> None:
    """Read each row's t from its residual, which falls by its weight times the rise in its fit."""
    for row in range(t.size):
        t[row] = origin[row] - gain[row] * residual[np.uint64(places[row])]


@vectorised
def _total(remainder: Remainder, t: Array, room: Array) -> float:
    """Return E, summed over the rows."""
    for row in range(t.size):
        within, value = min(max(t[row], -1.0), 1.0), 0.0
        for power in range(DEGREE):
            value = (value + remainder.coefficients[power, row]) * within
        room[row] = value
    a, b, c, d = remainder.kinks[0], remainder.kinks[1], remainder.kinks[2], remainder.kinks[3]
    for row in range(a.size):
        room[row] += (a[row] * t[row] + b[row]) * t[row] - c[row] * abs(t[row] - d[row])
    found = splat(0.0)
    for word in range(room.size // LANES):
        found = found + load(room, word)
    return total(found)


@vectorised
def _copy(source: Array, target: Array) -> None:
    for row in range(target.size):
        target[row] = source[row]


@view
def _in_steps(
    backfit: Callable[..., None], state: Backfit, run: Run, rng: np.random.Generator
) -> tuple[float, float]:
    """Make the steps. Return the change in E, and their mean chance of acceptance."""
    rows, remainder, count = state.rows, run.remainder, run.fit.size
    origin, gain, t = np.empty(count), np.empty(count), np.empty(count)
    room, before = np.empty(-(-count // LANES) * LANES), np.empty_like(rows.residual)
    for row in range(count, room.size):
        room[row] = 0.0
    for row in range(count):
        place, reach = run.places[row], remainder.reach[row]
        gain[row] = 1 / (reach * rows.weight[place]) if rows.weight[place] else 0.0
        t[row] = (run.fit[row] - remainder.around[row]) / reach
        origin[row] = t[row] + gain[row] * rows.residual[place]
    first = current = _total(remainder, t, room)
    chances, steps = 0.0, run.ends.size
    for made in range(run.sweeps * steps):
        step = made % steps
        trees = run.order[run.ends[step - 1] if step else 0 : run.ends[step]]
        copy_trees(state.trees, run.backup, trees)
        _copy(rows.residual, before)
        backfit(state, trees, 1, run.proposal, run.model, None, rng)
        _follow(origin, gain, run.places, rows.residual, t)
        proposed = _total(remainder, t, room)
        chances += math.exp(min(proposed - current, 0.0)) if math.isfinite(proposed) else 0.0
        if math.isfinite(proposed) and accept(proposed - current, rng):
            current = proposed
        else:
            copy_trees(run.backup, state.trees, trees)
            _copy(before, rows.residual)
    return current - first, chances / (run.sweeps * steps)


@compiled
def hard_in_steps(state: Backfit, run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Run `_in_steps` on hard trees."""
    return _in_steps(sweep.backfit, state, run, rng)


@compiled
def soft_in_steps(state: Backfit, run: Run, rng: np.random.Generator) -> tuple[float, float]:
    """Run `_in_steps` on soft trees."""
    return _in_steps(soft_sweep.backfit, state, run, rng)
