"""A density in NumPy, against PyMC's own: at any point, in any order, and after any mishap."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.math import exp, invlogit, invprobit

from pymc_bart_tree.step.functions import _InNumPy, functions_of
from tests.posteriors.data import BINARY, COUNTS, COVARIANCE, GROUP, POSITIVE, Y


def softmax(f, s):
    return pt.special.softmax(pt.stack([f, s * f, 0 * f]), axis=0).T


# fmt: off
LIKELIHOODS = {
    "Normal": lambda f, s: pm.Normal("y", f, s, observed=Y),
    "Student": lambda f, s: pm.StudentT("y", 3 * s, mu=f, sigma=s, observed=Y),
    "logit": lambda f, s: pm.Bernoulli("y", logit_p=s * f, observed=BINARY),
    "probit": lambda f, s: pm.Bernoulli("y", invprobit(f - s), observed=BINARY),
    "log-log": lambda f, s: pm.Bernoulli("y", 1 - exp(-s * exp(f)), observed=BINARY),
    "binomial": lambda f, s: pm.Binomial("y", 6, invlogit(f), observed=COUNTS),
    "counts": lambda f, s: pm.NegativeBinomial("y", mu=exp(f), alpha=s, observed=COUNTS),
    "zeros": lambda f, s: pm.ZeroInflatedPoisson("y", invlogit(s), exp(f), observed=COUNTS),
    "Gamma": lambda f, s: pm.Gamma("y", s, s / exp(f), observed=POSITIVE),
    "Weibull": lambda f, s: pm.Weibull("y", s, exp(f), observed=POSITIVE),
    "beta": lambda f, s: pm.Beta("y", mu=invlogit(f), nu=s, observed=POSITIVE / 6),
    "quantile": lambda f, s: pm.AsymmetricLaplace("y", mu=f, b=s, q=0.9, observed=Y),
    "ordinal": lambda f, s: pm.OrderedLogistic("y", f, pt.stack([-s, s]), observed=COUNTS // 2),
    "classes": lambda f, s: pm.Categorical("y", softmax(f, s), observed=COUNTS // 2),
    "censored": lambda f, s: pm.Censored("y", pm.Normal.dist(f, s), -0.9, 1.6, observed=Y),
    "bounded": lambda f, s: pm.Uniform("y", f - 2, f + 2 + s, observed=Y),
    "a bad parameter": lambda f, s: pm.Normal("y", 0, 1 + pt.clip(f, -2, s), observed=Y),
    "integers": lambda f, s: pm.Potential("y", f * (COUNTS.astype("int8") * 20) // 3 + (f > s)),
    "float32": lambda f, s: pm.Normal("y", f.astype("float32")[GROUP], s, observed=Y),
    "correlated": lambda f, s: pm.MvNormal("y", f, s * COVARIANCE, observed=Y),
}
# fmt: on


def points(rng):
    """One variable changes at a time, some points come again, and some are far out."""
    point = {"f": rng.normal(size=9) / 2, "s_log__": np.array(0.1)}
    yield point
    for spread in (0.3, 0.3, 1, 4):
        yield point | {"f": rng.normal(0, spread, 9)}
        yield point
        yield (point := point | {"s_log__": np.array(rng.normal(0, 0.5))})
        point["f"] += 0.1  # In place.
        yield point


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x not in ("logit", "classes")))
        for x in LIKELIHOODS
    ],
)
def test_values_and_gradients_are_pymcs(name):
    with pm.Model() as model:
        LIKELIHOODS[name](pm.Normal("f", shape=9), pm.HalfNormal("s"))
    total = model.logp()
    graphs = [total, pt.grad(total, model.rvs_to_values[model["f"]])]
    ours = functions_of(model, graphs, {})
    assert isinstance(ours[0], _InNumPy) == (name != "correlated")
    mode = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt")
    theirs = model.compile_fn(graphs, inputs=model.value_vars, mode=mode)
    for point in points(np.random.default_rng(0)):
        with np.errstate(all="ignore"):
            expected = theirs(point)
        for function, value in zip(ours, expected, strict=True):
            np.testing.assert_allclose(function(point), value, rtol=1e-9, atol=1e-12)


@pytest.fixture
def indexed():
    with pm.Model() as model:
        x, at = pm.Normal("x", shape=3), pm.DiscreteUniform("at", 0, 9)
        total = pm.Deterministic("total", (exp(x) * pm.Data("data", np.ones(3)))[at])
    return model, functions_of(model, model.replace_rvs_by_values([total]), {})[0]


def test_new_data_are_read_even_if_they_are_changed_in_place(indexed):
    (model, function), point = indexed, {"x": np.zeros(3), "at": 1}
    assert function(point) == 1
    pm.set_data({"data": np.full(3, 2.0)}, model)
    assert function(point) == 2
    model["data"].get_value(borrow=True)[1] = 5
    assert function(point) == 5 == cloudpickle.loads(cloudpickle.dumps(function))(point)


def test_an_error_half_way_leaves_no_stale_values(indexed):
    function = indexed[1]
    assert function({"x": np.zeros(3), "at": 1}) == 1
    with pytest.raises(IndexError):
        function({"x": np.ones(3), "at": 7})
    assert function({"x": np.ones(3), "at": 1}) == pytest.approx(np.e)
    assert function({"x": np.zeros(3), "at": 2}) == 1
