"""Functions that declare a model, each with its variable "v" worked out by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.interpolate import BSpline
from scipy.special import expit

import pymc_bart_tree as pbt
from tests.whole_model.models import fit

N, SITES, JOBS = 48, ["north", "east", "west", "south"], ["clerk", "nurse", "smith"]
FOREST, SMALL = ["age", "job"], {"baseline_options": {"m": 4}, "effect_options": {"m": 3}}


def table(n, seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "age": np.r_[20, 59, rng.integers(20, 60, n - 2)],
            "job": rng.permutation(np.resize(JOBS, n)),
            "urban": rng.permutation(np.resize(["yes", "no"], n)),
            "dose": np.r_[1, 2, rng.uniform(1, 2, n - 2)],
            "site": np.r_[SITES, rng.choice(SITES, n - 4)],
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=n), "D"),
            "drug": rng.permutation(np.arange(n) % 2),
        }
    )
    rows["poverty"] = rows["site"].map(dict(zip(SITES, [0.1, 0.4, 0.2, 0.7], strict=True)))
    return rows.assign(y=rows["age"] / 20 + rows["drug"] + rng.normal(0, 0.5, n))


DATA, NEW = table(N, 0), table(9, 1).drop(columns="y")[::-1]


def forest(data):
    return pbt.BART("f", data[FOREST], data["y"], m=5)


def finish(mean, data):
    pm.Normal("y", pm.Deterministic("v", mean), pm.HalfNormal("sigma"), observed=data["y"])


def labelled(data, name):
    levels = pd.Categorical(data[name])
    pm.modelcontext(None).add_coord(name, levels.categories)
    return levels.codes


class Draws:
    """A trace's draws as arrays that broadcast against the rows of a table."""

    def __init__(self, idata, rows):
        self.idata, self.rows = idata, rows

    def __getitem__(self, name):
        return self.idata.posterior[name].values[..., None]

    def column(self, name):
        return self.rows[name].to_numpy()

    def at(self, name, column, levels):
        return self.idata.posterior[name].values[
            ..., pd.Index(levels).get_indexer(self.rows[column])
        ]

    def forest(self, name="f", rows=None):
        return pbt.predict(self.idata, self.rows if rows is None else rows, name).values


def arrays(data):
    slope = ((data["urban"] == "yes") * np.log(data["dose"])).to_numpy()
    season = np.sin(data["day"].dt.month.to_numpy() / 2)
    finish(forest(data) + pm.Normal("b") * slope + pm.Normal("c") * season, data)


def arrays_by_hand(d):
    season = np.sin(np.array([day.month for day in d.rows["day"]]) / 2)
    slope = (d.column("urban") == "yes") * np.log(d.column("dose"))
    return d.forest() + d["b"] * slope + d["c"] * season


def dummies_and_codes(data):
    """Nothing here has labels, and the sites are numbered as they first appear."""
    Z, (site, sites) = pd.get_dummies(data["job"], drop_first=True), pd.factorize(data["site"])
    u = pt.concatenate([[0], pm.Normal("u", shape=len(sites) - 1)])
    finish(forest(data) + Z.to_numpy(float) @ pm.Normal("w", shape=Z.shape[1]) + u[site], data)


def dummies_and_codes_by_hand(d):
    w = d.at("w", "job", JOBS[1:]) * (d.column("job") != JOBS[0])
    return d.forest() + w + d.at("u", "site", SITES[1:]) * (d.column("site") != SITES[0])


def basis(dose):
    knots = np.r_[[0.5] * 4, 1.5, [2.5] * 4]
    return BSpline.design_matrix(np.asarray(dose, float), knots, 3).toarray()


def slopes_and_spline(data):
    site = labelled(data, "site")
    u = pm.HalfNormal("sd") * pm.Normal("z", dims="site")
    s = pm.Normal("s", pm.Normal("b"), 0.5, dims="site")
    curve = basis(data["dose"]) @ pm.Normal("w", shape=5)
    finish(forest(data) + u[site] + s[site] * data["drug"].to_numpy() + curve, data)


def slopes_and_spline_by_hand(d):
    z, s = (d.at(name, "site", sorted(SITES)) for name in "zs")
    curve = d["w"][..., 0] @ basis(d.column("dose")).T
    return d.forest() + d["sd"] * z + s * d.column("drug") + curve


def exposure(data):
    counts, time = np.round(np.abs(data["y"])), data["dose"].to_numpy()
    f = pbt.BART("f", data[FOREST], counts, m=5, exposure=time)
    pm.Poisson("y", pm.Deterministic("v", pt.exp(f) * time), observed=counts)


def exposure_by_hand(d):
    return np.exp(d.forest()) * d.column("dose")


def two_forests(data):
    g = pbt.BART("g", np.column_stack([np.log(data["dose"]), data["drug"]]), m=3, soft=True)
    sigma = pbt.NoisePrior("sigma", data[FOREST], data["y"])
    mean = forest(data) + g * pm.Data("town", (data["urban"] == "yes").to_numpy(float))
    pm.Normal("y", pm.Deterministic("v", mean), sigma, observed=data["y"])


def two_forests_by_hand(d):
    g = d.forest("g", np.column_stack([np.log(d.column("dose")), d.column("drug")]))
    return d.forest() + g * (d.column("urban") == "yes")


def causal(data):
    f = pbt.BCF("f", data[FOREST], data["drug"], data["y"], **SMALL)
    finish(f + pm.Normal("b") * (data["drug"] * data["dose"]).to_numpy(), data)


def causal_by_hand(d):
    effect = d.forest("f_effect") + d["b"] * d.column("dose")
    return d.forest("f_baseline") + effect * d.column("drug")


def ordinal(data):
    eta = pbt.BART("f", data[FOREST], m=5, center=0, scale=1) + data["drug"].to_numpy()
    cuts = pm.Normal("c") + np.array([-1.0, 1.0])
    pm.OrderedLogistic("y", eta, cuts, observed=np.digitize(data["y"], [2, 3]))
    pm.Deterministic("v", pm.modelcontext(None)["y_probs"])


def ordinal_by_hand(d):
    below = [expit(d["c"] + cut - d.forest() - d.column("drug")) for cut in (-1, 1)]
    return np.stack([below[0], below[1] - below[0], 1 - below[1]], axis=2)


def named(data):
    f = pbt.BART("f", data[FOREST], data["y"], m=5, dims="obs")
    mean = pm.Deterministic("v", f + pm.Normal("b") * pm.Data("age", data["age"] / 40), dims="obs")
    pm.Normal("y", mean, 0.5, observed=data["y"], dims="obs")


def named_by_hand(d):
    return d.forest("sub::f") + d["sub::b"] * d.column("age") / 40


def with_dims(data):
    import pymc.dims as pmd

    site = pmd.as_xtensor(labelled(data, "site"), dims=("obs",))
    pm.modelcontext(None).add_coords({"obs": range(len(data)), "feature": ["age", "dose"]})
    x = pmd.Data("x", data[["age", "dose"]].to_numpy(), dims=("obs", "feature"))
    u = pmd.Normal("u", 0, pmd.HalfNormal("sd"), dims="site")
    v = pmd.Deterministic("v", pbt.BART("f", x, m=5, dims="obs") + u.isel(site=site))
    pmd.Normal("y", v, 0.5, observed=pmd.as_xtensor(data["y"].to_numpy(), dims=("obs",)))


def with_dims_by_hand(d):
    return d.forest() + d.at("u", "site", sorted(SITES))


FUNCTIONS = {
    "arrays": (arrays, arrays_by_hand),
    "dummies and codes": (dummies_and_codes, dummies_and_codes_by_hand),
    "slopes and spline": (slopes_and_spline, slopes_and_spline_by_hand),
    "exposure": (exposure, exposure_by_hand),
    "two forests": (two_forests, two_forests_by_hand),
    "causal": (causal, causal_by_hand),
    "ordinal": (ordinal, ordinal_by_hand),
    "named": (named, named_by_hand),
    "dims": (with_dims, with_dims_by_hand),
}


def declared(kind):
    options = {"name": "sub", "coords": {"obs": DATA.index}} if kind == "named" else {}
    return pbt.TableModel(FUNCTIONS[kind][0], DATA, **options)


@cache
def fitted(kind):
    return (model := declared(kind)), fit(model)


def by_hand(kind, rows, **values):
    return FUNCTIONS[kind][1](Draws(fitted(kind)[1], rows.assign(**values)))


@cache
def made_up_trace():
    """The forest "f", with made-up parameters for any model: "b", and vectors by site and row."""
    with pm.Model() as model:
        pm.Normal("y", forest(DATA), 0.5, observed=DATA["y"])
    idata, rng = fit(model), np.random.default_rng(3)
    for name, shape in {"b": (), "u": (4,), "e": (N,), "w": (2,), "z": (4,)}.items():
        dims = ("chain", "draw", f"{name}_dim_0")[: 2 + len(shape)]
        idata.posterior[name] = xr.DataArray(rng.normal(size=(2, 3, *shape)), dims=dims)
    return idata


def with_term(term):
    """The variable "v" is the forest plus "b" times a vector that is computed from the table."""

    def declare(data):
        pm.Deterministic("v", forest(data) + pm.Normal("b") * np.asarray(term(data), float))

    return pbt.TableModel(declare, DATA)
