"""Whatever has been done to a model and its trace, posterior prediction equals `predict`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

import pymc_bart_tree as pbt
from tests.helpers import PYMC_6, merge_into, sample

pytestmark = pytest.mark.slow

ROWS = 12
LETTERS = np.array(list("abcdefgh"), dtype=object)
# From whole numbers below 8, a scale and an offset, to a column.
KINDS = {
    "number": lambda n, scale, offset: scale * (n + offset),
    "missing": lambda n, scale, offset: np.where(n == 3, np.nan, scale * (n + offset)),
    "integer": lambda n, scale, offset: n + int(offset) % 2**31 // 2,
    "flag": lambda n, *_: n > 3,
    "text": lambda n, *_: np.where(n == 0, None, LETTERS[n]),
    "codes": lambda n, *_: pd.Categorical(10 * n),
    "ordered": lambda n, *_: pd.Categorical(LETTERS[n], LETTERS[::-1], ordered=True),
    "time": lambda n, *_: pd.Timestamp("2024-05-01") + pd.to_timedelta(n, "s"),
    "zoned": lambda n, *_: pd.Timestamp("2024", tz="Asia/Tokyo") + pd.to_timedelta(n, "min"),
    "period": lambda n, *_: pd.period_range("2015", periods=8, freq="M")[n],
    "interval": lambda n, *_: pd.IntervalIndex.from_breaks(range(0, 45, 5))[n],
}
COLUMNS = st.tuples(
    st.sampled_from(list(KINDS)),
    st.sampled_from([1.0, 1e-12, 1e9]),
    st.sampled_from([0, 1e7, -1e12]),
)
ACTIONS = ("set_data", "do", "clone", "freeze", "second model", "go back", "refit", "repeat")
STEPS = st.tuples(st.sampled_from(ACTIONS), st.sampled_from([ROWS, ROWS, 1, 5]), st.booleans())


class Workflow:
    """A model, and beside it the rows that it should now hold."""

    def __init__(self, columns, seed, plain):
        self.columns, self.rng = columns, np.random.default_rng(seed)
        self.plain = plain and all(kind in ("number", "integer") for kind, *_ in columns)
        self.training = self.new_rows(ROWS)
        self.build(self.training, contained=True)
        self.first = self.model
        self.traces = [self.fit()]

    def new_rows(self, count):
        draws = (self.rng.integers(8, size=count) for _ in self.columns)
        made = [KINDS[kind](n, *size) for (kind, *size), n in zip(self.columns, draws, strict=True)]
        frame = pd.DataFrame(dict(zip("uvw", made, strict=False)))
        return frame.to_numpy(float) if self.plain else frame

    def build(self, rows, contained):
        with pm.Model() as self.model:
            self.rows, hold = rows, pm.Data if self.plain else pbt.Data
            self.container = hold("x", rows) if contained else None
            mu = pbt.BART("mu", self.container if contained else rows, m=6, center=0, scale=1)
            pm.Deterministic("twice", 2 * mu)
            pm.Potential("likelihood", -(mu**2) / 9)

    def fit(self):
        with self.model:
            options = {"tree": {"sweeps": 2}, "var_names": ["mu_forest", "mu", "twice"]}
            return sample(3, tune=2, random_seed=self.rng.integers(99), **options)

    def act(self, action, count, option):
        rows = self.training if action == "go back" else self.new_rows(count)
        replaceable = isinstance(self.model.named_vars.get("x"), SharedVariable)
        if action in ("set_data", "go back", "do") and replaceable:
            value = rows if self.plain else pbt.encode(self.container, rows)
            if action == "do":
                self.model = pm.do(self.model, {"x": value})
            else:
                pm.set_data({"x": value}, model=self.model)
            self.rows = rows
        elif action in ("clone", "freeze"):
            self.model = (clone_model if action == "clone" else freeze_dims_and_data)(self.model)
        elif action == "second model":
            self.build(self.rows if option else rows, contained=count == ROWS and not option)
            for trace in self.traces:
                pbt.restore(trace, self.model)
        elif action == "refit" and self.model is self.first and not option:
            self.rows = pd.DataFrame(self.training).sample(frac=1, random_state=count)
            self.rows = self.rows.to_numpy() if self.plain else self.rows
            value = self.rows if self.plain else pbt.encode(self.container, self.rows)
            pm.set_data({"x": value}, model=self.model)
            self.traces.append(self.fit())

    def pymc_can_compare(self, trace):
        """PyMC 6 raises an error of its own if frozen data has another shape in the trace."""
        x = self.model.named_vars.get("x")
        return (
            not (PYMC_6 and isinstance(x, Constant))
            or x.data.shape == trace.constant_data["x"].shape
        )

    def check(self, merge):
        with self.model:
            if "probe" not in self.model.named_vars:  # No trace may hold it.
                pm.Deterministic("probe", self.model["twice"] / 2)
            for trace in filter(self.pymc_can_compare, self.traces):
                new = pm.sample_posterior_predictive(trace, var_names=["probe"], progressbar=False)
                assert_array_equal(new.posterior_predictive["probe"], pbt.predict(trace, self.rows))
                if merge:
                    merge_into(trace, new)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning:pytensor")
@settings(derandomize=True, database=None, deadline=None, max_examples=60, phases=[Phase.generate])
@given(
    st.lists(COLUMNS, min_size=1, max_size=3),
    st.integers(0, 2**32),
    st.booleans(),
    st.lists(STEPS, min_size=3, max_size=7),
)
def test_posterior_prediction_equals_predict(columns, seed, plain, steps):
    workflow = Workflow(columns, seed, plain)
    for action, count, option in steps:
        workflow.act(action, count, option)
        workflow.check(merge=option or action == "repeat")
