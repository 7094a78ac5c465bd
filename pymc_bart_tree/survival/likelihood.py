"""The piecewise exponential distribution of each subject's event time, and of its cause."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import ExponentialRV

from pymc_bart_tree.hooks.extensions import register_log_density

_AS_DECLARED = CheckAndRaise(
    ValueError,
    "The likelihood of a Hazard holds the times that it was declared with. For other times, "
    "declare it in a new model.",
)


class Parameters(NamedTuple):
    """Tensors. All but the first three are constants, and the last four are those of `Pieces`."""

    forest: Any  # (cause, forest's row)
    offset: Any  # (cause, row of X), or a scalar 0.
    not_at_risk: Any  # (cause, cell): the forest where nobody was at risk. Only draws read it.
    observed: Any  # (subject,) times, or with several causes (subject, 2) times and causes.
    subject: Any  # int (piece,), which never falls.
    cell: Any  # int (piece,): a place in `forest` and then `not_at_risk`.
    row: Any  # int (piece,): the row of X.
    start: Any
    length: Any
    exposure: Any
    event: Any


def _log_hazards(forest: Any, offset: Any, causes: int, cell: Any, row: Any) -> list[Any]:
    """Return each cause's log hazard in some pieces."""
    found = [forest[cause][cell] for cause in range(causes)]
    return [x + offset[cause][row] for cause, x in enumerate(found)] if offset.ndim else found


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


def event_times(parameters: Parameters, causes: int) -> Any:
    """Return the random variable.

    It draws a waiting time for each cause in each piece, and keeps a subject's first that ends
    within its piece.
    """
    outer = [pytensor.shared(np.random.default_rng()), *map(pt.as_tensor, parameters)]
    rng, *inputs = (x.type() for x in outer)
    own = Parameters(*inputs)
    size = pt.constant([causes, len(parameters.subject)], dtype="int64")
    next_rng, units = ExponentialRV(dtype="float64").make_node(rng, size, 1.0).outputs
    forest = pt.concatenate([own.forest, own.not_at_risk], axis=1)
    waits = units * pt.exp(-pt.stack(_log_hazards(forest, own.offset, causes, own.cell, own.row)))
    wait = waits.min(axis=0)
    ended = pt.cumsum(pt.concatenate([[0], (wait <= own.length).astype("int64")]))
    first_piece = pt.searchsorted(own.subject, pt.arange(own.observed.shape[0]))
    last_piece = pt.searchsorted(ended[1:], ended[first_piece] + 1)
    drawn = (own.start + wait)[last_piece]
    if causes > 1:
        drawn = pt.stack([drawn, waits.argmin(axis=0)[last_piece] + 1], axis=1)
    drawn = pt.specify_shape(drawn, parameters.observed.shape)
    op = EventTimesRV([rng, *inputs], [next_rng, drawn], ndim_supp=drawn.ndim - 1)
    return op(*outer, return_list=True)[1]


@register_log_density(EventTimesRV)
def _log_density(op: Any, values: Sequence[Any], rng: Any, *inputs: Any, **_: Any) -> Any:
    """Return each subject's log hazard at its event, less its cumulative hazards."""
    own = Parameters(*inputs)
    at_risk = own.exposure.data > 0
    subject, cell, row, exposure, event = (
        x.data[at_risk] for x in (own.subject, own.cell, own.row, own.exposure, own.event)
    )
    log_hazards = _log_hazards(own.forest, own.offset, event.max(), cell, row)
    terms = [
        (event == cause).astype(float) * log_hazard - exposure * pt.exp(log_hazard)
        for cause, log_hazard in enumerate(log_hazards, 1)
    ]
    is_declared = pt.all(pt.abs(values[0] - own.observed) <= 1e-6 * own.observed)  # In float32 too.
    zeros = _AS_DECLARED(pt.zeros(len(own.observed.data), "float64"), is_declared)
    return pt.inc_subtensor(zeros[subject], sum(terms[1:], terms[0]))
