"""The outcome, left among the predictors, is named in a warning."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_bart_tree as pbt
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, N = np.random.default_rng(0), 1200
X = pd.DataFrame({"age": RNG.uniform(size=N), "drug": np.arange(N) % 2})
Y = (X["age"] + X["drug"] + RNG.normal(size=N)).to_numpy()
CLASSES = np.digitize(Y, [0.5, 1.5])
QUICK = {"m": 2, "draws": 2, "tune": 2, "sweeps": 1}


def told(call):
    with pytest.warns(UserWarning, match="Column 'leak' of X alone gives the outcome") as said:
        call()
    return len(said)


@pytest.mark.parametrize(
    ("column", "y"),
    [
        (Y, Y),
        (Y.astype(np.float32), Y),
        (np.exp(Y), Y),
        (100 - 3 * Y, Y),
        (np.where(np.arange(N) < 1100, np.nan, Y), Y),
        (Y, np.ma.masked_less(Y, 0)),
        (Y, Y < 1),
        (np.where(Y > 1, "no", "yes"), Y > 1),
        (pd.to_datetime(Y, unit="D"), Y),
    ],
    ids=["same", "float32", "exp", "negated", "missing", "masked", "threshold", "text", "dates"],
)
@pytest.mark.parametrize("hold", [lambda x: x, lambda x: pbt.Data("x", x)], ids=["raw", "Data"])
def test_a_term_names_the_column(column, y, hold):
    with pm.Model():
        assert told(lambda: pbt.BART("f", hold(X.assign(leak=column)), y)) == 1


def test_any_one_of_several_outputs():
    with pm.Model():
        told(lambda: pbt.BART("f", X.assign(leak=Y), [RNG.normal(size=N), Y], shape=(2, N)))


def test_a_causal_forest_warns_once_from_declaration_to_its_last_draw():
    def fit():
        options = {"baseline_options": {"m": 2}, "effect_options": {"m": 2}, "propensity": 0.5}
        pm.Normal("y", pbt.BCF("f", X.assign(leak=Y), "drug", Y, **options), 1, observed=Y)
        sample(2, tune=2)

    with pm.Model():
        assert told(fit) == 1


def test_a_term_without_y_learns_of_it_from_the_likelihood():
    with pm.Model():
        scores = pbt.BART("f", X.assign(leak=np.array(list("cab"))[CLASSES]), m=2, shape=(3, N))
        pm.Categorical("y", pt.special.softmax(scores, axis=0).T, observed=CLASSES)
        assert told(pbt.TreeStep) == 1


@pytest.mark.parametrize(
    ("kind", "y", "weight"),
    [
        (pbt.BARTRegressor, Y, None),
        (pbt.BARTClassifier, np.where(Y > 1, "high", "low"), None),
        (pbt.BARTClassifier, Y > 1, np.full(N, 2.0)),
        (pbt.BARTClassifier, CLASSES, None),
    ],
    ids=["regression", "probit", "weighted", "softmax"],
)
def test_an_estimator_warns_once_for_all_its_chains(kind, y, weight):
    assert told(lambda: kind(**QUICK).fit(X.assign(leak=y), y, weight)) == 1


def test_what_is_no_leak_passes():
    rare = np.arange(N) == X["age"].argmax()  # One event, at the greatest age by chance.
    with pm.Model():
        pbt.BART("close", X.assign(proxy=Y + RNG.normal(0, 0.05, N)), Y)
        pbt.BART("step", X, 10 * X["drug"] + RNG.normal(0, 0.1, N))
        pbt.BART("one_arm", X, X["drug"] * (Y > 1))
        pbt.BART("rare", X, rare)
        pbt.BART("few", [1, 2, 3, 4], [2, 3, 5, 7])
        pbt.BART("unread", X.assign(leak=Y), Y, split_prior=[1, 1, 0])
    with pm.Model():  # A model of the treatment, beside one that has it as a column.
        pm.Bernoulli("drug", pm.Beta("p", 1, 1), observed=X["drug"])
        pm.Normal("y", pbt.BART("f", X, Y, m=2), 1, observed=Y)
        pbt.TreeStep()
