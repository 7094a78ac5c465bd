"""`predict` gives an observed variable with its noise, and a likelihood's parameters by name."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import pymc_bart_tree as pbt
from tests.helpers import ONCE, Z_LIMIT
from tests.whole_model.models import NEW, fitted, logit_by_hand

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The trace has neither")
DATA = pd.DataFrame({"x": np.linspace(0.5, 2, 4), "trials": [3, 5, 8, 9], "y": 1})
ROWS = pd.DataFrame({"x": np.linspace(2, 0.5, 7), "trials": np.arange(3, 10)})  # More than DATA's.
B = np.random.default_rng(0).uniform(0.2, 1.5, (2, 200))
TRACE = xr.DataTree.from_dict({"posterior": xr.Dataset({"b": (("chain", "draw"), B)})})
M, TRIALS = B[..., None] * ROWS["x"].to_numpy(), ROWS["trials"].to_numpy()


def three(m):
    return pm.math.softmax(pt.stack([0 * m, m, -m], axis=1), axis=1)


# The likelihood of a positive m and the trials; its distribution in SciPy; and some parameters.
P = np.exp([0 * M, M, -M]) / np.exp([0 * M, M, -M]).sum(axis=0)
FAMILIES = {
    "normal": (lambda m, n: (pm.Normal, {"mu": m, "sigma": 2}), stats.norm(M, 2), {"mu": M}),
    "binomial": (
        lambda m, n: (pm.Binomial, {"n": n, "logit_p": m}),
        stats.binom(TRIALS, expit(M)),
        {"p": expit(M)},
    ),
    "negative binomial": (
        lambda m, n: (pm.NegativeBinomial, {"mu": m, "alpha": 3}),
        stats.nbinom(3, 3 / (3 + M)),
        {"mu": M},
    ),
    "gamma": (
        lambda m, n: (pm.Gamma, {"mu": m, "sigma": m / 3}),
        stats.gamma(9, scale=M / 9),
        {"mu": M, "beta": 9 / M},
    ),
    "beta": (
        lambda m, n: (pm.Beta, {"mu": m / 4, "nu": 20}),
        stats.beta(5 * M, 20 - 5 * M),
        {"mu": M / 4},
    ),
    "truncated": (
        lambda m, n: (pm.Truncated, {"dist": pm.Exponential.dist(1 / m), "upper": n}),
        stats.truncexpon(TRIALS / M, scale=M),
        {},
    ),
    "zero-inflated": (
        lambda m, n: (pm.ZeroInflatedPoisson, {"psi": 1 - 1e-9, "mu": m}),
        stats.poisson(M),
        {"mu": M},
    ),
    "censored": (
        lambda m, n: (pm.Censored, {"dist": pm.Normal.dist(m), "lower": -9, "upper": 9 + n}),
        stats.norm(M),
        {"mu": M},
    ),
    "multinomial": (
        lambda m, n: (
            pm.Multinomial,
            {"n": n, "p": three(m), "observed": np.ones((m.type.shape[0] or 4, 3))},
        ),
        stats.binom(TRIALS, np.moveaxis(P, 0, 2)),
        {"p": np.moveaxis(P, 0, 2)},
    ),
}


@cache
def declared(family, kind):
    def declare(data):
        held = pm.Data if kind == "plain" else lambda name, values: values.to_numpy()
        m, n = pm.HalfNormal("b") * held("x", data["x"]), held("trials", data["trials"])
        distribution, arguments = FAMILIES[family][0](m, n)
        distribution("y", **{"observed": data["y"]} | arguments)

    if kind == "table":
        return pbt.TableModel(declare, DATA)
    with pm.Model() as model:
        declare(DATA)
    return model


@pytest.mark.parametrize("kind", ["plain", "table"])
@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[] if x == "binomial" else ONCE) for x in FAMILIES]
)
def test_outcomes_follow_their_distribution(family, kind):
    (_, exact, parameters), model = FAMILIES[family], declared(family, kind)
    found = pbt.predict(TRACE, ROWS, "y", model=model, random_seed=1)
    assert found.attrs["describes"] == "y, with noise" and found.dims[-1] == "row"
    assert (found.dtype.kind == "i") == isinstance(exact.dist, stats.rv_discrete)
    errors = ((found.values - exact.mean()) / exact.std()).reshape(B.size, -1, len(ROWS))[:, -1]
    for values in (
        errors,
        errors**2 - 1,
        errors[:, 1:] * errors[:, :-1],
        errors[:, 4:] * errors[:, :3],
    ):
        assert abs(values.mean()) < Z_LIMIT * values.std() / np.sqrt(values.size)
    for name, expected in parameters.items():
        assert_allclose(pbt.predict(TRACE, ROWS, name, model=model), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "table"])
def test_seeds(kind):
    def draw(seed):
        return pbt.predict(TRACE, ROWS, "y", model=declared("normal", kind), random_seed=seed)

    assert_array_equal(draw(1), draw(np.random.default_rng(1)))
    assert (draw(1) != draw(2)).all() and (draw(None) != draw(None)).all()
    with pytest.raises(ValueError, match="only `predict` draws outcomes"):
        pbt.average(TRACE, ROWS, "y", model=declared("normal", kind))


@pytest.mark.parametrize("kind", ["logit", pytest.param("dims", marks=ONCE)])
def test_beside_a_forest(kind):
    model, idata = fitted(kind)
    mean = pbt.predict(idata, NEW, "v", model=model)
    assert_allclose(pbt.predict(idata, NEW, "p" if kind == "logit" else "mu", model=model), mean)
    rows = pd.concat([NEW] * 40)
    errors = pbt.predict(idata, rows, "y", model=model, random_seed=0) - np.tile(mean, 40)
    assert abs(errors.mean()) < Z_LIMIT * 0.5 / np.sqrt(errors.size) < errors.std()
    if kind == "logit":
        assert_allclose(mean, logit_by_hand(idata, NEW))


@pytest.mark.once
def test_outcomes_that_are_not_drawn_row_by_row():
    def joint(data):
        mean = pm.Normal("b") * pm.Data("x", data["x"])
        pm.MvNormal("y", mean, 1 + np.eye(len(data)), observed=data["y"])

    def hidden(data):
        def random(mean, rng, size):
            return mean + data["trials"].to_numpy()

        pm.CustomDist(
            "y", pm.Normal("b") * pm.Data("x", data["x"]), random=random, observed=data["x"]
        )

    for declare, message in ((joint, "not drawn apart|row by row"), (hidden, "TableModel")):
        with pm.Model() as model:
            declare(DATA)
        with pytest.raises(ValueError, match=message):
            pbt.predict(TRACE, ROWS, "y", model=model)
    with pytest.raises(ValueError, match="row"):
        pbt.predict(TRACE, ROWS, "y", model=pbt.TableModel(joint, DATA))
    assert_allclose(pbt.predict(TRACE, ROWS, "y", model=pbt.TableModel(hidden, DATA)), M + TRIALS)
