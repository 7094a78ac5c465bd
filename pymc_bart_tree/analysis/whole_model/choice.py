"""Which variable of a model is meant."""

from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_bart_tree._warn import some
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.ops import all_term_nodes


def choose_variable(model: Any, var_name: str | None) -> Any:
    """Return the named Deterministic, or the only one that could be meant."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model; got {type(model).__name__}.")
    by_name = {variable.name: variable for variable in model.deterministics}
    if var_name in by_name:
        return by_name[var_name]
    sums = {node.outputs[0] for node in all_term_nodes(model)}
    behind = {x: set(ancestors([x], model.basic_RVs)) - {x} for x in by_name.values()}
    candidates = [x for x in behind if behind[x] & sums]
    last = [x for x in candidates if not any(x in behind[other] for other in candidates)]
    if var_name is None and len(last) == 1 and _is_complete(last[0], model):
        return last[0]
    problem = "" if var_name is None else f"{var_name!r} is not a Deterministic of the model. "
    raise ValueError(
        f"{problem}Set `var_name` to the Deterministic that you mean. Those that read a forest are "
        f"{some([x.name for x in candidates], 30) or 'none'}. To get one with all the terms and "
        'the inverse link, name it in the model, as in `pm.Deterministic("p", '
        "pm.math.invprobit(f + b * x))`. That needs no new fit."
    )


def _is_complete(variable: Any, model: Any) -> bool:
    """Say whether it reaches the likelihood with no parameter, data or array joined to it."""
    arguments = [x for observed in model.observed_RVs for x in observed.owner.inputs]
    for argument in [*arguments, *model.potentials]:
        seen = set(ancestors([argument], [variable, *model.basic_RVs]))
        others = [
            x
            for x in seen - {variable}
            if x in model.basic_RVs or (x.owner is None and getattr(x.type, "ndim", 0) > 0)
        ]
        if variable in seen and any(not isinstance(x, Record) for x in others):
            return False
    return True
