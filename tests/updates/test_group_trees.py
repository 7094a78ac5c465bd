"""The trade between trees and the effects of groups, with no other update to cover for it.

Trees and effects from the prior, with data drawn from them, are a draw from that posterior. After
an exact move they still are. So the trees keep their enumerated prior, the leaves, the effects and
the noise keep theirs, and all stay independent.
"""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

from pymc_bart_tree.forest.curves import draw_curves
from pymc_bart_tree.forest.prior import score_all
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.sampler.shift import Shift
from pymc_bart_tree.updates import group_trees
from pymc_bart_tree.updates.point import Forest, JointState
from pymc_bart_tree.updates.surrogate import Surrogate
from tests.helpers import FULL, Z_LIMIT, assert_near_zero, frequency_z_scores
from tests.monotone_oracle import tree_probabilities
from tests.sampler.running import GRID, GRID_TERM, GRID_X, new_chain, shapes

pytestmark = pytest.mark.once

GROUP = GRID_X[:, 0].astype(int)  # The first column is the groups' own.
FOREST, NOISE = Forest("f", slice(0, 6), 0.0, 1.0), stats.logistic(0, 0.3)
SLOPES = np.array([[1.0, 0.0], [0.8, 0.6]])  # A Cholesky factor, of an intercept and a slope.


def summing_to_zero(coordinates):
    """PyMC's basis, which it reaches by a Householder reflection."""
    normal = np.append(np.full(2, 3**-0.5), 1 + 3**-0.5)
    return (np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal))[:, :2] @ coordinates


def plain(shape=(3,), is_zero_sum=False):
    return group_trees.Effects("u", shape, 0, is_zero_sum, np.ones(1))


# How the move reads a variable, the prior of its elements, and what it really adds to the rows.
FORMS = {
    "Normal": (plain(), stats.norm(0.3, 0.8), lambda u: u[GROUP]),
    "Laplace": (plain(), stats.laplace(0, 0.6), lambda u: u[GROUP]),
    "bounded": (plain(), stats.uniform(-1, 2), lambda u: u[GROUP]),
    "summing to zero": (plain((2,), True), stats.norm(0, 0.8), lambda u: summing_to_zero(u)[GROUP]),
    "with slopes": (
        group_trees.Effects("u", (2, 3), 1, False, linalg.solve(SLOPES, [1, 0])),
        stats.norm(),
        lambda z: np.einsum("ir,ir->r", (SLOPES @ z)[:, GROUP], [np.ones(6), GRID_X[:, 1]]),
    ),
    "a group with no rows": (plain((4,)), stats.norm(), lambda u: u[GROUP]),
    "not an offset": (plain(), stats.norm(), lambda u: 1.5 * np.tanh(u)[GROUP]),
    "a row in another group": (plain(), stats.norm(), lambda u: u[[0, 1, 2, 0, 1, 0]]),
}


def discrepancies(form, m=3, replicates=3000, curve=None, **options):
    effects, of_effects, added = FORMS[form]
    chain = new_chain(DEFAULT_MOVES, m=m, **GRID_TERM | options)
    by_group = new_chain(DEFAULT_MOVES, m=m, rows=slice(3), **GRID_TERM | options)
    by_group.proposals.favour(np.array([1.0, 0.0]))
    groups, prior, rng = effects.groups, chain.prior, chain.rng
    poor = Surrogate(np.zeros(groups), np.linspace(-0.3, 0.5, groups), np.linspace(0.5, 2, groups))
    settings = group_trees.Settings(FOREST, effects, poor, by_group, np.arange(3), 2, curve)
    keys, changes, moved = [], [], []

    def statistics(point, y):
        f, u, leaves = point["f"], point["u"], chain.leaves()
        np.testing.assert_allclose(
            f, chain.sum_of(chain.all_trees) + chain.beside_trees(), atol=1e-6
        )
        found = np.r_[f, u.ravel(), np.outer(f[:3], added(u)[:3]).ravel(), y - f - added(u)]
        if chain.curves:  # Their prior has heavy tails.
            found = np.tanh(np.r_[found, chain.curves.values, np.log(chain.curves.sds)] / 2)
        return np.r_[found, found**2, np.mean(leaves**2)]

    def log_density(y, point):
        noise = y - point["f"] - added(point["u"])
        return NOISE.logpdf(noise).sum() + of_effects.logpdf(point["u"]).sum()

    for _ in range(replicates):
        trees = prior.draw_trees(chain.state.prior, chain.leaf_variance**0.5, rng)
        score_all(trees, chain.state.prior)
        chain.state = chain.state._replace(trees=trees)
        if chain.curves:
            chain.curves.values, chain.curves.sds = draw_curves(prior.curves, rng)
        point = {"f": chain.fit(), "u": of_effects.rvs(effects.shape, random_state=rng)}
        y = point["f"] + added(point["u"]) + NOISE.rvs(6, random_state=rng)
        state = JointState(point, {FOREST: chain}, rng)
        before, rules = statistics(point, y), shapes(chain)
        for _ in range(2):
            group_trees.update(state, partial(log_density, y), settings)
        keys += shapes(chain) if m > 1 else [shapes(chain)]
        moved.append(shapes(chain) != rules if curve is None else state.point is not point)
        changes.append(statistics(state.point, y) - before)
    assert np.mean(moved) > 0.03  # Or nothing was tested.
    truth = tree_probabilities(GRID, [1, 0], m) if "monotone" in options else GRID.trees
    z = np.mean(changes, axis=0) / np.maximum(stats.sem(changes), 1e-7)  # Some are rounding.
    return np.r_[frequency_z_scores(keys, truth), z]


@pytest.mark.parametrize(
    "form", [pytest.param(x, marks=FULL * (x not in ("Laplace", "summing to zero"))) for x in FORMS]
)
def test_a_draw_from_the_posterior_stays_one(form):
    assert_near_zero(discrepancies(form))


@pytest.mark.full
@pytest.mark.parametrize(
    "options",
    [{"m": 1}, {"soft": True}, {"monotone": {0: 1}}],
    ids=["one tree", "soft", "monotone"],
)
def test_so_it_does_with_other_trees(options):
    assert_near_zero(discrepancies("Laplace", **options))


@pytest.mark.full
@pytest.mark.parametrize("form", ["Laplace", "summing to zero"])
@pytest.mark.parametrize("curve", [None, 1], ids=["trees", "a curve"])
def test_so_it_does_beside_curves(form, curve):
    assert_near_zero(discrepancies(form, curve=curve, additive=True))


@pytest.mark.full
def test_the_check_fails_without_the_surrogates_part_of_the_ratio(monkeypatch):
    monkeypatch.setattr(Surrogate, "change", lambda *_: 0.0)
    assert np.abs(discrepancies("Normal")).max() > Z_LIMIT


@pytest.mark.full
def test_the_check_fails_without_the_prior_of_the_leaves_that_take_the_level(monkeypatch):
    monkeypatch.setattr(Shift, "log_prior", lambda *_: 0.0)
    assert np.abs(discrepancies("summing to zero")).max() > Z_LIMIT
