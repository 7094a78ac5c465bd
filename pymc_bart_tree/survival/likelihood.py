"""The piecewise exponential distribution of each subject's event time, and of its cause."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import ExponentialRV

from pymc_bart_tree.common import Array
from pymc_bart_tree.hooks.calls import log_likelihood_is_wanted
from pymc_bart_tree.hooks.extensions import register_log_density
from pymc_bart_tree.model.backends import register_callbacks
from pymc_bart_tree.model.ops import TermOp
from pymc_bart_tree.model.term import Term
from pymc_bart_tree.survival.rounding import rounded_up, warn_unless_comparable
from pymc_bart_tree.survival.summaries import MOST_LOG_HAZARD

_AS_DECLARED = CheckAndRaise(
    ValueError,
    "The likelihood of a Hazard holds the times that it was declared with. For other times, "
    "declare it in a new model.",
)


class AtAllPeriods(TermOp):
    """The forests, (cause, row), at the person-periods of a fit that was restored."""

    def make_node(self, key: Any, X: Any) -> Any:
        return self._node([key, X], (self.term.cohort.layout.causes, X.type.shape[0]))


class DrawEvents(TermOp):
    """Each subject's event time and cause, as (2, subject), from two unit exponentials of its own.

    The time is that at which the cumulative hazard reaches the first of them.
    """

    def make_node(self, key: Any, units: Any, forest: Any, offset: Any) -> Any:
        node = self._node([key, units, forest, offset], (2, units.type.shape[0]))
        del node.tag.term  # The node lies inside an operation, which PyTensor's caches keep.
        return node

    def compute(self, key: float, *inputs: Array) -> Array:
        (units, forest, offset), cohort = inputs, self.term.cohort
        layout, pieces = cohort.layout, cohort.layout.pieces
        logs = [forest] if layout is cohort.declared else []
        logs += [self.term.fit(key, cohort.other_rows)] if len(cohort.other_rows) else []
        logs = np.concatenate(logs, axis=1)[:, layout.cells.of_piece] + offset[:, layout.row]
        hazards = np.exp(logs.clip(-MOST_LOG_HAZARD, MOST_LOG_HAZARD))
        total, left = hazards.sum(axis=0), units[:, 0].copy()
        piece = np.searchsorted(layout.subject, np.arange(len(units)))
        while (passed := left > (whole := total[piece] * pieces.length[piece])).any():
            left[passed] -= whole[passed]
            piece += passed
        times = rounded_up(pieces.start[piece] + left / total[piece], layout.design.resolution)
        shares = hazards[:, piece].cumsum(axis=0)[:-1] / total[piece]
        return np.array([times, 1 + (shares < np.exp(-units[:, 1])).sum(axis=0)])


register_callbacks(DrawEvents, AtAllPeriods)


class EventTimesRV(pm.SymbolicRandomVariable):
    """The subjects' event times."""

    name = "piecewise_exponential"
    _print_name = ("PiecewiseExponential", "\\operatorname{PiecewiseExponential}")

    def update(self, node: Any) -> dict[Any, Any]:
        """Return the next state of the generator."""
        return {node.inputs[0]: node.outputs[0]}

    def dist_params(self, node: Any) -> Sequence[Any]:
        """Return the forest and the offset, which are what a printed model shows."""
        return node.inputs[1:3]


def event_times(term: Term, key: Any, forest: Any, offset: Any, observed: Array) -> Any:
    """Return the random variable.

    `key` is the forest's id, `forest` is (cause, person-period), and `offset` is (cause, row of X),
    or has one line for all causes. `observed` has the subjects' times, and perhaps their causes.
    """
    given = [forest, offset, key, observed]
    outer = [pytensor.shared(np.random.default_rng()), *map(pt.as_tensor, given)]
    rng, forest, offset, key, _ = inputs = [x.type() for x in outer]
    size = pt.constant([len(observed), 2], dtype="int64")
    next_rng, units = ExponentialRV(dtype="float64").make_node(rng, size, 1.0).outputs
    drawn = DrawEvents(term)(key, pt.specify_shape(units, (len(observed), 2)), forest, offset)
    drawn = drawn.T if observed.ndim > 1 else drawn[0]
    op = EventTimesRV(inputs, [next_rng, drawn], ndim_supp=drawn.ndim - 1)
    return op(*outer, return_list=True)[1]


@register_log_density(EventTimesRV)
def _log_density(op: Any, values: Sequence[Any], rng: Any, *inputs: Any, **_: Any) -> Any:
    """Return each subject's log chance of surviving as long as it did, and then of its event."""
    forest, offset, key, observed = inputs
    term = next(x.op.term for x in op.fgraph.apply_nodes if isinstance(x.op, DrawEvents))
    cohort, layout, pieces = term.cohort, term.cohort.layout, term.cohort.layout.pieces
    if layout is not cohort.declared:
        forest = AtAllPeriods(term)(key, pt.constant(cohort.other_rows))
    if log_likelihood_is_wanted() and cohort.resolution is None:
        warn_unless_comparable(layout.found, layout.design.resolution)

    def log_hazards(chosen: Array) -> list[Any]:
        cell, row = layout.cells.of_piece[chosen], layout.row[chosen]
        found = [forest[cause][cell] for cause in range(layout.causes)]
        if not layout.design.has_offset:
            return found
        return [x + offset[at * cohort.offset_by_cause][row] for at, x in enumerate(found)]

    survived, ended = np.flatnonzero(pieces.exposure), np.flatnonzero(pieces.event)
    terms = [(survived, -pieces.exposure[survived] * pt.add(*map(pt.exp, log_hazards(survived))))]
    for own in (ended[pieces.window[ended] == 0], ended[pieces.window[ended] > 0]):
        terms.append((own, _log_event(log_hazards(own), pieces.event[own], pieces.window[own])))
    is_declared = pt.all(pt.abs(values[0] - observed) <= 1e-6 * observed)  # In float32 too.
    total = _AS_DECLARED(pt.zeros(len(observed.data), "float64"), is_declared)
    if not (terms := [(own, x) for own, x in terms if own.size]):
        return total
    subjects = layout.subject[np.concatenate([own for own, _ in terms])]
    return pt.inc_subtensor(total[subjects], pt.concatenate([x for _, x in terms]))


def _log_event(log_hazards: list[Any], causes: Array, windows: Array) -> Any:
    """Return the log hazard of each cause, or in windows of positive length the log chance of it.

    That chance is the cause's share of the total hazard H, times 1 - exp(-H * window).
    """
    own = pt.add(*((causes == at).astype(float) * x for at, x in enumerate(log_hazards, 1)))
    if not windows.any():
        return own
    log_total = reduce(pt.logaddexp, log_hazards)
    log_any = pt.log(-pt.expm1(-windows * pt.exp(log_total)))
    return log_any if len(log_hazards) == 1 else own - log_total + log_any
