"""Ctrl-C stops each long call at once, keeps what it can, and leaves nothing behind."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import psutil
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from rich.live import Live
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import pymc_bart_tree as pbt
from pymc_bart_tree.analysis.response import base
from pymc_bart_tree.analysis.response.forest import ForestAlone
from pymc_bart_tree.forest.fit import open_fit
from pymc_bart_tree.jobs import chains
from pymc_bart_tree.sampler import gibbs
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import predictive, sample
from tests.kinds import X, Y, build, table_model
from tests.sampler.running import GRID_TERM, new_chain
from tests.survival import cohort

PACKAGE = str(Path(pbt.__file__).parent)
QUICK = {"m": 3, "draws": 10, "tune": 5, "chains": 2, "sweeps": 1, "random_state": 0}
CHAINS = {"tune": 10, "chains": 3, "random_seed": 0, "tree": {"sweeps": 1}}
WORK = ("update_trees", "evaluate", "cross", "add_shapley", "decode_all")


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A job in a shell's background starts with it ignored, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@cache
def fitted():
    with build("plain"):
        return sample(250, tune=10, tree={"sweeps": 1})


def declare_bcf():
    with pm.Model() as model:
        try:
            pbt.BCF("f", X, "drug", Y)
        except KeyboardInterrupt:
            assert not model.named_vars
            raise


def declare_noise():
    with pm.Model():
        pbt.NoiseForest("s", X, Y)


CALLS = {
    "sample_chains": lambda: pbt.sample_chains(30, model=build("plain"), **CHAINS),
    "regressor": lambda: pbt.BARTRegressor(**QUICK).fit(X, Y),
    "classifier": lambda: pbt.BARTClassifier(**QUICK).fit(X, Y > 1),
    "cross-validation": lambda: GridSearchCV(pbt.BARTRegressor(**QUICK), {"k": [1]}, cv=2).fit(
        X, Y
    ),
    "propensity": declare_bcf,
    "the prior of the noise": declare_noise,
    "varying noise": lambda: pbt.BARTRegressor(noise="varying", **QUICK).fit(X, Y),
    "kfold": lambda: pbt.kfold(
        build("plain"), 2, draws=10, compute_convergence_checks=False, **CHAINS
    ),
    "predict": lambda: pbt.predict(fitted(), X),
    "average": lambda: pbt.average(fitted(), X, by="drug", weights="dose"),
    "partial_dependence": lambda: pbt.partial_dependence(fitted(), X, ["dose", "age"], func=np.exp),
    "ice": lambda: pbt.ice(fitted(), X, ["dose", "age"]),
    "local effects": lambda: pbt.accumulated_local_effects(fitted(), X, ["dose", "age"]),
    "shap_values": lambda: pbt.shap_values(fitted(), X),
    "inclusion": lambda: pbt.variable_inclusion(fitted(), weight_by=X),
    "interactions": lambda: pbt.interactions(fitted()),
    "selection": lambda: pbt.variable_selection(fitted(), X, Y, permutations=2, level=0.5),
    "treatment_effects": lambda: pbt.treatment_effects(fitted(), X, "drug"),
    "contrasts": lambda: pbt.contrasts(fitted(), X, "dose"),
    "a whole model": lambda: pbt.contrasts(fitted(), X, "dose", model=build("plain")),
    "a TableModel": lambda: pbt.contrasts(fitted(), X, "dose", model=table_model("plain")),
    "survival_curves": lambda: pbt.survival_curves(cohort.fitted(), cohort.X, offset=3),
    "convergence_report": lambda: pbt.convergence_report(fitted(), X),
}


def run(call, stop=None):
    """Send a real SIGINT at the start of piece of work number `stop`. Count the pieces."""
    count, result = 0, None

    def tally(frame, event, argument):
        nonlocal count
        if frame.f_code.co_name in WORK and frame.f_code.co_filename.startswith(PACKAGE):
            count += 1
            if count == stop:  # An error here would end the counting.
                sys.setprofile(lambda *_: signal.raise_signal(signal.SIGINT))

    sys.settrace(tally)
    try:
        result = call()
    except KeyboardInterrupt as error:
        result = error  # As in a notebook, its frames live on.
    finally:
        sys.setprofile(None)
        sys.settrace(None)
    return result, count


def state():
    own = threading.enumerate(), multiprocessing.active_children(), sys.stdout, sys.stderr
    return *own, signal.getsignal(signal.SIGINT), list(warnings.filters)


@pytest.mark.once
@pytest.mark.parametrize("name", CALLS)
def test_each_long_call_stops_at_once_and_leaves_nothing(name, monkeypatch):
    bars, start = [], Live.start
    monkeypatch.setattr(Live, "start", lambda bar, *args, **kw: bars.append(bar) or start(bar))
    monkeypatch.setattr(base, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(base, "_BRIEF_SECONDS", 0 if name != "selection" else 1)
    monkeypatch.setattr("pymc_bart_tree.causal.assignment._DRAWS", 10)
    fitted(), cohort.fitted()
    total = run(CALLS[name])[1]
    before = state()
    for stop in np.unique(np.linspace(1, 0.85 * total, 4).astype(int)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result, count = run(CALLS[name], stop)
        if not isinstance(result, KeyboardInterrupt):
            assert name == "sample_chains" and result.posterior.attrs["interrupted"]
            assert "Sampling was interrupted" in str(said[-1].message)
        assert count <= stop + 2 * (name == "sample_chains")  # Its draws are read twice.
        assert state() == before and not any(bar.is_started for bar in bars)


def stop_at(chain, number):
    def callback(trace, draw):
        if (draw.chain, draw.draw_idx) == (chain, number):
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    ("chain", "number", "kept"),
    [(0, 19, (1, 10)), (1, 3, (1, 30)), (1, 14, (1, 30)), (2, 34, (3, 25))],
)
@pytest.mark.slow
def test_the_draws_that_are_kept_are_those_of_the_whole_run(chain, number, kept):
    whole = whole_run()
    with build("plain"):
        with pytest.warns(UserWarning, match=f"has {kept[0]} of 3 chains, with {kept[1]} of 30"):
            part = pbt.sample_chains(30, callback=stop_at(chain, number), **CHAINS)
        assert_array_equal(part.posterior["f"], whole.posterior["f"][: kept[0], : kept[1]])
        assert_array_equal(predictive(part, "f")["f"], pbt.predict(part, X))
    assert "interrupted" not in whole.posterior.attrs


@cache
def whole_run():
    return CALLS["sample_chains"]()


@pytest.mark.parametrize("options", [{}, {"discard_tuned_samples": False}])
def test_with_nothing_to_keep_it_raises(options):
    with build("plain"), pytest.raises(KeyboardInterrupt):
        pbt.sample_chains(30, callback=stop_at(0, 3), **CHAINS, **options)


def test_a_finished_run_is_kept_if_its_checks_are_interrupted(monkeypatch):
    monkeypatch.setattr(chains, "forest_verdicts", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.warns(UserWarning, match="draws are kept, but unchecked"):
        assert CALLS["sample_chains"]().posterior["f"].shape == (3, 30, 60)


def test_chains_in_threads_stop_too():
    seen = []

    def press(trace, draw):
        seen.append(draw)
        if len(seen) == 30:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with (
        build("plain"),
        joblib.parallel_config("threading"),
        pytest.warns(UserWarning, match="1 of 3 chains"),
    ):
        idata = pbt.sample_chains(10**4, n_jobs=2, callback=press, **CHAINS)
    assert idata.posterior.sizes["draw"] == len(seen) - 10 < 10**4


def test_an_interrupted_estimator_is_as_it_was():
    model = pbt.BARTClassifier(**QUICK)
    assert isinstance(run(lambda: model.fit(X, Y > 1), 25)[0], KeyboardInterrupt)
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, Y > 1).predict(X)
    run(lambda: model.fit(X[["dose"]], np.where(Y > 1, "a", "b")), 25)
    with pytest.raises(ValueError, match="one class"):
        model.fit(X[["dose"]], np.zeros(60))
    assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize(("chain", "number"), [(1, 145), (1, 5), (0, 130)])
def test_pm_sample_cut_short_still_warns_of_slow_mixing(chain, number):
    with pm.Model(), pytest.warns(UserWarning, match="NOT converged") as said:
        pm.Normal("y", pbt.BART("f", X, Y, m=5), 0.02, observed=Y)
        options = {"compute_convergence_checks": True, "callback": stop_at(chain, number)}
        sample(140, tune=10, chains=2, tree={"sweeps": 1}, **options)
    assert sum("NOT converged" in str(w.message) for w in said) == 1


def test_compiled_work_is_cut_into_pieces_that_change_nothing(monkeypatch):
    fits = []
    for visits in (2**40, 1):
        monkeypatch.setattr(gibbs, "_ROW_VISITS_AT_ONCE", visits)
        chain = new_chain(DEFAULT_MOVES, m=3, **GRID_TERM)
        chain.likelihood.set_gaussian(np.arange(6.0), np.ones(6))
        gibbs.sweep(chain, 20)
        fits.append(chain.fit())
    assert_array_equal(*fits)
    monkeypatch.setattr(base, "_BRIEF_SECONDS", 0)  # Every piece then seems slow.
    response = ForestAlone(open_fit(fitted()), X)
    assert {len(values) for *_, values in response.pieces({}, "", np.arange(60))} == {1}


AT_ANY_MOMENT = """
import os, signal, numpy as np
from pymc_bart_tree.analysis.kernels.walks import parents
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.sampler.running import GRID_TERM, new_chain

def work():
    for draw in plain_draws(chain, np.arange(6.0), 0.0, 1.0, False, 2, 1):
        parents(draw.freeze(0.0, 1.0).axis), chain.prior.draw(0.0, 1.0, chain.rng)

chain = new_chain(DEFAULT_MOVES, m=1, **GRID_TERM)
work()
read, write = os.pipe()
if not os.fork():
    os.close(write)
    while os.read(read, 1):
        sum(range(np.random.randint(50_000)))
        os.kill(os.getppid(), signal.SIGINT)
    os._exit(0)
for _ in range(400):
    try:
        os.write(write, b".")
        for _ in range(5000):
            work()
    except KeyboardInterrupt:
        pass
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It forks.")
def test_ctrl_c_at_any_moment_is_a_keyboard_interrupt_and_never_a_crash():
    done = subprocess.run([sys.executable, "-c", AT_ANY_MOMENT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


IN_PROCESSES = """
import multiprocessing, pathlib, sys
import pymc_bart_tree as pbt
from tests.kinds import X, Y, build

def started(trace, draw):
    if draw.draw_idx == 30:
        pathlib.Path(sys.argv[1], str(draw.chain)).touch()

def model():
    return {"model": build("plain"), "compile_kwargs": {"mode": "FAST_COMPILE"}}

options = dict(tune=10, chains=3, n_jobs=2, callback=started, compute_convergence_checks=False)
idata = pbt.sample_chains(10**5, model=model, var_names=["f_forest"], **options)
print(pbt.predict(idata, X).sizes["chain"], len(multiprocessing.active_children()))
"""


@pytest.mark.once
@pytest.mark.skipif(os.name != "posix", reason="It signals a process group.")
@pytest.mark.parametrize("kill", ["kill", "killpg"], ids=["the caller", "a terminal"])
def test_chains_in_processes_are_kept_and_their_workers_end(kill, tmp_path):
    command = [sys.executable, "-c", IN_PROCESSES.replace("sys.argv[1]", repr(str(tmp_path))), ""]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as child:
        try:
            while len(list(tmp_path.iterdir())) < 2 and child.poll() is None:
                time.sleep(0.05)
            workers = psutil.Process(child.pid).children(recursive=True)
            getattr(os, kill)(child.pid, signal.SIGINT)
            out, errors = child.communicate(timeout=120)
            assert out.split() in (["1", "0"], ["2", "0"]), errors
            assert "`callback` ran in other processes" in errors
            assert "Sampling was interrupted" in errors and "Traceback" not in errors
            running = psutil.wait_procs(workers, 10)[1]
            assert all(x.status() == psutil.STATUS_ZOMBIE for x in running)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


NATIVE_HANDLER = """
import ctypes, faulthandler, os, signal, tempfile
import pymc_bart_tree as pbt
from tests.helpers import quick_fit
from tests.kinds import X, Y

def handler():
    action = (ctypes.c_void_p * 64)()
    ctypes.CDLL(None).sigaction(int(signal.SIGINT), None, action)
    return action[0]

of_python = handler()
import polars
faulthandler.register(signal.SIGINT, log := tempfile.TemporaryFile(), chain=True)
before = handler()
assert before != of_python
idata = quick_fit(X, Y, draws=2, tune=2)
pbt.interactions(idata)
assert handler() == before
pbt.BARTRegressor(m=2, draws=2, tune=2, chains=1).fit(X, Y)
assert handler() == before
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    assert os.fstat(log.fileno()).st_size  # Both handlers ran.
else:
    raise AssertionError
"""


@pytest.mark.once
@pytest.mark.skipif(os.name != "posix", reason="It reads the handler with sigaction.")
def test_a_handler_that_compiled_code_installed_outlasts_a_fit_an_analysis_and_a_job():
    done = subprocess.run([sys.executable, "-c", NATIVE_HANDLER], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
