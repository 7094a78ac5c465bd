"""Compare pm.sample with the posterior that comes from weighting prior draws by the likelihood.

The design is one column with three values and nine rows. Its forests are drawn from the
enumerated prior of `tests.oracle`, so the answers use none of the package's code.

A case is two functions whose arguments name what they need from `UNKNOWNS`. One declares the
likelihood in PyMC. The other gives its logarithm in NumPy, for arrays with the draws in front:
a forest is (draw, row), and a scalar is (draw, 1).
"""

import inspect
import os
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import pymc_bart_tree as pbt
from tests.additive.oracle import correlation, curve_draws
from tests.helpers import Z_LIMIT, sample
from tests.oracle import Design
from tests.soft_oracle import SoftDesign

CELL = np.repeat([0, 1, 2], 3)
SOFT = SoftDesign([([0, 1, 2], False, 1)], [[0, 1, 2]], beta=2.0)  # One row for each cell.
DRAWS, LEAST_ESS = 3000, 100
# A case may pass early on this many draws, which is quicker and catches only larger errors.
FIRST_DRAWS = int(os.environ.get("FIRST_DRAWS", DRAWS))


def partitions(cell):
    """The ways in which a tree can group the rows, as (leaf, row) indicators, and their chances."""
    design, chances = Design([(cell.tolist(), False, 1)], beta=2.0), Counter()
    for tree, chance in design.trees.items():
        chances[frozenset(design.leaves(tree))] += chance
    groups = [sorted(map(sorted, leaves)) for leaves in chances]
    members = [np.array([np.isin(range(cell.size), rows) for rows in g], float) for g in groups]
    return members, np.array(list(chances.values()))


def forest_draws(rng, size, m, cell=CELL):
    """Sums of m trees with prior N(0, 1). Trees that group the rows alike add their variances."""
    members, chances = partitions(cell)
    counts = rng.multinomial(m, chances, size)
    cells, first = np.zeros((size, cell.max() + 1)), np.unique(cell, return_index=True)[1]
    for leaves, count in zip(members, counts.T, strict=True):
        values = rng.normal(size=(size, len(leaves))) * np.sqrt(count / m)[:, None]
        cells += values[:, leaves[:, first].argmax(axis=0)]
    return cells[:, cell]


def forest(name, m, cell=CELL, **options):
    return pbt.BART(name, cell, m=m, center=0, scale=1, **options)


def scalar(declare, distribution):
    return declare, lambda rng, size: distribution.rvs((size, 1), random_state=rng)


def centred(values):
    return values - values.mean(axis=-1, keepdims=True)


# Each unknown in PyMC and in NumPy. Further arguments are other unknowns, or the number of trees.
UNKNOWNS = {
    "f": (lambda name, m: forest(name, m), lambda rng, size, m: forest_draws(rng, size, m)),
    "g": (lambda name, m: forest(name, m), lambda rng, size, m: forest_draws(rng, size, m)),
    "pair": (
        lambda name, m: forest(name, m, shape=(2, CELL.size)),
        lambda rng, size, m: np.stack([forest_draws(rng, size, m) for _ in range(2)], 1),
    ),
    "learned": (  # A forest under k="learn".
        lambda name, m: forest(name, m, k="learn"),
        lambda rng, size, m: forest_draws(rng, size, m) * (3 / rng.chisquare(3, (size, 1))) ** 0.5,
    ),
    "additive": (
        lambda name, m: forest(name, m, additive=True),
        lambda rng, size, m: (
            rng.uniform(0, 0.8, (size, 1)) * forest_draws(rng, size, m)
            + curve_draws(rng, size, [correlation([0, 1, 2], True)])[:, CELL]
        ),
    ),
    "soft": (
        lambda name, m: forest(name, m, soft=True),
        lambda rng, size, m: SOFT.draws(rng, size, m)[:, CELL],
    ),
    "a": scalar(lambda name: pm.Normal(name), stats.norm()),
    "b": scalar(lambda name: pm.Normal(name, 0.2, 0.7), stats.norm(0.2, 0.7)),
    "bounded": scalar(lambda name: pm.Uniform(name, -1, 1), stats.uniform(-1, 2)),
    "positive": scalar(lambda name: pm.HalfNormal(name), stats.halfnorm()),
    "share": scalar(lambda name: pm.Beta(name, 2, 3), stats.beta(2, 3)),
    "c": scalar(lambda name: pm.Uniform(name, 0.5, 1.5), stats.uniform(0.5, 1)),
    "s": scalar(lambda name: pm.Gamma(name, 6, 7), stats.gamma(6, scale=1 / 7)),
    "log_s": scalar(lambda name: pm.Normal(name, -0.2, 0.4), stats.norm(-0.2, 0.4)),
    "coin": scalar(lambda name: pm.Bernoulli(name, 0.4), stats.bernoulli(0.4)),
    "count": scalar(lambda name: pm.DiscreteUniform(name, 0, 3, initval=0), stats.randint(0, 4)),
    "below_2s": (
        lambda name, s: pm.Uniform(name, 0, 2 * s),
        lambda rng, size, s: rng.uniform(0, 2 * s),
    ),
    "within_s": (lambda name, s: pm.Normal(name, 0, s), lambda rng, size, s: rng.normal(0, s)),
    "z": (lambda name: pm.Normal(name, shape=3), lambda rng, size: rng.normal(size=(size, 3))),
    "around_a": (
        lambda name, a: pm.Normal(name, a, 0.5, shape=3),
        lambda rng, size, a: rng.normal(a, 0.5, (size, 3)),
    ),
    "heavy": (
        lambda name, s: pm.StudentT(name, 3, sigma=s / 2, shape=4),
        lambda rng, size, s: s / 2 * rng.standard_t(3, (size, 4)),
    ),
    "limited": (
        lambda name: pm.Uniform(name, -1, 1, shape=3),
        lambda rng, size: rng.uniform(-1, 1, (size, 3)),
    ),
    "two_z": (
        lambda name: pm.Normal(name, shape=(2, 3)),
        lambda rng, size: rng.normal(size=(size, 2, 3)),
    ),
    "zero_sum": (
        lambda name: pm.ZeroSumNormal(name, 0.7, shape=3),
        lambda rng, size: centred(rng.normal(0, 0.7, (size, 3))),
    ),
    "ordered": (
        lambda name: pm.Normal(
            name, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        ),
        lambda rng, size: np.sort(rng.normal(size=(size, 2))),
    ),
    "below_f": (  # Its bounds read the forest, and so does its transform.
        lambda name, f: pm.Uniform(name, f[0] - 2, f[0]),
        lambda rng, size, f: rng.uniform(f[:, :1] - 2, f[:, :1]),
    ),
    "near_f": (
        lambda name, f: pm.Normal(name, f[::3], 0.7),
        lambda rng, size, f: rng.normal(f[:, ::3], 0.7),
    ),
}


class Case(NamedTuple):
    declare: Callable
    loglik: Callable
    route: str | None = None  # Of the first term, if it is to be checked.
    m: int = 5


class Unknowns(dict):
    """Makes each unknown when it is first asked for: in PyMC, or given `rng` as prior draws."""

    def __init__(self, m, rng=None, size=None):
        self.given = {"m": m, "rng": rng, "size": size, "unknowns": self}

    def __missing__(self, name):
        self[name] = self.call(UNKNOWNS[name][self.given["rng"] is not None], name=name)
        return self[name]

    def call(self, function, **given):
        given, names = self.given | given, inspect.signature(function).parameters
        return function(*(given[name] if name in given else self[name] for name in names))


def quantities(draws):
    """(draw, quantity), with one row of each of a forest's cells."""
    columns = [x[..., ::3] if x.shape[-1:] == CELL.shape else x for _, x in sorted(draws.items())]
    return np.hstack([x.reshape(len(x), -1) for x in columns]).astype(float)


def weighted_prior(case, size=100_000, least_ess=5000, most_batches=30):
    """Prior draws of the quantities, and their normalised weights."""
    rng, draws, logs = np.random.default_rng(0), [], []
    for _ in range(most_batches):
        unknowns = Unknowns(case.m, rng, size)
        with np.errstate(all="ignore"):
            logs.append(np.reshape(unknowns.call(case.loglik), (size, -1)).sum(axis=1))
        draws.append(quantities(unknowns))
        weights = np.exp(np.concatenate(logs) - max(map(np.max, logs)))
        weights /= weights.sum()
        if 1 / (weights @ weights) > least_ess:
            break
    assert 1 / (weights @ weights) > least_ess / 5, "too few prior draws fit this case's data"
    kept = weights > 1e-13
    return np.concatenate(draws)[kept], weights[kept]


def ess(series, method):
    data = xr.Dataset({"x": (("chain", "draw", "i"), series[None])})
    return az.ess(data, method=method)["x"].values


def compare(chain, prior, weights):
    """z-scores of each quantity's mean, spread and two 5% tails, with both sides' errors."""
    mean = weights @ prior
    low, high = np.quantile(prior, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")

    def statistics(x):
        return np.hstack([x, np.abs(x - mean), x <= low, x >= high])

    found, truth = statistics(chain), statistics(prior)
    expected = weights @ truth
    squares = (truth - expected) ** 2
    # The variance is the true one, so that a chain which misses a tail cannot shrink its own error.
    size = np.nan_to_num(ess(found, "mean"), nan=len(chain))
    error = np.sqrt(weights @ squares / size + weights**2 @ squares)
    return (found.mean(axis=0) - expected) / np.maximum(error, 1e-9)


def fit(declare, m, draws=DRAWS, seed=1):
    """The first term's route, and one chain's draws of the quantities."""
    with pm.Model() as model:
        unknowns = Unknowns(m)
        unknowns.call(declare)
        idata = sample(draws, tune=300, random_seed=seed)
    # PyMC 5 orders the statistics by the hashes of their names, so the model gives the order.
    names = [f"{name}_route" for name in model.named_vars]
    route = next(idata.sample_stats[name] for name in names if name in idata.sample_stats)
    chain = {name: idata.posterior[name].values[0] for name in unknowns}
    return route.values.flat[0], quantities(chain)


def run(case, draws=DRAWS, seed=1):
    """The route, the z-scores, and each quantity's bulk ESS."""
    route, chain = fit(case.declare, case.m, draws, seed)
    return route, compare(chain, *weighted_prior(case)), ess(chain, "bulk")


def check(case):
    for draws in sorted({FIRST_DRAWS, DRAWS}):  # The seed is the same: one chain, run for longer.
        route, z, sizes = run(case, draws)
        if np.all(np.abs(z) < Z_LIMIT) and sizes.min() > LEAST_ESS:
            break
    assert np.all(np.abs(z) < Z_LIMIT), np.round(z.reshape(4, -1), 1)
    assert sizes.min() > LEAST_ESS, np.round(sizes)
    assert case.route in (None, route)
