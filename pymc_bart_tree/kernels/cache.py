"""A disk cache of compiled code that several processes can fill at once.

Numba numbers its files, reuses the numbers, and writes their index first. So a process can be
handed code that was built for other arguments, another processor or another version of Numba.
Here a file's name says what is in it, and there is no index.
"""

import hashlib
from typing import Any

import llvmlite
import numba


class NamedFiles:
    """Takes the place of a function's numbered files. Those still read and write, atomically."""

    def __init__(self, numbered: Any) -> None:
        self._files = numbered

    def _name(self, key: Any) -> str:
        """Numba's key holds the types of the arguments and the processor's features."""
        described = repr((numba.__version__, llvmlite.__version__, key))
        digest = hashlib.blake2b(described.encode(), digest_size=8).hexdigest()
        return f"{self._files._index_name.removesuffix('.nbi')}.{digest}.nbc"

    def save(self, key: Any, code: Any) -> None:
        """Store the code with its key, since two types could print alike."""
        self._files._save_data(self._name(key), (key, code))

    def load(self, key: Any) -> Any:
        """The code that was saved under this key, or None."""
        try:
            saved_key, code = self._files._load_data(self._name(key))
        except OSError:
            return None
        return code if saved_key == key else None
