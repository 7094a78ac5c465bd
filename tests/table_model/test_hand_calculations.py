"""Every result for a TableModel equals a calculation from the forests and the posterior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.analysis.response.model.table import variable
from tests.table_model.functions import (
    DATA,
    FOREST,
    FUNCTIONS,
    NEW,
    SITES,
    SMALL,
    Draws,
    by_hand,
    declared,
    finish,
    fitted,
)
from tests.whole_model.models import fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KINDS = ["arrays", *(pytest.param(x, marks=pytest.mark.slow) for x in list(FUNCTIONS)[1:])]


def call(kind, function, *args, **options):
    model, idata = fitted(kind)
    return function(idata, *args, **{"var_name": "v", "model": model} | options)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_curves_and_effects(kind):
    for rows in (NEW, DATA):
        close(call(kind, pbt.predict, rows), by_hand(kind, rows))
    grid = {"age": [25, 37.5, 50], "dose": [1.1, 1.9]}
    found = call(kind, pbt.partial_dependence, DATA, ("age", "dose"), grid)["age:dose"]
    for age, dose in zip(grid["age"], [1.1, 1.9, 1.1], strict=True):
        expected = by_hand(kind, DATA, age=age, dose=dose).mean(axis=-1)
        close(found.sel(age_grid=age, dose_grid=dose), expected)
    found = call(kind, pbt.contrasts, NEW, "site", values=SITES[:2])["contrast"]
    means = [by_hand(kind, NEW, site=site).mean(axis=-1) for site in SITES[:2]]
    close(found, means[1] - means[0])
    if kind in ("slopes and spline", "two forests", "causal", "ordinal"):
        found = call(kind, pbt.treatment_effects, NEW, "drug")
        close(found["cate"], by_hand(kind, NEW, drug=1) - by_hand(kind, NEW, drug=0))
        assert ("propensity" in found.coords) == (kind == "causal")


def test_text_and_dates_are_features():
    def mean(rows=DATA, **values):
        return by_hand("arrays", rows, **values).mean(axis=-1)

    found = call("arrays", pbt.contrasts, DATA, "urban")["contrast"]
    close(found, mean(urban="yes") - mean(urban="no"))
    assert found["comparison"] == "yes vs no"
    days = pd.to_datetime(["2020-02-01", "2021-07-15"])
    found = call("arrays", pbt.ice, NEW, "day", days)["day"]
    close(found[..., 1], by_hand("arrays", NEW, day=days[1]))
    found = call("arrays", pbt.contrasts, DATA, "day", step=pd.Timedelta(days=31))["contrast"]
    earlier, later = (DATA["day"] + pd.Timedelta(days=x) for x in (-15, 16))
    close(found, (mean(day=later) - mean(day=earlier)) / 31)
    with pytest.raises(ValueError, match="only at whole days"):
        call("arrays", pbt.contrasts, DATA, "day", step=pd.Timedelta(hours=36))
    assert not call("arrays", pbt.contrasts, DATA, "poverty")["contrast"].any()


@pytest.mark.slow
def test_pieces_of_a_large_table_add_up(monkeypatch):
    def results():
        rows = NEW.assign(site=["x", "y", "north"] * 3)
        found = call("slopes and spline", pbt.ice, rows, "dose", [1.2, 1.8])["dose"]
        effects = call("arrays", pbt.accumulated_local_effects, DATA, "dose", grid=3)["dose"]
        return found - by_hand("slopes and spline", NEW, site="east", drug=0)[..., None], effects

    whole = results()
    monkeypatch.setattr(variable, "VALUES_AT_ONCE", 200)
    found = results()
    close(found[1], whole[1])
    close(found[0][:, :, 2::3], whole[0][:, :, 2::3])
    untreated = np.flatnonzero(NEW["drug"].to_numpy() == 0)
    for site in (0, 1):  # Its effect is the same in every piece.
        rows = found[0][:, :, untreated[untreated % 3 == site], 0].values
        shift = by_hand("slopes and spline", NEW, site="east", drug=0, dose=1.2)
        shift -= by_hand("slopes and spline", NEW, site="east", drug=0)
        close(np.ptp(rows - shift[..., untreated[untreated % 3 == site]], axis=-1), 0)


@pytest.mark.parametrize("kind", [KINDS[0], pytest.param("causal", marks=pytest.mark.once)])
def test_a_saved_fit_serves_a_new_model(kind, tmp_path):
    fitted(kind)[1].to_netcdf(path := str(tmp_path / "fit.nc"))
    idata = az.from_netcdf(path).sel(draw=[2, 0])
    found = pbt.predict(idata, NEW, "v", model=declared(kind))
    close(found, by_hand(kind, NEW)[:, [2, 0]])


@pytest.mark.once
def test_a_forest_that_is_read_at_other_rows_than_a_rows_own():
    def declare(data):
        backward = pbt.BART("f", data[FOREST][::-1], m=5)
        pm.Normal("y", backward[::-1] + pm.Normal("b"), observed=data["y"])

    draws = Draws(fit(model := pbt.TableModel(declare, DATA)), NEW)
    close(pbt.predict(draws.idata, NEW, model=model), draws.forest() + draws["b"])

    def by_first_row(data):
        f = pbt.BART("f", data[FOREST], m=5)
        pm.Normal("y", f - f[0], observed=data["y"])

    draws = Draws(fit(model := pbt.TableModel(by_first_row, DATA)), NEW)
    expected = draws.forest() - draws.forest(rows=DATA[:1])
    close(pbt.predict(draws.idata, NEW, "mu", model=model), expected)


@pytest.mark.once
def test_a_propensity_that_the_function_gives():
    def declare(data):
        chance = (0.3 + data["dose"] / 5).to_numpy()
        finish(
            pbt.BCF("f", data[FOREST], data["drug"], data["y"], propensity=chance, **SMALL), data
        )

    idata = fit(model := pbt.TableModel(declare, DATA))
    found = pbt.treatment_effects(idata, NEW.drop(columns="drug"), NEW["drug"], "v", model=model)
    close(found["cate"], pbt.predict(idata, NEW, "f_effect"))
    close(found["propensity"], 0.3 + NEW["dose"] / 5)
    with pytest.raises(ValueError, match="leave `propensity` out"):
        pbt.treatment_effects(idata, NEW, "drug", "v", model=model, propensity=0.5)
    with pytest.raises(ValueError, match="must be a column that 'v' reads"):
        call("arrays", pbt.treatment_effects, NEW, "drug")
