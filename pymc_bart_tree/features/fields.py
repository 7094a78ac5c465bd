"""Read the fields of stored JSON, which may have been damaged or edited."""

import base64
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array


def require(condition: Any, fault: str) -> None:
    """Raise a ValueError that names the fault, unless the condition holds."""
    if not condition:
        raise ValueError(fault)


def field(fields: Any, key: str, *types: type | None, of: tuple[type, ...] = ()) -> Any:
    """Return a field that has one of these types. If it is a list, its items are `of` those.

    A field that may be None may also be absent.
    """
    require(type(fields) is dict, f"the place of '{key}' holds something else")
    value = fields.get(key)
    fits = None in types if value is None else type(value) in types
    if fits and of and type(value) is list:
        fits = set(map(type, value)) <= set(of)
    require(fits, f"'{key}' is missing or has the wrong type")
    return value


def floats_to_text(values: Any) -> str:
    """Return base64 of float64, which is exact and holds infinities."""
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()


def floats_from_text(text: str) -> Array:
    """Undo `floats_to_text`."""
    return np.frombuffer(base64.b64decode(text), "<f8")
