"""Small models, each with its variable "v" worked out by hand from `predict` and the posterior."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import expit, softmax

import pymc_bart_tree as pbt
from pymc_bart_tree.common import quietly
from pymc_bart_tree.model.graphs import has_dims
from tests.helpers import sample

N, GROUPS, CLASSES = 40, ["north", "south", "east", "west"], ["bus", "car", "bike"]


def table(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": np.r_[20, 59, rng.integers(20, 60, n - 2)],
            "job": rng.permutation(np.resize(["clerk", "nurse", "smith"], n)),
            "urban": rng.permutation(np.arange(n) % 2),
            "income": rng.uniform(1, 2, n),
            "district": rng.permutation(np.arange(n) % 4),
        }
    )


X, NEW = table(N, 0), table(9, 1)
Y = X["age"].to_numpy() / 20 + X["urban"].to_numpy() + np.random.default_rng(2).normal(0, 0.5, N)
FOREST = ["age", "job"]


def column(rows, name):
    return xr.DataArray(rows[name].to_numpy(), dims="row")


def of_group(idata, name, rows):
    draws = idata.posterior[name]
    return draws.isel({draws.dims[-1]: column(rows, "district")}, drop=True).reset_coords(drop=True)


def logit(rows=X, observed=True):
    with pm.Model(coords={"districts": GROUPS}) as model:
        f = pbt.BART("f", pbt.Data("x", rows[FOREST]), m=5)
        urban, district = pm.Data("urban", rows["urban"]), pm.Data("district", rows["district"])
        u, s = pm.Normal("u", dims="districts"), pm.Normal("s", dims="districts")
        slope = pm.Deterministic("slope", pm.Normal("b") + 0.5 * s, dims="districts")
        eta = f + u[district] + slope[district] * urban
        eta += pm.Normal("c", 0, 0.02) * pm.Data("age", rows["age"])
        v = pm.Deterministic("v", pm.math.sigmoid(eta))
        if observed:
            pm.Bernoulli("y", v, observed=Y > 2.5)
    return model


def logit_by_hand(idata, rows):
    draws, eta = idata.posterior, pbt.predict(idata, rows) + of_group(idata, "u", rows)
    eta += (draws["b"] + 0.5 * of_group(idata, "s", rows)) * column(rows, "urban")
    return expit(eta + draws["c"] * column(rows, "age"))


def poisson():
    """The forest has a plain frame, which PyTensor gives a fixed length."""
    with pm.Model() as model:
        f = pbt.BART("f", X[[*FOREST, "urban"]], m=5)
        v = pm.Deterministic("v", pt.exp(f + pt.log(pm.Data("income", X["income"]))))
        pm.Poisson("y", v, observed=np.round(Y))
    return model


def poisson_by_hand(idata, rows):
    return np.exp(pbt.predict(idata, rows)) * column(rows, "income")


def mean_and_log_sd():
    """The variable is the outcome's upper quantile. A matrix takes the columns in its coords."""
    with pm.Model(coords={"linear": ["urban", "income"]}) as model:
        f = pbt.BART("f", pbt.Data("x", X[FOREST]), m=5, shape=(2, N), center=[2, 0], scale=0.5)
        Z = pm.Data("Z", X[["urban", "income"]], dims=("obs", "linear"))
        mean, sd = f[0] + Z @ pm.Normal("b", dims="linear"), pt.exp(f[1])
        pm.Deterministic("v", mean + 1.64 * sd)
        pm.Normal("y", mean, sd, observed=Y)
    return model


def mean_and_log_sd_by_hand(idata, rows):
    f, b = pbt.predict(idata, rows), idata.posterior["b"]
    linear = sum(b.sel(linear=x, drop=True) * column(rows, x) for x in ("urban", "income"))
    return f.sel(output=0, drop=True) + linear + 1.64 * np.exp(f.sel(output=1, drop=True))


def classes():
    """The rows come first, and the first class is a reference of `zeros(N)`."""
    with pm.Model(coords={"mode": CLASSES, "obs": range(N)}) as model:
        f = pbt.BART("f", X[FOREST], m=5, shape=(2, N))
        eta = pt.stack([pt.zeros(N), f[0], f[1]]).T
        eta += pm.Data("urban", X["urban"])[:, None] * pm.Normal("b", dims="mode")
        v = pm.Deterministic("v", pm.math.softmax(eta, axis=-1), dims=("obs", "mode"))
        pm.Categorical("y", v, observed=np.digitize(Y, [2, 3]))
    return model


def classes_by_hand(idata, rows):
    eta = np.insert(pbt.predict(idata, rows).values, 0, 0, axis=2)
    eta += idata.posterior["b"].values[..., None] * rows["urban"].to_numpy()
    dims = ("chain", "draw", "output", "row")
    return xr.DataArray(softmax(eta, axis=2), {"output": CLASSES}, dims)


def causal():
    with pm.Model() as model:
        small = {"baseline_options": {"m": 5}, "effect_options": {"m": 3}}
        f = pbt.BCF("f", X[[*FOREST, "urban"]], "urban", Y, propensity=0.5, **small)
        district, urban = pm.Data("district", X["district"]), pm.Data("urban", X["urban"])
        u, s = pm.Normal("u", shape=4), pm.Normal("s", shape=4)
        v = pm.Deterministic("v", pt.exp(f + u[district] + s[district] * urban))
        pm.Normal("y", pt.log(v), 0.5, observed=Y)
    return model


def causal_by_hand(idata, rows):
    effect = pbt.predict(idata, rows, "f_effect") + of_group(idata, "s", rows)
    baseline = pbt.predict(idata, rows, "f_baseline") + of_group(idata, "u", rows)
    return np.exp(baseline + column(rows, "urban") * effect)


def with_dims():
    import pymc.dims as pmd

    coords = {"obs": range(N), "feature": ["age", "income"], "districts": GROUPS}
    with pm.Model(coords=coords | {"linear": ["urban", "income"]}) as model:
        x = pmd.Data("x", X[["age", "income"]].to_numpy().T, dims=("feature", "obs"))
        Z = pmd.Data("Z", X[["urban", "income"]].to_numpy(), dims=("obs", "linear"))
        district = pmd.Data("district", X["district"].to_numpy(), dims="obs")
        eta = pbt.BART("f", x, m=5, dims="obs") + Z.dot(pmd.Normal("b", dims="linear"))
        eta += pmd.Normal("u", dims="districts").isel(districts=district)
        v = pmd.Deterministic("v", pmd.math.exp(eta / 4))
        pmd.Normal("y", v, 0.5, observed=pmd.as_xtensor(Y, dims=("obs",)))
    return model


def with_dims_by_hand(idata, rows):
    b, eta = idata.posterior["b"], pbt.predict(idata, rows) + of_group(idata, "u", rows)
    eta += sum(b.sel(linear=x, drop=True) * column(rows, x) for x in ("urban", "income"))
    return np.exp(eta / 4)


MODELS = {
    "logit": (logit, logit_by_hand),
    "poisson": (poisson, poisson_by_hand),
    "mean and log sd": (mean_and_log_sd, mean_and_log_sd_by_hand),
    "softmax": (classes, classes_by_hand),
    "causal": (causal, causal_by_hand),
    "dims": (with_dims, with_dims_by_hand),
}


def fit(model, draws=3):
    """A few draws, which need not come from the posterior for these tests."""
    others = [x for x in model.free_RVs if not x.name.endswith("_forest")]
    with model, quietly():
        if any(map(has_dims, others)):  # Metropolis does not take them.
            step = [pm.NUTS(others, max_treedepth=1, early_max_treedepth=1, step_scale=0.02)]
        else:
            step = [pm.Metropolis([x], scaling=0.1) for x in others]
        return sample(draws, tune=8, chains=2, step=step or None, tree={"sweeps": 2})


@cache
def fitted(kind):
    model = MODELS[kind][0]()
    return model, fit(model)


@cache
def draws_for_any_model():
    """The forests "f" and "g", with made-up parameters "b", "w" (3), "u" (4) and "e" (N)."""
    with pm.Model() as model:
        f = pbt.BART("f", X[FOREST], Y, m=5)
        g = pbt.BART("g", X[["income", "age"]], m=3, shape=(2, N), soft=True)
        pm.Normal("y", f + g[0] - g[1] / 2, 0.5, observed=Y)
    idata, rng = fit(model), np.random.default_rng(3)
    for name, shape in {"b": (), "w": (3,), "u": (4,), "e": (N,)}.items():
        dims = ("chain", "draw", f"{name}_dim_0")[: 2 + len(shape)]
        idata.posterior[name] = xr.DataArray(rng.normal(size=(2, 3, *shape)), dims=dims)
    return idata
