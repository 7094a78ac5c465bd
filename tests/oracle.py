"""Exact posteriors of tiny designs, written from docs/model.md with none of the package's code.

A tree is None (a leaf) or (axis, rule, left, right). A rule is the number of a cut, or a
frozenset of levels.
"""

import itertools
from functools import cache
from math import comb

import numpy as np
from scipy import special, stats


class Design:
    """Axes as (each row's cell, whether unordered, split weight)."""

    def __init__(self, axes, alpha=0.95, beta=0.7):
        self.axes, self.alpha, self.beta = axes, alpha, beta
        self.n = len(axes[0][0])
        self.trees = dict(self._below(tuple(frozenset(cells) for cells, *_ in axes), 0))

    def _rules(self, axis, cells):
        if not self.axes[axis][1]:
            return [
                (cut, frozenset(c for c in cells if c <= cut), 1 / (len(cells) - 1))
                for cut in sorted(cells)[:-1]
            ]
        return [
            (frozenset(left), frozenset(left), 1 / (len(cells) - 1) / comb(len(cells), size))
            for size in range(1, len(cells))
            for left in itertools.combinations(cells, size)
        ]

    def _below(self, region, depth):
        open_axes = [a for a, cells in enumerate(region) if len(cells) > 1 and self.axes[a][2] > 0]
        split = self.alpha * (1 + depth) ** -self.beta if open_axes else 0
        found = [(None, 1 - split)]
        for axis in open_axes:
            share = self.axes[axis][2] / sum(self.axes[a][2] for a in open_axes)
            for rule, left, chance in self._rules(axis, region[axis]):
                sides = [
                    self._below((*region[:axis], cells, *region[axis + 1 :]), depth + 1)
                    for cells in (left, region[axis] - left)
                ]
                for (a, p), (b, q) in itertools.product(*sides):
                    found.append(((axis, rule, a, b), split * share * chance * p * q))
        return found

    def leaves(self, tree, rows=None):
        rows = frozenset(range(self.n)) if rows is None else rows
        if tree is None:
            return [rows]
        axis, rule, left, right = tree
        cells, unordered, _ = self.axes[axis]
        goes = frozenset(i for i in rows if (cells[i] in rule if unordered else cells[i] <= rule))
        return self.leaves(left, goes) + self.leaves(right, rows - goes)

    def one_tree(self, loglik, powers=(1, 2)):
        """Tree probabilities, and each row's mean of those powers of f, by quadrature in each leaf.

        `loglik` maps values (point, 1) to each row's log likelihood (point, row).
        """
        grid = np.linspace(-8, 8, 8001)
        table = loglik(grid[:, None])

        @cache
        def moments(rows):
            density = stats.norm.pdf(grid) * np.exp(table[:, list(rows)].sum(axis=1))
            return [np.trapezoid(density * grid**power, grid) for power in (0, *powers)]

        weights, fit = {}, np.zeros((len(powers), self.n))
        for tree, prior in self.trees.items():
            leaves = self.leaves(tree)
            weights[tree] = prior * np.prod([moments(rows)[0] for rows in leaves])
            for rows in leaves:
                fit[:, list(rows)] += (
                    weights[tree] * np.array(moments(rows)[1:])[:, None] / moments(rows)[0]
                )
        total = sum(weights.values())
        return {tree: weight / total for tree, weight in weights.items()}, fit.ravel() / total

    def two_trees(self, loglik):
        """Probabilities of pairs, and E f and E f^2, by quasi-Monte Carlo over the rows' values."""
        normals = special.ndtri(stats.qmc.Sobol(self.n, seed=0).random(2**14))

        @cache
        def moments(partitions):
            covariance = np.zeros((self.n, self.n))
            for rows in itertools.chain(*partitions):
                covariance[np.ix_(list(rows), list(rows))] += 0.5
            values, vectors = np.linalg.eigh(covariance)
            f = normals @ (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].T
            density = np.exp(loglik(f).sum(axis=1))
            return density.mean(), density @ np.hstack([f, f * f]) / density.sum()

        partition = {tree: frozenset(self.leaves(tree)) for tree in self.trees}
        weights, fit = {}, 0
        for a, b in itertools.product(self.trees, repeat=2):
            evidence, own = moments((partition[a], partition[b]))
            weights[a, b] = self.trees[a] * self.trees[b] * evidence
            fit = fit + weights[a, b] * own
        total = sum(weights.values())
        return {pair: weight / total for pair, weight in weights.items()}, fit / total
