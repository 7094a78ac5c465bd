"""Which values in a graph, and which shapes, can change when some of its inputs do."""

import inspect
from collections.abc import Collection, Sequence
from typing import Any

from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i


class Variation:
    """The variables whose `values` can change with the sources, and those whose `shapes` can.

    The sources keep their own shapes. Most other shapes are fixed too, so that `x.size` is a
    constant even where `x` is not. The shape of `x[x > 0]` is not fixed, and neither is any shape
    that PyTensor cannot infer.
    """

    def __init__(self, outputs: Sequence[Any], sources: Collection[Any]) -> None:
        self.values: set[Any] = set(sources)
        self.shapes: set[Any] = set()
        self._follow(outputs, list(sources))

    def _follow(self, outputs: Sequence[Any], known: list[Any]) -> None:
        for node in toposort(outputs, blockers=known):
            read = self.shapes if isinstance(node.op, Shape | Shape_i) else self.values
            if read.isdisjoint(node.inputs):
                continue
            self.values.update(node.outputs)
            unknown = [x for x in node.outputs if None in getattr(x.type, "shape", ())]
            self.shapes.update(unknown)
            if unknown and self._has_fixed_shapes(node):
                self.shapes.difference_update(unknown)

    def _has_fixed_shapes(self, node: Any) -> bool:
        if isinstance(node.op, Elemwise):
            # PyTensor never broadcasts at run time, so one input of fixed length settles an axis.
            fixed = [x.type.shape for x in node.inputs if x not in self.shapes]
            return all(
                length is not None or any(shape[axis] != 1 for shape in fixed)
                for axis, length in enumerate(node.outputs[0].type.shape)
            )
        given = [
            tuple(Shape_i(axis)(x) for axis in range(x.ndim)) if hasattr(x.type, "shape") else None
            for x in node.inputs
        ]
        try:
            # Before PyTensor 3 the method also takes the graph, which it does not need.
            graph = [None] * (len(inspect.signature(node.op.infer_shape).parameters) - 2)
            shapes = node.op.infer_shape(*graph, node, given)
        except Exception:  # An operation need not know its shape, and has many ways to say so.
            return False
        lengths = [n for shape in shapes for n in shape or () if hasattr(n, "owner")]
        self._follow(lengths, [*node.inputs, *node.outputs])
        return self.values.isdisjoint(lengths)
