"""A table that cannot feed a model gets an error, and never a wrong answer."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.forest.fit import group
from tests.whole_model.models import FOREST, NEW, N, X, draws_for_any_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INCOME, DISTRICT = X["income"].to_numpy(), X["district"].to_numpy()


@pytest.fixture
def idata():
    return draws_for_any_model()


def model_with(term, rows=X, **coords):
    """The variable "v" is the forest "f" plus a term."""
    with pm.Model(coords=coords) as model:
        f = pbt.BART("f", pbt.Data("x", rows[FOREST]), m=5)
        pm.Normal("b"), pm.Normal("u", shape=4, dims="groups" if coords else None)
        pm.Deterministic("v", f + term(model))
    return model


def data(name, rows=X):
    return pm.Data(name, rows[name])


def mixed(rows=X):
    return model_with(lambda m: m["u"][data("district", rows)] + data("income", rows), rows)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW.drop(columns="income"), "lacks the column.s. 'income', for the data 'income'"),
        (NEW.drop(columns="job"), "lacks the column.s. 'job', for the data 'x'"),
        (NEW.to_numpy(), "lacks the column"),
        (NEW.assign(district=4), "'district' is out of range: index 4 .*Categorical"),
        (NEW.assign(district=-1), "'district' is out of range: index -1 is negative"),
        (NEW.assign(district=1.5), "has 1.5, where the model needs values of type int"),
        (NEW.assign(district=2.0**70), "needs values of type int"),
        (NEW.assign(district="north"), "'district' of X .* not numeric.*Categorical"),
        (NEW.assign(income=np.nan), "'income' of X .* missing values"),
        (NEW.assign(income=pd.Timestamp("2020")), "not numeric"),
        (NEW[:0], "no rows"),
    ],
)
def test_bad_tables(idata, rows, message):
    with pytest.raises(ValueError, match=message):
        pbt.predict(idata, rows, model=mixed())


def test_an_index_is_checked_as_the_model_computes_it(idata):
    model = model_with(lambda m: m["u"][pm.Data("district", DISTRICT + 1.0).astype(int) - 1])
    found = pbt.predict(idata, NEW.assign(district=4), model=model) - pbt.predict(idata, NEW, "f")
    assert_allclose(found[..., 0], idata.posterior["u"][..., 3])
    with pytest.raises(ValueError, match="index -1 is negative"):
        pbt.predict(idata, NEW.assign(district=0), model=model)
    with pytest.raises(ValueError, match="out of range"):
        pbt.partial_dependence(idata, NEW, "district", [1, 5], model=model)


FIXED = {
    "array": (lambda m: m["b"] * INCOME, "an array outside any pm.Data"),
    "index": (lambda m: m["u"][DISTRICT], "an array outside any pm.Data"),
    "matrix": (lambda m: np.eye(4)[DISTRICT] @ m["u"], "an array outside any pm.Data"),
    "beside data": (lambda m: data("urban") * INCOME, "an array outside any pm.Data"),
    "trend": (lambda m: m["b"] * pt.arange(N), "an array outside any pm.Data"),
    "parameter": (lambda m: pm.Normal("e", shape=N), "the variable 'e'"),
    "centred": (lambda m: (z := data("income")) - z.mean(), "'income' .its rows are tied"),
    "scaled": (lambda m: (z := data("income")) / z.max(), "'income' .its rows are tied"),
    "running": (lambda m: data("income").cumsum(), "'income' .its rows are tied"),
    "lagged": (lambda m: pt.roll(data("income"), 1), "'income' .its rows are tied"),
}


@pytest.mark.filterwarnings("ignore:.*matches no column")
@pytest.mark.parametrize("kind", FIXED)
def test_arrays_of_rows_serve_only_the_training_rows(idata, kind):
    term, message = FIXED[kind]
    model, draw = model_with(term), idata.posterior.isel(chain=1, draw=2)
    given = {x: draw[x.name].values for x in [model["f"], *model.free_RVs[1:]]}
    found = pbt.predict(idata, X, model=model)
    assert_allclose(found[1, 2], model["v"].eval(given, on_unused_input="ignore"))
    for rows in (NEW, X[::-1], X[:-1], X.assign(age=30)):
        with pytest.raises(ValueError, match=f"{message}.*pm.Data\\("):
            pbt.predict(idata, rows, model=model)


def test_arrays_must_also_belong_to_the_training_rows(idata):
    backward = model_with(lambda m: INCOME[::-1], X[::-1])
    one_row = model_with(lambda m: m["b"] * INCOME[:1], X[:1])
    for model in (backward, one_row):
        with pytest.raises(ValueError, match=r"outside any pm.Data"):
            pbt.predict(idata, X, model=model)
    with pytest.raises(ValueError, match="tied"):
        pbt.predict(idata, X.assign(income=INCOME + 1), model=model_with(FIXED["centred"][0]))


def test_a_feature_cannot_change_if_the_model_has_a_fixed_copy(idata):
    age, job = X["age"].to_numpy(), pd.factorize(X["job"])[0]
    for feature, term in (("age", lambda m: m["b"] * np.log(age)), ("job", lambda m: m["u"][job])):
        with pytest.raises(ValueError, match=f"fixed array that was made from '{feature}'"):
            pbt.contrasts(idata, X, feature, model=model_with(term))
    found = pbt.contrasts(idata, X, "job", model=model_with(lambda m: m["b"] * INCOME))
    assert_allclose(found["contrast"], pbt.contrasts(idata, X, "job", "f")["contrast"], atol=1e-12)
    with pytest.warns(UserWarning, match="matches no column"):
        pbt.contrasts(idata, X[FOREST], "job", model=model_with(lambda m: m["b"] * INCOME))
    with pytest.warns(UserWarning, match="matches no column"):
        pbt.predict(idata, X.assign(income=1), model=model_with(lambda m: m["b"] * INCOME))


def test_a_centred_forest_keeps_its_own_rows(idata):
    def centred(model):
        g = pbt.BART("g", X[["income", "age"]], m=3, shape=(2, N), soft=True)
        return g[0] - g[0].mean()

    model, g = model_with(centred), idata.posterior["g"].values[:, :, 0]
    expected = idata.posterior["f"] + g - g.mean(axis=-1, keepdims=True)
    assert_allclose(pbt.predict(idata, X, model=model), expected)
    with pytest.raises(ValueError, match=r"the forest 'g' .its rows are tied"):
        pbt.predict(idata, X.assign(income=1.5), model=model)
    with pytest.raises(ValueError, match="also a column of 'g'"):
        pbt.partial_dependence(idata, X, "age", model=model)


def test_a_forest_over_groups_is_left_alone(idata):
    with pm.Model() as model:
        f = pbt.BART("f", X[FOREST], m=5)
        pm.Deterministic("v", f[pm.Data("person", np.arange(N))])
    found = pbt.predict(idata, {"person": [5, 5, 2]}, model=model)
    assert_allclose(found, idata.posterior["f"][..., [5, 5, 2]])


def test_a_container_with_another_coding_than_its_column(idata):
    def standardised(name):
        return model_with(lambda m: pm.Data(name, (X[name] - X[name].mean()) / X[name].std()))

    with pytest.raises(ValueError, match=r"Both .* would take the column 'age'"):
        pbt.predict(idata, NEW, model=standardised("age"))
    with pytest.warns(UserWarning, match="'income' of X is a rescaled or recoded copy"):
        pbt.predict(idata, X, model=standardised("income"))


def test_the_variable_is_guessed_only_if_it_is_all_that_the_likelihood_reads(idata):
    with mixed() as model:
        pm.Normal("y", 2 * model["v"], pm.HalfNormal("sigma"), observed=INCOME)
        assert pbt.predict(idata, NEW, model=model).name == "v"
        pm.Normal("y2", model["v"] + model["b"], observed=INCOME)
    for name in (None, "y", "b", "p"):
        with pytest.raises(ValueError, match=r"Set `var_name`.* 'f', 'v'.*pm.Deterministic"):
            pbt.predict(idata, NEW, name, model=model)
    for found in (pbt.predict(idata, NEW, "f", model=model), pbt.predict(idata, NEW, "f")):
        assert found.attrs["describes"] == "f, the forest alone"
    with pytest.raises(TypeError, match=r"must be a pm.Model"):
        pbt.predict(idata, NEW, model="v")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda m: pm.Normal("other"), "posterior lacks 'other'"),
        (lambda m: pm.Normal("w", shape=5)[0], "'w' is not declared as it was fitted"),
        (lambda m: pm.Normal("z", observed=INCOME), "reads the observed variable 'z'"),
        (lambda m: pm.Normal.dist(), "draws random numbers"),
        (lambda m: pm.Data("z", np.zeros(3)), "one number of rows"),
        (lambda m: -m["f"].mean(), "not computed row by row"),
        (lambda m: np.zeros((2, 3, 1)), "only one axis beside the rows"),
        (lambda m: pbt.BART("g", X[["age"]], m=3), "does not match the model's in its columns"),
        (lambda m: pbt.BART("g", X[["age", "income"]], m=3), "in its outputs"),
    ],
)
def test_models_that_the_trace_does_not_determine(idata, term, message):
    with pytest.raises(ValueError, match=message):
        pbt.predict(idata, X, "v", model=model_with(term))


def test_groups_in_another_order_than_the_fit(idata):
    labelled = idata.copy()
    labelled["posterior"] = group(idata, "posterior").assign_coords(u_dim_0=list("abcd"))
    model = model_with(lambda m: m["u"][data("district")], groups=list("bacd"))
    with pytest.raises(ValueError, match="coords of 'u_dim_0' are 'a', 'b'"):
        pbt.predict(labelled, NEW, model=model)


def test_warnings_about_values(idata):
    model = model_with(lambda m: pt.log(data("income")))
    with pytest.warns(UserWarning, match="'v' is NaN or infinite"):
        pbt.predict(idata, NEW.assign(income=0), model=model)
    with pytest.warns(pbt.ExtrapolationWarning, match="'age' .* 1 of 2 points of the `grid`"):
        pbt.partial_dependence(idata, X, "age", [30, 200], model=model)
    with pytest.warns(pbt.ExtrapolationWarning, match="'age' .* 9 of 9 rows"):
        pbt.predict(idata, NEW.assign(age=200), model=model)
    with pytest.warns(UserWarning, match="`step` is shorter than the usual distance"):
        pbt.contrasts(idata, X, "age", step=1e-4, model=model)
    pbt.contrasts(idata, X, "income", step=1e-4, model=model)  # No forest reads it.
    with pytest.raises(ValueError, match="'urban', which is not a column"):
        pbt.contrasts(idata, X, "urban", model=model)
