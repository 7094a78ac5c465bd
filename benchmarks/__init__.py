"""Benchmarks. Run one as `python -m benchmarks.<name> [--quick] [--fresh]`."""

import os

# One core for every library. This must come before any of them starts its threads.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[_variable] = "1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
