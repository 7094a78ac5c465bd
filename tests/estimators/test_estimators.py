import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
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
@pytest.mark.slow
def test_scikit_learn_conventions(estimator, check):
    if check.func.__name__ in EXPECTED_FAILURES:
        pytest.xfail(EXPECTED_FAILURES[check.func.__name__])
    check(estimator)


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
