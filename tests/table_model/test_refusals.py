"""A function that would give a wrong answer at other rows is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.helpers import sample
from tests.table_model.functions import (
    DATA,
    FOREST,
    NEW,
    SITES,
    Draws,
    N,
    arrays,
    by_hand,
    finish,
    fitted,
    forest,
    made_up_trace,
    with_term,
)
from tests.whole_model.models import fit

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The trace has neither", "ignore:Column 'site' has levels"
)
ABOVE = NEW.assign(dose=np.linspace(2.5, 4, len(NEW)))


def predict(term, rows=NEW):
    return pbt.predict(made_up_trace(), rows, "v", model=with_term(term))


def by_site(how, column="poverty"):
    return lambda d: d.groupby("site")[column].transform(how)


def first_by_site(data):
    site, _ = pd.factorize(data["site"])
    return data.drop_duplicates("site")["poverty"].to_numpy()[site]


COUPLED = {
    "mean": (lambda d: d["dose"] - d["dose"].mean(), NEW, "outside the function"),
    "mean at the training rows": (lambda d: d["dose"] - d["dose"].mean(), DATA, "read each other"),
    "sd": (lambda d: d["dose"] / d["dose"].std(), NEW, "outside the function"),
    "range": (lambda d: d["dose"] / d["dose"].max(), ABOVE, "read each other"),
    "bins": (lambda d: pd.qcut(d["dose"], 3, labels=False), NEW.assign(dose=2), "read each other"),
    "rank": (lambda d: d["dose"].rank(), NEW, "not computed row by row"),
    "rank above": (lambda d: d["dose"].rank(method="dense"), ABOVE, "read each other"),
    "one rank above": (lambda d: d["age"].rank(method="dense"), NEW[:1].assign(age=70), "a rank"),
    "a code as a number": (lambda d: pd.factorize(d["site"])[0], NEW.assign(site="x"), "a number"),
    "a sorted code": (lambda d: pd.Categorical(d["site"]).codes, NEW.assign(site="x"), "a number"),
    "lag": (lambda d: d["dose"].shift(fill_value=0), NEW, "position"),
    "lag by group": (lambda d: d.groupby("site")["dose"].shift(fill_value=0), NEW, "position"),
    "carried forward": (lambda d: d["dose"].ffill(), NEW.assign(dose=np.nan), "read each other"),
    "change point": (lambda d: np.arange(len(d)) >= 30, NEW, "position"),
    "index": (lambda d: d.index, DATA, "position or index"),
    "sorted": (lambda d: d["dose"].sort_values(), NEW, "sorted"),
    "size of a group": (by_site("size"), NEW, "not computed row by row"),
    "mean of a group": (by_site("mean", "dose"), NEW, "read each other"),
    "mean of a new group": (by_site("mean", "dose"), NEW.assign(site="x"), "read each other"),
    "first of a group": (
        first_by_site,
        NEW.assign(poverty=0.3),
        "'poverty' are read in other rows",
    ),
    "last of a group": (by_site("last"), NEW.assign(poverty=0.3), "are read in other rows"),
    "greatest of a group": (by_site("max"), NEW.assign(poverty=0.0), "are read in other rows"),
    "median of a group": (by_site("median"), NEW[:1].assign(poverty=0.3), "are read in other rows"),
    "greatest of a new group": (by_site("max"), NEW.assign(site="x"), "are read in other rows"),
    "an array from outside": (lambda d: DATA["dose"], NEW, "must work on any rows"),
    "random": (lambda d: np.random.default_rng().normal(size=len(d)), NEW, "is random"),
    "seeded": (lambda d: np.random.default_rng(0).normal(size=len(d)), NEW, "position"),
    "a column that X lacks": (lambda d: d["dose"], NEW[FOREST], "lacks the column.s. 'dose', w"),
    "a column that only X needs": (
        lambda d: d["drug"] * (d["dose"] > 2),
        ABOVE.drop(columns="drug"),
        "lacks a column .* 'drug'",
    ),
}
QUICK = ("mean", "rank above", "lag", "first of a group", "a column that X lacks")


@pytest.mark.parametrize(
    "kind", [x if x in QUICK else pytest.param(x, marks=pytest.mark.once) for x in COUPLED]
)
def test_rows_that_read_each_other_and_the_like(kind):
    term, rows, message = COUPLED[kind]
    with pytest.raises(ValueError, match=message):
        predict(term, rows)


@pytest.mark.once
def test_a_column_that_is_read_by_group_serves_rows_that_agree_with_their_group():
    rows = pd.concat([NEW, NEW[:4].assign(site=["x", "y", "x", "y"], poverty=[0.9, 0.1] * 2)])
    draws = Draws(made_up_trace(), rows)
    for term in (first_by_site, by_site("mean"), by_site("max")):
        assert_allclose(predict(term, rows), draws.forest() + draws["b"] * draws.column("poverty"))
        with pytest.raises(ValueError, match="read each other"):
            pbt.contrasts(draws.idata, rows[-4:], "poverty", "v", step=0.1, model=with_term(term))


@pytest.mark.once
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda f, d: f - f.mean(), "read each other"),
        (lambda f, d: pt.cumsum(f), "position"),
        (lambda f, d: f + (pt.arange(f.shape[0]) >= 30), "position"),
        (lambda f, d: f + pm.Normal("e", shape=len(d)), "'e' has 48 elements"),
        (lambda f, d: f[(d["dose"] < 1.8).to_numpy()], "must keep every row"),
        (lambda f, d: f.sum(), "no value for each row"),
        (lambda f, d: f + pm.Normal("other"), "posterior lacks 'other'"),
    ],
)
def test_formulas_that_tie_the_rows(formula, message):
    model = pbt.TableModel(lambda d: pm.Deterministic("v", formula(forest(d), d)), DATA)
    with pytest.raises(ValueError, match=message):
        pbt.predict(made_up_trace(), NEW, "v", model=model)


@pytest.mark.once
def test_a_label_that_a_fixed_list_lacks():
    def declare(data):
        codes = pd.Index(SITES).get_indexer(data["site"])
        pm.Deterministic("v", forest(data) + pm.Normal("u", shape=4)[codes])

    model, draws = pbt.TableModel(declare, DATA), Draws(made_up_trace(), NEW)
    found = pbt.predict(draws.idata, NEW, model=model)
    assert_allclose(found, draws.forest() + draws.at("u", "site", SITES))
    with pytest.warns(UserWarning, match="not seen"), pytest.raises(ValueError, match="negative"):
        pbt.predict(draws.idata, NEW.assign(site="North"), model=model)


@pytest.mark.once
def test_a_new_level_among_a_forests_dummies():
    def declare(data):
        pm.Normal("y", pbt.BART("g", pd.get_dummies(data["job"]), m=3), observed=data["y"])

    idata = fit(model := pbt.TableModel(declare, DATA))
    with pytest.raises(ValueError, match="other columns than in the fit"):
        pbt.predict(idata, {"job": ["pilot"]}, model=model)


def test_what_x_holds():
    model, idata = fitted("arrays")
    for rows in (NEW.assign(y=np.nan), NEW.assign(y="?", site="x", drug=None, more=1)):
        assert_allclose(pbt.predict(idata, rows, model=model), by_hand("arrays", NEW))
    with pytest.warns(UserWarning, match="'urban' has levels not seen in training: 'Yes'"):
        pbt.predict(idata, NEW.assign(urban="Yes"), model=model)
    with pytest.warns(UserWarning, match="NaN or infinite"):
        pbt.predict(idata, NEW.assign(dose=np.nan), model=model)
    with pytest.raises(ValueError, match="'day' was of kind 'datetime'"):
        pbt.predict(idata, NEW.assign(day=3), model=model)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The trace has neither")
def test_a_function_that_has_changed_since_the_fit():
    def declare(data, link=np.log, columns=FOREST, family=pm.Normal, extra=False):
        mean = pbt.BART("f", data[columns], m=5) + pm.Normal("b") * link(data["dose"].to_numpy())
        family("y", mean, 0.5, observed=data["y"])
        if extra:
            pm.Deterministic("twice", 2 * mean)

    def changed(data=DATA, **options):
        return pbt.TableModel(lambda rows: declare(rows, **options), data)

    with pm.Model():  # The record is of the model that is fitted, and not of the one in context.
        idata = sample(3, tune=3, model=changed())
    found = pbt.predict(idata, NEW, "twice", model=changed(extra=True))
    assert_allclose(found, 2 * pbt.predict(idata, NEW, "mu", model=changed()))
    for model in (
        changed(link=np.log1p),
        changed(link=lambda x: np.log(x + 1e-4 * (x == 2))),
        changed(family=pm.Laplace),
        changed(DATA.assign(dose=DATA["dose"] * 1.01)),
        changed(DATA.assign(age=DATA["age"] + 1)),
        changed(DATA[::-1]),
    ):
        with pytest.raises(ValueError, match="has changed since the fit"):
            pbt.predict(idata, NEW, "mu", model=model)


@pytest.mark.once
def test_a_fit_of_a_plain_model_is_checked_by_its_stored_values():
    with pm.Model() as plain:
        arrays(DATA)
    idata = fit(plain)
    found = pbt.predict(idata, DATA, "v", model=pbt.TableModel(arrays, DATA))
    assert_allclose(found, idata.posterior["v"])
    other = pbt.TableModel(lambda d: finish(forest(d) + pm.Normal("b") + 1, d), DATA)
    with pytest.raises(ValueError, match="does not give the trace's values of 'v'"):
        pbt.predict(idata, NEW, "v", model=other)
    with pytest.warns(UserWarning, match="cannot show that this function is the one"):
        pbt.predict(
            idata,
            NEW,
            "mu",
            model=pbt.TableModel(lambda d: pm.Normal("y", forest(d) + 1, observed=d["y"]), DATA),
        )


def test_mistakes_in_declaring_it():
    with pytest.raises(TypeError, match="the function that declares"):
        pbt.TableModel(DATA, arrays)
    with pytest.raises(TypeError, match="pandas or Polars"):
        pbt.TableModel(arrays, DATA.to_dict())
    with pytest.raises(ValueError, match="no rows"):
        pbt.TableModel(arrays, DATA[:0])
    with pytest.raises(ValueError, match="declared no variable"):
        pbt.TableModel(lambda data: None, DATA)
    with pbt.TableModel(arrays, DATA) as model:
        pm.Deterministic("later", model["v"] + np.zeros(N))
    with pytest.raises(ValueError, match="outside its function"):
        pbt.predict(fitted("arrays")[1], NEW, "later", model=model)
    assert pm.Model.get_context(error_if_none=False) is None
