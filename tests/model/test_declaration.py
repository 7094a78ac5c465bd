"""Priors' defaults, dims, and errors at declaration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from tests.helpers import assert_near_zero, friedman, sample

X, _, Y = friedman(30, 5)
BINARY = np.arange(30) < 6


def declared(*args, **options):
    with pm.Model() as model:
        pbt.BART("mu", *args, **options)
    return term_nodes(model)["mu"].op.term


@pytest.mark.parametrize(
    ("options", "center", "scale"),
    [
        ({"Y": Y}, (Y.max() + Y.min()) / 2, np.ptp(Y) / 4),
        ({"Y": Y, "k": 3, "center": 1}, 1, np.ptp(Y) / 6),
        ({"Y": BINARY}, special.ndtri(0.2), 1.5),
        ({"Y": BINARY, "link": "identity"}, 0.5, 0.25),
        ({"Y": BINARY, "link": "logit"}, np.log(0.25), 1.5 * np.pi / 3**0.5),
        ({"Y": np.ones(30)}, special.ndtri(1 - 0.5 / 31), 1.5),
        ({"Y": np.arange(30), "link": "log"}, np.log(14.5), np.log(29 / 0.5) / 4),
        ({"k": 1}, 0, 3),
    ],
)
def test_the_leaf_prior_is_calibrated(options, center, scale):
    term = declared(X, **options)
    np.testing.assert_allclose([term.center[0], term.scale[0]], [center, scale])


@pytest.mark.parametrize("wide", [False, True])
def test_the_noise_prior_is_the_papers(wide):
    predictors = friedman(30, 40)[0] if wide else X
    squares = np.linalg.lstsq(np.c_[np.ones(30), X], Y)[1][0]
    estimate = Y.std(ddof=1) if wide else np.sqrt(squares / 24)
    variance = stats.invgamma(1.5, scale=estimate**2 * stats.chi2.ppf(0.1, 3) / 2)
    assert variance.cdf(estimate**2) == pytest.approx(0.9)
    with pm.Model():
        sigma = pbt.NoisePrior("sigma", predictors, Y)
    assert pm.logp(sigma, 1.7).eval() == pytest.approx(variance.logpdf(1.7**2) + np.log(3.4))
    assert_near_zero(
        (np.mean(pm.draw(sigma, 2000, random_seed=0) < estimate) - 0.9) / (0.09 / 2000) ** 0.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": np.zeros((30, 2, 2))}, "X must be a table"),
        ({"X": np.zeros((0, 2)), "Y": None}, "X has no rows"),
        ({"X": np.broadcast_to(0.0, (30_000_000, 1))}, "limit is 20,000,000"),
        ({"X": np.broadcast_to(0.0, (30, 30_000))}, "1 to 20,000"),
        ({"X": np.arange(5000), "Y": None, "categorical": [0]}, "5,000 levels"),
        ({"X": X + 1j}, "Column 0"),
        ({"Y": Y[:-1]}, "`Y` has shape"),
        ({"Y": np.r_[Y[1:], -np.inf]}, "`Y` must be finite.*link='log'"),
        ({"Y": np.r_[Y[1:], np.nan]}, "masked_invalid"),
        ({"Y": pd.Series([None, *range(29)], dtype="Int64")}, "`Y` must be finite"),
        ({"Y": ["a"] * 30}, "`Y` must hold numbers"),
        ({"Y": np.full(30, 2.5)}, "`Y` is constant"),
        ({"Y": 1e18 + 100 * Y}, "lost to rounding"),
        ({"cuts": 0}, "`cuts`"),
        ({"cuts": 5000}, "`cuts`.*4,096"),
        ({"m": 0}, "`m`"),
        ({"m": 2.5}, "`m`"),
        ({"m": 10**6}, "`m`"),
        ({"alpha": 1}, "`alpha`"),
        ({"alpha": 0.999, "beta": 0}, "512 leaves"),
        ({"beta": -1}, "`beta`"),
        ({"k": np.nan}, "`k`"),
        ({"k": "auto"}, "`k`"),
        ({"link": "cloglog"}, "`link`"),
        ({"link": "logit"}, r"`Y` must lie in \[0, 1\]"),
        ({"link": "log", "Y": -Y}, "non-negative"),
        ({"scale": 0}, "`scale`"),
        ({"center": [1, 2]}, "`center`"),
        ({"split_prior": [1, 2]}, "`split_prior`"),
        ({"split_prior": [0] * 5}, "`split_prior`"),
        ({"split_prior": {"x0": 1}}, "`split_prior`"),
        ({"categorical": ["colour"]}, "'colour'.*'x0'"),
        ({"sparse": "yes"}, "`sparse`"),
        ({"shape": (30, 2)}, "`shape`"),
        ({"dims": "three"}, "'three' has length 3"),
        ({"dims": ("unknown", "row")}, "'unknown' has no coords"),
        ({"response": "linear"}, "add a linear term"),
        ({"split_rules": ["ContinuousSplit"]}, "`split_rules`"),
        ({"separate_trees": True}, "`shape="),
    ],
)
def test_bad_arguments_are_named_and_leave_the_model_as_it_was(options, message):
    with (
        pm.Model(coords={"three": range(3)}) as model,
        pytest.raises((ValueError, TypeError), match=message),
    ):
        pbt.BART("mu", **{"X": X, "Y": Y} | options)
    assert not model.named_vars


def test_bad_arguments_of_the_other_declarations():
    with pm.Model():
        with pytest.raises(TypeError, match="`X` must be data"):
            pbt.BART("mu", pm.Normal("latent", shape=(30, 2)))
        for options in ({"nu": 0}, {"q": 1}, {"sigma_hat": -1}):
            with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
                pbt.NoisePrior("s", X, Y, **options)
        mu = pbt.BART("mu", X, Y)
        for options in (
            {"sweeps": 0},
            {"moves": {"grow": 1}},
            {"moves": {"rotate": 1}},
            {"vars": mu + 1},
        ):
            with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
                pbt.TreeStep(**options)


def test_pymc_bart_options_are_accepted():
    rules = ["ContinuousSplit", "OneHotSplit", "SubsetSplit"]
    term = declared(np.round(3 * X[:, :3]), Y, 50, 0.9, 1.0, split_rules=rules, response="constant")
    assert term.spec.schema.axes.unordered.tolist() == [False, True, True]


@pytest.mark.parametrize("dims", ["row", ("side", "row")])
def test_dims_label_the_trace_and_resize(dims):
    coords = {
        "row": [f"r{i}" for i in range(30)],
        "side": ["left", "right"],
        "feature": list("abcde"),
    }
    with pm.Model(coords=coords):
        mu = pbt.BART(
            "mu",
            pm.Data("x", X, dims=("row", "feature")),
            Y,
            m=5,
            dims=dims,
            k="learn",
            sparse=True,
        )
        group, mask = (
            pm.Data("group", np.arange(30) % 2, dims="row"),
            pm.Data("mask", BINARY, dims="row"),
        )
        pm.Normal(
            "y",
            mu + mask * pm.Normal("b", shape=2)[group],
            observed=Y + np.zeros(mu.shape.eval()),
            dims=dims,
        )
        prior, idata = pm.sample_prior_predictive(5).prior, sample(10, tune=10)
        pm.set_data({"x": X[:2], "group": [0, 1], "mask": BINARY[:2]}, coords={"row": ["p", "q"]})
        new = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert new.predictions["y"]["row"].values.tolist() == ["p", "q"]
    assert idata.posterior["mu"]["row"].values.tolist() == coords["row"]
    for draws in (prior, idata.posterior):
        assert draws["mu_split_prob"]["mu_feature"].values.tolist() == coords["feature"]
        np.testing.assert_allclose(draws["mu_split_prob"].sum("mu_feature"), 1, rtol=1e-5)
        assert draws["mu_k"].std() > 0
    predicted = pbt.predict(idata, pd.DataFrame(X, columns=coords["feature"]).iloc[:, ::-1])
    np.testing.assert_array_equal(predicted, idata.posterior["mu"])
    if dims != "row":
        assert predicted["output"].values.tolist() == coords["side"]


def test_a_term_in_a_named_model():
    with pm.Model("inner"):
        pm.Normal("y", pbt.BART("mu", X, Y, m=5), observed=Y)
        idata = sample(5, tune=5)
    np.testing.assert_array_equal(pbt.predict(idata, X), idata.posterior["inner::mu"])
