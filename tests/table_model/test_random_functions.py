"""For functions put together at random, each answer equals its oracle or is refused.

The oracle of a term is its value at a row by itself, with anything that the function learns from a
table fixed at what it was in training. A term that reads other rows for their own sake has none.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.table_model.functions import DATA, JOBS, NEW, SITES, Draws, forest, made_up_trace

DOSES, AGES = DATA["dose"], np.unique(DATA["age"])
# Each has the user's code and its oracle, which is NaN at a row that has no right value.
BY_ROW = {
    "log": (lambda d: np.log(d["dose"]),) * 2,
    "text": (lambda d: (d["urban"] == "yes") * d["dose"],) * 2,
    "date": (lambda d: d["day"].dt.dayofweek,) * 2,
    "fixed bins": (lambda d: pd.cut(d["age"], [0, 30, 45, 200], labels=False),) * 2,
    "dummy": (lambda d: pd.get_dummies(d["job"]).iloc[:, 1], lambda d: d["job"] == JOBS[1]),
}
COUPLED = {
    "centred": (lambda d: d["dose"] - d["dose"].mean(), lambda d: d["dose"] - DOSES.mean()),
    "scaled": (lambda d: d["dose"] / d["dose"].max(), lambda d: d["dose"] / DOSES.max()),
    "split": (lambda d: d["dose"] > d["dose"].median(), lambda d: d["dose"] > DOSES.median()),
    "rank": (
        lambda d: d["age"].rank(method="dense"),
        lambda d: d["age"].map(dict(zip(AGES, 1 + np.arange(AGES.size), strict=True))),
    ),
    "lag": (lambda d: d["drug"].shift(fill_value=0), lambda d: np.nan),
    "position": (lambda d: np.arange(len(d)) > 40, lambda d: np.nan),
    "count": (lambda d: d["job"].map(d["job"].value_counts()), lambda d: np.nan),
    **{
        f"{how} of a site": (
            lambda d, how=how: d.groupby("site")["poverty"].transform(how),
            lambda d: d["poverty"],
        )
        for how in ("first", "last", "min", "max", "mean", "median")
    },
}
TERMS = BY_ROW | COUPLED
JOINS = {
    "sum": lambda xp, a, b: a + b,
    "product": lambda xp, a, b: a * xp.tanh(b),
    "greater": lambda xp, a, b: xp.maximum(a, b),
}
LEAVES = st.sampled_from(["forest", "codes", *BY_ROW]) | st.sampled_from(list(TERMS))
FORMULAS = st.recursive(
    LEAVES, lambda parts: st.tuples(st.sampled_from(list(JOINS)), parts, parts), max_leaves=4
)
TABLES = {
    "training": DATA,
    "new": NEW,
    "one row": NEW[:1],
    "above": NEW.assign(age=70 + 3 * np.arange(9), dose=np.linspace(2.5, 4, 9)),
    "one above": NEW[:1].assign(age=90, dose=3.0),
    "moved": NEW.assign(site=np.roll(NEW["site"], 1)),
    "no dose": NEW.drop(columns="dose"),
}
CHANGES = [None, ("dose", (1.2, 1.8)), ("poverty", (0.1, 0.4)), ("age", (20, 59))]


def compose(formula, xp, leaf):
    if isinstance(formula, str):
        return leaf(formula)
    return JOINS[formula[0]](xp, *(compose(part, xp, leaf) for part in formula[1:]))


def oracle(formula, rows):
    draws = Draws(made_up_trace(), rows if "dose" in rows else rows.assign(dose=np.nan))
    own = {"forest": draws.forest, "codes": lambda: draws.at("u", "site", SITES)}

    def leaf(name):
        return (
            own[name]()
            if name in own
            else draws["b"] * np.asarray(TERMS[name][1](draws.rows), float)
        )

    return compose(formula, np, leaf) + 0 * draws.forest()


def check(formula, table, change):
    def declare(data):
        b, u = pm.Normal("b"), pm.Normal("u", shape=4)
        own = {"forest": forest(data), "codes": u[pd.factorize(data["site"])[0]]}

        def leaf(name):
            return own[name] if name in own else b * np.asarray(TERMS[name][0](data), float)

        pm.Deterministic("v", compose(formula, pt, leaf))

    rows, options = TABLES[table], {"var_name": "v", "model": pbt.TableModel(declare, DATA)}
    try:
        if change is None:
            found, expected = pbt.predict(made_up_trace(), rows, **options), oracle(formula, rows)
        else:
            found = pbt.ice(made_up_trace(), rows, *change, **options)[change[0]]
            each = [oracle(formula, rows.assign(**{change[0]: x})) for x in change[1]]
            expected = np.stack(each, axis=-1)
    except ValueError:
        assert table == "no dose" or any(repr(name) in repr(formula) for name in COUPLED)
    else:
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11, equal_nan=False)


@pytest.mark.filterwarnings(
    "ignore:The trace has neither", "ignore::pymc_bart_tree.ExtrapolationWarning"
)
@pytest.mark.parametrize(
    "count", [pytest.param(25, marks=pytest.mark.once), pytest.param(250, marks=pytest.mark.full)]
)
def test_each_answer_is_right_or_refused(count):
    cases = given(FORMULAS, st.sampled_from(list(TABLES)), st.sampled_from(CHANGES))
    settings(max_examples=count, derandomize=True, deadline=None, database=None)(cases(check))()
