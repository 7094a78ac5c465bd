"""A group that the fit lacks gets its effects from their prior, given each draw."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import Z_LIMIT
from tests.table_model.functions import DATA, JOBS, NEW, SITES, Draws, fitted, labelled

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The trace has neither")
SHAPE = (2, 600)


@cache
def trace():
    """Made-up draws for models without a forest. They vary, so that a mix-up of draws shows."""
    rng, classes = np.random.default_rng(0), sorted({*(DATA["site"] + ":" + DATA["job"])})
    coords = {"site": sorted(SITES), "job": JOBS, "class": classes, "part": ["level", "slope"]}
    dims = {"a": (), "sd": (), "z": ("site",), "j": ("job",), "c": ("class",)}
    dims |= {"both": ("site", "part"), "cell": ("site", "job")}
    draws = {
        name: (("chain", "draw", *own), rng.normal(size=SHAPE + tuple(len(coords[x]) for x in own)))
        for name, own in dims.items()
    }
    posterior = xr.Dataset(draws, coords)
    return xr.DataTree.from_dict({"posterior": posterior.assign(sd=np.exp(posterior["sd"]))})


def of(name):
    return trace()["posterior"][name].values


def predict(formula, rows, **options):
    def declare(data):
        site, a, sd = labelled(data, "site"), pm.Normal("a"), pm.HalfNormal("sd")
        pm.Deterministic("v", formula(data, site, a, sd))

    return pbt.predict(trace(), rows, "v", model=pbt.TableModel(declare, DATA), **options)


def assert_standard_normal(*values):
    """Each is N(0, 1), and they are uncorrelated, to within Monte Carlo error."""
    values = np.reshape(values, (len(values), -1))
    error = Z_LIMIT / np.sqrt(values.shape[1])
    assert np.abs(values.mean(axis=1)).max() < error
    assert np.abs(np.cov(values) - np.eye(len(values))).max() < np.sqrt(2) * error


def non_centred(data, site, a, sd):
    return a + sd * pm.Normal("z", dims="site")[site]


def centred(data, site, a, sd):
    return pm.Normal("z", a, sd, dims="site")[site]


def test_intercepts():
    rows = {"site": ["hill", "west", "a", "hill"]}  # New labels sort among the old ones.
    for formula, old in (
        (non_centred, of("a") + of("sd") * of("z")[..., 3]),
        (centred, of("z")[..., 3]),
    ):
        found = predict(formula, rows)
        assert found.attrs["new_groups"] == "site: 'a', 'hill'"
        assert_allclose(found[..., 1], old)
        assert_array_equal(found[..., 0], found[..., 3])
        assert_standard_normal(*((found.values[..., at] - of("a")) / of("sd") for at in (0, 2)))
    assert "new_groups" not in predict(centred, {"site": ["west"]}).attrs


@pytest.mark.slow
def test_the_same_call_gives_the_same_effects_and_another_group_others():
    found = [
        predict(centred, {"site": [site]}, random_seed=seed).values[..., 0]
        for site, seed in (("x", None), ("y", None), ("x", 1), ("x", 2), ("x", None), ("x", 1))
    ]
    assert_array_equal(found[4:], [found[0], found[2]])
    assert_standard_normal(*((x - of("a")) / of("sd") for x in found[:4]))
    with pytest.warns(UserWarning, match="differ only in case or spaces .*'West'"):
        assert predict(centred, {"site": ["West"]}).attrs["new_groups"] == "site: 'West'"


@pytest.mark.slow
def test_correlated_intercepts_and_slopes():
    def formula(data, site, a, sd):
        pm.modelcontext(None).add_coord("part", ["level", "slope"])
        covariance = sd**2 * np.array([[1, 0.6], [0.6, 1]])
        both = pm.MvNormal("both", pt.stack([a, -a]), covariance, dims=("site", "part"))
        return both[site, 0] + both[site, 1] * data["dose"].to_numpy()

    found = predict(formula, {"site": "x", "dose": [0, 1]}).values
    level, slope = (
        (found[..., 0] - of("a")) / of("sd"),
        (np.diff(found)[..., 0] + of("a")) / of("sd"),
    )
    assert_standard_normal(level, (slope - 0.6 * level) / 0.8)


@pytest.mark.slow
def test_nested_groups():
    def formula(data, site, a, sd):
        data["class"], data["code"] = data["site"] + ":" + data["job"], site
        own, parent = labelled(data, "class"), data.groupby("class")["code"].first().to_numpy()
        return pm.Normal("c", pm.Normal("z", a, sd, dims="site")[parent], 1, dims="class")[own]

    found = predict(formula, {"site": ["x", "x", "east"], "job": ["clerk", "nurse", "pilot"]})
    assert found.attrs["new_groups"] == "site: 'x'; class: 'east:pilot', 'x:clerk', 'x:nurse'"
    first, second, in_old_site = np.moveaxis(found.values, -1, 0)
    of_site = ((first + second) / 2 - of("a")) / np.sqrt(of("sd") ** 2 + 0.5)
    assert_standard_normal(of_site, (first - second) / np.sqrt(2), in_old_site - of("z")[..., 0])


@pytest.mark.slow
def test_crossed_groups_and_their_interaction():
    def formula(data, site, a, sd):
        job = labelled(data, "job")
        cell = pm.Normal("cell", 0, sd, dims=("site", "job"))
        return pm.Normal("z", dims="site")[site] + pm.Normal("j", dims="job")[job] + cell[site, job]

    found = predict(
        formula, {"site": ["x", "east", "east"], "job": ["nurse", "pilot", "nurse"]}
    ).values
    spread, z, j = np.sqrt(1 + of("sd") ** 2), of("z")[..., 0], of("j")[..., 1]
    assert_standard_normal((found[..., 0] - j) / spread, (found[..., 1] - z) / spread)
    assert_allclose(found[..., 2], z + j + of("cell")[..., 0, 1])


@pytest.mark.once
def test_a_predictor_of_the_groups_in_their_prior():
    def formula(data, site, a, sd):
        poverty = data.groupby("site")["poverty"].first().to_numpy()
        return pm.Normal("z", a * poverty, sd, dims="site")[site]

    found = predict(formula, {"site": ["x", "east"], "poverty": [5, 0.4]}).values
    assert_standard_normal((found[..., 0] - 5 * of("a")) / of("sd"))
    for rows, message in (
        ({"site": ["east"], "poverty": [5]}, "read each other"),
        ({"site": ["x", "x"], "poverty": [5, 6]}, "read each other"),
        ({"site": ["x"]}, "lacks the column.s. 'poverty'"),
    ):
        with pytest.raises(ValueError, match=message):
            predict(formula, rows)


def with_potential(data, site, a, sd):
    pm.Potential("sum", -((z := pm.Normal("z", dims="site")).sum() ** 2))
    return z[site]


def spatial(data, site, a, sd):
    return pm.ICAR("z", W=1 - np.eye(site.max() + 1, dtype=int), dims="site")[site]


REFUSED = {
    "zero-sum": (lambda d, i, a, sd: pm.ZeroSumNormal("z", dims="site")[i], "its prior couples"),
    "spatial": (spatial, "its prior couples"),
    "multivariate": (
        lambda d, i, a, sd: pm.MvNormal("z", 0, 1 + np.eye(i.max() + 1), dims="site")[i],
        "its prior couples",
    ),
    "potential": (with_potential, "'sum' couples"),
    "running sum": (lambda d, i, a, sd: pm.Normal("z", dims="site").cumsum()[i], "formula couples"),
    "less the mean": (
        lambda d, i, a, sd: ((z := pm.Normal("z", dims="site")) - z.mean())[i],
        "formula couples",
    ),
    "flat": (lambda d, i, a, sd: pm.Flat("z", dims="site")[i], "cannot be drawn"),
    "by their number": (
        lambda d, i, a, sd: pm.Normal("z", 0, sd / i.max(), dims="site")[i],
        "read each other",
    ),
    "no labels": (lambda d, i, a, sd: pm.Normal("z", shape=int(i.max()) + 1)[i], "add_coord"),
}


@pytest.mark.once
@pytest.mark.parametrize("kind", REFUSED)
def test_priors_that_cannot_give_a_new_group(kind):
    formula, message = REFUSED[kind]
    assert predict(formula, {"site": ["east"]}).shape == (*SHAPE, 1)
    with pytest.raises(ValueError, match=message):
        predict(formula, {"site": ["east", "x"]})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["slopes and spline", "dims"])
def test_every_analysis_takes_new_groups_beside_a_forest(kind):
    (model, idata), rows = fitted(kind), NEW.assign(site=pd.Categorical(["x", "y", "west"] * 3))
    each = pbt.predict(idata, rows, "v", model=model)
    found = pbt.average(idata, rows, "v", by="site", func=np.exp, model=model)
    assert_allclose(found.sel(group="x"), np.exp(each[..., ::3]).mean("row"))
    change = pbt.contrasts(idata, rows, "age", "v", values=(30, 50), model=model)
    assert found.attrs["new_groups"] == change.attrs["new_groups"] == "site: 'x', 'y'"
    forests = [Draws(idata, rows.assign(age=age)).forest() for age in (30, 50)]
    assert_allclose(change["contrast"], (forests[1] - forests[0]).mean(axis=-1), atol=1e-12)
