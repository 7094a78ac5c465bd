"""Soft trees, written from docs/model.md with none of the package's code."""

import itertools
from collections import Counter

import numpy as np
from scipy import special, stats

from tests.oracle import Design

MEAN_WIDTH = 0.6


def positions(training, values, cuts=None):
    """Where values lie on a column's ruler. By default there is a cut between any two values."""
    training = np.asarray(training, float)
    training = training[~np.isnan(training)]
    distinct = np.unique(training)
    cuts = (distinct[1:] + distinct[:-1]) / 2 if cuts is None else cuts
    by_rank = np.mean(training[:, None] <= cuts, axis=0)
    by_range = (cuts - distinct[0]) / np.ptp(distinct)
    marks = np.r_[distinct[0], cuts, distinct[-1]]
    return np.interp(values, marks, np.r_[0, (by_rank + by_range) / 2, 1])


def share_to_left(position, cut, width):
    t = np.clip((position - cut) / width + 0.5, 0, 1)
    return 1 - t * t * (3 - 2 * t)


def leaf_variance(m, ordered_share, alpha=0.95, beta=2.0):
    def kept(depth):
        split = alpha * (1 + depth) ** -beta
        return 1 - split + split * (1 - ordered_share / 8) * (kept(depth + 1) if depth < 200 else 1)

    return 1 / (m * kept(0))


def reach(nodes, rows, training, cuts=None):
    """Each row's weight in each node of one tree of `tree_table`, hard or soft, by raw values."""
    weights = {0: np.ones(len(rows))}
    for node in (node for node in nodes if np.isnan(node["value"])):
        name = node["feature"]
        if isinstance(node["levels"], tuple):
            share = rows[name].isin(node["levels"]).to_numpy()
        elif "width" in node and not np.isnan(node["cut"]):
            found = positions(
                training[name], np.r_[node["cut"], rows[name]], (cuts or {}).get(name)
            )
            share = share_to_left(found[1:], found[0], node["width"])
        else:
            share = ~(rows[name] > node["cut"]).to_numpy()
        share = np.where(rows[name].isna(), node["missing"] == "left", share).astype(float)
        left, right = (child["node"] for child in nodes if child["parent"] == node["node"])
        weights[left], weights[right] = weights[node["node"]] * [share, 1 - share]
    return weights


def predictions(table, rows, training, cuts=None):
    """The value of each tree of `tree_table` at each row."""
    values = []
    for _, tree in table.groupby((table["parent"] < 0).cumsum()):
        weights = reach(tree.to_dict("records"), rows, training, cuts)
        leaves = tree.dropna(subset="value")
        values.append(leaves["value"].to_numpy() @ [weights[node] for node in leaves["node"]])
    return np.array(values)


class SoftDesign(Design):
    """`values` has for each axis its rows' values, infinite if missing, or None if it is hard."""

    def __init__(self, axes, values, ordered_share=1.0, beta=0.7):
        super().__init__(axes, beta=beta)
        self.values, self.ordered_share = values, ordered_share

    def leaf_sd(self, m):
        return leaf_variance(m, self.ordered_share, self.alpha, self.beta) ** 0.5

    def weights(self, tree, width):
        """(leaf, ..., row), for a width that is a number or has a last dimension of length 1."""
        if tree is None:
            return np.ones((1, *np.shape(width)[:-1], self.n))
        axis, rule, left, right = tree
        cells, unordered, _ = self.axes[axis]
        if self.values[axis] is None:
            share = np.array([cell in rule if unordered else cell <= rule for cell in cells], float)
        else:
            x = np.array(self.values[axis], float)
            present = x[np.isfinite(x)]
            cut = positions(present, np.unique(present)[rule : rule + 2].mean())
            share = share_to_left(np.where(np.isfinite(x), positions(present, x), x), cut, width)
        return np.concatenate(
            [share * self.weights(left, width), (1 - share) * self.weights(right, width)]
        )

    def posterior(self, loglik, m, mean_width=MEAN_WIDTH):
        """Probabilities of the trees, and the means of f, f^2, the first width and its square.

        Widths are integrated by Gauss-Legendre quadrature, and leaves by quasi-Monte Carlo.
        """
        nodes, masses = np.polynomial.legendre.leggauss(16 if m == 1 else 12)
        roots = 1.75 * (nodes + 1)  # The square root of the width over its mean, up to 3.5.
        widths, masses = mean_width * roots**2, masses * roots * np.exp(-(roots**2))
        normals = special.ndtri(stats.qmc.Sobol(8, seed=0).random(2**12 // m)) * self.leaf_sd(m)
        states = [
            (tree, width, prior * mass, self.weights(tree, width))
            for tree, prior in self.trees.items()
            for width, mass in zip(widths, masses, strict=True)
        ]
        weights, moments = Counter(), 0
        for forest in itertools.product(states, repeat=m):
            trees, own_widths, priors, bases = zip(*forest, strict=True)
            basis = np.concatenate(bases)
            f = normals[:, : len(basis)] @ basis
            density = np.prod(priors) * np.exp(loglik(f).sum(axis=1))
            weights[trees if m > 1 else trees[0]] += density.sum()
            of_width = density.sum() * own_widths[0] ** np.array([1, 2])
            moments = moments + np.r_[density @ f, density @ f**2, of_width]
        total = sum(weights.values())
        return {trees: weight / total for trees, weight in weights.items()}, moments / total

    def draws(self, rng, size, m):
        """Sums of m trees from the prior, (draw, row)."""
        f, chances = np.zeros((size, self.n)), list(self.trees.values())
        for _ in range(m):
            chosen = rng.choice(len(chances), size, p=chances)
            for index, tree in enumerate(self.trees):
                own = np.flatnonzero(chosen == index)
                basis = self.weights(tree, rng.exponential(MEAN_WIDTH, (own.size, 1)))
                leaves = rng.normal(0, self.leaf_sd(m), (len(basis), own.size, 1))
                f[own] += (leaves * basis).sum(axis=0)
        return f
