"""The whole prior of one forest, with the optional priors on k and on split probabilities."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES
from pymc_bart_tree.common import Array
from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.curve_trees import CurveTrees
from pymc_bart_tree.forest.curves import CurvePrior, curve_prior, draw_curves
from pymc_bart_tree.forest.flat import Forests, flatten
from pymc_bart_tree.forest.gates import LOSS_AT_A_GATE, MEAN_WIDTH
from pymc_bart_tree.forest.monotone import Monotone, thinning
from pymc_bart_tree.forest.prior import TreePrior, tree_prior
from pymc_bart_tree.forest.prior_draws import draw_forest
from pymc_bart_tree.forest.tree import Tree

# With k="learn", k^2 ~ BASE_K^2 chi^2_K_DEGREES / K_DEGREES, and `scale` is the sd at BASE_K.
BASE_K = 2.0
K_DEGREES = 3.0
# With sparse=True, c / (c + p) ~ Beta(CONCENTRATION_SHAPE, 1), as in Linero (2018).
CONCENTRATION_SHAPE = 0.5
# Beside curves, the trees' sd is uniform up to this. At 1 the error on a large table can be a
# little less, but its chains agree more slowly.
MOST_SPREAD = 0.8
# From about this many trees on no single one matters, and the sampler treats the forest as wide.
MANY_TREES = 500


class Hyper(NamedTuple):
    """Values of the hyperparameters. They are constant unless given a prior."""

    k: float
    concentration: float
    log_column: Array  # float64 (column,): log split probabilities.


class KPrior(NamedTuple):
    """A density in proportion to k^(degrees - 1) exp(-squares (k / BASE_K)^2 / 2), from `least`."""

    degrees: float
    squares: float
    least: float


def log_sum(log_values: Array) -> float:
    """log(sum(exp(.))), many times faster than SciPy's on short arrays."""
    top = log_values.max(initial=-np.inf)
    return float(top + np.log(np.exp(log_values - top).sum())) if top > -np.inf else -np.inf


def log_gamma_draws(shape: Array, rng: np.random.Generator) -> Array:
    """Logs of Gamma(shape, 1) draws, which for small shapes would underflow themselves."""
    with np.errstate(divide="ignore"):
        return np.log(rng.gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape


@dataclass(frozen=True, eq=False)
class ForestPrior:
    """p((T_1, M_1), ..., (T_m, M_m)), on a scale where the sum has mean 0 and sd 1."""

    axes: Axes
    m: int
    alpha: float
    beta: float
    split_prior: Array  # float64 (column,): sums to 1 over the columns that can split.
    learn_k: bool = False
    sparse: bool = False
    direction: Array | None = None  # int8 (axis,): see `Monotone`.
    least_k: float = 0.0  # Where the prior of a learned k is truncated.
    most_sd: float = 0.0  # If positive, k is learned so that the sum's sd is uniform up to this.
    additive: bool = False  # Whether a level and a curve for each column are added to the trees.

    @property
    def is_for_noise(self) -> bool:
        """Whether it is the small forest behind a scale of noise."""
        return bool(self.most_sd) and not self.additive

    @cached_property
    def curves(self) -> CurvePrior | None:
        """The prior of the additive part. A curve would break a monotone column's order."""
        if not self.additive:
            return None
        has_curve = self.split_prior > 0
        if self.direction is not None:
            has_curve[self.axes.column[self.direction != 0]] = False
        return curve_prior(self.axes, has_curve)

    @cached_property
    def curve_trees(self) -> CurveTrees | None:
        """The form in which a finished forest holds the additive part."""
        return self.curves and CurveTrees(self.curves, self.axes)

    def without_curves(self, forests: Forests) -> Forests:
        """Return the m trees of each finished forest."""
        return self.curve_trees.split(forests)[0] if self.curve_trees else forests

    @property
    def k_prior(self) -> KPrior:
        """The prior of a learned k."""
        if self.most_sd:
            return KPrior(-1.0, 0.0, BASE_K / self.most_sd)
        return KPrior(K_DEGREES, K_DEGREES, self.least_k)

    @property
    def n_splittable(self) -> int:
        """The p of the concentration's prior."""
        return int(np.count_nonzero(self.split_prior))

    def initial_hyper(self) -> Hyper:
        """Central values, from which a chain starts."""
        k = 2 * BASE_K / self.most_sd if self.is_for_noise else max(BASE_K, self.least_k)
        with np.errstate(divide="ignore"):
            return Hyper(k, float(self.n_splittable), np.log(self.split_prior))

    def log_axis(self, hyper: Hyper) -> Array:
        """A column's split probability is shared equally among its axes."""
        column = self.axes.column
        return hyper.log_column[column] - np.log(np.bincount(column)[column])

    def tree_prior(self, hyper: Hyper) -> TreePrior:
        """The tables of p(T) at these hyperparameters."""
        at_root = self._thinning[1] if self._thinning else self.alpha
        return tree_prior(self.alpha, self.beta, self.log_axis(hyper), self.axes, at_root)

    @cached_property
    def _thinning(self) -> tuple[float, float] | None:
        if self.direction is None:
            return None
        by_axis = np.exp(self.log_axis(self.initial_hyper())) * (self.direction != 0)
        if not by_axis.any():
            return None
        return thinning(np.bincount(self.axes.column, by_axis), self.m, self.alpha, self.beta)

    @cached_property
    def monotone(self) -> Monotone | None:
        """The constraint, or None if no rule can be directed."""
        if self.direction is None or self._thinning is None:
            return None
        return Monotone(self.direction, math.log(self._thinning[0]))

    @cached_property
    def base_variance(self) -> float:
        """The leaves' variance at BASE_K.

        A soft tree averages independent leaves, which keeps only a share of their variance: the
        sum of the squares of a row's weights. The leaves are wider to make up for its mean.
        """
        ordered = np.unique(self.axes.column[~self.axes.unordered])
        loss = self.axes.soft * LOSS_AT_A_GATE * float(self.split_prior[ordered].sum())
        kept = 1.0
        for depth in reversed(range(MAX_LEAVES)):
            split = self.alpha * (1 + depth) ** -self.beta
            kept = 1 - split * (1 - (1 - loss) * kept)
        return 1 / (self.m * kept)

    def leaf_variance(self, hyper: Hyper) -> float:
        """sigma_mu^2 of equation (8)."""
        return (BASE_K / hyper.k) ** 2 * self.base_variance

    def record(self, hyper: Hyper, curve_sds: Array | None = None) -> Array:
        """The sampled hyperparameters, as `Spec.hyper_size` counts them."""
        by_column = np.zeros(self.split_prior.size * self.additive)
        if self.curves:
            sds = self.curves.sd_scale if curve_sds is None else curve_sds
            by_column[self.axes.column[self.curves.axis[1:]]] = sds[1:]
        sparse = [hyper.concentration, *np.exp(hyper.log_column)] if self.sparse else []
        spread = BASE_K / hyper.k if self.most_sd else hyper.k
        return np.array([spread] * self.learn_k + sparse + list(by_column), np.float32)

    def draw_hyper(self, rng: np.random.Generator) -> Hyper:
        """Draw whichever hyperparameters have a prior."""
        hyper = self.initial_hyper()
        if self.most_sd:
            hyper = hyper._replace(k=BASE_K / (self.most_sd * (1 - rng.random())))
        elif self.learn_k:
            while (k := BASE_K * np.sqrt(rng.chisquare(K_DEGREES) / K_DEGREES)) < self.least_k:
                pass
            hyper = hyper._replace(k=k)
        if self.sparse:
            share = rng.beta(CONCENTRATION_SHAPE, 1)
            concentration = self.n_splittable * share / (1 - share)
            log_gamma = log_gamma_draws(concentration * self.split_prior, rng)
            hyper = Hyper(hyper.k, concentration, log_gamma - log_sum(log_gamma))
        return hyper

    def draw_trees(self, prior: TreePrior, leaf_sd: float, rng: np.random.Generator) -> Tree:
        """Draw m trees given the hyperparameters."""
        trees = draw_forest(self.m, prior, self.monotone, leaf_sd, rng)
        if self.axes.soft:
            trees.nodes["width"][:, 0] = rng.exponential(MEAN_WIDTH, self.m)
        return trees

    def draw(self, center: float, scale: float, rng: np.random.Generator) -> tuple[Forests, Array]:
        """Draw a forest and its record of hyperparameters."""
        hyper = self.draw_hyper(rng)
        trees = self.draw_trees(self.tree_prior(hyper), self.leaf_variance(hyper) ** 0.5, rng)
        forest = flatten(trees, self.axes, center, scale, rng)
        if not (self.curves and self.curve_trees):
            return forest, self.record(hyper)
        curves, sds = draw_curves(self.curves, rng)
        return self.curve_trees.join(forest, curves[None]), self.record(hyper, sds)
