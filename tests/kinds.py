"""One small model for each kind of term."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_bart_tree as pbt

_rng, N = np.random.default_rng(0), 60
X = pd.DataFrame(
    {
        "dose": _rng.uniform(size=N),
        "site": _rng.choice(list("abc"), N),
        "age": np.where(np.arange(N) % 7, _rng.normal(size=N), np.nan),
        "drug": np.arange(N) % 2,
    }
)
Y = (2 * X["dose"] + X["drug"] + _rng.normal(0, 0.5, N)).to_numpy()
OPTIONS = {
    "plain": {},
    "soft": {"soft": True},
    "monotone": {"monotone": {"dose": 1}},
    "wide": {"wide": True},
    "additive": {"additive": True, "wide": True},
    "outputs": {"shape": (2, N)},
    "causal": {},
}


def build(kind, rows=X, y=Y):
    """The mean is "f", and its rows are the container "x"."""
    with pm.Model() as model:
        declare(kind, rows, y)
    return model


def table_model(kind):
    return pbt.TableModel(lambda data: declare(kind, data[list(X)], data["y"]), X.assign(y=Y))


def declare(kind, rows, y):
    if kind == "causal":
        x, drug = pbt.Data("x", rows.drop(columns="drug")), pm.Data("drug", rows["drug"])
        f = pbt.BCF("f", x, drug, y, baseline_options={"m": 5}, effect_options={"m": 3})
    else:
        options = OPTIONS[kind] | ({"shape": (2, len(rows))} if kind == "outputs" else {})
        f = pbt.BART("f", pbt.Data("x", rows), y, m=5, **options)
    if y is not None:
        observed = np.array([y, y[::-1]]) if kind == "outputs" else y
        pm.Normal("y", f, 0.5, observed=observed, shape=f.shape)


def term_of(kind):
    return "f_baseline" if kind == "causal" else "f"


def mean_at(kind, idata, rows):
    found = pbt.predict(idata, rows, term_of(kind))
    if kind == "causal":
        return found + rows["drug"].to_numpy() * pbt.predict(idata, rows, "f_effect")
    return found
