"""Threads that share a pass over many rows.

They live only as long as one call of the sampler, so a process can always fork safely.
"""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numba

from pymc_bart_tree.sampler.hard.rows import DISMISSED, Rows, help_with_passes


def spare_cores() -> int:
    """Count the cores beyond this thread's. A worker, such as a chain of PyMC's, has none."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, numba.config.NUMBA_NUM_THREADS) - 1


def helpers(rows: Rows) -> AbstractContextManager[None]:
    """Keep helpers running, if the rows are in several parts and there are cores for them."""
    count = 0 if rows.part_sums is None else min(spare_cores(), len(rows.part_sums) // 2 - 1)
    return _running(rows, count) if count else nullcontext()


@contextmanager
def _running(rows: Rows, count: int) -> Iterator[None]:
    threads = [threading.Thread(target=help_with_passes, args=(rows,)) for _ in range(count)]
    rows.counters[DISMISSED] = 0
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        rows.counters[DISMISSED] = 1
        for thread in threads:
            if thread.ident is not None:
                thread.join()
