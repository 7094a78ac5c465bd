import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_bart_tree as pbt
from tests.helpers import assert_near_zero, friedman, z_scores

TINY = {"m": 10, "draws": 10, "tune": 10, "chains": 1, "sweeps": 3, "random_state": 0}
SMALL = {"m": 30, "draws": 100, "tune": 60, "chains": 1, "random_state": 0}
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights and repeated rows give one likelihood, but their chains take different paths, "
        "and the check allows no Monte Carlo error."
    ),
}


@parametrize_with_checks(
    [pbt.BARTRegressor(**TINY), pbt.BARTClassifier(**TINY)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.once
def test_scikit_learn_conventions(estimator, check):
    if check.func.__name__ in EXPECTED_FAILURES:
        pytest.xfail(EXPECTED_FAILURES[check.func.__name__])
    check(estimator)


@pytest.mark.once
def test_a_pipeline_of_raw_frames_gives_intervals_and_pickles():
    X, f, y = friedman(700, 5)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(kind=np.where(X[:, 3] > 0.5, "hi", None))
    pipeline = make_pipeline(
        FunctionTransformer(), pbt.BARTRegressor(draws=200, tune=100, random_state=0)
    )
    model, new = pipeline.fit(frame[:300], y[:300])[-1], frame[300:]
    assert pipeline.score(new, f[300:]) > 0.9
    low, high = model.predict_interval(new).T
    assert 0.82 < np.mean((low < y[300:]) & (y[300:] < high)) < 0.97
    means, sds = pbt.predict(model.idata_, new).values, model.idata_.posterior["sigma"].values
    for end, share in ((low, 0.05), (high, 0.95)):
        below = special.ndtr((end - means) / sds[..., None]).mean(axis=(0, 1))
        np.testing.assert_allclose(below, share, atol=1e-6)
    assert (np.diff(model.predict_interval(new, noise=False))[:, 0] < high - low).all()
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(new.iloc[:, ::-1]), model.predict(new))


@pytest.mark.filterwarnings("ignore:No column")
def test_weights_count_as_repeated_rows():
    """With one constant column the model is a normal mean, whose posterior is a 1-D integral."""
    y, weight = np.array([0.0, 1, 2, 5]), np.array([4, 0.5, 3, 1])
    model = pbt.BARTRegressor(**SMALL | {"m": 1, "draws": 1500, "sweeps": 1}).fit(
        np.ones((4, 1)), y, weight
    )
    mean = np.linspace(-6, 10, 4001)
    squares = y.var(ddof=1) * special.chdtri(3, 0.9) + (y - mean[:, None]) ** 2 @ weight
    density = np.exp(-(((mean - 2.5) / 1.25) ** 2) / 2) * squares ** (-(3 + weight.sum()) / 2)
    draws = pbt.predict(model.idata_, [[1.0]]).values.ravel()
    truth = [np.average(mean**power, weights=density) for power in (1, 2)]
    assert_near_zero(z_scores(np.c_[draws, draws**2], truth))


@pytest.mark.parametrize(("cuts", "route"), [([14], "probit"), ([12, 17], "general")])
def test_classes_by_label(cuts, route):
    X, _, y = friedman(600, 5)
    labels = np.array(["low", "mid", "high"])[np.searchsorted(cuts, y)]
    model = pbt.BARTClassifier(**SMALL | {"draws": 40, "tune": 40}).fit(X[:400], labels[:400])
    assert model.idata_.sample_stats["mu_route"].values.flat[0] == route
    assert model.score(X[400:], labels[400:]) > 0.7


def test_the_papers_grids():
    assert len(ParameterGrid(pbt.cv_grid())) == 24
    assert len(ParameterGrid(pbt.cv_grid("probit"))) == 20
    assert pbt.BARTClassifier().set_params(**ParameterGrid(pbt.cv_grid("probit"))[0]).k == 0.25


@pytest.mark.parametrize("kind", [pbt.BARTRegressor, pbt.BARTClassifier])
@pytest.mark.parametrize("name", ["", "outer"])
def test_a_fit_inside_a_users_model_leaves_it_untouched(kind, name):
    X, _, y = friedman(30, 5)
    alone = kind(**TINY).fit(X, y > 14)
    with pm.Model(name) as model:
        pm.Normal("mu")
        inside = kind(**TINY).fit(X, y > 14)
    assert len(model.named_vars) == 1
    np.testing.assert_array_equal(pbt.predict(inside.idata_, X), pbt.predict(alone.idata_, X))


@pytest.mark.parametrize("kind", [pbt.BARTRegressor, pbt.BARTClassifier])
@pytest.mark.slow
def test_masks_are_honoured(kind):
    X, _, y = friedman(40, 5)
    y, hidden, weight = np.round(y / 15), np.arange(40) % 4 == 0, 1.0 + np.arange(40) % 3

    def trees(*data):
        return pbt.predict(kind(**TINY).fit(*data).idata_, X)

    expected = trees(X[~hidden], y[~hidden], weight[~hidden])
    for filler in (-999, np.nan):
        masked = np.ma.array(np.where(hidden, filler, y), mask=hidden)
        np.testing.assert_array_equal(trees(X, masked, weight), expected)
    np.testing.assert_array_equal(trees(X, y, np.ma.array(weight, mask=hidden)), expected)
    gappy = np.ma.masked_greater(X, 0.9)
    model = kind(**TINY).fit(gappy, y)
    np.testing.assert_array_equal(pbt.predict(model.idata_, X), trees(gappy.filled(np.nan), y))
    np.testing.assert_array_equal(model.predict(gappy), model.predict(gappy.filled(np.nan)))


def test_a_score_reads_labels_and_masks_as_a_fit_does():
    X, _, y = friedman(40, 5)
    frame, kept = pd.DataFrame(X, columns=list("abcde")), y > 10
    model = pbt.BARTRegressor(**TINY).fit(frame, y)
    assert model.score(frame, np.ma.array(y * kept, mask=~kept)) == model.score(
        frame[kept], y[kept]
    )
    with pytest.warns(UserWarning, match="same index labels"):
        model.score(frame.sort_values("a"), pd.Series(y))


def test_warnings_about_columns_come_once_and_not_from_workers():
    frame = pd.DataFrame({"month": ["2015-01", "2015-02"] * 10})
    with pytest.warns(UserWarning, match="looks like dates") as caught:
        pbt.BARTRegressor(**TINY | {"chains": 2}).fit(frame, np.arange(20.0))
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "count"), [(0.01, 1), (30, 0)])
def test_a_fit_that_has_not_converged_warns(noise, count):
    X, f, y = friedman(200, 5)
    model = pbt.BARTRegressor(m=10, draws=300, tune=30, chains=1, sweeps=30, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, f + noise * (y - f))
    said = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert len(said) == count
    assert all("or sweeps=" in words and "wide=True" not in words for words in said)
