"""Refuse new groups unless the groups are independent, given the model's other parameters."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.analysis.response.model.table.build import Build
from pymc_bart_tree.analysis.response.model.table.groups import Parameters
from pymc_bart_tree.common import some
from pymc_bart_tree.model.distribution import shape_of
from pymc_bart_tree.model.ops import all_term_nodes
from pymc_bart_tree.model.subgraph import value_readers


def _refusal(name: str, dim: Any, labels: list[str], cause: str) -> ValueError:
    return ValueError(
        f"X has the new group(s) {some(labels)} of '{dim}', and {cause} couples the groups of "
        f"'{name}', so a new one cannot be drawn by itself. Check the spelling. For new groups, "
        "use effects that are independent given their sd, or list those groups in the coords "
        "before the fit."
    )


def check_prior(build: Build, parameters: Parameters, name: str) -> None:
    """Refuse a joint distribution over the groups, and any further factor that acts as a prior."""
    model, axes, new = build.model, build.axes(name), parameters.new_labels(build, name)
    for dim, _ in axes[len(axes) - build.prior(name)[0].joint_dims :]:
        if dim in new:
            raise _refusal(name, dim, new[dim], "its prior")
    sums = {node.outputs[0] for node in all_term_nodes(model)}
    for factor in [*model.potentials, *model.observed_RVs]:
        read = set(ancestors([factor], model.free_RVs))
        if model[name] in read and not read & sums and build.size not in shape_of(model, factor):
            raise _refusal(name, *next(iter(new.items())), f"'{factor.name}'")


def check_formula(build: Build, parameters: Parameters, name: str, values: dict[Any, Any]) -> None:
    """Refuse effects of new groups that are computed from the others', as by a running sum."""
    inputs = [x for x, own in build.graph.parameters.items() if own == name]
    if not inputs or values[inputs[0]].dtype.kind != "f":
        return
    places = parameters.places(build, name)
    is_old = np.all(np.meshgrid(*(at >= 0 for at in places), indexing="ij"), axis=0)
    other = build.again(values, {x: (values[x] * (1 - is_old / 7)).astype(x.dtype) for x in inputs})
    by_group = [
        x
        for x in value_readers(build.graph.results, inputs)
        if build.size not in np.shape(values[x])
    ]
    for (dim, _), at in zip(build.axes(name), places, strict=True):
        for x in by_group if (at < 0).any() else ():
            is_moved = ~np.isclose(values[x], other[x], equal_nan=True)
            axes = np.flatnonzero(np.equal(np.shape(values[x]), len(at)))
            if axes.size and all(is_moved.compress(at < 0, axis).any() for axis in axes):
                labels = parameters.new_labels(build, name)[dim]
                raise _refusal(name, dim, labels, "the model's formula")
