"""Before sampling: does the likelihood apply the link for which the prior was made?

There are two kinds of evidence. The model's own expressions may show an inverse link. And the
likelihood is highest where the fit is the link of Y, which also finds a link that is absent, or
that is inside a distribution, as in a LogNormal.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.traversal import ancestors
from pytensor.tensor.special import LogSoftmax, Softmax
from scipy.special import logit, ndtri

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.step.density import plain_tensors
from pymc_bart_tree.step.likelihood import scalar_op, trace_fit
from pymc_bart_tree.step.prior_checks.probe import Probe, advice
from pymc_bart_tree.step.variation import Variation
from pymc_bart_tree.updates.point import Point

_INVERSE_LINKS = {
    scalar.Exp: "log",
    scalar.Sigmoid: "logit",
    scalar.Erf: "probit",
    scalar.Erfc: "probit",
    Softmax: "softmax",
    LogSoftmax: "softmax",
}
_WIDEST_SD_UNDER_A_LINK = 8.0
_NUDGE = 0.25  # In standard deviations of the fit that is tried.


def warn_about_links(probes: Sequence[Probe], point: Point) -> None:
    """Give at most one warning a term."""
    written = advice(_written_links, probes, point) or {}
    for name in dict.fromkeys(probe.name for probe in probes):
        own = [probe for probe in probes if probe.name == name]
        found = [(x, link) for x in own if (link := _misfit(x, written.get(x, {})))]
        for probe, link in (found or advice(_preferred_links, own, point) or [])[:1]:
            warn(_message(probe, link))


def _message(probe: Probe, link: str) -> str:
    y = probe.calibration.y if probe.calibration else None
    made_for = probe.calibration.link if probe.calibration else "identity"
    fix = f"Pass link='{link}' to BART"
    if link == "softmax":
        fix = "Class codes say nothing of the scores' scale: leave `Y` out"
    elif link in ("logit", "probit") and y is not None and not _are_proportions(y):
        fix += " with `Y` as proportions, or for classes with no `Y`"
    elif link == "identity":
        fix = f"Apply the inverse of the {made_for} link yourself, or pass link='identity' to BART"
    meant = "raw values" if made_for == "identity" else f"the {made_for} scale"
    return (
        f"'{probe.name}' is used on the {link} scale, but its {probe.prior} looks made for "
        f"{meant}. {fix}, or set `center` and `scale`."
    )


def _are_proportions(y: Array) -> bool:
    return bool(np.nanmin(y) >= 0 and np.nanmax(y) <= 1)


def _link_of(variable: Any) -> str | None:
    op = scalar_op(variable) or getattr(variable.owner, "op", None)
    return _INVERSE_LINKS.get(type(op))


def _written_links(probes: Sequence[Probe], point: Point) -> dict[Probe, dict[str, float]]:
    """Return the inverse links that each fit enters linearly, with its prior sd there."""
    density = probes[0].density
    model = density.model
    # Only the user's own expressions: log densities hold exponentials of their own.
    written = [x for rv in model.basic_RVs for x in rv.owner.inputs if hasattr(x.type, "dtype")]
    links = [x for x in ancestors(written + model.potentials) if _link_of(x)]
    if not links:
        return {}
    inner = plain_tensors(model.replace_rvs_by_values([x.owner.inputs[0] for x in links]))
    before, variation = density.run(inner, point), Variation(inner, model.value_vars)
    found: dict[Probe, dict[str, float]] = {}
    for probe in probes:
        forest, sds = probe.forest, found.setdefault(probe, {})
        forms = trace_fit(forest, inner, before, variation)
        after = density.run(inner, forest.with_fit(point, forest.fit(point) + forest.scale))
        for link, argument in zip(links, inner, strict=True):
            if argument in forms and (affine := forms[argument].degree == 1).any():
                sd = float(np.median(np.abs(after[argument] - before[argument])[affine]))
                name = str(_link_of(link))
                sds[name] = max(sd, sds.get(name, 0.0))
    return found


def _misfit(probe: Probe, sds: dict[str, float]) -> str | None:
    """Return a written link for which the prior was not made."""
    source = probe.calibration
    for link, sd in sds.items():
        by_choice = source and source.link_is_named and source.link == link == "probit"
        if sd > _WIDEST_SD_UNDER_A_LINK and not by_choice:  # BART-cv tries k = 0.25.
            return link
        if source is None:
            continue
        if source.link_is_named:
            swapped = {link, source.link} == {"logit", "probit"} and source.link not in sds
            if swapped:
                return link
        elif source.y is not None and source.link == "identity":
            raw = not np.any(source.y % 1 > 0) or (link != "log" and _are_proportions(source.y))
            # Phi(f) is written with f / sqrt(2). A smaller factor is the user's own rescaling.
            if raw and sd > (0.7 if link == "probit" else 0.99) * probe.forest.scale:
                codes = np.nanmax(source.y) <= (probe.forest.term.spec.outputs or 0)
                return "softmax" if link == "log" and codes else link  # One written with exp.
    return None


def _linked_responses(y: Array) -> dict[str, Array]:
    """Return Y under each link that its range allows. Values at a bound are moved just inside."""
    y = np.where(np.isnan(y), np.nanmean(y), y)
    found, margin = {"identity": y}, min(y.mean(), abs(1 - y.mean()) or 1) / 50
    if y.min() >= 0:
        found["log"] = np.log(np.where(y > 0, y, margin))
    if _are_proportions(y):
        inside = np.where(y == 0, margin, np.where(y == 1, 1 - margin, y))
        found |= {"logit": logit(inside), "probit": ndtri(inside)}
    return found


def _heights(probe: Probe, point: Point, fit: Array) -> tuple[float, float]:
    """Return a fit's log likelihood, and the highest after a small shift or stretch."""
    nudges = (np.full(fit.size, fit.std()), fit - fit.mean())
    nearby = [fit + sign * _NUDGE * nudge for nudge in nudges for sign in (-1, 1)]
    return probe.loglik(point, fit), max(probe.loglik(point, other) for other in nearby)


def _levelled(probe: Probe, point: Point, fit: Array) -> Array:
    """Return the fit at its best intercept, which quadratic interpolation finds."""
    step = _NUDGE * fit.std()
    low, middle, high = probe.at_three_levels(point, fit, step)
    curvature = 2 * middle - low - high
    return fit + step * (high - low) / (2 * curvature) if 0 < curvature < np.inf else fit


def _preferred_links(probes: Sequence[Probe], point: Point) -> list[tuple[Probe, str]]:
    """Return the link of Y at which the likelihood peaks, if no output peaks at its own."""
    found = []
    for probe in probes:
        source = probe.calibration
        if source is None or source.y is None or source.y.size != probe.forest.n_rows:
            continue
        fits = _linked_responses(source.y)
        own = fits.pop(source.link)
        height, nearby = _heights(probe, point, own)
        if height > nearby:
            return []
        if "identity" in fits:
            own, fits["identity"] = (_levelled(probe, point, x) for x in (own, fits["identity"]))
            nearby = max(nearby, *_heights(probe, point, own))
        heights = {link: probe.loglik(point, fit) for link, fit in fits.items()}
        best = max(heights, key=lambda link: heights[link], default=None)
        if best is None or heights[best] <= nearby:
            continue
        differs = np.sqrt(np.mean((fits[best] - own) ** 2)) > _NUDGE * fits[best].std()
        if differs and heights[best] > _heights(probe, point, fits[best])[1]:
            found.append((probe, best))
    return found
