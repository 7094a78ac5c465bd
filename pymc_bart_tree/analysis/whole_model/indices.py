"""Indices that come from the table. Compiled code would wrap them around, or read past the end."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from pymc_bart_tree._warn import some
from pymc_bart_tree.analysis.whole_model.containers import Container
from pymc_bart_tree.analysis.whole_model.rows import read_by_value
from pymc_bart_tree.model.graphs import run_graph

_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")  # They vary with the version.
Lookups = dict[Any, dict[Any, list[Container]]]  # By node, each index with the data behind it.


def find_lookups(outputs: Sequence[Any], containers: Sequence[Container]) -> Lookups:
    """Return the nodes that pick elements by the containers' values, earliest first."""
    lookups: Lookups = {}
    for node in toposort(outputs):
        if type(getattr(node.op, "core_op", node.op)).__name__ in _INDEXING:
            for index in node.inputs[1:]:
                read = read_by_value([index])
                if behind := [x for x in containers if x.variable in read]:
                    lookups.setdefault(node, {})[index] = behind
    return lookups


def run_checked(outputs: Sequence[Any], given: Mapping[Any, Any], lookups: Lookups) -> Any:
    """Return `run_graph` with the model's assertions, or raise if an index is out of range."""
    values = dict(given)
    for node, indices in lookups.items():
        if node.outputs[0] not in read_by_value(outputs):
            continue
        values = run_graph(node.inputs, values, checks=True)
        try:
            if (least := min(np.min(values[index], initial=0) for index in indices)) < 0:
                raise IndexError(f"index {least} is negative")
            values = run_graph(node.outputs, values)
        except IndexError as error:
            names = dict.fromkeys(name for own in indices.values() for x in own for name in x.names)
            raise ValueError(
                f"The group index in {some(list(names))} is out of range: {error}. Give each "
                "group its position in the fit, from 0, as in `pd.Categorical(labels, categories="
                "groups).codes`, where -1 marks a label that was not fitted. A new group has no "
                "draws: leave its rows out, or name a Deterministic without the group's effect."
            ) from None
    return run_graph(outputs, values, checks=True)
