"""Hold Ctrl-C back while Numba converts a function's arguments and its result.

To pass a random generator in or an array out, Numba's machine code calls Python, and does not check
for an error. A KeyboardInterrupt there crashes the process.
"""

import signal
import threading
import traceback
from functools import update_wrapper
from types import FrameType
from typing import Any


def _is_compiling(frame: FrameType | None) -> bool:
    """Say whether Numba is choosing or building the code, which is slow, and safe to interrupt."""
    modules = (x.f_globals.get("__name__") for x, _ in traceback.walk_stack(frame))
    return "numba.core.dispatcher" in modules


class Uninterrupted:
    """A compiled function, after which any Ctrl-C that came during it takes effect."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        update_wrapper(self, dispatcher.py_func)

    def __getattr__(self, name: str) -> Any:
        """Pass for the dispatcher, also with compiled code that calls it."""
        return getattr(self._dispatcher, name)

    def __reduce__(self) -> str:
        return self._dispatcher.py_func.__qualname__

    def __call__(self, *arguments: Any) -> Any:
        is_main = threading.current_thread() is threading.main_thread()
        handler: Any = signal.getsignal(signal.SIGINT) if is_main else None
        if not callable(handler):
            return self._dispatcher(*arguments)
        pressed = False

        def hold(number: int, frame: FrameType | None) -> None:
            nonlocal pressed
            pressed = True  # Even while compiling, where a finaliser may swallow the error.
            if _is_compiling(frame):
                handler(number, frame)

        try:
            signal.signal(signal.SIGINT, hold)
            result = self._dispatcher(*arguments)
        finally:
            signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(signal.SIGINT, None)
        return result
