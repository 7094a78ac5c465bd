"""One check serves every column of labels, for their spelling and for their order."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from tests.helpers import quick_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N = 60
X, Y = np.linspace(0, 1, N)[:, None], np.random.default_rng(0).normal(size=N)
QUICK = {"m": 3, "draws": 3, "tune": 3, "chains": 1, "sweeps": 1, "random_state": 0}


def declare(column, **options):
    with pm.Model():
        pbt.BART("f", pd.DataFrame({"dose": column}), Y, **options)


def ordered(levels):
    return pd.Categorical(np.resize(levels, N), levels, ordered=True)


def score(labels):
    pbt.BARTClassifier(**QUICK).fit(X, np.where(Y > 0, labels[0], labels[2])).score(X, labels)


def follow(subjects):
    with pm.Model():
        entry = np.arange(N)
        pbt.Hazard("h", Y, entry + 1, entry >= N - 3, entry=entry, subject=subjects)


TAKERS = {
    "X": declare,
    "an ordered column": lambda labels: declare(ordered(list(labels[:3]))),
    "classes": lambda labels: pbt.BARTClassifier(**QUICK).fit(X, labels),
    "true classes": score,
    "subjects": follow,
}


@pytest.mark.parametrize(
    "twins", [("Yes", "Yes "), ("Yes", "yes"), ("S\u00ed", "Si\u0301")], ids=ascii
)
@pytest.mark.parametrize("taker", [pytest.param(x, marks=pytest.mark.slow) for x in TAKERS])
def test_two_spellings_of_one_label_are_named(taker, twins):
    with pytest.warns(UserWarning, match="differ only in case or spaces"):
        TAKERS[taker](np.resize([*twins, "No"], N))


@pytest.mark.slow
def test_numbers_that_stata_sorted_as_text_are_named_and_the_advice_works():
    dose, file = np.resize([5, 10, 20, 40], N), io.BytesIO()
    pd.DataFrame({"dose": pd.Categorical(dose.astype(str))}).to_stata(file, write_index=False)
    rows = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(UserWarning, match="'dose' has ordered levels in alphabetical order"):
        declare(rows["dose"], monotone={"dose": 1})
    rows["dose"] = rows["dose"].cat.reorder_categories(["5", "10", "20", "40"])
    idata = quick_fit(rows, dose / 10 + Y / 10, sigma=0.1, monotone={"dose": 1})
    found = pbt.contrasts(idata, rows, "dose", values=("5", "40"))["contrast"]
    assert found.mean() == pytest.approx(3.5, abs=0.2)


@pytest.mark.parametrize(
    ("levels", "monotone", "words"),
    [
        (["10 mg", "20 mg", "5 mg"], None, "not that of their numbers"),
        (["0-4", "10-14", "5-9"], None, "not that of their numbers"),
        (["$1,000", "$500"], None, "not that of their numbers"),
        (["-1", "-2", "0"], None, "not that of their numbers"),
        (["20", "5", "40"], {0: 1}, "neither rise nor fall"),
        (["high", "low", "medium"], {0: 1}, "may not be what was meant"),
    ],
)
def test_other_accidents_of_order_are_named(levels, monotone, words):
    with pytest.warns(UserWarning, match=words):
        declare(ordered(levels), monotone=monotone)


@pytest.mark.parametrize(
    ("levels", "monotone"),
    [
        (["5", "10", "20"], {0: 1}),
        (["40", "20", "5"], {0: 1}),
        (["low", "medium", "high"], {0: 1}),
        (["A", "B", "C"], {0: 1}),
        (["grade-1", "grade-2", "grade-3"], {0: 1}),
        (["1 week", "2 weeks", "1 month"], {0: 1}),
        (["11", "12", "1", "2"], None),
    ],
)
@pytest.mark.slow
def test_an_order_that_was_meant_is_kept_without_a_word(levels, monotone):
    idata = quick_fit({"dose": ordered(levels)}, Y, draws=2, tune=2, monotone=monotone)
    curve = pbt.partial_dependence(idata, {"dose": ordered(levels)}, "dose")
    assert curve["dose_grid"].values.tolist() == levels
