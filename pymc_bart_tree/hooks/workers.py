"""The one channel from the workers of `pm.sample` to the process that called it.

A worker pickles each draw's statistics and sends them to that process. A message travels inside
them, and unpickling them there hands it over. If a later PyMC does otherwise, no message arrives,
and `step/reports.py` says so.
"""

import multiprocessing
from collections.abc import Callable
from typing import Any

from pymc_bart_tree.hooks.calls import running_sample

Receive = Callable[[Any], None]


def send(stats: dict[str, Any], receive: Receive, message: Any) -> dict[str, Any]:
    """Return the statistics that a step must give PyMC for `receive` to get the message."""
    if multiprocessing.parent_process() and running_sample() is None:
        return _StatsWithMessage(stats, receive, message)
    return _deliver(stats, receive, message)


def _deliver(stats: dict[str, Any], receive: Receive, message: Any) -> dict[str, Any]:
    receive(message)
    return stats


class _StatsWithMessage(dict[str, Any]):
    def __init__(self, stats: dict[str, Any], receive: Receive, message: Any) -> None:
        super().__init__(stats)
        self._receive, self._message = receive, message

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (dict(self), self._receive, self._message)
