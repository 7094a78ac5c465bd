"""One forest's Markov chain, on the scale where its prior has mean 0 and sd 1."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.evaluation import Tabled, tabulate
from pymc_bart_tree.forest.flat import Forests, flatten
from pymc_bart_tree.forest.gates import MEAN_WIDTH
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.forest.monotone import in_order, mark_directed
from pymc_bart_tree.forest.prior import score_all, score_single_leaves
from pymc_bart_tree.forest.tree import Tree, new_trees
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.curves import Curves
from pymc_bart_tree.sampler.edits import exchange_leaves, leaf_moments
from pymc_bart_tree.sampler.hyper import draw_k, draw_sparse
from pymc_bart_tree.sampler.kinds import HARD, SOFT
from pymc_bart_tree.sampler.leaves import LeafModel
from pymc_bart_tree.sampler.moves import GROW, MOVES, PRUNE, Proposal
from pymc_bart_tree.sampler.probit import Probit
from pymc_bart_tree.sampler.slide import SortedRows, sort_rows
from pymc_bart_tree.sampler.sweep import Backfit

Layout = tuple[Tabled, SortedRows]
DEFAULT_MOVES = {"grow": 0.22, "prune": 0.22, "change": 0.1, "swap": 0.04, "shift": 0.42}
_OVERRELAXATION = 0.9
_REACH = 4
_SWEEPS_PER_SPARSE_UPDATE = 4


def proposals_a_visit(rows: int) -> int:
    """For a hard tree. With many rows, its partial residuals cost far more than a proposal."""
    return min(max(math.isqrt(rows // 110), 1), 8)


def lay_out(codes: Array, axes: Axes) -> Layout:
    """Arrange what `Schema.bin` gives. Chains that take turns can share the result."""
    return tabulate(codes, axes), sort_rows(codes, axes)


class LeafMoments(NamedTuple):
    """A summary of all the leaves of a forest."""

    leaves: int
    squares: float
    mean_depth: float


class Chain:
    """The trees, their hyperparameters, and the Gaussian likelihood that they are now given."""

    def __init__(
        self,
        prior: ForestPrior,
        layout: Layout,
        moves: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        table, by_cell = layout
        self.prior, self.n_rows, self.rng = prior, table.n_rows, rng
        self.kind = SOFT if prior.axes.soft else HARD
        self.hyper = prior.initial_hyper()
        self.all_trees = np.arange(prior.m)
        draft, self._spare = map(Tree, *new_trees(2, prior.axes.subset_words))
        # Proposed and accepted: each move, a soft tree's width, and the blocks of a stand-in.
        self.tallies = np.zeros((len(MOVES) + 2, 2), np.int64)
        self.state = Backfit(
            trees=new_trees(prior.m, prior.axes.subset_words),
            draft=draft,
            prior=prior.tree_prior(self.hyper),
            monotone=prior.monotone,
            table=table,
            by_cell=by_cell,
            rows=self.kind.new_rows(table),
            tally=self.tallies[:-1],
        )
        self.widths[:] = MEAN_WIDTH
        score_single_leaves(self.state.trees, self.state.prior)
        self._mix = np.array([moves.get(name, 0.0) for name in MOVES], float)
        # The paper's moves alone come with its one proposal a visit, and its independent leaves.
        self.proposals = proposals_a_visit(self.n_rows) if moves.get("shift") else 1
        self.overrelaxation = _OVERRELAXATION if moves.get("shift") else 0.0
        self._slides = bool(moves.get("shift") and (by_cell.window > 1).any())
        self.propose_axes(np.exp(self.state.prior.log_axis))
        self.block_tally = self.tallies[-1]
        self.information = np.zeros(self.n_rows)  # Roughly, the precision the data give each row.
        self._precision, self._sweeps = 0.0, 0
        self._probit: Probit | None = None

    def propose_axes(self, weights: Array) -> None:
        """Set the probabilities with which new rules pick their axis."""
        weights = weights / (weights.sum() or 1.0)
        with np.errstate(divide="ignore"):
            self._proposal = Proposal(
                move_cdf=np.cumsum(self._mix) / np.cumsum(self._mix)[-1],
                log_prune_over_grow=math.log(self._mix[PRUNE] / self._mix[GROW]),
                axis_cdf=np.cumsum(weights),
                log_axis=np.log(weights),
                twin=self.prior.axes.twin,
                reach=_REACH,
                tries=self.proposals,
                slides=False,
            )

    def set_gaussian_likelihood(self, gradient: Array, weight: Array) -> None:
        """Take as log likelihood `gradient @ d - weight @ d**2 / 2`, for a change d in the fit."""
        rows, n = self.state.rows, self.n_rows
        top = float(weight.max())
        # Weights that float32 could not tell apart take the faster loop for equal ones.
        equal = top > 0 and weight.min() >= top * (1 - 2e-7)
        self._precision = top if equal else max(top, 1.0)
        self._probit = None
        rows.state["weighted"] = not equal
        rows.residual[:n] = gradient / self._precision
        rows.weight[:n] = 1 if equal else weight / self._precision

    def set_probit_likelihood(self, mean: Array, slope: Array) -> None:
        """Take as likelihood the product of Phi(mean + slope * d)."""
        self.set_gaussian_likelihood(np.zeros(self.n_rows), slope**2)
        self._probit = Probit(np.array(mean, float), slope / self._precision)

    def rows_in_sum_of_squares(self) -> int:
        """The rows that have weight, or 0 if the likelihood is more than their sum of squares."""
        rows = self.state.rows
        if not rows.state["weighted"][0]:
            return self.n_rows
        return 0 if rows.residual[rows.weight == 0].any() else int(np.count_nonzero(rows.weight))

    def sum_of_squares(self) -> float:
        """Of the standardised residuals."""
        rows = self.state.rows
        squares = np.square(rows.residual[: self.n_rows], dtype=float)
        if rows.state["weighted"][0]:
            squares /= np.maximum(rows.weight[: self.n_rows], np.finfo(np.float32).tiny)
        return self._precision * float(squares.sum())

    def scale_precision(self, factor: float) -> None:
        """Multiply every row's precision."""
        self._precision *= factor

    def update(self, order: Array, sweeps: int = 1, reversible: bool = False) -> None:
        """Update these trees in this order, at fixed hyperparameters.

        An update that serves as a proposal must be `reversible`. It does without slides, which
        come last in a visit, and without overrelaxation, whose long jumps would be rejected.
        """
        rho, proposal = 0.0 if reversible else self.overrelaxation, self._proposal
        if self._slides and not reversible:  # They cost as much as half of the proposals.
            proposal = proposal._replace(tries=max(proposal.tries // 2, 1), slides=True)
        model = LeafModel(self._precision, self.leaf_variance, rho)
        with self.kind.helpers(self.state.rows):
            self.kind.backfit(self.state, order, sweeps, proposal, model, self._probit, self.rng)

    def propose_block(self, block: Array, fit: Array, sweeps: int = 1) -> Array:
        """Update these trees. Given the fit before, return the fit afterwards."""
        others = 0.0 if block.size == self.prior.m else fit - self._sum_of(block)
        self.update(block, sweeps, reversible=True)
        return others + self._sum_of(block)

    def propose_along(self, curves: Curves, order: Array, fit: Array) -> tuple[Array, float, int]:
        """The same with the factor exp(E). Also returns E's change, and the updates accepted."""
        model, fit = LeafModel(self._precision, self.leaf_variance, 0.0), fit.copy()
        arguments = self.state, order, self._proposal, model, curves, fit, self._spare, self.rng
        with self.kind.helpers(self.state.rows):
            return fit, *self.kind.tree_by_tree(*arguments)

    def _sum_of(self, chosen: Array) -> Array:
        """Some trees at the training rows, in room that the next call overwrites."""
        state = self.state
        self.kind.sum_trees(state.trees, chosen, state.table, state.rows)
        return state.rows.fit[: self.n_rows]

    def sweep(self, sweeps: int) -> None:
        """Run the whole Gibbs sampler."""
        while sweeps:
            run = 1 if self.prior.learn_k else sweeps
            if self.prior.sparse:
                run = min(run, _SWEEPS_PER_SPARSE_UPDATE - self._sweeps % _SWEEPS_PER_SPARSE_UPDATE)
            self.update(self.all_trees, run)
            self.update_hyper(run)
            sweeps -= run

    def update_hyper(self, sweeps: int = 1) -> None:
        """Update whichever hyperparameters have a prior and are due, after that many sweeps."""
        self._sweeps += sweeps
        if self.prior.learn_k:
            moments = self.moments()
            k = draw_k(moments.leaves, moments.squares / self.prior.base_variance, self.rng)
            self.hyper = self.hyper._replace(k=k)
        if self.prior.sparse and self._sweeps % _SWEEPS_PER_SPARSE_UPDATE == 0:
            trees, tables = self.state.trees, self.state.prior
            self.hyper = draw_sparse(trees, tables, self.prior, self.hyper, self.rng)
            tables.log_axis[:] = self.prior.log_axis(self.hyper)
            score_all(trees, tables)
            # A little of the base measure lets a tree split once its favourite has run out.
            base = np.exp(self.prior.log_axis(self.prior.initial_hyper()))
            self.propose_axes(0.9 * np.exp(tables.log_axis) + 0.1 * base)

    def moments(self) -> LeafMoments:
        """Summarise the leaves."""
        return LeafMoments(*leaf_moments(self.state.trees))

    @property
    def leaf_variance(self) -> float:
        """The prior variance of each leaf."""
        return self.prior.leaf_variance(self.hyper)

    @property
    def widths(self) -> Array:
        """A view of each tree's width, which only soft trees read."""
        return self.state.trees.nodes["width"][:, 0]

    def leaves(self) -> Array:
        """The values of all the leaves, tree after tree."""
        values = np.empty((int(self.state.trees.nodes["end"][:, 0].sum()) + self.prior.m) // 2)
        exchange_leaves(self.state.trees, values, False)
        return values

    def set_leaves(self, values: Array) -> None:
        """The reverse of `leaves`."""
        exchange_leaves(self.state.trees, values, True)

    def allows(self, values: Array) -> bool:
        """Whether the leaves could take these values."""
        monotone = self.prior.monotone
        return monotone is None or in_order(self.state.trees, monotone, values)

    def free_leaves(self) -> Array:
        """Whether each leaf belongs to a tree with no directed rule."""
        directed = np.zeros(self.prior.m, bool)
        if self.prior.monotone is not None:
            mark_directed(self.state.trees, self.prior.monotone, directed)
        return np.repeat(~directed, (self.state.trees.nodes["end"][:, 0] + 1) // 2)

    def fit(self) -> Array:
        """The sum of the trees at the training rows."""
        return self._sum_of(self.all_trees).copy()

    def freeze(self, center: float, scale: float) -> Forests:
        """The forest as it stands."""
        return flatten(self.state.trees, self.prior.axes, center, scale, self.rng)
