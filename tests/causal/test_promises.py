"""BCF keeps the promises that BART makes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_bart_tree as pbt
from pymc_bart_tree.causal.study import open_study
from pymc_bart_tree.features.tables import read_table
from pymc_bart_tree.model.ops import term_nodes
from tests.causal.study import PROPENSITY, TREATED, X, Y, declare, fit, short_run
from tests.helpers import FULL, assert_near_zero, predictive, sample, z_scores

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WHOLE = X.assign(t=TREATED)[["t", "age", "site", "dose"]]
LINE = X.loc[[1] * 200].assign(age=np.linspace(X["age"].min(), X["age"].max(), 200))


def specs(*args, **options):
    with pm.Model() as model:
        declare(*args, **options)
    return [term_nodes(model)[name].op.term.spec for name in ("f_baseline", "f_effect")]


@pytest.mark.slow
def test_a_baseline_is_monotone_through_the_propensity_and_overlap_still_sees_the_column():
    options = {"baseline_options": {"m": 20, "sparse": False, "monotone": {"age": 1}}}
    idata = fit(**options)
    assert pbt.variable_inclusion(idata, "f_baseline").sel(feature="propensity").min() > 0
    with pm.Model():
        declare(LINE, np.zeros(200), None, **options)
        prior = pm.sample_prior_predictive(5, random_seed=0).prior["f"]
        pbt.restore(idata)
        restored = predictive(idata, "f")["f"]
    for curves in (pbt.predict(idata, LINE, "f_baseline"), restored, prior):
        assert np.diff(curves).min() >= -1e-12
    found = pbt.treatment_effects(idata, X, TREATED)["propensity"]
    assert_array_equal(found, pbt.treatment_effects(fit(), X, TREATED)["propensity"])
    assert np.corrcoef(found, PROPENSITY)[0, 1] > 0.7


@pytest.mark.parametrize(("rows", "given"), [(X, PROPENSITY), (X.assign(p=PROPENSITY), "p")])
def test_a_given_propensity_beside_a_monotone_column_gets_a_warning(rows, given):
    with pytest.warns(UserWarning, match="monotone in 'age' only while the given `propensity`"):
        specs(rows, propensity=given, baseline_options={"monotone": {"age": 1}})
    unread = {"monotone": {"age": 1}, "split_prior": [1, 1, 1, 0]}
    specs(rows, propensity=given, baseline_options=unread)


def test_a_fit_whose_propensity_followed_a_monotone_column_says_so(monkeypatch):
    monkeypatch.setattr("pymc_bart_tree.causal.bcf.replace", lambda score, held: score)
    idata = fit(baseline_options={"m": 3, "monotone": {"age": 1}})  # As format 5 could hold.
    with pytest.warns(UserWarning, match="may not be monotone in 'age'"):
        pbt.predict(idata, X, "f_baseline")


@pytest.mark.once
def test_a_soft_baseline_has_no_steps_through_its_propensity():
    score = specs(baseline_options={"soft": True})[0].schema.score
    assert np.unique(score(read_table(LINE))).size == 200


@pytest.mark.parametrize("forest", [0, 1], ids=["baseline", "effect"])
@pytest.mark.parametrize(
    ("options", "field", "expected"),
    [
        ({"monotone": {1: 1, 3: -1}}, "monotone", [1, 0, -1]),
        ({"monotone": pd.Series({3: 1, 0: 0})}, "monotone", [0, 0, 1]),
        ({"split_prior": {1: 1, 2: 0, 3: 3}}, "split_prior", [0.25, 0, 0.75]),
        ({"split_prior": {"t": 9, "dose": 3, "site": 0, 1: 1}}, "split_prior", [0.25, 0, 0.75]),
        ({"split_prior": [9, 1, 0, 3]}, "split_prior", [0.25, 0, 0.75]),
        ({"split_prior": [1, 0, 3]}, "split_prior", [0.25, 0, 0.75]),
    ],
)
def test_a_position_is_a_column_of_x_as_it_was_given(forest, options, field, expected):
    argument = ["baseline_options", "effect_options"][forest]
    spec = specs(WHOLE, "t", propensity=0.5, **{argument: options})[forest]
    assert getattr(spec, field) == pytest.approx(expected)


def test_the_propensity_comes_after_all_of_x_and_needs_no_weight():
    def baseline(**options):
        return specs(WHOLE, "t", propensity=PROPENSITY, baseline_options=options)[0]

    assert baseline(monotone={4: 1}).monotone == baseline(monotone={"propensity": 1}).monotone
    assert baseline(split_prior=[9, 1, 0, 3, 4]).split_prior == [1 / 8, 0, 3 / 8, 4 / 8]
    assert_allclose(baseline(split_prior=[1, 0, 3]).split_prior, np.array([1, 0, 3, 2]) / 6)
    with pytest.warns(UserWarning, match="one weight for each column of X, with 't' among them"):
        assert_allclose(baseline(split_prior=[9, 1, 0, 3]).split_prior, np.array([1, 0, 3, 2]) / 6)
    with pytest.raises(ValueError, match="`monotone` names the treatment, 't'"):
        baseline(monotone={0: 1})


def test_columns_that_are_named_by_numbers():
    table = WHOLE.set_axis(range(4), axis=1)
    effect = specs(table, "0", propensity=0.5, categorical=2, effect_options={"monotone": {3: 1}})[
        1
    ]
    assert effect.monotone == [0, 0, 1]


OTHER = (np.arange(90) % 3 == 0).astype(np.int32)


@pytest.mark.parametrize(
    "way", ["treatment", "rows", "do", "by row", "step made before", "restore"]
)
@pytest.mark.slow
def test_a_refit_never_uses_a_stale_propensity(way):
    with pm.Model() as model:
        rows, given = (X, PROPENSITY) if way == "by row" else (pbt.Data("x", X), None)
        pm.Normal("y", declare(rows, pm.Data("t", TREATED), propensity=given), 0.3, observed=Y)
        step = pbt.TreeStep()
    if way == "restore":
        pbt.restore(fit(treated=OTHER), model)
    elif way == "do":
        model = pm.do(model, {"t": OTHER})
    else:
        change = {"x": pbt.encode(rows, X[::-1])} if way == "rows" else {"t": OTHER}
        pm.set_data(change, model)
    with model, pytest.raises(ValueError, match="propensity belongs to other rows or another"):
        sample(2, tune=2, step=step if way == "step made before" else None)


@pytest.mark.slow
def test_a_refit_with_the_same_study_or_a_known_propensity_works():
    with pm.Model():
        pm.Normal("y", declare(pbt.Data("x", X), pm.Data("t", TREATED)), 0.3, observed=Y)
        pbt.restore(short_run())
        short_run()
    with pm.Model():
        pm.Normal("y", declare(X, pm.Data("t", TREATED), propensity=0.4), 1, observed=Y)
        for treated in (OTHER, TREATED):
            pm.set_data({"t": treated})
            assert open_study(short_run(), "f").share == treated.mean()
        pm.set_data({"t": 0 * TREATED})
        with pytest.raises(ValueError, match="empty arm"):
            short_run()


def test_the_common_effect_has_a_wide_prior_unless_the_scale_is_given():
    for options, sd in (({}, np.hypot(1, 4) * np.ptp(Y) / 8), ({"scale": 0.3}, 0.3)):
        with pm.Model():
            declare(propensity=0.5, effect_options={"m": 4, "k": 2} | options)
            prior = pm.sample_prior_predictive(400, var_names=["f_effect"], random_seed=0).prior
        assert stats.kstest(prior["f_effect"][0, :, 0], stats.norm(0, sd).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("y", "link", "center"),
    [
        (Y, None, (Y[TREATED == 0].min() + Y[TREATED == 0].max()) / 2),
        (Y > 0, None, stats.norm.ppf((Y[TREATED == 0] > 0).mean())),
        (TREATED * np.exp(Y), "log", np.log(np.mean(TREATED * np.exp(Y)))),
        (np.ma.array(Y, mask=TREATED == 0), None, (Y[TREATED == 1].min() + Y.max()) / 2),
    ],
)
def test_the_baseline_is_centred_on_the_untreated_rows_where_they_allow(y, link, center):
    with pm.Model() as model:
        declare(Y=y, link=link, propensity=0.5)
    assert_allclose(term_nodes(model)["f_baseline"].op.term.center, center)


ROTATION = stats.ortho_group.rvs(30, random_state=0)
# The same sum of squares, written so as to take each route and each update.
SQUARES = {
    "conjugate": lambda errors: errors**2,
    "general": lambda errors: pm.math.exp(pm.math.log(errors**2 + 1)),
    "coupled": lambda errors: pm.math.dot(ROTATION, errors) ** 2,
}


@pytest.mark.once
@pytest.mark.usefixtures("default_backend")
@pytest.mark.parametrize("way", ["conjugate", "general", pytest.param("coupled", marks=FULL)])
def test_a_large_effect_in_a_small_study_has_its_exact_posterior(way):
    """Trees that never split make the model a normal one, with a level and an effect."""
    rng, treated = np.random.default_rng(0), np.arange(30) % 2
    x, y = rng.uniform(size=30), 4 * treated + rng.normal(size=30)
    flat = {"alpha": 1e-12, "k": 2, "sparse": False, "m": 3}
    with pm.Model():
        mean = pbt.BCF(
            "f", x, treated, y, propensity=0.5, baseline_options=flat, effect_options=flat
        )
        pm.Potential("y", -SQUARES[way](mean - y) / 2)
        idata = sample(1000, tune=200, tree={"sweeps": 2})
    assert (idata.sample_stats["f_effect_route"] == "conjugate").all() == (way == "conjugate")
    design = np.c_[np.ones(30), treated]
    prior = np.diag((np.ptp(y) / np.array([4, 8 / np.hypot(1, 4)])) ** -2)
    covariance = np.linalg.inv(prior + design.T @ design)
    exact = covariance @ (prior @ [y[::2].min() + np.ptp(y[::2]) / 2, 0] + design.T @ y)
    errors = pbt.treatment_effects(idata, x, treated)["ate"].values[0] - exact[1]
    assert_near_zero(z_scores(np.c_[errors, errors**2], [0, covariance[1, 1]]))
    assert exact[1] > 0.97 * (y[treated == 1].mean() - y[treated == 0].mean())
