"""Arrays, and checks of single numbers."""

import numbers
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def whole_number(value: Any, name: str, high: int) -> int:
    """An integer from 1 to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 0 < value <= high:  # type: ignore[operator]
        raise ValueError(f"`{name}` must be a whole number from 1 to {high:,}; got {value!r}.")
    return int(value)


def real_number(value: Any, name: str, high: float = np.inf, zero: bool = False) -> float:
    """A number above 0 (or, with `zero`, at it) and below `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < high or (zero and number == 0):
            return number
    bounds = f"strictly between 0 and {high:g}" if high < np.inf else "finite and above 0"
    raise ValueError(f"`{name}` must be a number, {bounds}{' or 0' * zero}; got {value!r}.")


def slices(count: int, step: int) -> list[slice]:
    """Cut `count` things into runs of at most `step`, and at least one."""
    step = max(step, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
