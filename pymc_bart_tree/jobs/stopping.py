"""Stop all of a call's jobs at Ctrl-C, in whichever threads and local processes they run.

PyMC catches a KeyboardInterrupt and returns the draws so far. So each job raises one after its next
draw. Jobs learn of the request through a folder, which is all that every backend shares.
"""

import logging
import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pymc_bart_tree.kernels.interrupts import keep_native_handler

Callback = Callable[..., None] | None
_IMPORT = uuid.uuid4().hex  # With the process id, this tells processes apart across machines.


class _Home:
    """What the jobs in the caller's own process share with it."""

    def __init__(self, callback: Callback) -> None:
        self.callback, self.busy = callback, threading.Lock()
        self.threads: set[int] = set()  # Those in which a job is running.


_HOMES: dict[Path, _Home] = {}


class Stopper:
    """The request to stop one call. Each job has a copy."""

    def __init__(self, folder: Path, keeps: bool) -> None:
        self.folder, self.keeps = folder, keeps  # `keeps`: whether part of a run is wanted.
        self._caller, self._is_near = (_IMPORT, os.getpid()), True

    def arrive(self) -> _Home | None:
        """Note whether this job can see the folder. Return the caller's side, if it is here."""
        is_home = self._caller == (_IMPORT, os.getpid())
        self._is_near = is_home or self.folder.exists()
        return _HOMES.get(self.folder) if is_home else None

    def _mark(self, name: str) -> None:
        with suppress(OSError):  # The folder is on another machine, or the call has ended.
            (self.folder / name).touch()

    def request(self) -> None:
        """Ask all the jobs to stop."""
        self._mark("stop")

    def note_a_draw(self) -> None:
        """Tell the caller that there is something to wait for."""
        self._mark("kept")

    @property
    def is_requested(self) -> bool:
        """Whether jobs are to stop. They also do once the call has ended."""
        return (self.folder / "stop").exists() or (self._is_near and not self.folder.exists())


@contextmanager
def stoppable(keeps: bool, callback: Callback) -> Iterator[Stopper]:
    """Return a context whose jobs stop at Ctrl-C, and have stopped when it ends."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        stopper, home = Stopper(folder, keeps), _Home(callback)
        _HOMES[folder] = home
        stack.callback(_HOMES.pop, folder)

        def at_ctrl_c(*_: Any) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            stopper.request()
            if threading.get_ident() in home.threads or not (folder / "kept").exists():
                raise KeyboardInterrupt
            log = logging.getLogger("pymc_bart_tree")
            log.warning("Collecting the draws so far. Press Ctrl-C again to give them up.")

        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(keep_native_handler())
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGINT, at_ctrl_c)
        try:
            yield stopper
        finally:
            stopper.request()
            with home.busy:  # A thread cannot be killed.
                pass
