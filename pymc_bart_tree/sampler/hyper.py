"""Gibbs updates of k and of the sparse split probabilities, given the trees."""

import math
import sys
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.hyperpriors import (
    BASE_K,
    CONCENTRATION_SHAPE,
    K_DEGREES,
    ForestPrior,
    Hyper,
    KPrior,
    log_gamma_draws,
    log_sum,
)
from pymc_bart_tree.forest.prior import TreePrior, is_open, score_all
from pymc_bart_tree.forest.prior_draws import draw_discarded, spare_trees
from pymc_bart_tree.forest.tree import Tree, is_leaf, new_trees, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.slice import slice_step

_BATCH = 128
_SWEEPS_PER_SPARSE_UPDATE = 4
# Beside curves, new trees have little to fit. k would rise at once, and take hundreds of sweeps to
# come back.
_SWEEPS_BEFORE_K = 32


def is_k_free(chain: Chain) -> bool:
    """Say whether k is learned, and the chain has made enough sweeps to start on it."""
    return chain.prior.learn_k and chain.sweeps_made > _SWEEPS_BEFORE_K * chain.prior.additive


def sweeps_until_due(chain: Chain) -> int:
    """Return how many sweeps can be made before a hyperparameter is to be updated."""
    if chain.prior.learn_k or chain.curves:
        return 1
    if chain.prior.sparse:
        return _SWEEPS_PER_SPARSE_UPDATE - chain.sweeps_made % _SWEEPS_PER_SPARSE_UPDATE
    return sys.maxsize


def update_hyperparameters(chain: Chain, sweeps: int = 1) -> None:
    """Update those that have a prior and are due, after that many more sweeps."""
    prior, trees, tables = chain.prior, chain.state.trees, chain.state.prior
    chain.sweeps_made += sweeps
    if is_k_free(chain):
        moments = chain.moments()
        squares = moments.squares / prior.base_variance
        if prior.k_prior.least:
            k = draw_truncated_k(moments.leaves, squares, chain.hyper.k, prior.k_prior, chain.rng)
        else:
            k = draw_k(moments.leaves, squares, chain.rng)
        chain.hyper = chain.hyper._replace(k=k)
    if prior.sparse and chain.sweeps_made % _SWEEPS_PER_SPARSE_UPDATE == 0:
        chain.hyper = draw_sparse(trees, tables, prior, chain.hyper, chain.rng)
        tables.log_axis[:] = prior.log_axis(chain.hyper)
        score_all(trees, tables)
        # A little of the base measure lets a tree split once its favourite has run out.
        base = np.exp(prior.log_axis(prior.initial_hyper()))
        chain.proposals.favour(0.9 * np.exp(tables.log_axis) + 0.1 * base)


def draw_k(leaves: int, sum_of_squares: float, rng: np.random.Generator) -> float:
    """Draw k given the leaves, in units in which they are N(0, (BASE_K / k)^2)."""
    return BASE_K * math.sqrt(rng.chisquare(K_DEGREES + leaves) / (K_DEGREES + sum_of_squares))


def draw_truncated_k(
    leaves: int, sum_of_squares: float, k: float, prior: KPrior, rng: np.random.Generator
) -> float:
    """Move k by a slice step, where its prior has a bound, perhaps far in the tail."""
    degrees, rate = prior.degrees + leaves, (prior.squares + sum_of_squares) / BASE_K**2

    def log_density(k: float) -> float:
        return (degrees - 1) * math.log(k) - rate * k * k / 2 if k >= prior.least else -math.inf

    # The rate is zero only at the start, while every proposal of leaves has been rejected.
    return slice_step(log_density, k, 2 / math.sqrt(rate), rng) if rate else k


@compiled
def _log_exposure(trees: Tree, prior: TreePrior, waits: Array, uses: Array) -> Array:
    """For each axis, count its rules, and add up `wait / open probability` where it is open."""
    log_exposure = np.full(uses.size, -np.inf)
    everywhere, rule = 0.0, 0
    for index in range(trees.nodes.shape[0]):
        tree = tree_at(trees, index)
        for node in range(size(tree)):
            if is_leaf(tree, node):
                continue
            record = tree.nodes[node]
            uses[record.axis] += 1
            if record.open_axes == tree.nodes[0].open_axes:
                everywhere += waits[rule]
            else:
                log_wait = math.log(waits[rule]) - record.log_open
                for axis in range(uses.size):
                    if is_open(tree, node, axis, prior):
                        log_exposure[axis] = np.logaddexp(log_exposure[axis], log_wait)
            rule += 1
    for axis in range(uses.size):
        log_exposure[axis] = np.logaddexp(log_exposure[axis], np.log(everywhere))
    return log_exposure


def _with_discarded(
    trees: Tree, tables: TreePrior, prior: ForestPrior, rng: np.random.Generator
) -> Iterator[Tree]:
    """Yield the forest, and the trees that a monotone prior discarded on its way to m.

    The share that it keeps depends on s. Given those it discarded, that normaliser is gone, and
    every tree is a plain draw from p(T) (Rao, Lin and Dunson 2016).
    """
    yield trees
    if prior.monotone is not None:
        room, spare = new_trees(_BATCH, prior.axes.subset_words, MAX_NODES), spare_trees(tables)
        wanted = prior.m
        while wanted:
            count, wanted = draw_discarded(room, spare, tables, prior.monotone, wanted, rng)
            yield Tree(room.nodes[:count], room.subsets[:count])


def draw_sparse(
    trees: Tree, tables: TreePrior, prior: ForestPrior, hyper: Hyper, rng: np.random.Generator
) -> Hyper:
    """Draw the concentration c and the split probabilities s ~ Dirichlet(c * split_prior).

    A rule on column j has probability s_j over the sum of s on the open axes, so the Dirichlet
    is not conjugate once a column has run out of cuts. Write s = g / sum(g) with independent
    gamma g, and give each rule an exponential wait whose rate is that open sum of g. Given the
    waits the g are gamma again, and can be integrated out for the update of c.
    """
    column, columns = prior.axes.column, prior.split_prior.size
    uses, by_column = np.zeros(column.size), np.full(columns, -np.inf)
    for batch in _with_discarded(trees, tables, prior, rng):
        waits = rng.standard_exponential(int(batch.nodes["end"][:, 0].sum()) // 2)
        by_axis = _log_exposure(batch, tables, waits, uses) - np.log(np.bincount(column)[column])
        np.logaddexp.at(by_column, column, by_axis)
    log_total = log_gamma_draws(np.array([hyper.concentration]), rng)[0]
    log_rate = np.logaddexp(0, by_column - log_total)

    counts = np.bincount(column, uses, columns)
    used_counts, used_prior = counts[counts > 0], prior.split_prior[counts > 0]
    mean_log_rate, p = float(prior.split_prior @ log_rate), prior.n_splittable

    def log_density(log_c: float) -> float:
        c = math.exp(log_c)
        log_prior = CONCENTRATION_SHAPE * log_c - (CONCENTRATION_SHAPE + 1) * math.log(c + p)
        rising = gammaln(c * used_prior + used_counts) - gammaln(c * used_prior)
        return log_prior + float(rising.sum()) - c * mean_log_rate

    concentration = math.exp(slice_step(log_density, math.log(hyper.concentration), 1.0, rng))
    log_gamma = log_gamma_draws(concentration * prior.split_prior + counts, rng) - log_rate
    return Hyper(hyper.k, concentration, log_gamma - log_sum(log_gamma))
