"""Which variable of a model is meant: a Deterministic, an outcome, or a likelihood's parameter."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.common import some
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.arguments import plain_labels
from pymc_bart_tree.model.distribution import Distribution
from pymc_bart_tree.model.graphs import observed_variables
from pymc_bart_tree.model.ops import all_term_nodes

# The arguments that PyMC turns into others, from those.
_TURNED: dict[Any, Callable[..., dict[str, Any]]] = {
    pm.NegativeBinomial: lambda n, p: {"mu": n * (1 - p) / p, "alpha": n},
    pm.Gamma: lambda alpha, scale: {"mu": alpha * scale, "beta": 1 / scale},
    pm.Beta: lambda alpha, beta: {"mu": alpha / (alpha + beta), "nu": alpha + beta},
    pm.Exponential: lambda scale: {"lam": 1 / scale, "scale": scale},
}


class Target(NamedTuple):
    """The variable that was asked for."""

    name: str
    words: str  # What it is, for a reader.
    variable: Any
    dims: tuple[Any, ...] | None  # If the model names them.
    outcome: Distribution | None = None  # If it is observed.

    @property
    def parts(self) -> list[Any]:
        """What a posterior draw determines of it: itself, or an outcome's parameters."""
        return [self.variable] if self.outcome is None else self.outcome.parameters

    def outcome_axis(self, shape: tuple[int, ...], rows: int) -> int:
        """Return the axis of an observed variable along which its rows are drawn apart."""
        assert self.outcome is not None
        apart = shape[: len(shape) - self.outcome.joint_dims]
        if apart.count(rows) != 1:
            raise ValueError(
                f"'{self.name}' has shape {shape}, and is not drawn apart for each of the model's "
                f"{rows} rows. Use pm.sample_posterior_predictive."
            )
        return apart.index(rows)

    def output_labels(self, model: Any, shape: tuple[int, ...], rows: int) -> Any:
        """Return the coords of the axis that is not the rows', if there is one."""
        if len(shape) > 2:
            raise ValueError(
                f"'{self.name}' has shape {shape}, and can have only one axis beside the rows. "
                "Name a Deterministic that holds a slice of it."
            )
        if len(shape) == 1:
            return None
        labels = plain_labels(model.coords.get((self.dims or (None, None))[1 - rows]))
        return labels if labels and len(labels) == shape[1 - rows] else range(shape[1 - rows])


def choose_variable(model: Any, var_name: str | None) -> Target:
    """Return the variable of this name, or the only one that could be meant."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model; got {type(model).__name__}.")
    sums = {node.outputs[0]: node.op.term.spec for node in all_term_nodes(model)}
    hazards = {f"{spec.name}_time" for spec in sums.values() if spec.schema.timed}  # Outcomes.
    behind = {x: set(ancestors([x], model.basic_RVs)) - {x} for x in model.deterministics}
    candidates = [x for x in behind if behind[x] & sums.keys()]
    if var_name is None:
        last = [x for x in candidates if not any(x in behind[other] for other in candidates)]
        if len(last) == 1 and _is_complete(last[0], model, hazards):
            return choose_variable(model, last[0].name)
        found = _likelihood_mean(model, set(sums))
    else:
        found = _by_name(model, var_name, hazards)
    if len(found) == 1:
        return found[0]
    problem = "" if var_name is None else f"{var_name!r} is not a Deterministic of the model. "
    own = [x.name for x in _likelihood_parameters(model) if model.name_for(x.name) not in model]
    others = [*(x for x in own if own.count(x) == 1), *(x.name for x in model.observed_RVs)]
    raise ValueError(
        f"{problem}Set `var_name` to the variable that you mean. The Deterministics that read a "
        f"forest are {some([x.name for x in candidates], 30) or 'none'}, and the likelihood's "
        f"parameters and outcomes {some(others, 30) or 'none'}. To get one with all the terms, "
        "any `offset` and the inverse link, name it in the model, as in "
        '`pm.Deterministic("p", pm.math.invprobit(f + b * x))`. That needs no new fit.'
    )


def _by_name(model: Any, name: str, hazards: set[str]) -> list[Target]:
    full = name if name in model.named_vars else model.name_for(str(name))
    variable, dims = model.named_vars.get(full), model.named_vars_to_dims.get(full)
    if variable is None:
        return [x for x in _likelihood_parameters(model) if x.name == name]
    if variable in model.observed_RVs:
        if full in hazards:
            raise ValueError(f"'{full}' is the outcome of a Hazard. Call survival_curves.")
        return [Target(full, f"{full}, with noise", variable, dims, Distribution(model, variable))]
    return [Target(full, full, variable, dims)] if variable in model.deterministics else []


def _arguments(node: Any) -> dict[str, Any]:
    """Return the parameters of one of PyMC's distributions, by the names of its arguments."""
    kind, found = type(getattr(node.op, "core_op", node.op)), {}
    for name in pm.distributions.__all__:
        family = getattr(pm.distributions, name)
        if getattr(family, "rv_type", None) is kind and "logp" in vars(family):
            values = node.op.dist_params(node)
            pairs = zip(list(signature(family.logp).parameters)[1:], values, strict=False)
            found = {key: x for key, x in pairs if key in signature(family.dist).parameters}
            return found | (_TURNED[family](*values) if family in _TURNED else {})
    return found


def _likelihood_parameters(model: Any) -> list[Target]:
    found = []
    for observed in observed_variables(model):
        dims = model.named_vars_to_dims.get(observed.name)
        for node in Distribution(model, observed).nodes:
            whose = "of" if node is observed.owner else "within"
            for name, x in _arguments(node).items():
                own = dims if x.ndim == observed.ndim else None
                found.append(Target(name, f"{name} {whose} {observed.name}", x, own))
    return found


def _likelihood_mean(model: Any, sums: set[Any]) -> list[Target]:
    """Return the `mu` or the `p` of the only observed variable, if it reads all the forests."""
    if len(observed_variables(model)) != 1 or model.potentials:
        return []
    observed, own = model.observed_RVs[0], {x.words: x for x in _likelihood_parameters(model)}
    found = own.get(f"mu of {observed.name}") or own.get(f"p of {observed.name}")
    if found is None or found.name in model.named_vars or model.name_for(found.name) in model:
        return []
    return [found] if sums <= set(ancestors([found.variable])) else []


def _is_complete(variable: Any, model: Any, hazards: set[str]) -> bool:
    """Say whether it reaches the likelihood with no parameter, data or array joined to it."""
    parts = [[x] for x in model.potentials]
    for observed in model.observed_RVs:
        parts += [[x] for x in observed.owner.inputs]
        if observed.name in hazards:  # Its forest and its offset are added up inside it.
            parts.append(observed.owner.op.dist_params(observed.owner))
    for part in parts:
        seen = set(ancestors(part, [variable, *model.basic_RVs]))
        others = [
            x
            for x in seen - {variable}
            if x in model.basic_RVs or (x.owner is None and getattr(x.type, "ndim", 0) > 0)
        ]
        if variable in seen and any(not isinstance(x, Record) for x in others):
            return False
    return True
