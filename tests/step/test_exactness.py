"""The step, reading real PyMC graphs, against enumeration and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_bart_tree as pbt
from pymc_bart_tree.updates import group_sd
from pymc_bart_tree.updates.point import JointState
from tests.helpers import FULL, assert_near_zero, frequency_z_scores, z_scores
from tests.monotone_oracle import prior_fits
from tests.sampler.running import GRID, GRID_TERM, PRIOR, shapes

pytestmark = pytest.mark.once

Y = np.array([-1.2, 0.3, 1.1, 0.8, 0.9, -0.7])
COUNTS, BINARY = np.array([0, 3, 5, 1, 2, 0]), np.array([0, 1, 1, 1, 1, 0])
Z = np.array([1, 0, 2, 1, -1, 0.5])
INDEX = np.array([0, 0, 1, 2, 2, 5])


@wrap_py([pt.dvector], [pt.dvector])
def black_box(f):
    return -np.abs(Y - f)


def by_row(values):
    return values @ (INDEX[:, None] == np.arange(6))


CASES = {
    "weights, slope and offset": (
        "conjugate",
        lambda f: pm.Normal("y", Z * f + 0.4, 1 + Z**2 / 2, observed=Y),
        lambda f: stats.norm.logpdf(Y, Z * f + 0.4, 1 + Z**2 / 2),
    ),
    "repeated rows": (
        "conjugate",
        lambda f: pm.Normal("y", f[INDEX], 0.8, observed=Y),
        lambda f: by_row(stats.norm.logpdf(Y, f, 0.8)),
    ),
    "probit": (
        "probit",
        lambda f: pm.Bernoulli("y", 1 - pm.math.invprobit(Z * f + 0.3), observed=BINARY),
        lambda f: stats.bernoulli.logpmf(BINARY, special.ndtr(-Z * f - 0.3)),
    ),
    "normal in disguise": (
        "general",
        lambda f: pm.Potential("y", -(abs(Y - f) ** 2)),
        lambda f: -((Y - f) ** 2),
    ),
    "logit": (
        "general",
        lambda f: pm.Bernoulli("y", logit_p=2 * f, observed=BINARY),
        lambda f: stats.bernoulli.logpmf(BINARY, special.expit(2 * f)),
    ),
    "poisson": (
        "general",
        lambda f: pm.Poisson("y", pm.math.exp(f), observed=COUNTS),
        lambda f: stats.poisson.logpmf(COUNTS, np.exp(f)),
    ),
    "student": (
        "general",
        lambda f: pm.StudentT("y", nu=2, mu=f, sigma=0.6, observed=Y),
        lambda f: stats.t.logpdf(Y, 2, f, 0.6),
    ),
    "laplace": (
        "general",
        lambda f: pm.Laplace("y", f, 0.7, observed=Y),
        lambda f: stats.laplace.logpdf(Y, f, 0.7),
    ),
    "log sd": (
        "general",
        lambda f: pm.Normal("y", 0, pm.math.exp(f), observed=Y),
        lambda f: stats.norm.logpdf(Y, 0, np.exp(f)),
    ),
    "no gradient": ("general", lambda f: pm.Potential("y", black_box(f)), lambda f: -abs(Y - f)),
    "no gradient, summed": (
        "general",
        lambda f: pm.Potential("y", black_box(f).sum()),
        lambda f: -abs(Y - f),
    ),
    "bounded": (
        "general",
        lambda f: pm.Uniform("y", f - 1.5, f + 1.5, observed=Y),
        lambda f: stats.uniform.logpdf(Y, f - 1.5, 3),
    ),
}


def run(model, draws, sweeps, tune=100):
    step, point = pbt.TreeStep(model=model, sweeps=sweeps, rng=0), model.initial_point()
    for draw in range(tune + draws):
        if draw == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        if draw >= tune:
            yield step, point


IN_CI = ("weights, slope and offset", "probit", "poisson", "laplace", "no gradient")


@pytest.mark.parametrize("name", [pytest.param(x, marks=FULL * (x not in IN_CI)) for x in CASES])
def test_one_tree_matches_enumeration(name):
    route, likelihood, loglik = CASES[name]
    with pm.Model() as model:
        likelihood(pbt.BART("f", m=1, **PRIOR, **GRID_TERM))
    keys, fits = [], []
    for step, point in run(model, 2000, sweeps=8):
        keys.append(shapes(step._terms[0].chains[0]))
        fits.append(np.r_[point["f_forest_fit__"][-6:], point["f_forest_fit__"][-6:] ** 2])
    assert step.routes == {"f": route}
    probabilities, moments = GRID.one_tree(loglik)
    frequencies = frequency_z_scores(keys, probabilities, least_visits=250)
    # The exact sds, since a chain with few visits to the tail of f**2 understates its own.
    sd = np.sqrt(GRID.one_tree(loglik, powers=(2, 4))[1] - moments**2)
    assert_near_zero(np.r_[frequencies, z_scores(fits, moments, sd)])


def test_coupled_rows_match_enumeration():
    def loglik(f):
        error = Y - f
        return -((error[..., 1:] - 0.7 * error[..., :-1]) ** 2) / 2

    with pm.Model() as model:
        pm.Potential("y", loglik(pbt.BART("f", m=2, **PRIOR, **GRID_TERM)))
    draws = list(run(model, 1200, sweeps=2))
    assert draws[0][0].routes == {"f": "general"}
    fits = np.array([point["f_forest_fit__"][-6:] for _, point in draws])
    assert_near_zero(z_scores(np.c_[fits, fits**2], GRID.two_trees(loglik)[1]))


@pytest.mark.parametrize("m", [1, 3])
@pytest.mark.full
def test_coupled_rows_match_weighted_draws_from_a_monotone_prior(m):
    """The move of all the leaves must spare the directed trees, which may be all that there are."""

    def loglik(f):
        error = Y - f
        return -((error[..., 1:] - 0.7 * error[..., :-1]) ** 2) / 2

    with pm.Model() as model:
        pm.Potential("y", loglik(pbt.BART("f", m=m, monotone={0: 1}, **PRIOR, **GRID_TERM)))
    fits = np.array([point["f_forest_fit__"][-6:] for _, point in run(model, 1000, sweeps=2)])
    prior = prior_fits(GRID, [1, 0], m, 200_000, np.random.default_rng(0))
    truth = np.average(np.c_[prior, prior**2], 0, np.exp(loglik(prior).sum(axis=1)))
    assert_near_zero(z_scores(np.c_[fits, fits**2], truth))


@pytest.mark.full
def test_joint_moves_with_a_slope_match_weighted_draws_from_a_monotone_prior():
    """Only a joint move changes the slope, and the leaves that offset it must stay in order."""
    x, rng = GRID_TERM["X"][:, 0], np.random.default_rng(0)
    with pm.Model() as model:
        f = pbt.BART("f", m=3, monotone={0: 1}, **PRIOR, **GRID_TERM)
        pm.Normal("y", f + pm.Normal("b") * x, 0.8, observed=Y)
    draws = np.array([[p["b"], *p["f_forest_fit__"][-6:]] for _, p in run(model, 2000, sweeps=4)])
    assert (np.diff(draws[:, 1:].reshape(-1, 2, 3)) >= 0).all()
    prior = np.c_[rng.normal(size=400_000), prior_fits(GRID, [1, 0], 3, 400_000, rng)]
    weights = stats.norm.pdf(Y, prior[:, 1:] + prior[:, :1] * x, 0.8).prod(axis=1)
    assert_near_zero(
        z_scores(np.c_[draws, draws**2], np.average(np.c_[prior, prior**2], 0, weights))
    )


def gaussian_evidence(covariance_of_the_rest):
    """p(Y | tree) p(tree) for every tree, and the covariance of Y."""
    for tree, prior in GRID.trees.items():
        members = np.array([[i in rows for i in range(6)] for rows in GRID.leaves(tree)], float)
        covariance = members.T @ members + covariance_of_the_rest
        yield prior * stats.multivariate_normal(cov=covariance).pdf(Y), covariance


@pytest.mark.parametrize("form", ["sigma", "tau"])
def test_the_update_of_sigma_between_sweeps_matches_quadrature(form):
    spread = 1 + Z**2 / 2
    with pm.Model() as model:
        s = pm.Gamma("s", 3, 4)
        noise = {"sigma": s * spread} if form == "sigma" else {"tau": s / spread**2}
        pm.Normal("y", pbt.BART("f", m=1, **PRIOR, **GRID_TERM), **noise, observed=Y)
    draws = np.exp([point["s_log__"] for _, point in run(model, 1200, sweeps=6)])
    grid = np.linspace(0.02, 4, 80)
    variances = grid**2 if form == "sigma" else 1 / grid
    evidence = [sum(w for w, _ in gaussian_evidence(np.diag(v * spread**2))) for v in variances]
    weights = evidence * stats.gamma.pdf(grid, 3, scale=1 / 4)
    truth = [np.average(grid**power, weights=weights) for power in (1, 2)]
    assert_near_zero(z_scores(np.c_[draws, draws**2], truth))


def test_sigma_counts_the_spread_within_rows_that_are_merged():
    """Each row comes twice, on either side of its outcome. Their mean has half the variance."""
    half = np.array([0.3, -0.8, 0.1, 0.5, 1.1, 0.0])
    with pm.Model() as model:
        f = pbt.BART("f", m=1, **PRIOR, **GRID_TERM | {"X": np.tile(GRID_TERM["X"], (2, 1))})
        pm.Normal("y", f, pm.Gamma("s", 3, 4), observed=np.r_[Y + half, Y - half])
    steps, points = zip(*run(model, 1200, sweeps=6), strict=True)
    assert steps[0]._terms[0].chains[0].layout.is_merged
    draws, grid = np.exp([point["s_log__"] for point in points]), np.linspace(0.02, 4, 80)
    weights = [sum(w for w, _ in gaussian_evidence(s**2 / 2 * np.eye(6))) for s in grid]
    weights *= stats.gamma.pdf(grid, 3, scale=1 / 4)
    weights *= stats.norm.pdf(2 * half[:, None], 0, 2**0.5 * grid).prod(axis=0)
    truth = [np.average(grid**power, weights=weights) for power in (1, 2)]
    assert_near_zero(z_scores(np.c_[draws, draws**2], truth))


@pytest.mark.parametrize("form", ["intercept", "second forest"])
def test_level_moves_match_the_closed_form(form):
    """The tree step alone moves the intercept here, and only by its level moves."""
    with pm.Model() as model:
        f = pbt.BART("f", m=1, **PRIOR, **GRID_TERM)
        if form == "intercept":
            a = pm.Normal("a", 0, 2)
        else:
            with pytest.warns(UserWarning, match="only an intercept"):
                a = pbt.BART("a", np.ones(6), m=3, center=0, scale=2)
        pm.Normal("y", f + a, 0.5, observed=Y)
    name = "a" if form == "intercept" else "a_forest_fit__"
    draws = np.array([np.ravel(point[name])[-1] for _, point in run(model, 1200, sweeps=8)])
    weights, means, squares = [], [], []
    for weight, covariance in gaussian_evidence(4 + 0.25 * np.eye(6)):
        gain = np.linalg.solve(covariance, np.full(6, 4.0))
        weights.append(weight)
        means.append(gain @ Y)
        squares.append(4 - 4 * gain.sum() + means[-1] ** 2)
    truth = np.average([means, squares], axis=1, weights=weights)
    assert_near_zero(z_scores(np.c_[draws, draws**2], truth))


def test_rescaling_non_centred_effects_matches_quadrature():
    effects = np.array([0.4, -1.0, 0.7])
    with pm.Model() as model:
        random = pm.HalfNormal("sd") * pm.Normal("z", shape=3)
        mean = pbt.BART("f", m=1, **PRIOR, **GRID_TERM) + random[np.arange(6) % 3]
        pm.Normal("y", mean, observed=Y)
    step, point = next(run(model, 1, sweeps=1, tune=0))
    point, draws = point | {"z": effects, "sd_log__": np.array(0.0)}, []
    for _ in range(1000):
        state = JointState(point, {}, step.rng)
        group_sd.update(state, step._density.total(), step._joint.group_sds[0])
        point = state.point
        draws.append(np.exp(point["sd_log__"]))
    np.testing.assert_allclose(draws[-1] * point["z"], effects)
    grid = np.linspace(0.01, 6, 2000)
    weights = stats.norm.pdf(grid) * stats.norm.pdf(effects[:, None], 0, grid).prod(axis=0)
    truth = [np.average(grid**power, weights=weights) for power in (1, 2)]
    assert_near_zero(z_scores(np.c_[draws, np.square(draws)], truth))
