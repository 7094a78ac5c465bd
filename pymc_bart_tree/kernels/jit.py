"""How functions are compiled, and cached on disk."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy.typing as npt

from pymc_bart_tree.kernels.cache import NamedFiles
from pymc_bart_tree.kernels.pipelines import Inner, InnerForSize, Outer

Array = npt.NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


def _digest_of_compiled_sources() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.blake2b(digest_size=4)
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.name == "_limits.py" or re.search(rb"@(compiled|inline|intrinsic|kernel)", source):
            digest.update(source)
    return digest.hexdigest()


_SOURCES = _digest_of_compiled_sources()
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}


def compiled(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    if numba.config.DISABLE_JIT:  # There is no dispatcher to adjust, but importing must work.
        return function
    # Cache files are named after the qualified name, so a change to any callee renews them.
    function.__qualname__ += f"_{_SOURCES}"
    options = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "pipeline_class": Outer,
    }
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable cache directory.
        return cast(F, numba.njit(**options)(function))
    dispatcher._cache._cache_file = NamedFiles(dispatcher._cache._cache_file)
    return cast(F, dispatcher)


def _inner(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = numba.njit(_nrt=False, **_INNER, **options)(function)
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
    return _inner(function, pipeline_class=InnerForSize)


def inline(function: F) -> F:
    """Like `kernel`, for the hot path: a call would copy every array's descriptor."""
    return _inner(function, pipeline_class=InnerForSize, forceinline=True)


def vectorised(function: F) -> F:
    """Like `kernel`, for a long plain loop that LLVM should vectorise by itself."""
    return _inner(function, pipeline_class=Inner)


def view(function: F) -> F:
    """Compile a function that returns arrays. It counts references exactly if its caller does.

    A `kernel` must never return an array: a `compiled` caller would free it.
    """
    return cast(F, numba.njit(inline="always")(function))
