"""A table that cannot feed a model gets an error, and never a wrong answer."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.forest.fit import group
from tests.whole_model.models import FOREST, NEW, N, X, draws_for_any_model, fit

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
    found = pbt.contrasts(idata, X.assign(district=DISTRICT + 1), "district", model=model)
    assert found["comparison"].values.tolist() == ["2 vs 1", "3 vs 1", "4 vs 1"]
    with pytest.raises(ValueError, match="index -1 is negative"):
        pbt.predict(idata, NEW.assign(district=0), model=model)
    with pytest.raises(ValueError, match="out of range"):
        pbt.partial_dependence(idata, NEW, "district", [1, 5], model=model)


TIED = {
    "array": lambda m: m["b"] * np.log(INCOME),
    "index": lambda m: m["u"][3 - DISTRICT],
    "matrix": lambda m: np.eye(4)[DISTRICT] @ m["u"],
    "beside data": lambda m: data("urban") * np.log(INCOME),
    "trend": lambda m: m["b"] * pt.arange(N),
    "change point": lambda m: m["b"] * (pt.arange(m["f"].shape[0]) >= 30),
    "parameter": lambda m: pm.Normal("e", shape=N),
    "centred": lambda m: (z := data("income")) - z.mean(),
    "scaled": lambda m: (z := data("income")) / z.max(),
    "running": lambda m: data("income").cumsum(),
    "lagged": lambda m: pt.roll(data("income"), 1),
}


@pytest.mark.parametrize("kind", TIED)
def test_what_is_tied_to_the_rows_serves_only_the_training_rows(idata, kind):
    model, draw = model_with(TIED[kind]), idata.posterior.isel(chain=1, draw=2)
    given = {x: draw[x.name].values for x in [model["f"], *model.free_RVs[1:]]}
    own = X[[*FOREST, "urban"]] if kind == "beside data" else X[FOREST]
    found = pbt.predict(idata, own, model=model)
    assert_allclose(found[1, 2], model["v"].eval(given, on_unused_input="ignore"))
    for rows in (NEW, X[::-1], X[:-1], X.assign(age=30)):
        with pytest.raises(ValueError, match=r"tied to the training rows.*TableModel"):
            pbt.predict(idata, rows, model=model)
    with pytest.warns(UserWarning, match="stays as it was.*TableModel") as caught:
        found = pbt.contrasts(idata, X, "job", model=model)["contrast"]
    assert len(caught) == 1
    assert_allclose(found, pbt.contrasts(idata, X, "job", "f")["contrast"], atol=1e-12)


def test_arrays_must_also_belong_to_the_training_rows(idata):
    backward = model_with(lambda m: INCOME[::-1], X[::-1])
    one_row = model_with(lambda m: m["b"] * INCOME[:1], X[:1])
    for model in (backward, one_row):
        with pytest.raises(ValueError, match=r"outside any pm.Data"):
            pbt.predict(idata, X, model=model)
    with pytest.raises(ValueError, match=r"'income' is also a column of .* not read row by row"):
        pbt.predict(idata, X.assign(income=INCOME + 1), model=model_with(TIED["centred"]))


def test_an_array_is_a_column_only_if_it_equals_exactly_one(idata):
    b, w, u = (idata.posterior[name].values for name in "bwu")
    age, linear = X["age"].to_numpy(), X[["urban", "income", "age"]].to_numpy()

    def change(term, feature, values, rows=X):
        found = pbt.contrasts(idata, rows, feature, values=values, model=model_with(term))
        return found["contrast"]

    assert_allclose(change(lambda m: m["b"] * INCOME, "income", (1, 3)), 2 * b)
    assert_allclose(change(lambda m: m["u"][DISTRICT], "district", (0, 2)), u[..., 2] - u[..., 0])
    assert_allclose(change(lambda m: linear @ pm.Normal("w", shape=3), "urban", (0, 1)), w[..., 0])
    found = pbt.predict(idata, NEW, model=model_with(lambda m: m["b"] * age))
    assert_allclose(found, pbt.predict(idata, NEW, "f") + b[..., None] * NEW["age"].to_numpy())
    for rows in (
        X.assign(income=2 * INCOME),
        X.assign(income=INCOME + 1e-9),
        X.assign(twin=INCOME),
    ):
        with pytest.warns(UserWarning, match="stays as it was.*TableModel"):
            pbt.predict(idata, rows, model=model_with(lambda m: m["b"] * INCOME))


def test_a_column_that_the_model_also_holds_by_group(idata):
    poverty = np.linspace(1, 2, N)
    with pm.Model() as model:
        g = pbt.BART("g", {"income": poverty, "age": X["age"]}, m=3, shape=(2, N), soft=True)
        pm.Deterministic("v", g[0][data("district", NEW)] + data("income", NEW))
    rows = NEW[["district"]].assign(income=poverty[NEW["district"]])
    expected = pbt.predict(idata, {"income": poverty, "age": X["age"]}, "g")[:, :, 0]
    found = pbt.predict(idata, rows, "v", model=model)
    assert_allclose(found, expected.values[..., rows["district"]] + rows["income"].to_numpy())
    with pytest.warns(UserWarning, match="'income' is also a column of the forest 'g'"):
        pbt.predict(idata, rows.assign(income=1.5), "v", model=model)
    with pytest.raises(ValueError, match="'income' is also a column of the forest 'g'"):
        pbt.contrasts(idata, rows, "income", "v", values=(1, 2), model=model)


def test_a_column_that_is_read_only_at_whole_numbers(idata):
    model = model_with(lambda m: pt.eq(data("district")[:, None], np.arange(4)) @ m["u"])
    u = idata.posterior["u"].values
    assert_allclose(
        pbt.contrasts(idata, X, "district", model=model)["contrast"], u[..., 1:] - u[..., :1]
    )
    slope = pbt.contrasts(idata, X, "district", step=1, model=model)["contrast"]
    assert_allclose(slope, np.diff(u)[..., np.minimum(DISTRICT, 2)].mean(axis=-1))
    with pytest.raises(ValueError, match="`step` must be whole"):
        pbt.contrasts(idata, X, "district", step=0.5, model=model)
    smooth = pbt.contrasts(idata, X, "district", model=model_with(lambda m: data("district") ** 2))
    assert smooth.attrs["step"] == pytest.approx(X["district"].std())


def test_the_data_of_a_named_model_take_their_columns(idata):
    with pm.Model() as model:
        f, b = pbt.BART("f", X[FOREST], m=5), pm.Normal("b")
        with pm.Model("sub"):
            pm.Deterministic("v", f + b * data("age") + data("income"))
    expected = pbt.contrasts(idata, X, "age", "f", values=(30, 50)) + 20 * idata.posterior["b"]
    prefixed = X.assign(**{"sub::age": X["age"]}).rename(columns={"income": "sub::income"})
    for rows in (X, prefixed):
        found = pbt.contrasts(idata, rows, "age", "sub::v", values=(30, 50), model=model)
        assert_allclose(found["contrast"], expected["contrast"])


@pytest.mark.slow
def test_a_hazard_is_not_taken_without_its_offset():
    with pm.Model() as model:
        offset = pm.Normal("b") * (data("urban") - 0.5)
        pbt.Hazard("h", X[["age"]], INCOME, DISTRICT > 0, offset=offset, m=3)
    idata, rows = fit(model), NEW.assign(time=1.0)
    with pytest.raises(ValueError, match=r"Set `var_name`.*`offset`"):
        pbt.predict(idata, rows, model=model)
    with pytest.raises(ValueError, match="survival_curves"):
        pbt.predict(idata, rows, "h_time", model=model)
    assert_allclose(pbt.predict(idata, rows, "h", model=model), pbt.predict(idata, rows))


def test_a_centred_forest_keeps_its_own_rows(idata):
    def centred(model):
        g = pbt.BART("g", X[["income", "age"]], m=3, shape=(2, N), soft=True)
        return g[0] - g[0].mean()

    model, g = model_with(centred), idata.posterior["g"].values[:, :, 0]
    expected = idata.posterior["f"] + g - g.mean(axis=-1, keepdims=True)
    assert_allclose(pbt.predict(idata, X, model=model), expected)
    with pytest.raises(ValueError, match="'income' is also a column of the forest 'g'"):
        pbt.predict(idata, X.assign(income=1.5), model=model)
    with pytest.raises(ValueError, match="also a column of the forest 'g'"):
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
    tenths, backward = model_with(lambda m: data("income") / 10), X.assign(district=3 - DISTRICT)
    for rows, model, name in (
        (X, standardised("income"), "income"),
        (X[:-1], standardised("income"), "income"),
        (NEW.assign(income=NEW["income"] + 5), standardised("income"), "income"),
        (X[1:].assign(income=1.4 + INCOME[1:] / 10), tenths, "income"),
        (backward[::-1], mixed(), "district"),
    ):
        with pytest.warns(UserWarning, match=f"'{name}' of X is a rescaled or recoded copy"):
            pbt.predict(idata, rows, model=model)


def test_the_variable_is_guessed_only_if_it_is_all_that_the_likelihood_reads(idata):
    with mixed() as model:
        pm.Normal("y", 2 * model["v"], pm.HalfNormal("sigma"), observed=INCOME)
        assert pbt.predict(idata, NEW, model=model).name == "v"
        pm.Normal("y2", model["v"] + model["b"], observed=INCOME)
    for name in (None, "mu", "b", "p"):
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
