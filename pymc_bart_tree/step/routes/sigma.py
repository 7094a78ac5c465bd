"""Prove from the graph that one scalar scales all the weights, as `updates.sigma` assumes.

The proof is made after transforms. So a mean that reads the scalar, even through another variable's
bounds, rules the update out.
"""

from typing import Any

from pytensor import scalar
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle

from pymc_bart_tree.step.forms import CONSTANT, anything
from pymc_bart_tree.step.likelihood import Likelihood, scalar_op


def _unwrapped(variable: Any) -> Any:
    while variable.owner and isinstance(variable.owner.op, TypeCastingOp | DimShuffle):
        variable = variable.owner.inputs[0]
    return variable


def find_sigma(likelihood: Likelihood) -> tuple[Any, float] | None:
    """Return the value variable u and the power of exp(u) in the weights, if there are such."""
    exponentials: dict[Any, list[Any]] = {}
    for x in ancestors(likelihood.factors):
        if isinstance(scalar_op(x), scalar.Exp):
            exponentials.setdefault(_unwrapped(x.owner.inputs[0]), []).append(x)
    for u in likelihood.density.model.value_vars:
        if u in exponentials and u.ndim == 0 and u.dtype.startswith("float"):
            sources = dict.fromkeys(exponentials[u], CONSTANT._replace(power=1.0))
            forms = likelihood.trace({u: anything(False, free_of_s=False), **sources})
            powers = {forms[factor].power for factor in likelihood.factors}
            if len(powers) == 1 and abs(power := powers.pop()) > 0:
                return u, power
    return None
