"""Warnings that point at the user's line.

Python's filters belong to the whole process, so a thread that changed them would silence others.
What this library holds back is decided here instead, for each thread apart.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_LIBRARIES = {"pymc_bart_tree", "pymc", "pytensor", "functools", "sklearn", "contextlib", "joblib"}
_IS_DUE: ContextVar[Callable[[str], bool]] = ContextVar("is_due", default=lambda message: True)


class ExtrapolationWarning(UserWarning):
    """A warning that new rows lie well beyond the training range, where a forest is flat.

    A forest predicts there what it predicts at the edge of the training data, and its intervals
    do not widen. To carry a trend onward, put a linear term beside the forest.

    See Also
    --------
    predict : One of the functions that give it.

    Notes
    -----
    A value must lie beyond the range by 2% of it, and by half of the mean step between cuts. That
    is enough for one that you chose, in a `grid` or in `values`. Among rows there must also be so
    many such values, so far out, that a random holdout would have them with a chance below 1 in
    10,000. That chance assumes a tail that falls at least exponentially, so an outlier in a much
    heavier one can set it off. Columns are checked one by one: a new combination of familiar
    values is not found.

    Examples
    --------
    Where a flat continuation is what you mean:

    >>> import warnings
    >>> import pymc_bart_tree as pbt
    >>> warnings.simplefilter("ignore", pbt.ExtrapolationWarning)
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the first frame outside this library and PyMC."""
    if not _IS_DUE.get()(message):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def _only_if(is_due: Callable[[str], bool]) -> Iterator[None]:
    outer = _IS_DUE.get()
    token = _IS_DUE.set(lambda message: is_due(message) and outer(message))
    try:
        yield
    finally:
        _IS_DUE.reset(token)


def quietly() -> AbstractContextManager[None]:
    """Return a context for a look at data whose real use will give the warnings."""
    return _only_if(lambda message: False)


def once_each() -> AbstractContextManager[None]:
    """Return a context in which a warning is not repeated."""
    given: set[str] = set()

    def is_new(message: str) -> bool:
        new = message not in given
        given.add(message)
        return new

    return _only_if(is_new)


def some(items: list[str], most: int = 8) -> str:
    """Quote the first few of a list."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more
