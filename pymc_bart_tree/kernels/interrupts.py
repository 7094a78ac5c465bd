"""Hold Ctrl-C back while Numba converts a function's arguments and its result.

To pass a random generator in or an array out, Numba's machine code calls Python, and does not check
for an error. A KeyboardInterrupt there crashes the process.
"""

import ctypes
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from functools import partial, update_wrapper
from types import FrameType
from typing import Any

_SIGINT = int(signal.SIGINT)
_Sigaction = ctypes.c_void_p * 64  # Room for any system's structure, which is never read here.


def keep_native_handler() -> Callable[[], Any]:
    """Return a function that puts the process's present handler of Ctrl-C back.

    Compiled libraries, such as Polars, install handlers of which Python knows nothing, and
    `signal.signal` replaces them.
    """
    if sys.platform == "win32":
        get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        return partial(ctypes.pythonapi.PyOS_setsig, _SIGINT, ctypes.c_void_p(get(_SIGINT)))
    action = _Sigaction()
    ctypes.pythonapi.sigaction(_SIGINT, None, action)
    return partial(ctypes.pythonapi.sigaction, _SIGINT, action, None)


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
        pressed, put_back = False, keep_native_handler()

        def hold(number: int, frame: FrameType | None) -> None:
            nonlocal pressed
            pressed = True  # Even while compiling, where a finaliser may swallow the error.
            if _is_compiling(frame):
                handler(number, frame)

        try:
            signal.signal(signal.SIGINT, hold)
            result = self._dispatcher(*arguments)
        finally:
            try:
                signal.signal(signal.SIGINT, handler)
            finally:  # Ctrl-C may come between the two.
                put_back()
        if pressed:
            handler(signal.SIGINT, None)
        return result
