"""After tuning: has a response misled the prior, because it is censored or is a ratio?"""

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.prior_checks.probe import Probe
from pymc_bart_tree.updates.point import Point

_EDGE = 2.5  # In prior sds. The prior puts 0.6% beyond it on each side.
_SHARE_AT_THE_EDGE = 0.05
_FAR = 10  # In prior sds. The likelihood of an uncensored row has turned down by then.
_MOST_RATIO = 2.0


def held_back(probe: Probe, sd: float, point: Point) -> str | None:
    """Find rows at the edge of the prior whose likelihood only ever rises outwards.

    The range of censored values is too short, so the prior alone decides where those rows end.
    """
    source, center = probe.calibration, probe.forest.center
    if source is None or source.y is None or source.link not in ("identity", "log"):
        return None
    distance = (probe.forest.fit(point) - center) / sd
    for side in (1, -1):
        pressed = side * distance > _EDGE
        if source.link == "log" and source.y.size == pressed.size:
            pressed &= source.y > 0  # The rule for the range has allowed for counts of 0.
        if pressed.mean() < _SHARE_AT_THE_EDGE:
            continue
        near, far = (side * probe.slopes(point, center + side * x * sd) for x in (0, _FAR))
        if (share := (pressed & (near > 0) & (far >= 0)).mean()) >= _SHARE_AT_THE_EDGE:
            return (
                f"{share:.0%} of the rows look censored, and lie at the edge of the {probe.prior} "
                f"of '{probe.name}', which holds them back: censored values in `Y` understate its "
                "range. Set `center` and `scale` yourself, or for times to an event use "
                "pymc_bart_tree.Hazard."
            )
    return None


def mean_of_ratios(probe: Probe, sd: float, point: Point) -> str | None:
    """Find rates in `Y` whose mean, which is the prior's center, is far above the fitted rates.

    One event in a short exposure gives a huge ratio.
    """
    source = probe.calibration
    if source is None or source.y is None or source.link != "log" or source.has_exposure:
        return None
    center, fitted = np.exp(probe.forest.center), np.exp(probe.forest.fit(point)).mean()
    is_their_mean = np.isclose(center, np.nanmean(source.y))
    if not (is_their_mean and _look_like_rates(source.y) and center > _MOST_RATIO * fitted):
        return None
    return (
        f"The prior of '{probe.name}' is centred on the mean of `Y`, {center:.2g}, and its fit on "
        f"{fitted:.2g}. If `Y` is counts over an exposure, pass the counts as `Y`, with "
        "`exposure=`."
    )


def _look_like_rates(y: Array) -> bool:
    return bool((y == 0).any() and (y % 1 > 0).any())
