"""A small confounded study, with levels and missing values, and short fits to it."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtr

import pymc_bart_tree as pbt
from tests.helpers import sample

SMALL = {"baseline_options": {"m": 8}, "effect_options": {"m": 4}}


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"age": rng.normal(size=n), "site": rng.choice(list("cab"), n), "dose": rng.uniform(size=n)}
    )
    propensity = ndtr(0.5 * X["age"].to_numpy())
    treated = rng.binomial(1, propensity)
    y = X["age"] + treated * (1 + 2 * (X["site"] == "a")) + rng.normal(0, 0.3, n)
    X.loc[::9, "dose"] = np.nan
    return X, treated, y.to_numpy(), propensity


X, TREATED, Y, PROPENSITY = simulate(90, 0)
NEW, NEW_TREATED, _, NEW_PROPENSITY = simulate(12, 1)


def declare(X=X, treated=TREATED, Y=Y, **options):
    return pbt.BCF("f", X, treated, Y, **SMALL | options)


def fit(*args, chains=1, **options):
    with pm.Model():
        pm.Normal("y", declare(*args, **options), 0.3, observed=Y)
        return short_run(chains)


def short_run(chains=1):
    return sample(8, tune=20, chains=chains, tree={"sweeps": 2})


def by_hand(idata, rows, treated):
    """The model's mean."""
    effect = pbt.predict(idata, rows, "f_effect")
    return pbt.predict(idata, rows, "f_baseline") + np.asarray(treated) * effect
