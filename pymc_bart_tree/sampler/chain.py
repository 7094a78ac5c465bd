"""The state of one forest's Markov chain, on the scale where its prior has mean 0 and sd 1."""

import copy
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.flat import Forests, flatten
from pymc_bart_tree.forest.gates import MEAN_WIDTH
from pymc_bart_tree.forest.hyperpriors import BASE_K, ForestPrior
from pymc_bart_tree.forest.prior import score_single_leaves
from pymc_bart_tree.forest.tree import Tree, new_trees, with_room
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.curves.part import Curves
from pymc_bart_tree.sampler.edits import copy_trees, exchange_leaves, leaf_moments
from pymc_bart_tree.sampler.kinds import HARD, SOFT
from pymc_bart_tree.sampler.layout import Layout
from pymc_bart_tree.sampler.moves import MOVES
from pymc_bart_tree.sampler.proposals import TreeProposals
from pymc_bart_tree.sampler.state import Backfit
from pymc_bart_tree.sampler.working import WorkingLikelihood


class LeafMoments(NamedTuple):
    """A summary of all the leaves of a forest."""

    leaves: int
    squares: float
    mean_depth: float


class Chain:
    """Holds the trees and their hyperparameters. `sampler.gibbs` and `updates` move them."""

    def __init__(
        self,
        prior: ForestPrior,
        layout: Layout,
        moves: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        table, by_cell = layout.table, layout.by_cell
        self.prior, self.layout, self.n_rows, self.rng = prior, layout, layout.places.size, rng
        self.kind = SOFT if prior.axes.soft else HARD
        self.hyper, self.sweeps_made = prior.initial_hyper(), 0
        self.center = 0.0  # It is added to the trees. Only `updates.center` moves it.
        self.all_trees = np.arange(prior.m)
        # Proposed and accepted: each move, a soft tree's width, and blocks under a surrogate.
        self.tallies = np.zeros((len(MOVES) + 2, 2), np.int64)
        self.state = Backfit(
            trees=new_trees(prior.m, prior.axes.subset_words),
            draft=Tree(*(field[0] for field in new_trees(1, prior.axes.subset_words, MAX_NODES))),
            prior=prior.tree_prior(self.hyper),
            monotone=prior.monotone,
            table=table,
            by_cell=by_cell,
            rows=self.kind.new_rows(table),
            tally=self.tallies[:-1],
        )
        self._backup, self._spare = (new_trees(prior.m, prior.axes.subset_words) for _ in range(2))
        self._sum_of_backup: Array | None = None
        self.widths[:] = MEAN_WIDTH
        score_single_leaves(self.state.trees, self.state.prior)
        self.likelihood = WorkingLikelihood(self.state.rows, layout)
        self.curves = prior.curves and Curves(prior.curves, layout, self.likelihood, rng)
        can_slide = bool((by_cell.window > 1).any())
        self.proposals = TreeProposals(moves, table.n_rows, prior.axes.twin, can_slide)
        self.proposals.favour(np.exp(self.state.prior.log_axis))

    @property
    def state(self) -> Backfit:
        """What the compiled sweeps read and change."""
        return self._state

    @state.setter
    def state(self, state: Backfit) -> None:
        self._state = state
        self._sum: Array | None = None  # Of all the trees, if none has changed since.

    def make_room(self, visits: int, tries: int) -> int:
        """Prepare for visits at whose every try a tree may grow. Return how many visits now fit."""
        trees, growth, self._sum = self.state.trees, 2 * tries, None
        largest = int(trees.nodes["end"][:, 0].max())
        if (larger := with_room(trees, largest + growth * visits)) is not trees:
            self.state = self.state._replace(trees=larger)
        room = larger.nodes.shape[1]
        return sys.maxsize if room == MAX_NODES else (room - largest) // growth

    def spare_trees(self) -> Tree:
        """Return room for a copy of the trees, apart from their backup."""
        self._spare = with_room(self._spare, self.state.trees.nodes.shape[1])
        return self._spare

    def back_up(self, chosen: Array) -> None:
        """Keep a copy of some trees and of any curves, from which to undo a proposal."""
        self._backup = with_room(self._backup, self.state.trees.nodes.shape[1])
        copy_trees(self.state.trees, self._backup, chosen)
        self._sum_of_backup, self._old_curves = self._sum, copy.copy(self.curves)

    def undo(self, chosen: Array) -> None:
        """Put back the trees that were backed up. No others may have changed since."""
        copy_trees(self._backup, self.state.trees, chosen)
        self._sum = self._sum_of_backup
        self._take_curves(self._old_curves)

    def _take_curves(self, other: Curves | None) -> None:
        if self.curves and other:
            self.curves.values, self.curves.sds = other.values, other.sds

    @contextmanager
    def lent_to(self, other: "Chain") -> Iterator[None]:
        """Let a chain over other rows move these trees and curves."""
        other.state = other.state._replace(trees=self.state.trees, prior=self.state.prior)
        other.hyper = self.hyper
        other._take_curves(self.curves)
        try:
            yield
        finally:
            self.state = self.state._replace(trees=other.state.trees)
            self._take_curves(other.curves)

    def trees_within(self, axes: Array) -> Array:
        """Return the trees whose rules are all on the axes that are marked."""
        nodes = self.state.trees.nodes
        is_unused = np.arange(nodes.shape[1]) >= nodes["end"][:, :1]
        is_allowed = np.append(axes, True)[np.minimum(nodes["axis"], axes.size)]  # Or a leaf.
        return np.flatnonzero((is_unused | is_allowed).all(axis=1))

    def by_leaf(self, by_tree: Array) -> Array:
        """Repeat each tree's value for each of its leaves."""
        return np.repeat(by_tree, (self.state.trees.nodes["end"][:, 0] + 1) // 2)

    @property
    def leaf_variance(self) -> float:
        """The prior variance of each leaf."""
        return self.prior.leaf_variance(self.hyper)

    @property
    def prior_sd(self) -> float:
        """The prior sd of the fit at a point, given the hyperparameters and the center."""
        return math.hypot(BASE_K / self.hyper.k, *(self.curves.sds if self.curves else ()))

    @property
    def widths(self) -> Array:
        """A view of each tree's width, which only soft trees read."""
        return self.state.trees.nodes["width"][:, 0]

    def moments(self) -> LeafMoments:
        """Summarise the leaves."""
        return LeafMoments(*leaf_moments(self.state.trees))

    def leaves(self) -> Array:
        """Return the values of all the leaves, tree after tree."""
        values = np.empty((int(self.state.trees.nodes["end"][:, 0].sum()) + self.prior.m) // 2)
        exchange_leaves(self.state.trees, values, False)
        return values

    def set_leaves(self, values: Array) -> None:
        """Set the values of all the leaves, tree after tree."""
        exchange_leaves(self.state.trees, values, True)
        self._sum = None

    def sum_of(self, chosen: Array) -> Array:
        """Return the sum of some trees at the training rows."""
        state = self.state
        self.kind.sum_trees(state.trees, chosen, state.table, state.rows)
        return state.rows.fit[self.layout.places]

    def sum_of_trees(self) -> Array:
        """Return the sum of all the trees at the training rows."""
        if self._sum is None:
            self._sum = self.sum_of(self.all_trees)
        return self._sum

    def beside_trees(self) -> Array | float:
        """Return the rest of the fit there: the center, and any curves."""
        return self.center + (self.curves.at_rows(self.curves.values) if self.curves else 0.0)

    def fit(self) -> Array:
        """Return the whole fit at the training rows."""
        return self.sum_of_trees() + self.beside_trees()

    def record(self) -> Array:
        """Return the hyperparameters, in the form that is stored."""
        return self.prior.record(self.hyper, self.curves.sds if self.curves else None)

    def freeze(self, center: float, scale: float) -> Forests:
        """Return the forest as it stands, in the form that is stored."""
        center += scale * self.center
        forest = flatten(self.state.trees, self.prior.axes, center, scale, self.rng)
        if self.curves and self.prior.curve_trees:
            return self.prior.curve_trees.join(forest, self.curves.values[None])
        return forest
