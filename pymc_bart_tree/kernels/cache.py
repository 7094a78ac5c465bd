"""A disk cache of compiled code that several processes can fill at once.

Numba numbers its files, reuses the numbers, and writes their index first. So a process can be
handed code that was built for other arguments, another processor or another version of Numba.
Here a file's name says what is in it, and there is no index.
"""

import hashlib
import logging
from functools import cache
from typing import Any

import llvmlite
import numba


class NamedFiles:
    """Takes the place of a function's numbered files. Those still read and write, atomically."""

    def __init__(self, numbered: Any) -> None:
        self._stem = numbered._index_name.removesuffix(".nbi")
        self._save, self._load = numbered._save_data, numbered._load_data

    def _name(self, key: Any) -> str:
        """Name a key's file. The key holds the arguments' types and the processor's features."""
        described = repr((numba.__version__, llvmlite.__version__, key))
        digest = hashlib.blake2b(described.encode(), digest_size=8).hexdigest()
        return f"{self._stem}.{digest}.nbc"

    def save(self, key: Any, code: Any) -> None:
        """Store the code with its key, since two types could print alike."""
        self._save(self._name(key), (key, code))

    def load(self, key: Any) -> Any:
        """Return the code that was saved under this key, or None."""
        try:
            saved_key, code = self._load(self._name(key))
        except OSError:
            _announce()
            return None
        return code if saved_key == key else None


@cache
def _announce() -> None:
    logging.getLogger("pymc_bart_tree").warning(
        "Compiling pymc_bart_tree's loops. This can take up to a minute, and later runs reuse them."
    )
