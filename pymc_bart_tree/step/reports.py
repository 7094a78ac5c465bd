"""What the user's process does with each kept draw: keep its trees, and warn where that is due.

PyMC checks the convergence of the free variables alone. So every draw brings the fit at some rows,
and the chains are compared after the last one, or else when an interrupted run becomes a trace.
"""

import threading
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.forest import Text
from pymc_bart_tree.hooks.calls import SampleCall, running_sample
from pymc_bart_tree.hooks.records import WHEN_RECORDED, Record
from pymc_bart_tree.model.freshness import StoredSpec
from pymc_bart_tree.model.store import deliver
from pymc_bart_tree.tuning.mixing import LEAST_DRAWS_TO_JUDGE, Sampled, most_draws, slow_mixing


class TermReport(NamedTuple):
    """One draw of one term."""

    store: str  # The address of the term's `Store`.
    trees: Text
    fit: Array  # (output, row): what the likelihood sees of it, at some rows.
    sampled: Sampled


class DrawReport(NamedTuple):
    """One kept draw of one chain."""

    chain: str
    terms: dict[str, TermReport]
    warning: str


class _Run(threading.local):
    """The draws of this thread's latest run, by term and by chain, until they are judged."""

    def __init__(self) -> None:
        self.identity: Any = None
        self.draws: dict[str, dict[str, list[TermReport]]] = {}

    def join(self, call: SampleCall) -> None:
        if call.identity != self.identity:  # Forget what a failed run left.
            self.identity, self.draws = call.identity, {}


_RUN = _Run()


def receive(report: DrawReport) -> None:
    """Keep a draw's trees, pass on its warning, and after the last one check convergence."""
    for term in report.terms.values():
        deliver(term.store, term.trees)
    if report.warning:
        warn(report.warning)
    call = running_sample() or SampleCall()
    _RUN.join(call)
    for name, term in report.terms.items() if call.checks else ():
        chains = _RUN.draws.setdefault(name, defaultdict(list))
        chains[report.chain].append(term._replace(trees=""))
        if sum(map(len, chains.values())) == call.size:
            _judge(name)


def _judge(name: str) -> None:
    """Warn if the chains disagree, in those of their draws that PyMC keeps."""
    chains = list(_RUN.draws[name].values())
    _RUN.draws[name].clear()
    kept, length = most_draws([len(draws) for draws in chains])
    if length >= LEAST_DRAWS_TO_JUDGE:
        fits = np.array([[draw.fit for draw in chains[at][:length]] for at in kept])
        sampled = max(draws[-1].sampled for draws in chains)  # That with the most sweeps.
        if message := slow_mixing(name, fits, sampled):
            warn(message)


def _end_run(record: Record) -> None:
    """Judge a run that was cut short, and say if no draw was reported at all."""
    call = running_sample() or SampleCall()
    if not (isinstance(record, StoredSpec) and call.checks):
        return
    name, free = record.term.spec.name, getattr(call.model, "free_RVs", ())
    _RUN.join(call)
    if name in _RUN.draws:
        _judge(name)
    elif call.size and any(x.name == f"{name}_forest" for x in free):
        warn(
            f"No draw of '{name}' reached this process, so its convergence was not checked. Call "
            "pymc_bart_tree.convergence_report(idata), and before PyMC's own prediction, "
            "pymc_bart_tree.restore(idata)."
        )


WHEN_RECORDED.append(_end_run)
