"""The term in PyTensor's graph.

The free variable is a forest's id, and the sum of trees is a function of the id and X. While
sampling, a transform makes the value variable carry the fit too, and a rewrite reads it from
there, so that other step methods never walk a tree.
"""

import weakref
from collections.abc import Sequence
from typing import Any, cast

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import applys_between
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.rewriting.basic import (
    register_canonicalize,
    register_specialize,
    register_useless,
)

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.hooks import calls
from pymc_bart_tree.hooks.extensions import register_log_density, register_starting_value
from pymc_bart_tree.model.backends import register_callbacks
from pymc_bart_tree.model.forest_rv import ForestRV
from pymc_bart_tree.model.term import HEADER, Term

_ONLY_TREE_STEP = (
    "Only TreeStep can sample a BART term. Let pm.sample() assign the steps, or give other step "
    "methods only the other variables. nutpie, NumPyro, BlackJAX, SMC, variational inference and "
    "optimisers, such as find_MAP or a Laplace fit, cannot move trees."
)


def refuse_optimisers(forest: str | None = None) -> None:
    """Raise if an optimiser is running, unless `forest` is named and is fixed in its model.

    Given only the other variables, one would never touch the forest, and would report its optimum
    for trees that are all at their start. nutpie would hide the cause.
    """
    if calls.optimiser_is_running(forest):
        raise ValueError(_ONLY_TREE_STEP)


@register_log_density(ForestRV)
def _forest_logp(op: ForestRV, values: Sequence[Any], *_: Any, **__: Any) -> Any:
    refuse_optimisers()
    for_a_sampler = values[0].owner is not None  # Others take a bare id, without the fit.
    if not (for_a_sampler or calls.log_likelihood_is_wanted()):
        warn(
            "The log prior of a BART term is given as 0, so `log_prior` leaves its trees out. "
            "az.psense then says nothing of the forest's prior, and may clear one that dominates. "
            "To check that prior, refit with another `k` or `scale`."
        )
    return pt.constant(0.0)  # TreeStep accounts for the prior of the trees.


@register_starting_value(ForestRV)
def _forest_start(*_: Any) -> Any:
    return pt.constant(0.0, dtype="float64")


class _TreeOp(Op):
    def pullback(self, inputs: Sequence[Any], *_: Any) -> list[Any]:
        # Undefined rather than zero, or PyMC would hand the forest to NUTS.
        return [grad_undefined(self, i, x, _ONLY_TREE_STEP) for i, x in enumerate(inputs)]

    if not hasattr(Op, "pullback"):  # PyTensor 2, which PyMC 5 uses.
        L_op = pullback

    def do_constant_folding(self, *_: Any) -> bool:
        return False


class TakeId(_TreeOp):
    """The id in a value variable."""

    __props__ = ()

    def make_node(self, state: Any) -> Any:
        return Apply(self, [state], [pt.dscalar()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0][0])


class TermOp(_TreeOp):
    """An operation on one term's forests.

    PyTensor's caches keep operations for good, so the term, with all its fits' trees, belongs
    to the nodes, and is freed with the model.
    """

    def __init__(self, term: Term) -> None:
        self._term = weakref.ref(term)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.term,)

    @property
    def term(self) -> Term:
        return cast(Term, self._term())

    def _node(self, inputs: list[Any], shape: tuple[int | None, ...]) -> Any:
        node = Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])
        node.tag.term = self.term
        return node

    def compute(self, key: float, *inputs: Array) -> Array:
        """Return its value for a forest's id: by default the sums of trees, (output, row)."""
        return self.term.fit(key, inputs[0])

    def refuse_accidental_prior_draw(self) -> None:
        """Raise if PyMC is drawing trees from the prior only because the trace lacks them."""
        call, name = calls.running_prediction(), self.term.spec.name
        if call and f"{name}_forest" not in call.resampled:
            raise LookupError(
                f"The trace lacks '{name}_forest', so '{name}' would be drawn from its prior. "
                f"Keep '{name}_forest' in the posterior, and in any pm.sample(var_names=...). To "
                f"draw new trees on purpose, list it in `{call.argument}`."
            )

    def run(self, drawn: bool, inputs: Sequence[Any]) -> Array:
        """Return the result. `drawn` says that the graph makes the id, and is not given it."""
        key = float(inputs[0])
        if key < 0 and drawn:
            self.refuse_accidental_prior_draw()
        return self.compute(key, *inputs[1:])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = self.run(node.inputs[0].owner is not None, inputs)


class SumOfTrees(TermOp):
    """The sum of a forest's trees at the rows of X, or the scale of noise that it stands for."""

    def make_node(self, key: Any, X: Any, spec: Any) -> Any:
        # `spec` is an input so that it stays in any pruned copy of the model, and in its traces,
        # and so that it can tell PyMC when the rows have changed: see freshness.py.
        outputs = self.term.spec.outputs
        shape = (X.type.shape[0],) if outputs is None else (outputs, X.type.shape[0])
        return self._node([key, X, spec], shape)

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        outputs, rows = self.term.spec.outputs, args[-1][1][0]
        return [(rows,) if outputs is None else (outputs, rows)]

    def compute(self, key: float, *inputs: Array) -> Array:
        fit, outputs = self.term.fit(key, inputs[0]), self.term.spec.outputs
        return fit[0] if outputs is None else fit[:outputs]  # A hazard's fit may have more causes.

    def from_state(self, state: Any) -> Any:
        """Return it from the sum of the trees that the value variable holds."""
        spec = self.term.spec
        fit, outputs = spec.linked(state[self.term.fit_start :], pt), spec.outputs
        return fit if outputs is None else fit.reshape((outputs, -1))


class Hyperparameters(TermOp):
    """A forest's sampled hyperparameters, (output, hyper_size)."""

    @property
    def _shape(self) -> tuple[int, int]:
        return self.term.spec.n_outputs, self.term.spec.hyper_size

    def make_node(self, key: Any) -> Any:
        return self._node([key], self._shape)

    def compute(self, key: float, *inputs: Array) -> Array:
        return self.term.hyper(key)[: self._shape[0]]

    def from_state(self, state: Any) -> Any:
        """Return the hyperparameters as the value variable holds them."""
        return state[HEADER : self.term.fit_start].reshape(self._shape)


@numba_funcify.register(TakeId)
def _take_id_in_numba(op: TakeId, **_: Any) -> Any:
    return numba.njit(lambda state: np.asarray(state[0]))


register_callbacks(SumOfTrees, Hyperparameters)


def _is_intact(state: Any) -> Any:
    """Say whether the two copies of the id agree. Any sampler but TreeStep would part them."""
    return pt.eq(state[0], state[1])


class _FromTreeStep(CheckAndRaise):
    """Passes on a value variable that is intact, and gives it no gradient.

    The fit is not a free vector, so an optimiser that followed its gradient would leave the sums
    of trees altogether, and end at the observations themselves.
    """

    def __init__(self) -> None:
        super().__init__(AssertionError, _ONLY_TREE_STEP)

    def pullback(self, inputs: Sequence[Any], *_: Any) -> list[Any]:
        return [grad_undefined(self, 0, inputs[0], _ONLY_TREE_STEP), DisconnectedType()()]

    if not hasattr(Op, "pullback"):
        L_op = pullback


class WithFit(Transform):
    """From an id to the value variable and back."""

    name = "fit"
    ndim_supp = 0

    def __init__(self, term: Term, n_rows: Any) -> None:
        self.term, self.n_rows = term, n_rows

    def forward(self, value: Any, *_: Any) -> Any:
        fit = pt.zeros((1, self.n_rows), "float64") + self.term.center[:, None]
        hyper = self.term.initial_hyper().astype(float).ravel()
        return pt.concatenate([pt.stack([value, value]), hyper, fit.ravel()])

    def backward(self, value: Any, *_: Any) -> Any:
        return TakeId()(value)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        return pt.switch(_is_intact(value), 0.0, -np.inf)  # JAX ignores assertions.


def term_nodes(model: Any) -> dict[str, Any]:
    """Return the node of each sum of trees in a model, by the term's name."""
    return {node.op.term.spec.name: node for node in all_term_nodes(model)}


def fitted_term_nodes(model: Any) -> dict[str, Any]:
    """Return those of them whose forest is a free variable."""
    return {k: node for k, node in term_nodes(model).items() if node.inputs[0] in model.free_RVs}


def all_term_nodes(model: Any) -> list[Any]:
    """Return every node that sums trees. A term has several if its graph was copied."""
    graphs = [*model.deterministics, *model.basic_RVs, *model.potentials]
    return [node for node in applys_between([], graphs) if isinstance(node.op, SumOfTrees)]


def state_behind(node: Any) -> Any:
    """Return the value variable from which a term's node takes its id, if it does."""
    source = node.inputs[0].owner
    return source.inputs[0] if source is not None and isinstance(source.op, TakeId) else None


@register_useless
@register_canonicalize
@node_rewriter([SumOfTrees, Hyperparameters])
def read_from_state(fgraph: Any, node: Any) -> list[Any] | None:
    """Take the fit from the value variable instead of from the trees."""
    state = state_behind(node)
    if state is None:
        return None
    value = node.op.from_state(_FromTreeStep()(state, _is_intact(state)))
    return [pt.specify_shape(value, node.outputs[0].type.shape)]


@register_specialize
@node_rewriter([TakeId])
def index_the_id(fgraph: Any, node: Any) -> list[Any] | None:
    """Replace an id that no term reads by plain indexing, which every backend compiles."""
    if any(isinstance(client.op, TermOp) for client, _ in fgraph.clients[node.outputs[0]]):
        return None
    return [node.inputs[0][0]]
