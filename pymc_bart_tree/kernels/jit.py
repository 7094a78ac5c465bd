"""How functions are compiled, and cached on disk.

`pipelines.py` builds the same functions in about a third of the time, through parts of Numba that
are not public. Only the versions in `_TESTED_NUMBA` use it, and any other compiles as usual.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pymc_bart_tree.common import Array
from pymc_bart_tree.kernels.cache import make_safe
from pymc_bart_tree.kernels.interrupts import Uninterrupted

F = TypeVar("F", bound=Callable[..., Any])


_TESTED_NUMBA = (0, 61), (0, 68)  # The first and the last.
_COMPILERS: dict[str, dict[str, Any]] = {"outer": {}, "small": {}, "vectorised": {}}
if _TESTED_NUMBA[0] <= numba.version_info.short <= _TESTED_NUMBA[1]:
    from pymc_bart_tree.kernels.pipelines import COMPILERS as _COMPILERS


def compiled(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    if numba.config.DISABLE_JIT:  # There is no dispatcher to adjust, but importing must work.
        return function
    options = {"nogil": True, "error_model": "numpy", **_COMPILERS["outer"]}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        make_safe(dispatcher._cache)
    except Exception:  # No writable directory, no sources, or a cache that we do not know.
        dispatcher = numba.njit(**options)(function)
    types = function.__annotations__
    calls_python = np.random.Generator in types.values() or types.get("return") == Array
    return cast(F, Uninterrupted(dispatcher) if calls_python else dispatcher)


def _inner(function: F, kind: str, **options: Any) -> F:
    options |= {"_nrt": False, "error_model": "numpy", **_COMPILERS[kind]}
    dispatcher = numba.njit(**options)(function)
    if _COMPILERS[kind] and not numba.config.DISABLE_JIT:
        template = dispatcher.get_call_template
        # Or Numba would compile the function again for each constant that it is called with.
        dispatcher.get_call_template = lambda args, named: template(
            tuple(map(numba.types.unliteral, args)), named
        )
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls, and that cannot allocate.

    Without Numba's runtime, passing tuples of arrays costs no reference counting.
    """
    return _inner(function, "small")


def inline(function: F) -> F:
    """Compile a `kernel` for the hot path, where a call would copy every array's descriptor."""
    return _inner(function, "small", forceinline=True)


def vectorised(function: F) -> F:
    """Compile a `kernel` with a long plain loop, which LLVM should vectorise by itself."""
    return _inner(function, "vectorised")


def view(function: F) -> F:
    """Compile a function that returns arrays. It counts references exactly if its caller does.

    A `kernel` must never return an array: a `compiled` caller would free it.
    """
    return cast(F, numba.njit(inline="always")(function))
