"""A warning for a prior that was made for a raw response, and goes through an inverse link."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.traversal import ancestors

from pymc_bart_tree._warn import warn
from pymc_bart_tree.step.density import Density, Point, plain_tensors
from pymc_bart_tree.step.likelihood import scalar_op, trace_fit
from pymc_bart_tree.step.term_forest import TermForest
from pymc_bart_tree.step.variation import Variation

_INVERSE_LINKS = {scalar.Exp: "log", scalar.Sigmoid: "logit", scalar.Erfc: "probit"}
_WIDEST_SD_UNDER_A_LINK = 8.0


def warn_about_links(density: Density, forests: Sequence[TermForest], point: Point) -> None:
    """Give advice only: a graph that this cannot read must not stop the fit."""
    try:
        messages = _find_mismatches(density, forests, point)
    except Exception:
        return
    for message in messages:
        warn(message)


def _find_mismatches(density: Density, forests: Sequence[TermForest], point: Point) -> list[str]:
    model = density.model
    # Only the user's own expressions: log densities hold exponentials of their own.
    written = [x for rv in model.basic_RVs for x in rv.owner.inputs if hasattr(x.type, "dtype")]
    links = [
        x for x in ancestors(written + model.potentials) if type(scalar_op(x)) in _INVERSE_LINKS
    ]
    if not links:
        return []
    inner = plain_tensors(model.replace_rvs_by_values([x.owner.inputs[0] for x in links]))
    before, variation = density.run(inner, point), Variation(inner, model.value_vars)
    messages: dict[Any, str] = {}
    for forest in forests:
        forms = trace_fit(forest, inner, before, variation)
        after = density.run(inner, forest.with_fit(point, forest.fit(point) + forest.scale))
        for link, argument in zip(links, inner, strict=True):
            if argument in forms and (affine := forms[argument].degree == 1).any():
                sd = float(np.median(np.abs(after[argument] - before[argument])[affine]))
                raw = forest.term.raw_counts and sd > 0.99 * forest.scale
                if raw or sd > _WIDEST_SD_UNDER_A_LINK:
                    name = _INVERSE_LINKS[type(scalar_op(link))]
                    messages[forest] = (
                        f"'{forest.term.spec.name}' is used on the {name} scale, but its prior "
                        f"(center {forest.center:.3g}, scale {forest.scale:.3g}) looks made for "
                        f"raw values. Pass link='{name}' to BART, or set `center` and `scale`."
                    )
                    break
    return list(messages.values())
