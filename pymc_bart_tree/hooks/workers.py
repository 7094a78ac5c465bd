"""The one channel from the workers of `pm.sample` to the process that called it.

A worker pickles each draw's statistics and sends them to that process. A message travels inside
them, and unpickling them there hands it over.
"""

import os
import uuid
import weakref
from collections.abc import Callable
from typing import Any

from pymc_bart_tree.hooks.calls import worker_is_starting

_CHANNELS: "weakref.WeakValueDictionary[str, Channel]" = weakref.WeakValueDictionary()


class Channel:
    """Passes messages to `receive` in the user's process, from there or from a worker's copy."""

    def __init__(self, receive: Callable[[Any], None]) -> None:
        self.receive = receive
        self._open()

    def _open(self) -> None:
        self._address, self._process = uuid.uuid4().hex, os.getpid()
        _CHANNELS[self._address] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not worker_is_starting():  # Any other copy, as in a joblib job, is sampled where it is.
            self._open()

    def send(self, stats: dict[str, Any], message: Any) -> dict[str, Any]:
        """Return the statistics that the step must give PyMC for the message to arrive."""
        if os.getpid() == self._process:
            return _deliver(stats, self._address, message)
        return _StatsWithMessage(stats, self._address, message)


def _deliver(stats: dict[str, Any], address: str, message: Any) -> dict[str, Any]:
    if address in _CHANNELS:
        _CHANNELS[address].receive(message)
    return stats


class _StatsWithMessage(dict[str, Any]):
    def __init__(self, stats: dict[str, Any], address: str, message: Any) -> None:
        super().__init__(stats)
        self._address, self._message = address, message

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (dict(self), self._address, self._message)
