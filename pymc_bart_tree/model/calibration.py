"""The leaf prior, and its data-based defaults (sections 2.2.3 and 4)."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.model.arguments import per_output

LINKS = ("identity", "probit", "logit", "log")
_PROBIT_REACH = 3.0
_LOGISTIC_SD = np.pi / np.sqrt(3)
_REACH_OF_RARE_COUNTS = 2.0  # Counts of 0 and 1 cannot show how far the rates spread.
# Beside curves, the trees' sd goes up to near `scale`. If a few outliers set that, the posterior
# has a second mode, in which the trees widen to fit them, and chains find it late.
_MOST_REACH_IN_SDS = 6.0


class Calibration(NamedTuple):
    """Where one output's prior came from, kept to check it against its use."""

    y: Array | None  # float64 (row,), with NaN where it is masked.
    link: str
    link_is_named: bool
    has_exposure: bool = False  # If so, `y` holds the counts over it.


def leaf_prior(
    y: Array | None,
    link: str | None,
    k: float,
    center: Any,
    scale: Any,
    outputs: int,
    exposure: Array | None = None,
    additive: bool = False,
) -> tuple[Array, Array, list[Calibration | None]]:
    """Each output's prior mean and sd, and their source, unless the user gave both."""
    if link is not None and link not in LINKS:
        raise ValueError(f"`link` must be one of {LINKS}; got {link!r}.")
    if exposure is not None and link != "log":
        raise ValueError(f"With `exposure` the sum is a log rate, so `link` cannot be {link!r}.")
    sources: list[Calibration | None] = [None] * outputs
    if center is None or scale is None:
        if y is not None and exposure is not None:
            pairs = list(zip(y, exposure, strict=True))
            rules = np.array([_rate_rule(*pair) for pair in pairs])
            sources = [Calibration(a / np.where(b, b, np.nan), "log", True, True) for a, b in pairs]
        else:
            found = _calibrations(y, link, outputs)
            rules = np.array([center_and_reach(x.y, x.link, additive) for x in found])
            sources = [*found]
        if scale is None and not rules[:, 1].all():
            raise ValueError(
                "`Y` is constant, so it cannot calibrate the prior. Pass `scale`, or in a model "
                "that only predicts, leave `Y` out."
            )
        center = rules[:, 0] if center is None else center
        scale = rules[:, 1] / k if scale is None else scale
    center, scale = per_output(center, "center", outputs), per_output(scale, "scale", outputs)
    if not ((scale > 1e-140) & (scale < 1e140)).all():
        raise ValueError(
            f"`scale` must be positive, from 1e-140 to 1e140; got {scale}. If it comes from `Y`, "
            "change the units of the response."
        )
    if (scale < 1e-13 * np.abs(center)).any():
        raise ValueError(
            f"`scale` {scale} is lost to rounding beside `center` {center}. Subtract a constant "
            "from the response `Y`."
        )
    return center, scale, sources


def _calibrations(y: Array | None, link: str | None, outputs: int) -> list[Calibration]:
    """Return each output's response and link."""
    if y is not None and link is None and _are_class_codes(y):
        warn(
            f"`Y` looks like the codes of {outputs} classes, which say nothing of the scale of "
            "their scores, so it is not used. For a softmax, leave `Y` out. If these are "
            "measurements, pass link='identity'."
        )
        y = None
    rows = [None] * outputs if y is None else y
    return [Calibration(row, link or guess_link(row), link is not None) for row in rows]


def guess_link(y: Array | None) -> str:
    """Return the link for a response that was given none."""
    return "probit" if y is None or np.isin(y[~np.isnan(y)], (0, 1)).all() else "identity"


def _are_class_codes(y: Array) -> bool:
    """One vector for k outputs, which holds 0 to k - 1 or 1 to k. Two classes are a 0/1 `Y`."""
    codes = np.unique(y[0][~np.isnan(y[0])])
    numbered = any(np.array_equal(codes, first + np.arange(len(y))) for first in (0, 1))
    return len(y) > 2 and numbered and all(np.array_equal(y[0], x, equal_nan=True) for x in y)


def center_and_reach(y: Array | None, link: str, additive: bool = False) -> tuple[float, float]:
    """The prior mean of the sum of trees, and k of its standard deviations."""
    if y is None:
        return 0.0, _PROBIT_REACH * (_LOGISTIC_SD if link == "logit" else 1)
    y = y[~np.isnan(y)]
    if link == "identity":
        middle, reach = y.max() / 2 + y.min() / 2, y.max() / 2 - y.min() / 2
        if not (additive and reach):
            return middle, reach
        y = (y - middle) / reach  # Its squares cannot overflow.
        return middle + reach * y.mean(), reach * min(_MOST_REACH_IN_SDS * y.std(), 1)
    if link == "log":
        return _log_rule(y)
    if y.min() < 0 or y.max() > 1:
        raise ValueError(
            f"With link='{link}', `Y` must lie in [0, 1]. For counts pass successes / trials."
        )
    half_a_row = 0.5 / (y.size + 1)  # Keeps the centre finite when there is one class.
    rate = y.mean() if 0 < y.mean() < 1 else np.clip(y.mean(), half_a_row, 1 - half_a_row)
    if link == "probit":
        return ndtri(rate), _PROBIT_REACH
    return logit(rate), _PROBIT_REACH * _LOGISTIC_SD


def _log_rule(y: Array) -> tuple[float, float]:
    """Centre on the log of the mean; take the range on the log scale, with zeros just below."""
    if y.min() < 0 or y.max() == 0:
        raise ValueError(
            "With link='log', `Y` must be non-negative and not all zero. Otherwise leave `Y` out "
            "and pass `center` and `scale`."
        )
    low = y.min() or min(y[y > 0].min(), y.mean()) / 2
    return np.log(y.mean()), (np.log(y.max()) - np.log(low)) / 2


def _rate_rule(counts: Array, exposure: Array) -> tuple[float, float]:
    """Centre on the log of the crude rate, and reach to the row that is farthest from it."""
    seen = ~np.isnan(counts) & (exposure > 0)
    counts, exposure = counts[seen], exposure[seen]
    if not counts.any():
        raise ValueError(
            "The counts in `Y` are all zero, so they give no rate. Pass `center` and `scale`."
        )
    rate = counts.sum() / exposure.sum()
    farthest = np.abs(np.log((counts + 0.5) / (rate * exposure + 0.5))).max()
    return np.log(rate), max(farthest, _REACH_OF_RARE_COUNTS / np.sqrt(1 + counts.mean()))
