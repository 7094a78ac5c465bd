"""Let threads take turns in this library's Python code, and run together in its compiled code.

pandas, xarray, ArviZ and PyTensor all change the process's warning filters for a moment, and put
them back. Two threads that did so at once would put back each other's, and silence warnings for
good. So every public function holds one lock, which it lets go of for long work.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_LOCK = threading.RLock()


def _renew() -> None:
    """Give a forked process a lock that no thread of its parent holds."""
    global _LOCK
    _LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Hold the lock, in a block or as a decorator."""
    _LOCK.acquire()
    try:
        yield
    finally:
        with suppress(RuntimeError):  # Ctrl-C came while it waited to take the lock back.
            _LOCK.release()


@contextmanager
def others_may_run() -> Iterator[None]:
    """Let go of the lock, if this thread holds it, for work that changes no setting."""
    depth = 0
    with suppress(RuntimeError):
        while True:
            _LOCK.release()
            depth += 1
    try:
        yield
    finally:
        for _ in range(depth):
            _LOCK.acquire()
