"""The kinds of fit and estimator that `fixtures/d518534` holds, and what was saved beside each.

That commit fitted these to the first 60 rows of the table in `fixtures/d72af49`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_bart_tree as pbt

FOLDER = Path(__file__).parent / "fixtures" / "d518534"
TABLE = pd.read_csv(FOLDER.with_name("d72af49") / "table.csv")
X, Y, NEW = TABLE.iloc[:60, :3], TABLE["y"].to_numpy()[:60], TABLE.iloc[10:17, :3]
TREATED, CHANCE = np.arange(60) % 3 == 0, np.linspace(0.2, 0.6, 60)
TIME, EVENT = 1.0 + np.arange(60) % 7, np.arange(60) % 4 > 0
TIMES = X.assign(
    day=pd.date_range("2020-01-01", periods=60, tz="Europe/Paris"),
    wait=pd.to_timedelta(np.arange(60) % 9, "D"),
    grade=pd.Categorical(np.resize(list("cab"), 60), list("cab"), ordered=True),
)
SMALL = {"baseline_options": {"m": 4}, "effect_options": {"m": 3}}


def _normal(mean):
    pm.Normal("y", mean, 0.5, observed=Y)


def _outputs():
    pm.modelcontext(None).add_coord("side", ["left", "right"])
    f = pbt.BART("f", X, Y, m=4, k="learn", sparse=True, dims=("side", "obs"))
    pm.Normal("y", f, 0.5, observed=[Y, Y[::-1]])


FITS = {
    "times": lambda: _normal(pbt.BART("f", TIMES, Y, m=6, monotone={"grade": 1})),
    "outputs": _outputs,
    "estimated_propensity": lambda: _normal(pbt.BCF("f", X, TREATED, Y, **SMALL)),
    "given_propensity": lambda: _normal(pbt.BCF("f", X, TREATED, Y, propensity=CHANCE, **SMALL)),
    "trial": lambda: _normal(pbt.BCF("f", X, TREATED, Y, propensity=1 / 3, **SMALL)),
    "hazard": lambda: pbt.Hazard("f", X, TIME, EVENT, m=4),
    "soft_hazard": lambda: pbt.Hazard("f", X, TIME, EVENT, m=4, soft=True),
}


def answer(kind, idata):
    """Return what a fit has as `posterior["saved"]`."""
    if "hazard" in kind:
        return pbt.survival_curves(idata, NEW, [1.5, 6])["survival"]
    if kind in ("times", "outputs"):
        return pbt.predict(idata, TIMES[10:17])
    return pbt.treatment_effects(idata, X, TREATED, func=np.tanh)["cate"]
