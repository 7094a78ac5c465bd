"""Where the rest of a model enters beside a forest: the offset in `a + f`, or in `a * exp(f)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.graph.traversal import toposort

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.dependence import REARRANGEMENTS
from pymc_bart_tree.step.likelihood import Likelihood, TermForest, scalar_op
from pymc_bart_tree.updates.point import Point

_PRODUCTS = (scalar.Mul, scalar.TrueDiv, scalar.Reciprocal, scalar.Sqrt, scalar.Abs, scalar.Sign)


class Predictor(NamedTuple):
    """A tensor whose elements, or their logarithms, are `slope * (one row's fit + offset)`.

    Or one that is so only roughly, and for the forest's level, such as `f.mean() + a`.
    """

    forest: TermForest
    graph: Any
    is_exponential: bool
    rows: Array  # int32 (element,): the row that each element reads, or a code of `forms`.
    is_rough: bool = False

    def offsets(
        self, evaluate: Callable[[Point], Array], point: Point, elements: Any = slice(None)
    ) -> Array:
        """Return some elements' offsets, or NaN. The forest's own fit in `point` plays no part."""
        forest = self.forest
        points = (forest.with_fit(point, forest.center + x) for x in (0, forest.scale))
        with np.errstate(all="ignore"):
            low, high = (np.ravel(evaluate(at))[elements] for at in points)
            if self.is_exponential:
                low, high = np.log(np.abs(low)), np.log(np.abs(high))
            offsets = forest.scale * low / (high - low)
        return np.where(np.isfinite(offsets), offsets, np.nan)

    def amount(
        self, evaluate: Callable[[Point], Array], elements: Array, weights: Array, point: Point
    ) -> float:
        """Return a weighted sum of some offsets: how much of a pattern they hold."""
        return float(weights @ self.offsets(evaluate, point, elements))


def find_predictors(likelihood: Likelihood) -> list[Predictor]:
    """Return the last predictor on each path from the fit to the density, and then rough ones."""
    forms, kinds, inner, rough = likelihood.forms, dict[Any, str](), set(), []
    for node in toposort(likelihood.factors):
        x, parts = node.outputs[0], [part for part in node.inputs if part in forms]
        if x not in forms or x in likelihood.density.variation.shapes:
            continue
        op, of_parts = scalar_op(x), {kinds.get(part) for part in parts}
        scales = isinstance(op, _PRODUCTS) or type(node.op) in REARRANGEMENTS
        begins = isinstance(op, scalar.Exp) and of_parts == {"affine"}
        continues = scales and of_parts == {"exponential"} and not forms[x].couples_rows
        if forms[x].is_affine_by_row:
            kinds[x] = "affine"
        elif begins or continues:
            kinds[x] = "exponential"
        elif isinstance(op, scalar.Add | scalar.Sub) and len(parts) < len(node.inputs):
            rough.append(Predictor(likelihood.forest, x, False, forms[x].row.ravel(), True))
        if x in kinds and not isinstance(op, scalar.Exp):
            inner.update(parts)
    return [
        Predictor(likelihood.forest, x, kind == "exponential", forms[x].row.ravel())
        for x, kind in kinds.items()
        if x not in inner and not isinstance(scalar_op(x), scalar.Exp)
    ] + rough
