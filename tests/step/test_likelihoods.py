"""Each model recovers a known truth, at new rows that are passed through `pm.set_data`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.math import exp, invprobit
from pytensor.raise_op import Assert
from scipy import special

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, optimised, predictive, rmse, sample

N = 400
X, NEW = np.random.default_rng(0).uniform(size=(2, N, 2))
Z, GROUP = np.arange(N) % 2, np.arange(N) // 20


def truth(X):
    return np.sin(2 * np.pi * X[:, 0]) + (X[:, 1] > 0.5) - 0.5


def second(X):
    return 2 * X[:, 1] - 1


F, F_NEW = truth(X), truth(NEW)
# Guessing a constant scores 0.87. Every model must explain three quarters of that variance.
CLOSE = F_NEW.std() / 2


def forest(x, y=None, name="f", **options):
    return pbt.BART(name, x, y, m=20, **options)


def probit(x, rng):
    y = rng.random(N) < special.ndtr(F)
    pm.Bernoulli("y", invprobit(forest(x, y)), observed=y)


def logit(x, rng):
    y = rng.random(N) < special.expit(2 * F)
    pm.Bernoulli("y", logit_p=2 * forest(x), observed=y)


def binomial(x, rng):
    y = rng.binomial(8, special.expit(F))
    pm.Binomial("y", 8, logit_p=forest(x, y / 8, link="logit"), observed=y)


def counts_with_many_zeros(x, rng):
    y = rng.poisson(np.exp(F))
    assert np.mean(y == 0) > 0.35
    pm.Poisson("y", exp(forest(x, y, link="log")), observed=y)


def poisson_with_identity_link(x, rng):
    y = rng.poisson(4 * (F + 1.6))
    pm.Poisson("y", 4 * (forest(x) + 1.6), observed=y)


def negative_binomial(x, rng):
    y = rng.negative_binomial(4, 4 / (4 + 3 * np.exp(F)))
    mean = 3 * exp(forest(x, y / 3, link="log"))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("a", 4, 1), observed=y)


def zero_inflated(x, rng):
    y = rng.poisson(4 * np.exp(F)) * (rng.random(N) < special.expit(1 + second(X)))
    psi = pm.math.sigmoid(forest(x, y > 0, "g", link="logit"))
    pm.ZeroInflatedPoisson("y", psi, 4 * exp(forest(x, y / 4, link="log")), observed=y)


def gamma(x, rng):
    y = rng.gamma(3, np.exp(F) / 3)
    pm.Gamma("y", 3, 3 / exp(forest(x, y, link="log")), observed=y)


def student(x, rng):
    y = F + 0.4 * rng.standard_t(2, N)
    pm.StudentT("y", nu=2, mu=forest(x, y), sigma=pm.HalfNormal("s"), observed=y)


def ordered(x, rng):
    y = np.searchsorted([-2, 0, 2], 2 * F + rng.logistic(size=N))
    pm.OrderedLogistic("y", 2 * forest(x), [-2.0, 0, 2], observed=y, compute_p=False)


def weibull_times(rng):
    times, limit = np.exp(F) * rng.weibull(2, N), np.exp(F) * rng.uniform(0.5, 1.7, N)
    assert 0.25 < np.mean(times > limit) < 0.45
    return np.minimum(times, limit), limit


def censored(x, rng):
    y, limit = weibull_times(rng)
    pm.Censored("y", pm.Weibull.dist(2, exp(forest(x, y, link="log"))), None, limit, observed=y)


def censored_by_potential(x, rng):
    y, limit = weibull_times(rng)
    log_ratio = 2 * (np.log(y) - forest(x, y, link="log"))
    pm.Potential("y", (y < limit) * log_ratio - exp(log_ratio))


def partly_missing(x, rng):
    y = np.ma.masked_where(rng.random(N) < 0.1, F + rng.normal(0, 0.5, N))
    with pytest.warns(UserWarning, match="imputed"):
        pm.Normal("y", forest(x, y), 0.5, observed=y)


def prior_of_another_variable(x, rng):
    y = rng.normal(rng.normal(F, 0.4), 0.4)
    pm.Normal("y", pm.Normal("latent", forest(x, y), 0.4, shape=N), 0.4, observed=y)


def autoregressive_errors(x, rng):
    error = rng.normal(0, 0.3, N)
    for row in range(1, N):
        error[row] += 0.7 * error[row - 1]
    errors = pm.AR.dist([0.7], sigma=0.3, init_dist=pm.Normal.dist(0, 0.3), shape=N)
    pm.Potential("y", pm.logp(errors, F + error - forest(x, F + error)))


def uniform_errors(x, rng):
    f = forest(x)
    pm.Uniform("y", f - 3.2, f + 3.2, observed=F + rng.uniform(-1.6, 1.6, N))
    pm.Normal("w", f, 1.5, observed=rng.normal(F, 1.5))


MODELS = [
    (probit, "probit"),
    (logit, "general"),
    (binomial, "general"),
    (counts_with_many_zeros, "general"),
    (poisson_with_identity_link, "general"),
    (negative_binomial, "general"),
    (zero_inflated, "general"),
    (gamma, "general"),
    (student, "general"),
    (ordered, "general"),
    (censored, "general"),
    (censored_by_potential, "general"),
    (partly_missing, "conjugate"),
    (prior_of_another_variable, "conjugate"),
    (autoregressive_errors, "general"),
    (uniform_errors, "general"),
]


def fit_and_predict(declare, *names, new=None, **options):
    with pm.Model():
        declare(pm.Data("x", X), np.random.default_rng(1))
        idata = sample(**options)
        pm.set_data({"x": NEW} | (new or {}))
        return idata, predictive(idata, *names)


def route(idata, name="f"):
    return idata.sample_stats[f"{name}_route"].values.flat[0]


pytestmark = [pytest.mark.filterwarnings("ignore:The effect of Potentials"), pytest.mark.slow]


@pytest.mark.parametrize(("declare", "expected"), MODELS)
@pytest.mark.once
def test_the_truth_is_recovered(declare, expected):
    idata, new = fit_and_predict(declare, "f", draws=30, tune=40, tree={"sweeps": 4})
    assert route(idata) == expected
    assert rmse(new["f"], F_NEW) < CLOSE
    if declare in (censored, censored_by_potential):  # Ignoring censoring gives about -0.17.
        assert abs(new["f"].mean() - F_NEW.mean()) < 0.1


def test_predictions_scale_with_the_exposure():
    exposure = np.geomspace(1, 1000, N)

    def declare(x, rng):
        y = rng.poisson(exposure * np.exp(F))
        mean = pm.Data("e", exposure) * exp(forest(x, y / exposure, link="log"))
        pm.Poisson("y", pm.Deterministic("mean", mean), observed=y)

    _, new = fit_and_predict(declare, "f", "mean", new={"e": 7 * exposure})
    assert rmse(new["f"], F_NEW) < CLOSE
    np.testing.assert_allclose(new["mean"], 7 * exposure * np.exp(new["f"]))


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_quantile_regression(q, default_backend):
    def declare(x, rng):
        # Noise at its exact quantiles: a random sample's own tail would be off by several points.
        y = F + 0.5 * rng.permutation(special.ndtri((np.arange(N) + 0.5) / N))
        pm.AsymmetricLaplace("y", mu=forest(x, y), b=3.4, q=q, observed=y)

    _, new = fit_and_predict(declare, "f", tune=100)
    below = special.ndtr((new["f"].mean(DRAWS) - F_NEW) / 0.5)  # Each new point's chance.
    assert abs(below.mean() - q) < 0.07


def test_softmax_over_four_classes():
    def probabilities(X):
        return special.softmax([2 * truth(X), -2 * truth(X), 2 * second(X), 0 * X[:, 0]], axis=0).T

    def classes(X, rng):
        return rng.multinomial(1, probabilities(X)).argmax(axis=1)

    def declare(x, rng):
        p = pm.Deterministic("p", pt.special.softmax(forest(x, shape=(4, N)), axis=0).T)
        pm.Categorical("y", p, observed=classes(X, rng))

    p = fit_and_predict(declare, "p", draws=30, tune=40)[1]["p"].mean(DRAWS).values
    y = classes(NEW, np.random.default_rng(2))
    assert p.shape == (N, 4)
    np.testing.assert_allclose(p.sum(axis=1), 1)
    assert np.log(p[np.arange(N), y]).mean() > np.log(np.bincount(y)[y] / N).mean() + 0.2


def test_a_mean_and_a_log_sd_forest():
    def log_sd(X):
        return np.log(0.5 + 2.5 * X[:, 1])

    def declare(x, rng):
        y = rng.normal(1000 + 3 * F, np.exp(log_sd(X)))
        pm.Normal("y", forest(x, y), exp(forest(x, name="g", center=0, scale=1)), observed=y)

    idata, new = fit_and_predict(declare, "f", "g")
    assert (route(idata), route(idata, "g")) == ("conjugate", "general")
    assert rmse(new["f"], 1000 + 3 * F_NEW) < 3 * CLOSE
    assert rmse(new["g"], log_sd(NEW)) < log_sd(NEW).std() / 2


def test_treatment_effects_with_two_forests():
    def declare(x, rng):
        y = rng.normal(F + Z * np.where(X[:, 1] > 0.5, 3, 1), 0.4)
        tau = pbt.BART("tau", x[:, 1], m=10, center=0, scale=2)
        pm.Normal("y", forest(x, y) + Z * tau, 0.4, observed=y)

    idata, new = fit_and_predict(declare, "tau")
    assert route(idata) == route(idata, "tau") == "conjugate"
    effect, high = new["tau"].mean(DRAWS), NEW[:, 1] > 0.5
    np.testing.assert_allclose([effect[~high].mean(), effect[high].mean()], [1, 3], atol=0.25)
    with pytest.raises(ValueError, match=r"several.*\['f', 'tau'\]"):
        pbt.predict(idata, NEW)


def test_terms_of_different_sizes_keep_their_own_trees():
    with pm.Model():
        pm.Normal("y", forest(pm.Data("x", X), F), 0.2, observed=F)
        short = second(X[:90])
        pm.Normal("w", pbt.BART("g", pm.Data("u", X[:90, 1]), short, m=7), 0.1, observed=short)
        idata = sample()
        pm.set_data({"x": NEW[:50], "u": NEW[:9, 1]})
        new = predictive(idata, "f", "g")
    assert rmse(new["f"], F_NEW[:50]) < CLOSE
    assert rmse(new["g"], second(NEW[:9])) < 0.2
    np.testing.assert_array_equal(new["g"], pbt.predict(idata, NEW[:9, 1], "g"))


@pytest.mark.parametrize("seemingly_unrelated", [False, True])
@pytest.mark.once
def test_multivariate_normal_with_an_lkj_prior(seemingly_unrelated):
    def declare(x, rng):
        noise = rng.multivariate_normal([0, 0], [[0.25, 0.15], [0.15, 0.25]], N)
        y = np.c_[F, 10 + second(X)] + noise
        if seemingly_unrelated:
            parts = [forest(x, y[:, 0], "f"), forest(x[:, 1], y[:, 1], "g")]
            mean = pm.Deterministic("both", pt.stack(parts))
        else:
            mean = pm.Deterministic("both", forest(x, y.T, shape=(2, N)))
        chol, *_ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
        pm.MvNormal("y", mean.T, chol=chol, observed=y)

    idata, new = fit_and_predict(declare, "both", draws=30, tune=40, **optimised())
    assert route(idata) == "conjugate"
    assert rmse(new["both"], np.array([F_NEW, 10 + second(NEW)])) < CLOSE / 2
    assert abs(idata.posterior["cov_corr"][..., 0, 1].mean() - 0.6) < 0.15


def test_binary_outcome_with_group_intercepts(default_backend):
    def declare(x, rng):
        y = rng.random(N) < special.ndtr(F + rng.normal(0, 0.8, 20)[GROUP])
        effects = pm.HalfNormal("sd") * pm.Normal("z", shape=20)
        p = invprobit(forest(x, y) + effects[pm.Data("group", GROUP)])
        pm.Bernoulli("y", p, observed=y, shape=p.shape)

    idata, new = fit_and_predict(
        declare, "y", new={"x": NEW[:7], "group": np.arange(7)}, draws=120, tune=80
    )
    assert route(idata) == "probit"
    low, high = idata.posterior["sd"].quantile([0.01, 0.99])
    assert low < 0.8 < high
    assert new["y"].shape == (1, 120, 7)


def test_a_likelihood_that_raises_far_from_its_posterior_is_sampled():
    """The search for an outlier's peak goes five prior sds out, where no proposal does."""
    y = np.r_[30, X[1:50, 0]]
    with pm.Model():
        f = pbt.BART("f", X[:50], m=10, center=0, scale=1)
        pm.StudentT("y", nu=9, mu=Assert("range")(f, (f < 4.9).all()), sigma=0.3, observed=y)
        fit = sample(20, tune=20).posterior["f"]
    assert rmse(fit, X[:50, 0]) < 0.25
