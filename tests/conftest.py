import logging
import os
import warnings

# Tests run in parallel processes, and draw no windows.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytensor
import pytest

from tests.turns import TURNS, waiting


def pytest_addoption(parser):
    parser.addoption("--turn", metavar="HASH", help="of the longer tests, keep this commit's share")


def _turns_of(item):
    """Return the marker by which a test takes turns. Most of the manual is run every time."""
    markers = ["full"] if item.path.parent.name == "manual" else TURNS
    return next((marker for marker in markers if item.get_closest_marker(marker)), None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if commit := config.getoption("turn"):
        later = set()
        for marker, turns in TURNS.items():
            names = [x.nodeid for x in items if _turns_of(x) == marker]
            later |= waiting(names, commit, turns)
        config.hook.pytest_deselected(items=[x for x in items if x.nodeid in later])
        items[:] = [x for x in items if x.nodeid not in later]


@pytest.fixture(autouse=True, scope="session")
def interpret_graphs():
    """Compiling each of some hundred models would take most of the suite's time."""
    logging.getLogger("pymc").setLevel(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        # Without a BLAS, the first reading of this warns, in whichever test comes to it.
        _ = pytensor.config.blas__ldflags
    default = pytensor.config.mode
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield default


@pytest.fixture
def default_backend(interpret_graphs):
    """For tests that must run as users run: on C with PyMC 5, on Numba with PyMC 6."""
    with pytensor.config.change_flags(mode=interpret_graphs):
        yield
