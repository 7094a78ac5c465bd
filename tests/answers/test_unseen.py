"""The verdict is on what the likelihood sees of the forests, and says so."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_bart_tree as pbt
from pymc_bart_tree.forest import group
from tests.answers.test_verdict import rebuilt
from tests.helpers import friedman, sample

pytestmark = pytest.mark.slow

X, _, Y = friedman(30, 5)
CLASS, CONTRAST = np.arange(30) % 3, "the contrast between its outputs"


def forest(name="f", X=X, **options):
    return pbt.BART(name, X, m=2, **{"center": 0, "scale": 1} | options)


def classes(scores):
    pm.Categorical("y", pt.special.softmax(scores, axis=0).T, observed=CLASS)


def normal(mean):
    pm.Normal("y", mean, observed=(Y - 14) / 5)


def anchored():
    classes(f := forest(shape=(3, 30)))
    pm.Normal("w", f[0, 7], observed=0.0)


# Each model, and the quantity that is judged for `f`.
MODELS = {
    "softmax": (lambda: classes(forest(shape=(3, 30))), CONTRAST),
    "terms": (
        lambda: classes(pt.stack([forest(), forest("g"), forest("h", scale=2)])),
        "its combination with 'g', 'h'",
    ),
    "a sum": (lambda: normal(forest() - 2 * forest("g")), "its combination with 'g'"),
    "a reference class": (
        lambda: classes(pt.concatenate([forest(shape=(2, 30)), pt.zeros((1, 30))])),
        None,
    ),
    "one row is seen": (anchored, None),
    "other columns": (lambda: normal(forest() + forest("g", X[:, :2])), None),
    "a varying slope": (lambda: normal(forest() + X[:, 0] * forest("g")), None),
    "a product": (lambda: normal(forest() * forest("g")), None),
}


@cache
def fitted(name, draws=4):
    with pm.Model():
        MODELS[name][0]()
        return sample(draws, tune=0, chains=2, tree={"sweeps": 1})


@pytest.mark.parametrize("name", MODELS)
def test_the_report_names_the_quantity_also_of_a_saved_fit(name, tmp_path):
    fitted(name).to_netcdf(str(tmp_path / "fit.nc"))
    report = pbt.convergence_report(az.from_netcdf(tmp_path / "fit.nc"), var_name="f")
    quantity = MODELS[name][1] or "the fitted function"
    assert report.attrs["judged"] == quantity and quantity in report.attrs["verdict"]


@pytest.mark.parametrize(
    ("apart", "converged", "cautioned"),
    [([0, 0, 0], True, False), ([3, 3, 3], True, True), ([3, 3, 0], False, False)],
)
def test_chains_may_differ_only_in_what_is_unseen(apart, converged, cautioned):
    idata = fitted("softmax", 250)
    values = np.random.default_rng(0).normal(size=(2, 250, 3, 30))
    values[1] += np.array(apart)[:, None]
    posterior = group(idata, "posterior")
    idata = rebuilt(idata, posterior=posterior.assign(f=posterior["f"].copy(data=values)))
    report = pbt.convergence_report(idata)
    assert report.attrs["converged"] == converged
    assert ("report no forest alone" in report.attrs["verdict"]) == cautioned
    brief = f"converged in {CONTRAST}" if converged else "NOT converged"
    assert pbt.summary(idata).loc["f", "forest"] == brief


def test_a_forest_is_judged_alone_if_its_partner_was_dropped():
    idata = fitted("a sum")
    idata = rebuilt(idata, posterior=group(idata, "posterior").drop_vars(["g", "g_forest"]))
    assert pbt.convergence_report(idata, var_name="f").attrs["judged"] == "the fitted function"


def test_the_warnings_of_pm_sample_and_of_the_classifier_name_the_quantity():
    rows, _, y = friedman(400, 5)
    labels = np.searchsorted([12, 17], y)
    with pm.Model(), pytest.warns(UserWarning, match=f"{CONTRAST} has NOT converged"):
        scores = pbt.BART("f", rows, m=5, shape=(3, 400))
        pm.Categorical("y", pt.special.softmax(scores, axis=0).T, observed=labels)
        sample(100, tune=0, chains=2, compute_convergence_checks=True, tree={"sweeps": 1})
    with pytest.warns(UserWarning, match=f"{CONTRAST} has NOT converged"):
        pbt.BARTClassifier(m=5, draws=100, tune=0, chains=2, sweeps=1, random_state=0).fit(
            rows, labels
        )
