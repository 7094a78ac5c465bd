"""A disk cache of compiled code, whose worst failure is that a function is compiled again.

Numba numbers its files, reuses the numbers, and writes their index first. So a process can be
handed code that was built for other arguments, another processor or another version of Numba.
Here a file's name is a digest of all that went into it, there is no index, and a checksum is
tested before anything in a file is used.
"""

import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_COMPILES = rb"@(compiled|inline|intrinsic|kernel|vectorised|view)"
_IMPORTS = rb"from pymc_bart_tree([\w.]*) import (\([^)]*|.*)"
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


@cache
def _digest_of_sources() -> str:
    """Return a digest of the files that have compiled code, and of all that they import."""
    package = Path(__file__).parents[1]
    sources = {
        b"." + ".".join(path.relative_to(package).with_suffix("").parts).encode(): path.read_bytes()
        for path in package.rglob("*.py")
        if path.is_file()
    }
    used, found = set[bytes](), {x for x, text in sources.items() if re.search(_COMPILES, text)}
    if not found:
        raise FileNotFoundError("Without the sources, stale code could not be told from fresh.")
    while found:
        module = found.pop()
        used.add(module)
        for parent, names in re.findall(_IMPORTS, sources[module]):
            imported = {parent, *(parent + b"." + name for name in re.findall(rb"\w+", names))}
            found |= imported & sources.keys() - used
    return hashlib.sha256(b"".join(sources[module] for module in sorted(used))).hexdigest()


class NamedFiles:
    """Takes the place of a function's numbered files. Those still read and write, atomically."""

    def __init__(self, numbered: Any) -> None:
        self._function = numbered._index_name, _digest_of_sources()
        self._save, self._load, self._dump = (
            numbered._save_data,
            numbered._load_data,
            numbered._dump,
        )

    def _name(self, key: Any) -> str:
        """Name a key's file, briefly enough for the 260 characters of a path on Windows.

        The key holds the arguments' types and the processor's features.
        """
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        described = repr((self._function, versions, settings, key))
        return hashlib.blake2b(described.encode(), digest_size=10).hexdigest() + ".nbc"

    def save(self, key: Any, code: Any) -> None:
        """Store the code with its key, since two types could print alike."""
        name, content = self._name(key), self._dump((key, code))
        self._save(name, (_checksum(name, content), content))

    def load(self, key: Any) -> Any:
        """Return the code that was saved under this key, or None."""
        checksum, content = self._load(self._name(key))
        if checksum != _checksum(self._name(key), content):
            return None
        saved_key, code = pickle.loads(content)
        return code if saved_key == key else None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def make_safe(store: Any) -> None:
    """Give a function's cache named files, and let no fault in reading or writing them out."""
    load: Callable[..., Any] = store.load_overload
    save: Callable[..., None] = store.save_overload

    def load_or_none(*arguments: Any) -> Any:
        with suppress(Exception):
            if (code := load(*arguments)) is not None:
                return code
        _announce()
        return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(Exception):
            save(*arguments)

    store._cache_file = NamedFiles(store._cache_file)
    store.load_overload, store.save_overload = load_or_none, save_if_possible


@cache
def _announce() -> None:
    logging.getLogger("pymc_bart_tree").warning(
        "Compiling pymc_bart_tree's loops. This can take up to a minute, and later runs reuse them."
    )
