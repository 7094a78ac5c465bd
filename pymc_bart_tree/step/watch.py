"""Warn at the end of `pm.sample` if the chains disagree on a fitted function.

PyMC checks only the free variables, and has no hook after its last draw. So every kept draw
brings the fit at some rows to the user's process, and the one that completes the run judges them.
"""

import uuid
import weakref
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._warn import warn
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.callers import call_of
from pymc_bart_tree.sampler.mixing import LEAST_DRAWS_TO_JUDGE, slow_mixing
from pymc_bart_tree.step.home import Home, unpickling_in_worker

_WATCHES: "weakref.WeakValueDictionary[str, Watch]" = weakref.WeakValueDictionary()


class Sighting(NamedTuple):
    """One draw of one term."""

    fit: Array  # (output, row), at some rows.
    sweeps: int


class Watch:
    """Collects the draws of one step's chains. Its copies in workers share its address."""

    def __init__(self) -> None:
        self._address, self._home = uuid.uuid4().hex, Home()
        self._run: Any = None
        self._chains: dict[str, list[dict[str, Sighting]]] = defaultdict(list)
        _WATCHES[self._address] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not unpickling_in_worker():
            self.__init__()  # type: ignore[misc]

    def send(self, stats: dict[str, Any], chain: str, terms: dict[str, Sighting]) -> dict[str, Any]:
        """Returns the statistics, which from a worker carry the draw with them."""
        if not self._home.is_here:
            return _StatsFromWorker(stats, self._address, chain, terms)
        return _receive(stats, self._address, chain, terms)

    def take(self, chain: str, terms: dict[str, Sighting]) -> None:
        """Keep a draw, if a call of `pm.sample` is running that wants checks."""
        call = call_of("sample") or {}
        wanted = call.get("compute_convergence_checks") and not call.get("quiet")
        if not wanted or call["draws"] < LEAST_DRAWS_TO_JUDGE:
            return
        if call.get("t_start") != self._run:  # Forget what an interrupted run left.
            self._run, self._chains = call.get("t_start"), defaultdict(list)
        self._chains[chain].append(terms)
        if sum(map(len, self._chains.values())) < call["chains"] * call["draws"]:
            return
        chains, self._chains = list(self._chains.values()), defaultdict(list)
        for name in terms:
            fits = np.array([[draw[name].fit for draw in draws] for draws in chains])
            if message := slow_mixing(name, fits, max(draws[-1][name].sweeps for draws in chains)):
                warn(message)


def _receive(
    stats: dict[str, Any], address: str, chain: str, terms: dict[str, Sighting]
) -> dict[str, Any]:
    if address in _WATCHES:
        _WATCHES[address].take(chain, terms)
    return stats


class _StatsFromWorker(dict[str, Any]):
    """Unpickling them in the user's process hands the draw to the watch there."""

    def __init__(self, stats: dict[str, Any], *draw: Any) -> None:
        super().__init__(stats)
        self._draw = draw

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (dict(self), *self._draw)
