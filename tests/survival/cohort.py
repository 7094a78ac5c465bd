"""A small cohort with every feature, and hand calculations that use only `predict`."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_bart_tree as pbt
from pymc_bart_tree.model.graphs import INTERPRETED
from tests.helpers import sample

NO_MEDIAN = "ignore:The median is not reached"
BREAKS = [0.4, 0.9, 1.5]


def _rows(n=40):
    """Every other subject has two rows, some with a gap between. The rows are shuffled."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(0.1, 0.6, n)
    stop = entry + rng.exponential(size=n)
    first = pd.DataFrame(
        {
            "id": [f"s{n - at}" for at in range(n)],
            "age": np.where(np.arange(n) % 9, rng.normal(size=n), np.nan),
            "site": rng.choice(list("abc"), n),
            "dose": rng.uniform(size=n),
            "start": entry,
            "stop": stop,
            "cause": rng.integers(3, size=n),
        }
    )
    later = first[::2].assign(dose=rng.uniform(size=n // 2))
    later["start"] = later["stop"] + 0.2 * (np.arange(n // 2) % 2)
    later["stop"] = later["start"] + rng.exponential(size=n // 2)
    first.loc[::2, "cause"] = 0
    return pd.concat([first, later]).sample(frac=1, random_state=0).reset_index(drop=True)


ROWS = _rows()
# Events are rounded up to a tenth. Entries and censoring are not, and some lie in the last tenth.
ROUNDED = ROWS.assign(stop=ROWS["stop"].where(ROWS["cause"] == 0, np.ceil(10 * ROWS["stop"]) / 10))
ROUNDED.loc[7, "start"] = ROUNDED.loc[7, "stop"] - 0.03
X, Z = ROWS[["age", "site", "dose"]], np.arange(len(ROWS)) % 2
BY_CAUSE = np.array([1.0, -0.5])


def build(causes=1, offset=False, rows=ROWS, **options):
    rows = rows.assign(cause=np.minimum(rows["cause"], causes))
    with pm.Model() as model:
        if offset:
            added = pm.Normal("b") * pm.Data("z", Z[rows.index])
            options["offset"] = added if causes == 1 else BY_CAUSE[:, None] * added
        options = {"m": 4, "periods": BREAKS, "entry": "start", "subject": "id"} | options
        pbt.Hazard("h", rows, "stop", "cause", **options)
    return model


@cache
def fitted(causes=1, offset=False, rounded=False):
    with build(causes, offset, ROUNDED if rounded else ROWS):
        return sample(4, tune=8, chains=2, tree={"sweeps": 2})


def scores(idata, model):
    """Each subject's log likelihood under a fit, as (draw, subject)."""
    pbt.restore(idata, model)
    found = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False).log_likelihood
    (values,) = found.data_vars.values()
    return values.values.reshape(-1, values.shape[-1])


def checked_for_fitting(model):
    """Make the checks with which sampling starts."""
    model["h_periods"].before_fitting(model)
    return model


def offset_of(idata, causes, z):
    if "b" not in idata.posterior:
        return None
    added = idata.posterior["b"] * xr.DataArray(z, dims="row")
    return added if causes == 1 else added * xr.DataArray(BY_CAUSE, dims="cause")


def hazards(idata, rows, z, times=(0.2, 0.65, 1.2, 1.8)):
    """(draw, cause, row, period). The times are the periods' middles."""
    logs = np.stack([pbt.predict(idata, rows.assign(stop=t)).values for t in times], axis=-1)
    logs = logs.reshape(logs.shape[0] * logs.shape[1], -1, len(rows), len(times))
    if "b" in idata.posterior:
        b = idata.posterior["b"].values.reshape(-1, 1, 1)
        logs = logs + (b * BY_CAUSE[: logs.shape[1], None] * z)[..., None]
    return np.exp(logs)


def overlaps(start, stop):
    """The time that an interval spends in each period."""
    return np.diff(np.clip([0, *BREAKS, np.inf], start, max(start, stop)))


def run(draws=300, tune=200):
    """A chain that is long enough to judge, of the model in context."""
    return sample(draws, tune=tune, compile_kwargs={"mode": INTERPRETED})
