"""What the user's process does with each kept draw: keep its trees, and warn where that is due.

PyMC checks the convergence of the free variables alone. So every draw brings the fit at some rows,
and the one that completes the run judges whether the chains agree on it.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pymc_bart_tree._warn import warn
from pymc_bart_tree.hooks.calls import sampling_with_checks
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.store import deliver
from pymc_bart_tree.tuning.mixing import LEAST_DRAWS_TO_JUDGE, slow_mixing


class TermReport(NamedTuple):
    """One draw of one term."""

    store: str  # The address of the term's `Store`.
    trees: str
    fit: Array  # (output, row), at some rows.
    sweeps: int


class DrawReport(NamedTuple):
    """One kept draw of one chain."""

    chain: str
    terms: dict[str, TermReport]
    warning: str


class Monitor:
    """Receives the reports of all the chains of one step."""

    def __init__(self) -> None:
        self._started: float | None = None
        self._chains: dict[str, list[DrawReport]] = defaultdict(list)

    def receive(self, report: DrawReport) -> None:
        """Keep a draw's trees, pass on its warning, and after the last one check convergence."""
        for term in report.terms.values():
            deliver(term.store, term.trees)
        if report.warning:
            warn(report.warning)
        call = sampling_with_checks()
        if call is None or call.draws < LEAST_DRAWS_TO_JUDGE:
            return
        if call.started != self._started:  # Forget what an interrupted run left.
            self._started, self._chains = call.started, defaultdict(list)
        self._chains[report.chain].append(report)
        if sum(map(len, self._chains.values())) >= call.chains * call.draws:
            chains, self._chains = list(self._chains.values()), defaultdict(list)
            _check_convergence(chains)


def _check_convergence(chains: list[list[DrawReport]]) -> None:
    for name in chains[0][0].terms:
        fits = np.array([[draw.terms[name].fit for draw in draws] for draws in chains])
        sweeps = max(draws[-1].terms[name].sweeps for draws in chains)
        if message := slow_mixing(name, fits, sweeps):
            warn(message)
