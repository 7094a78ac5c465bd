import logging
import os

# Tests run in parallel processes, and draw no windows.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytensor
import pytest


@pytest.fixture(autouse=True, scope="session")
def interpret_graphs():
    """Compiling each of some hundred models would take most of the suite's time."""
    logging.getLogger("pymc").setLevel(logging.WARNING)
    default = pytensor.config.mode
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield default


@pytest.fixture
def default_backend(interpret_graphs):
    """For tests that must run as users run: on C with PyMC 5, on Numba with PyMC 6."""
    with pytensor.config.change_flags(mode=interpret_graphs):
        yield
