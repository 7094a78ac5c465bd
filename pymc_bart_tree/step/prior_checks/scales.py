"""After tuning: is the prior on the scale of the response?

If it is not, the data may pull the fit far out of it. But where the noise is learned, the chain
more often stays within the prior and calls the rest noise, and then only the likelihood shows it.
"""

from collections.abc import Sequence

import numpy as np

from pymc_bart_tree.model.calibration import center_and_reach
from pymc_bart_tree.step.prior_checks.probe import Probe, advice
from pymc_bart_tree.step.prior_checks.ranges import held_back, mean_of_ratios
from pymc_bart_tree.updates.point import Point

_FARTHEST_FIT = 5  # In prior standard deviations.
_FARTHEST_LEVEL = 3.5  # Likewise. At the default k, all of Y lies within 2.
_LEAST_GAIN = 5.0  # In log likelihood. By chance it is half a chi-square, this large once in 600.
_MOST_NOISE = 4.0  # In the prior's reach, which is half the range of Y.
_NEAR_FLOOR = 1.2  # In floors. The part that varies is then under a third of the variance.
_SHARE_AT_FLOOR = 0.25
_FIX = (
    "Check that `Y`, `link`, `center` and `scale` suit what is observed. They are fixed at "
    "declaration, so after pm.set_data with a response on another scale, declare the term anew."
)


def scale_conflicts(probes: Sequence[Probe], sds: Sequence[float], point: Point) -> str:
    """Say what is wrong with each term, given each forest's prior sd at the present k."""
    found: dict[str, str] = {}
    for probe, sd in zip(probes, sds, strict=True):
        for check in (held_back, mean_of_ratios, _far_from_prior, _pulled_away, _lost_in_noise):
            if probe.name not in found and (message := advice(check, probe, sd, point)):
                found[probe.name] = message
    floors = [message for probe in probes if (message := _at_its_floor(probe, point))]
    return " ".join([*found.values(), *[_FIX] * bool(found), *floors])


def _at_its_floor(probe: Probe, point: Point) -> str | None:
    spec = probe.forest.term.spec
    share = spec.floor and np.mean(spec.linked(probe.forest.fit(point)) < _NEAR_FLOOR * spec.floor)
    if share < _SHARE_AT_FLOOR:
        return None
    return (
        f"'{probe.name}' is at its floor of {spec.floor:.3g} in {share:.0%} of the rows, so there "
        "the prior sets the noise, and not the data. That is as meant where rows repeat or are "
        "fitted exactly. If they are truly that quiet, declare a NoiseForest with a lower `floor`."
    )


def _far_from_prior(probe: Probe, sd: float, point: Point) -> str | None:
    distance = float(np.median(np.abs(probe.forest.fit(point) - probe.forest.center))) / sd
    if distance <= _FARTHEST_FIT:
        return None
    return (
        f"The fit of '{probe.name}' is typically {distance:.0f} prior standard deviations from "
        "its prior mean."
    )


def _pulled_away(probe: Probe, sd: float, point: Point) -> str | None:
    """Lengthen a shift of the whole fit for as long as the likelihood rises.

    The shift must end far from the prior mean. Otherwise the chain may only be slow to arrive.
    """
    fit = probe.forest.fit(point)
    start = probe.loglik(point, fit)
    for sign in (-1, 1):
        best, shift = start, 0.0
        for tried in sign * sd * np.sqrt(2) ** np.arange(100):
            height = probe.loglik(point, fit + tried)
            if height > best:
                best, shift = height, tried
                continue
            # A likelihood that rises without end, or levels off, asks for no level of its own.
            peaks = best > start + _LEAST_GAIN and -np.inf < height < best
            if peaks and abs(fit.mean() + shift - probe.forest.center) > _FARTHEST_LEVEL * sd:
                return (
                    f"The data put '{probe.name}' near {fit.mean() + shift:.2g}, far outside its "
                    f"{probe.prior}, and the model has taken the difference for noise."
                )
            break
    return None


def _lost_in_noise(probe: Probe, sd: float, point: Point) -> str | None:
    """Check that the noise, whose sd follows from the curvature, is no wider than Y."""
    source = probe.calibration
    if source is None or not probe.n_observed:
        return None
    if source.link != "identity" and (source.y is not None or source.link_is_named):
        return None
    reach, fit = max(center_and_reach(source.y, source.link)[1], sd), probe.forest.fit(point)
    low, middle, high = probe.at_three_levels(point, fit, reach)
    drop = 2 * middle - low - high  # For Normal noise, rows * (reach / sigma)^2.
    if not 1e-9 * abs(middle) < drop < probe.n_observed / _MOST_NOISE**2:
        return None
    return (
        f"The noise around '{probe.name}' has an sd of about "
        f"{reach * np.sqrt(probe.n_observed / drop):.2g}, so its {probe.prior} is too narrow to "
        "explain the response."
    )
