"""Calls from several threads give the same results, and leave the process as they found it."""

import logging
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.common import quietly
from pymc_bart_tree.features.tables import read_table
from pymc_bart_tree.sampler.hard import threads
from tests.helpers import sample
from tests.kinds import X, Y, build

QUICK = {"m": 3, "draws": 3, "tune": 3, "chains": 1, "sweeps": 1, "random_state": 0}


@pytest.fixture(scope="module")
def idata():
    with build("causal"):
        return sample(4, tune=4, chains=2)


@pytest.fixture
def switching():
    """Threads take turns as often as they can."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def declare(idata):
    with pm.Model() as model:
        options = {"baseline_options": {"m": 5}, "effect_options": {"m": 3}}
        pbt.BCF("g", X, "drug", Y, propensity=0.5, **options)
        pbt.NoisePrior("sigma", X, Y)
    return model["g_baseline_spec"].data


def state():
    levels = [logging.getLogger(x).level for x in ("pymc", "pymc.stats.convergence")]
    own = sys.stdout, sys.stderr, signal.getsignal(signal.SIGINT), np.geterr()
    return list(warnings.filters), levels, own, pytensor.config.mode, pytensor.config.cxx


CALLS = {
    "effects": lambda idata: pbt.treatment_effects(idata, X, "drug", func=np.exp)["ate"],
    "predict": lambda idata: pbt.predict(idata, X, "f_baseline"),
    "dependence": lambda idata: pbt.partial_dependence(idata, X, "dose", 3, "f_baseline")["dose"],
    "shapley": lambda idata: pbt.shap_values(idata, X, None, "f_baseline")["shap"],
    "convergence": lambda idata: pbt.convergence_report(idata, X[:4], "f_effect")["r_hat"],
    "declaring": declare,
    "estimator": lambda idata: pbt.BARTRegressor(**QUICK).fit(X, Y).predict(X),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_the_process_is_left_as_it_was(name, idata, switching, monkeypatch):
    monkeypatch.setattr("pymc_bart_tree.analysis.response.base._QUIET_SECONDS", 0)
    expected, before = CALLS[name](idata), state()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(CALLS[name], [idata] * (4 if name == "estimator" else 12)):
            assert_array_equal(found, expected)
    assert state() == before


def test_a_call_need_not_wait_for_another_threads_chain(idata):
    sampling, predicted = threading.Event(), threading.Event()

    def until_predicted(trace, draw):
        sampling.set()
        if predicted.is_set():
            raise KeyboardInterrupt

    options = {"tune": 10**5, "chains": 1, "model": build("plain"), "callback": until_predicted}
    with ThreadPoolExecutor(1) as pool:
        chain = pool.submit(pbt.sample_chains, 1, **options)
        assert sampling.wait(120), chain.exception(0)
        pbt.predict(idata, X, "f_effect")
        predicted.set()
        assert isinstance(chain.exception(), KeyboardInterrupt)


def test_one_threads_silence_does_not_reach_another(idata):
    with quietly(), ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="missing"):
        pool.submit(pbt.predict, idata, X.assign(dose=np.nan), "f_effect").result()


@pytest.mark.filterwarnings("ignore:.*levels not seen")
def test_new_levels_that_are_encoded_at_once_get_their_own_codes(switching):
    with pm.Model():
        x = pbt.Data("x", X[["site"]])
    tables = [pd.DataFrame({"site": [f"{i} {j}" for j in range(100)]}) for i in range(30)]
    with ThreadPoolExecutor(4) as pool:
        encoded = list(pool.map(lambda table: pbt.encode(x, table), tables))
    for table, values in zip(tables, encoded, strict=True):
        x.set_value(values)
        column = read_table(x).column(0)
        assert [column.labels[at] for at in column.values] == table["site"].tolist()


@pytest.mark.parametrize(
    ("files", "spare"),
    [
        ({}, 7),
        ({"cpu.max": "max 100000"}, 7),
        ({"cpu.max": "100000 100000"}, 0),
        ({"cpu.max": "50000 100000"}, 0),
        ({"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 7),
    ],
)
def test_helpers_stay_within_a_cpu_quota(files, spare, tmp_path, monkeypatch):
    for name, text in (files | {"own": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_GROUPS", tmp_path)
    monkeypatch.setattr(threads, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 8)
    assert threads.spare_cores() == spare


def test_a_helper_that_is_of_no_use_sleeps_ever_longer(monkeypatch):
    class Dismissal(list):
        def wait(self, seconds):
            self.append(seconds)
            return len(self) > 5

    passes, pauses = iter([0, 1, 0, 100, 1]), Dismissal()
    monkeypatch.setattr(threads, "help_with_passes", lambda rows: next(passes))
    threads._help(None, pauses)
    assert np.divide(pauses, pauses[1]).tolist() == [0.25, 1, 4, 16, 1, 4]
