"""The ways in which a model can be given its treatment and its propensity."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.whole_model.models import FOREST, NEW, X, Y, fit, fitted

SMALL = {"baseline_options": {"m": 5}, "effect_options": {"m": 3}}


def chance(rows):
    return 0.3 + rows["age"].to_numpy() / 150


@pytest.mark.once
@pytest.mark.parametrize("treatment", ["array", "container"])
@pytest.mark.parametrize("propensity", ["estimated", "given"])
def test_a_causal_forest_with_its_treatment_beside_x(treatment, propensity):
    given = {"propensity": chance(X)} if propensity == "given" else {}
    with pm.Model() as model:
        arm = X["urban"].to_numpy() if treatment == "array" else pm.Data("urban", X["urban"])
        f = pbt.BCF("f", X[FOREST], arm, Y, **SMALL, **given)
        pm.Normal(
            "y", pm.Deterministic("v", np.exp(f / 3) * pm.Data("income", X["income"])), observed=Y
        )
    idata, given = fit(model), {name: chance(NEW) for name in given}
    log_income = np.log(NEW["income"].to_numpy())
    expected = pbt.treatment_effects(
        idata, NEW, "urban", func=lambda x: np.exp(x / 3), offset=3 * log_income, **given
    )
    assert expected.attrs["describes"] == "func(f + offset)"
    for treated in ("urban", NEW["urban"].to_numpy()):
        found = pbt.treatment_effects(idata, NEW, treated, "v", model=model, **given)
        assert_allclose(found["cate"], expected["cate"], atol=1e-12)
        assert_allclose(found["propensity"], expected["propensity"])
    if given:
        with pytest.raises(ValueError, match="propensity"):
            pbt.treatment_effects(idata, NEW, "urban", "v", model=model)


@pytest.mark.once
def test_a_model_without_a_causal_forest():
    model, idata = fitted("logit")
    found = pbt.treatment_effects(idata, X, "urban", model=model, propensity=chance(X))
    assert_allclose(found["propensity"], chance(X))
    for treated, options, message in (
        (X["urban"].to_numpy(), {}, "must name the column"),
        ("district", {}, "`treated`"),
        ("urban", {"func": np.exp, "offset": 1.0}, "Leave `offset` out"),
    ):
        with pytest.raises(ValueError, match=message):
            pbt.treatment_effects(idata, X, treated, model=model, **options)


@pytest.mark.once
def test_a_copy_of_the_treatment_under_another_name_is_switched_with_it():
    def declared(rows, y):
        with pm.Model() as model:
            f = pbt.BCF("f", rows[FOREST], rows["urban"].to_numpy(), y, propensity=0.5, **SMALL)
            v = pm.Deterministic("v", f + pm.Normal("b") * pm.Data("urban", rows["urban"]))
            if y is not None:
                pm.Normal("y", v, observed=y)
        return model

    idata = fit(model := declared(X, Y))
    found = pbt.treatment_effects(idata, NEW, "urban", "v", model=model)
    assert_allclose(found["cate"], pbt.predict(idata, NEW, "f_effect") + idata.posterior["b"])
    one_arm = declared(X.assign(urban=1), None)  # Here any two constants would look alike.
    with pytest.raises(ValueError, match="do not tell whether 'urban' is the treatment"):
        pbt.treatment_effects(idata, NEW, "urban", "v", model=one_arm)
