"""What kfold refuses, and the forms of model that it takes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_bart_tree as pbt
from pymc_bart_tree.validation.folds import assign_folds, read_groups
from tests.helpers import PYMC_6

Y = np.random.default_rng(0).normal(size=12)
SHORT = {"draws": 3, "tune": 2, "chains": 1, "progressbar": False}
SHORT |= {"compute_convergence_checks": False}


def kfold(declare, k=2, **options):
    with pm.Model() as model:
        declare(pm.Normal("a"))
    return pbt.kfold(model, k, **SHORT | options)


def plain(a):
    return pm.Normal("y", a, observed=Y)


def lagged(a):
    y = pm.Data("data", Y)
    pm.Normal("y", a * y[:-1], observed=y[1:])


def differences(value, a):
    return pm.logp(pm.Normal.dist(a), value - pt.roll(value, 1))


REFUSED = {
    "a joint normal": (lambda a: pm.MvNormal("y", a + 0 * Y, np.eye(12), observed=Y), "no term"),
    "a time series": (
        lambda a: pm.GaussianRandomWalk("y", a, init_dist=pm.Normal.dist(), observed=Y),
        "no term",
    ),
    "a summed density": (
        lambda a: pm.CustomDist("y", a, logp=lambda x, a: differences(x, a).sum(), observed=Y),
        "no term",
    ),
    "one observation": (lambda a: pm.Normal("y", a, observed=1.0), "no term"),
    "terms that read each other": (
        lambda a: pm.CustomDist("y", a, logp=differences, observed=Y),
        "depends on others",
    ),
    "a lag": (lagged, "as a predictor"),
    "a mediator": (lambda a: pm.Normal("z", a * plain(a), observed=Y), "'z' reads"),
    "a latent consequence": (lambda a: pm.Normal("z", plain(a)), "'z' reads"),
    "only a Potential": (lambda a: pm.Potential("y", -((a - Y) ** 2)), "no observed variable"),
    "a correction by row": (
        lambda a: (plain(a), pm.Potential("cut", -pt.softplus(a * Y).sum())),
        "Potential 'cut'",
    ),
    "a total size": (lambda a: pm.Normal("y", a, observed=Y, total_size=50), "total_size"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_likelihood_that_cannot_be_held_out_is_refused(name):
    declare, words = REFUSED[name]
    with pytest.raises(ValueError, match=words):
        kfold(declare, var_name="y")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"k": 1}, ValueError, "from 2 to the number of observations, 12"),
        ({"k": 2.5}, ValueError, "whole number"),
        ({"k": 4, "groups": np.arange(12) % 3}, ValueError, "number of groups, 3"),
        ({"groups": np.arange(11)}, ValueError, "a label for each observation"),
        ({"groups": [None, *"ab" * 5, "a"]}, ValueError, "1 missing"),
        ({"groups": "site"}, TypeError, "only in a TableModel"),
        ({"var_name": "a"}, ValueError, "one of 'y'"),
        ({"step": "any"}, TypeError, "does not take 'step'"),
        ({"cores": 2}, TypeError, "`n_jobs` stands for `cores`"),
        ({"nuts_sampler": "nutpie"}, TypeError, "does not take 'nuts_sampler'"),
        ({"drawz": 5}, ValueError, "drawz"),
        ({"draws": 0}, ValueError, "`draws`"),
    ],
)
def test_a_bad_argument_is_named(options, error, words):
    with pytest.raises(error, match=words):
        kfold(plain, **options)


def test_it_takes_a_model_and_one_outcome():
    with pytest.raises(TypeError, match=r"pm\.Model"):
        pbt.kfold({"posterior": None})
    with pytest.raises(ValueError, match="one of 'y', 'z'"):
        kfold(lambda a: (plain(a), pm.Normal("z", a, observed=Y)))


def test_groups_of_any_type_give_the_same_folds():
    codes = np.array([2, 0, 0, 1, 2, 3] * 2)
    letters = np.array(list("dbac"))[codes]
    forms = [codes * 0.5, letters, list(letters), pd.Categorical(letters), pd.Series(letters)]
    forms += [pd.to_datetime(codes, unit="D"), pd.array(codes, "Int64")]
    for groups in forms:
        assert_array_equal(read_groups(groups, (12,), None, "y"), pd.factorize(codes)[0])
    folds = assign_folds(np.arange(103), 10, np.random.default_rng(0), "")
    assert set(np.bincount(folds)) == {10, 11} and (np.diff(folds) != 1).any()


def test_a_table_models_groups_are_aligned_with_its_table():
    data = pd.DataFrame({"y": Y, "site": list("aabbcc") * 2}, index=np.arange(12) + 5)
    model = pbt.TableModel(lambda data: pm.Normal("y", pm.Normal("a"), observed=data["y"]), data)
    folds = pbt.kfold(model, 3, groups="site", **SHORT).folds.values
    assert data.assign(fold=folds).groupby("site")["fold"].nunique().tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="not aligned"):
        pbt.kfold(model, 3, groups=data["site"].sort_values(), **SHORT)


PAIRS, NORMAL = Y.reshape(6, 2), stats.norm.logpdf(Y)


def with_dims(a):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"side": ["l", "r"], "row": list("abcdef")})
    mean = pmd.as_xtensor(0 * a + np.zeros((2, 6)), dims=("side", "row"))
    observed = pmd.as_xtensor(PAIRS, dims=("row", "side"))
    pmd.Normal("y", mean, 1, observed=observed, dims=("row", "side"))


def with_data(a):
    y = pm.Data("data", Y)
    pm.Normal("y", 0 * pm.Normal("level", y.mean()), observed=y, shape=y.shape)
    pm.Deterministic("residual", y - a)


def nested(a):
    with pm.Model("inner"):
        plain(0 * a)


# No likelihood here depends on a parameter, so each score is known whatever the draws.
TAKEN = {
    "vectors": (
        lambda a: pm.MvNormal("y", 0 * a + np.zeros(2), np.eye(2), observed=PAIRS),
        NORMAL.reshape(6, 2).sum(axis=1),
    ),
    "a matrix": (lambda a: pm.Normal("y", 0 * a, observed=PAIRS), NORMAL.reshape(6, 2)),
    "named dims": (with_dims, NORMAL.reshape(6, 2)),
    "containers": (with_data, NORMAL),
    "a nested model": (nested, NORMAL),
    "censoring": (
        lambda a: pm.Censored("y", pm.Normal.dist(0 * a), None, 0, observed=Y.clip(None, 0)),
        np.where(Y < 0, NORMAL, np.log(0.5)),
    ),
    "a mixture": (
        lambda a: pm.NormalMixture("y", [0.3, 0.7], 0 * a + np.zeros(2), 1, observed=Y),
        NORMAL,
    ),
    "missing outcomes": (
        lambda a: pm.Normal("y", 0 * a, observed=np.ma.masked_greater(Y, 0.5)),
        NORMAL[Y <= 0.5],
    ),
    "a prior as a Potential": (lambda a: (plain(0 * a), pm.Potential("p", -(a**4))), NORMAL),
    "starting values": (lambda a: plain(0 * pm.HalfNormal("s", initval=2.0)), NORMAL),
    "a discrete parameter": (lambda a: plain(0 * pm.Poisson("n", 2) + 0 * a), NORMAL),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Data in y contains missing", "ignore:The `pymc.dims`")
@pytest.mark.parametrize("name", TAKEN)
def test_each_form_is_scored_by_observation(name):
    declare, expected = TAKEN[name]
    result = kfold(declare)
    assert_allclose(result.elpd_i, expected)
    [(name, draws)] = result.held_out.posterior_predictive.data_vars.items()
    observed = result.held_out.observed_data[name]
    assert draws.shape == (1, 3, *observed.shape) and draws.dims[2:] == observed.dims
    assert np.unique(draws).size > draws.size / 4


@pytest.mark.slow
def test_whole_rows_of_a_matrix_are_held_out_by_a_column_of_labels():
    declare = TAKEN["a matrix"][0]
    folds = kfold(declare, groups=np.arange(6)[:, None]).folds.values
    assert_array_equal(folds[:, 0], folds[:, 1])
    with pytest.raises(ValueError, match=r"whose shape is \(6, 2\)"):
        kfold(declare, groups=np.arange(6))


@pytest.mark.slow
def test_a_likelihood_that_cannot_draw_is_still_scored():
    with pytest.warns(UserWarning, match="has no draws"):
        result = kfold(lambda a: pm.CustomDist("y", a, logp=lambda x, a: -x * x, observed=Y))
    assert_allclose(result.elpd_i, -Y * Y)
    assert not hasattr(result.held_out, "posterior_predictive")


@pytest.mark.slow
def test_an_outcome_beyond_the_support_is_not_hidden():
    y = np.r_[np.linspace(0.1, 1, 11), 1.9]
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Uniform("top", 1, 2.5, initval=2.2) ** 0.999, observed=y)
        pm.Normal("other", model["top"], 0.001, observed=[1.2, 1.2])
    with pytest.warns(UserWarning, match="1 held-out observation"):
        result = pbt.kfold(model, 2, var_name="y", **SHORT | {"tune": 100}, random_seed=0)
    assert result.elpd == -np.inf


@pytest.mark.slow
@pytest.mark.skipif(not (PYMC_6 and hasattr(pm.model.core, "FrozenModel")), reason="It is new.")
def test_a_frozen_model_is_taken():
    from pymc.model.transform.optimization import freeze_model

    with pm.Model() as model:
        plain(0 * (pm.Normal("a") + pbt.BART("f", np.arange(12), Y, m=3)))
    assert_allclose(pbt.kfold(freeze_model(model), 2, **SHORT).elpd_i, NORMAL)
