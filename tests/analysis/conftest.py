import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from tests.helpers import sample

TERMS = {
    "one output": (70, False),
    "two outputs": ((2, 70), False),
    "soft": (70, True),
    "two soft outputs": ((2, 70), True),
}


@pytest.fixture(scope="session")
def frame():
    rng = np.random.default_rng(0)
    a = rng.normal(size=70)
    gappy = np.where(rng.random(70) < 0.2, np.nan, a + rng.normal(size=70))
    return pd.DataFrame({"a": a, "gappy": gappy, "kind": rng.choice(list("uvw"), 70), "flat": 1.0})


@pytest.fixture(scope="session", params=TERMS)
def idata(frame, request):
    """A few deep trees, so that paths repeat columns."""
    shape, soft = TERMS[request.param]
    y = frame["a"] * (frame["kind"] == "u") + frame["gappy"].fillna(2)
    with pm.Model():
        mu = pbt.BART("mu", frame, y, m=4, beta=0.5, shape=shape, soft=soft)
        pm.Normal("y", mu, 0.3, observed=np.broadcast_to(y, shape))
        return sample(5, tune=20, chains=2)
