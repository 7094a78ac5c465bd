"""The format's version, and descriptions as vectors of int32, since a model's data are numbers."""

import json
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pymc_bart_tree.common import Array

FORMAT_VERSION = 8
# Reading may take this many bytes of memory, and this many more for each byte that is stored.
_ALLOWED, _ALLOWED_A_BYTE = 2**28, 128
# About the bytes that Python needs for what each of these characters starts in JSON.
_COSTS = {b",": 32, b":": 64, b'"': 24, b"[": 88, b"{": 184, b"\\": 8}
T = TypeVar("T")


def check_version(version: int) -> None:
    """Refuse a format that this release does not know."""
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"The fit is stored in format {version}, and this release of pymc-bart-tree reads "
            f"formats 1 to {FORMAT_VERSION}. If a newer release saved it, upgrade pymc-bart-tree."
        )


def _memory_to_parse(text: bytes) -> int:
    return 4 * len(text) + sum(cost * text.count(mark) for mark, cost in _COSTS.items())


def pack(fields: dict[str, Any]) -> Array:
    """Return the version and then compressed JSON, padded to a length that `unpack` accepts."""
    text = json.dumps(fields).encode()
    packed = zlib.compress(text)
    size = max(len(packed), (_memory_to_parse(text) - _ALLOWED) // _ALLOWED_A_BYTE + 1)
    words = np.frombuffer(packed.ljust(size + -size % 4, b"\0"), "<i4")
    return np.concatenate([[FORMAT_VERSION], words]).astype(np.int32)


def _inflate(packed: bytes) -> str:
    """Decompress a megabyte at a time, and stop if parsing the result would take too much."""
    unpacker, parts, room = zlib.decompressobj(), [], _ALLOWED + _ALLOWED_A_BYTE * len(packed)
    while not unpacker.eof:
        part = unpacker.decompress(packed, 2**20)
        packed, room = unpacker.unconsumed_tail, room - _memory_to_parse(part)
        if room < 0:
            raise ValueError("it inflates beyond any real one")
        if not (part or unpacker.eof):
            raise ValueError("it is truncated")
        parts.append(part.decode("ascii"))
    return "".join(parts)


def unpack(array: Array, read: Callable[[dict[str, Any]], T], title: str) -> T:
    """Return what `read` makes of the fields. Raises ValueError if they are not `title`'s."""
    is_vector = array.ndim and array.size and array.dtype.kind in "iuf"
    if is_vector:
        array = array[(0,) * (array.ndim - 1)]  # Concatenating traces may have stacked it.
        if np.isfinite(array[0]):
            check_version(int(array[0]))
    try:
        if not is_vector:
            raise ValueError("it is not a vector of numbers")
        with np.errstate(invalid="ignore"):
            packed = array[1:].astype("<i4").tobytes()
        return read(json.loads(_inflate(packed)))
    except (zlib.error, ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"The stored description of {title} is damaged ({error!s:.200}). "
            "Reload the fit from an intact file."
        ) from None
