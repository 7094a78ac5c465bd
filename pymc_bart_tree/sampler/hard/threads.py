"""Threads that share a pass over many rows.

They live only as long as one call of the sampler, so a process can always fork safely.
"""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import numba

from pymc_bart_tree.sampler.hard.rows import DISMISSED, Rows, help_with_passes

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_PAUSE = 1e-3  # Seconds. It is four times as long after each turn in which a helper was of no use.
_USEFUL = 8  # Passes in a row. A helper that shares the sampler's core gets one at most.


def _quota(folder: Path) -> float:
    """Return the cores' worth of time that a Linux control group allows, of either version."""
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # There is no such group, or its quota is "max".
            time, period = map(int, " ".join((folder / x).read_text() for x in files).split())
            if time > 0 and period > 0:
                return time / period
    return float("inf")


def _least_quota() -> float:
    """Return the least quota among this process's control groups and those above them."""
    try:
        own = [line.split(":", 2)[-1] for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        own = []
    groups = {x for name in ["/", *own] for x in (Path(name), *Path(name).parents)}
    return min(_quota(Path(f"{root}/{x}")) for root in (_GROUPS, _GROUPS / "cpu") for x in groups)


def spare_cores() -> int:
    """Count the cores beyond this thread's. A worker, such as a chain of PyMC's, has none."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(min(cores or 1, numba.config.NUMBA_NUM_THREADS, _least_quota())) - 1, 0)


def helpers(rows: Rows) -> AbstractContextManager[None]:
    """Keep helpers running, if the rows are in several parts and there are cores for them."""
    count = 0 if rows.part_sums is None else min(spare_cores(), len(rows.part_sums) // 2 - 1)
    return _running(rows, count) if count else nullcontext()


def _help(rows: Rows, dismissed: threading.Event) -> None:
    """Help while passes keep coming. If they stop, the sampler may be waiting for this core."""
    pause = _PAUSE / 4
    while not dismissed.wait(pause):
        pause = _PAUSE if help_with_passes(rows) >= _USEFUL else 4 * pause


@contextmanager
def _running(rows: Rows, count: int) -> Iterator[None]:
    dismissed = threading.Event()
    threads = [threading.Thread(target=_help, args=(rows, dismissed)) for _ in range(count)]
    rows.counters[DISMISSED] = 0
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        rows.counters[DISMISSED] = 1
        dismissed.set()
        for thread in threads:
            if thread.ident is not None:
                thread.join()
