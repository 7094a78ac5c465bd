"""A prior that does not fit its use is reported, with the fix. One that fits is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.math import exp, invprobit, sigmoid
from scipy.special import expit

import pymc_bart_tree as pbt
from pymc_bart_tree.step.prior_checks.scales import scale_conflicts
from tests.helpers import DRAWS, sample

N, RNG = 80, np.random.default_rng(0)
X = RNG.uniform(size=(N, 2))
F = 3 * X[:, 0] - 2
Y, BINARY = RNG.normal(F, 0.3), RNG.binomial(1, expit(F))
COUNTS, POSITIVE = RNG.poisson(np.exp(F + 2)), np.exp(Y + 1)
SUCCESSES, SHARES = RNG.binomial(20, expit(F)), expit(Y)
CLASSES = np.digitize(Y, [-0.5, 0.6])


def normal(f, y):
    pm.Normal("y", f, pm.HalfNormal("s", 10 * np.std(y) + 100), observed=y)


def softmax(f, y=CLASSES):
    pm.Categorical("y", pt.special.softmax(f, axis=0).T, observed=y)


def ordered(f):
    pm.OrderedLogistic("y", f, np.array([-1.0, 1.0]), observed=CLASSES, compute_p=False)


LIKELIHOODS = {
    "linear probability": lambda f: normal(f, BINARY),
    "with an intercept": lambda f: normal(f + pm.Normal("a", 2, 1), BINARY),
    "logs with an intercept": lambda f: normal(f + pm.Normal("a", 2, 1), Y / 50),
    "softmax by hand": lambda f: pm.Categorical("y", (exp(f) / exp(f).sum(0)).T, observed=CLASSES),
    "robust linear probability": lambda f: pm.StudentT("y", nu=3, mu=f, sigma=0.4, observed=BINARY),
    "probit": lambda f: pm.Bernoulli("y", invprobit(f), observed=BINARY),
    "logit": lambda f: pm.Bernoulli("y", logit_p=f, observed=BINARY),
    "logit by hand": lambda f: pm.Bernoulli("y", 1 / (1 + exp(-f)), observed=BINARY),
    "cloglog": lambda f: pm.Bernoulli("y", 1 - exp(-exp(f)), observed=BINARY),
    "Poisson of 0/1": lambda f: pm.Poisson("y", exp(f), observed=BINARY),
    "Poisson": lambda f: pm.Poisson("y", exp(f), observed=COUNTS),
    "Poisson mean": lambda f: pm.Poisson("y", abs(f), observed=COUNTS),
    "Normal of positives": lambda f: normal(f, POSITIVE),
    "Normal of logs": lambda f: normal(f, np.log(POSITIVE)),
    "LogNormal": lambda f: pm.LogNormal("y", f, 0.3, observed=POSITIVE),
    "Gamma": lambda f: pm.Gamma("y", 5, 5 / exp(f), observed=POSITIVE),
    "binomial": lambda f: pm.Binomial("y", 20, logit_p=f, observed=SUCCESSES),
    "Beta": lambda f: pm.Beta("y", mu=sigmoid(f), nu=pm.HalfNormal("nu", 9), observed=SHARES),
    "LogitNormal": lambda f: pm.LogitNormal("y", f, 0.3, observed=SHARES),
    "softmax": softmax,
    "softmax of a Potential": lambda f: pm.Potential(
        "y", pt.special.log_softmax(f, axis=0)[CLASSES, np.arange(N)]
    ),
    "ordered": ordered,
    "two parameters": lambda f: pm.Gamma("y", mu=exp(f[0]), sigma=exp(f[1]), observed=POSITIVE),
}


def step_for(likelihood, **term):
    with pm.Model():
        LIKELIHOODS[likelihood](pbt.BART("f", X, **term))
        return pbt.TreeStep()


@pytest.mark.parametrize(
    ("likelihood", "term", "fix"),
    [
        ("linear probability", {"Y": BINARY}, "link='identity'"),
        ("robust linear probability", {"Y": BINARY, "link": "logit"}, "link='identity'"),
        ("with an intercept", {"Y": BINARY}, "link='identity'"),
        ("softmax by hand", {"Y": CLASSES, "shape": (4, N)}, "leave `Y` out"),
        ("Normal of positives", {"Y": POSITIVE, "link": "log"}, "inverse of the log link"),
        ("Poisson mean", {"Y": COUNTS, "link": "log"}, "inverse of the log link"),
        ("logit", {"Y": BINARY, "link": "probit"}, "link='logit'"),
        ("probit", {"link": "logit"}, "link='probit'"),
        ("Poisson of 0/1", {"Y": BINARY}, "link='log'"),
        ("Poisson", {"Y": COUNTS}, "link='log'"),
        ("Gamma", {"Y": POSITIVE}, "link='log'"),
        ("LogNormal", {"Y": POSITIVE}, "link='log'"),
        ("Normal of logs", {"Y": POSITIVE}, "link='log'"),
        ("binomial", {"Y": SUCCESSES}, "link='logit' to BART with `Y` as proportions"),
        ("binomial", {"Y": SUCCESSES / 20}, "link='logit'"),
        ("Beta", {"Y": SHARES}, "link='logit'"),
        ("LogitNormal", {"Y": SHARES}, "link='logit'"),
        ("softmax", {"Y": CLASSES, "shape": (3, N)}, "leave `Y` out"),
        ("softmax", {"Y": CLASSES, "shape": (4, N)}, "leave `Y` out"),
        ("softmax of a Potential", {"Y": 2 * CLASSES, "shape": (3, N)}, "leave `Y` out"),
        ("ordered", {"Y": CLASSES}, "for classes with no `Y`"),
    ],
)
def test_a_link_that_is_not_the_priors_is_reported_before_sampling(likelihood, term, fix):
    with pytest.warns(UserWarning, match=fix) as caught:
        step_for(likelihood, **term)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("likelihood", "term"),
    [
        ("linear probability", {"Y": BINARY, "link": "identity"}),
        ("linear probability", {"Y": BINARY, "center": 0.5, "scale": 0.25}),
        *((name, {"Y": BINARY}) for name in ("probit", "logit", "cloglog")),
        *((name, {"Y": BINARY, "link": "logit"}) for name in ("logit", "logit by hand", "cloglog")),
        *(
            ("Poisson", term)
            for term in ({"Y": COUNTS, "link": "log"}, {"Y": np.log1p(COUNTS)}, {})
        ),
        ("Poisson mean", {"Y": COUNTS}),
        ("logs with an intercept", {"Y": np.exp(Y / 50), "link": "log"}),
        *(
            (name, {"Y": POSITIVE, "link": "log"})
            for name in ("LogNormal", "Gamma", "Normal of logs")
        ),
        ("binomial", {"Y": SUCCESSES / 20, "link": "logit"}),
        *((name, {"Y": SHARES, "link": "logit"}) for name in ("Beta", "LogitNormal")),
        ("softmax", {"shape": (3, N)}),
        ("softmax", {"Y": np.eye(3)[CLASSES], "shape": (3, N)}),
        ("ordered", {"link": "logit"}),
        ("two parameters", {"Y": np.log(POSITIVE), "shape": (2, N)}),
    ],
)
@pytest.mark.slow
def test_a_correct_model_is_silent(likelihood, term):
    with pm.Model():
        LIKELIHOODS[likelihood](pbt.BART("f", X, m=5, **term))
        # NUTS takes a while to bring an intercept from 100 of the forest's prior sds away.
        tune = 60 if "intercept" in likelihood else 15
        assert sample(1, tune=tune, tree={"sweeps": 2}).sample_stats["f_route"].size == 1


def test_class_codes_get_the_prior_of_class_scores():
    def prior(*Y):
        with pm.Model():
            return pm.draw(pbt.BART("f", X, *Y, shape=(3, N)), random_seed=0)

    for first in (0, 1):
        with pytest.warns(UserWarning, match="codes of 3 classes"):
            np.testing.assert_array_equal(prior(CLASSES + first), prior())


@pytest.mark.parametrize("cores", [1, 2])
def test_a_refit_on_a_shifted_response_is_reported(cores, caplog):
    """A chain that starts with a large sigma takes the shift for noise."""
    with pm.Model():
        y = pm.Data("observed", Y)
        pm.Normal("y", pbt.BART("f", X, y, m=20), pbt.NoisePrior("sigma", X, y), observed=y)
        pm.set_data({"observed": Y + 50})
        with pytest.warns(UserWarning, match="data put 'f' near .* declare the term anew"):
            idata = sample(3, tune=40, chains=2, cores=cores, initvals={"sigma": 50})
    assert "far outside its prior" in caplog.text
    assert (idata.posterior["sigma"].mean(DRAWS) > 40).all()


CENTRED = Y - Y.mean()


@pytest.mark.parametrize(
    ("term", "likelihood", "message"),
    [
        ({"Y": Y}, lambda f: normal(f, Y - 1e6), "data put 'f' near -"),
        ({"Y": CENTRED}, lambda f: normal(f, 100 * CENTRED), "too narrow"),
        ({}, lambda f: normal(f, 100 * CENTRED), "too narrow"),
        ({"center": 0, "scale": 1}, lambda f: normal(f, Y + 500), "data put 'f'"),
        ({}, lambda f: pm.Normal("y", f, 0.3, observed=Y + 1000), "prior standard deviations"),
        (
            {"Y": Y},
            lambda f: pm.Laplace("y", f, pm.HalfNormal("b", 100), observed=Y + 200),
            "data put 'f'",
        ),
    ],
)
def test_a_response_on_another_scale_is_reported_after_tuning(term, likelihood, message):
    with pm.Model(), pytest.warns(UserWarning, match=message):
        likelihood(pbt.BART("f", X, m=20, **term))
        sample(1, tune=40, tree={"sweeps": 2})


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("term", "likelihood"),
    [
        ({"Y": Y}, lambda f: normal(f + pm.Normal("level", 0, 100), Y + 50)),
        ({"Y": Y}, lambda f: normal(f + pm.Normal("slope", 0, 100) * BINARY, Y + 90 * BINARY)),
        ({"Y": Y}, lambda f: normal(f[:3], Y[:3])),
        ({"Y": Y}, lambda f: pm.Normal("y", f.mean(), 1, observed=Y.mean())),
        ({"Y": Y, "k": 10}, lambda f: normal(f, RNG.permutation(Y))),
        ({"center": 0, "scale": 0.01}, lambda f: normal(f, CENTRED)),
        ({"Y": np.ones(N)}, lambda f: pm.Bernoulli("y", invprobit(f), observed=np.ones(N))),
    ],
)
@pytest.mark.slow
def test_a_scale_that_the_model_accounts_for_is_not(term, likelihood):
    with pm.Model():
        likelihood(pbt.BART("f", X, m=20, **term))
        assert sample(1, tune=80, tree={"sweeps": 2}).sample_stats["f_route"].size == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_chain_that_has_not_yet_reached_a_level_within_its_prior_is_not():
    with pm.Model() as model:
        pm.AsymmetricLaplace("y", mu=pbt.BART("f", X, Y), b=1, q=0.02, observed=Y)
        probes = pbt.TreeStep()._probes
    assert scale_conflicts(probes, [probes[0].forest.scale], model.initial_point()) == ""
