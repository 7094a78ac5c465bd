"""Every result for a whole model equals a calculation from `predict` and the posterior."""

from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from rich.live import Live

import pymc_bart_tree as pbt
from pymc_bart_tree.analysis.response import forest
from pymc_bart_tree.analysis.response.model.plain import variable
from tests.helpers import ONCE
from tests.whole_model.models import CLASSES, MODELS, NEW, X, fitted, logit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLOW = [pytest.mark.slow]
CASES = ["logit", "reloaded", *(pytest.param(x, marks=SLOW) for x in list(MODELS)[1:])]


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    kind = request.param.replace("reloaded", "logit")
    model, idata = fitted(kind)
    if request.param == "reloaded":  # In a second model, whose one row says nothing of the fit.
        idata.to_netcdf(path := str(tmp_path_factory.mktemp("fit") / "fit.nc"))
        model, idata = logit(NEW[:1], observed=False), az.from_netcdf(path)

    def by_hand(rows, **values):
        return MODELS[kind][1](idata, rows.assign(**values)).transpose("chain", "draw", ..., "row")

    def call(function, *args, **options):
        return function(idata, *args, var_name="v", model=model, **options)

    return SimpleNamespace(kind=kind, by_hand=by_hand, call=call, idata=idata)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_predictions(case):
    for rows in (NEW, NEW[:1], X, X[::-1], X[X.columns[::-1]]):
        found = case.call(pbt.predict, rows)
        close(found, case.by_hand(rows))
    assert found.attrs["describes"] == found.name == "v"
    assert list(found.coords.get("output", CLASSES)) == CLASSES
    stored = case.idata.posterior["v"]
    close(found, stored.transpose(..., "obs") if case.kind == "softmax" else stored)


def test_curves(case):
    grid = {"age": [25, 37.5, 50], "urban": [0, 1]}
    found = case.call(pbt.partial_dependence, X, ["age", "urban", ("age", "urban")], grid, by="job")
    rows = case.call(pbt.ice, NEW, "age", grid, func=np.arctan)["age"]
    nurses = X[X["job"] == "nurse"]
    for age in grid["age"]:
        own = found.sel(group="nurse", age_grid=age, urban_grid=1)
        close(own["age"], case.by_hand(nurses, age=age).mean("row"))
        close(own["age:urban"], case.by_hand(nurses, age=age, urban=1).mean("row"))
        close(rows.sel(age_grid=age), np.arctan(case.by_hand(NEW, age=age)))
    close(own["urban"], case.by_hand(nurses, urban=1).mean("row"))


def test_local_effects(case):
    found = case.call(pbt.accumulated_local_effects, X, "age", [20, 40, 59])["age"]
    for step, (rows, low, high) in enumerate(
        [(X[X["age"] <= 40], 20, 40), (X[X["age"] > 40], 40, 59)]
    ):
        change = case.by_hand(rows, age=high) - case.by_hand(rows, age=low)
        close(found.diff("age_grid")[..., step], change.mean("row"))


def test_contrasts(case):
    town, country = (case.by_hand(X, urban=value).mean("row") for value in (1, 0))
    close(case.call(pbt.contrasts, X, "urban")["contrast"], town - country)
    close(case.call(pbt.contrasts, X, "urban", ratio=True)["contrast"], town / country)
    inner = X[X["age"].between(25, 54)]
    older, younger = (case.by_hand(inner, age=inner["age"] + half) for half in (2.5, -2.5))
    slopes = case.call(pbt.contrasts, inner, "age", step=5, by="urban")["contrast"]
    close(slopes.sel(group=1), (older - younger)[..., inner["urban"].values == 1].mean("row") / 5)


def test_treatment_effects(case):
    for rows in (X, NEW):
        found = case.call(pbt.treatment_effects, rows, "urban")
        effect = case.by_hand(rows, urban=1) - case.by_hand(rows, urban=0)
        close(found["cate"], effect)
        close(found["att"], effect[..., rows["urban"].values == 1].mean("row"))
    assert ("propensity" in found.coords) == (case.kind == "causal")


def test_levels_and_groups_are_each_compared_with_the_first():
    model, idata = fitted("logit")
    for feature, first, other in (("job", "clerk", "smith"), ("district", 0, 3)):
        found = pbt.contrasts(idata, X, feature, model=model)["contrast"]
        means = [MODELS["logit"][1](idata, X.assign(**{feature: x})) for x in (first, other)]
        close(found.sel(comparison=f"{other} vs {first}"), (means[1] - means[0]).mean("row"))


def test_pieces_of_a_large_table_add_up(monkeypatch):
    model, idata = fitted("logit")

    def results():
        return [
            pbt.partial_dependence(idata, X, "age", 3, by="job", model=model)["age"],
            pbt.contrasts(idata, X, "urban", model=model)["contrast"],
            pbt.treatment_effects(idata, X, "urban", model=model)["cate"],
        ]

    whole = results()
    monkeypatch.setattr(variable, "VALUES_AT_ONCE", 250)
    for found, expected in zip(results(), whole, strict=True):
        close(found, expected)


@pytest.mark.parametrize(
    "select",
    [{"draw": [2, 0]}, {"chain": 1}, {"chain": 0, "draw": 1}, {"f_dim_0": X.index[::-1]}],
    ids=str,
)
def test_a_selection_from_the_trace(select):
    model, idata = fitted("logit")
    part = idata.copy()
    part["posterior"] = idata.posterior.sel(select)
    expected = idata.posterior["v"].sel({k: v for k, v in select.items() if k != "f_dim_0"})
    close(pbt.predict(part, X, model=model), expected)


def test_trees_are_walked_only_where_a_forest_reads_what_changes(monkeypatch):
    (model, idata), walks = fitted("logit"), []

    def counted(walk):
        return lambda forests, *args: walks.extend(forests.center) or walk(forests, *args)

    for name in ("cross", "evaluate"):
        monkeypatch.setattr(forest, name, counted(getattr(forest, name)))
    pbt.contrasts(idata, X, "urban", model=model)
    pbt.partial_dependence(idata, X, ["district", "urban"], model=model)
    assert not walks
    pbt.partial_dependence(idata, NEW, "district", model=model)
    assert len(walks) == 6  # Once for each draw, whatever the grid.
    pbt.partial_dependence(idata, X, "age", model=model)
    assert len(walks) == 12


def test_only_a_long_call_shows_a_progress_bar(monkeypatch):
    (model, idata), bars, start = fitted("logit"), [], Live.start
    monkeypatch.setattr(Live, "start", lambda bar, *args, **kw: bars.append(bar) or start(bar))
    for seconds, count in ((np.inf, 0), (-1, 1)):
        monkeypatch.setattr("pymc_bart_tree.analysis.response.base._QUIET_SECONDS", seconds)
        pbt.contrasts(idata, X, "urban", model=model)
        assert len(set(bars)) == count


def test_the_model_is_left_as_it_was():
    model, idata = fitted("logit")

    def state():
        values = [x.get_value().tobytes() for x in model.data_vars if hasattr(x, "set_value")]
        tag = model["x"].tag
        labels = [list(code.labels) for code in tag.bart_codes.columns]
        return values, labels, set(tag.bart_digests), list(model.named_vars), str(model.coords)

    before = state()
    with pytest.warns(UserWarning, match="not seen in training: 'pilot'") as caught:
        found = pbt.predict(idata, NEW.assign(job="pilot"), model=model)
    assert len(caught) == 1 and state() == before
    with pytest.warns(UserWarning):
        close(found, MODELS["logit"][1](idata, NEW.assign(job="pilot")))


@pytest.mark.slow
def test_copies_of_the_model():
    model, idata = fitted("logit")
    frozen = freeze_dims_and_data(model)
    close(pbt.predict(idata, NEW, model=frozen), MODELS["logit"][1](idata, NEW))
    without = idata.copy()
    without.posterior["u"] = 0 * idata.posterior["u"]
    changed = pm.do(model, {"u": np.zeros(4)})
    close(pbt.predict(idata, NEW, model=changed), MODELS["logit"][1](without, NEW))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logit", pytest.param("softmax", marks=ONCE)])
def test_on_the_default_backend(kind, request):
    model, idata = fitted(kind)
    request.getfixturevalue("default_backend")
    found = pbt.predict(idata, NEW, model=model)
    close(found, MODELS[kind][1](idata, NEW).transpose(*found.dims))
    if kind == "logit":
        with pytest.raises(ValueError, match="'district' is out of range"):
            pbt.predict(idata, pd.concat([NEW, NEW.assign(district=4)]), model=model)
