"""The data-based defaults of the leaf prior (sections 2.2.3 and 4)."""

import numpy as np
from scipy.special import logit, ndtri

from pymc_bart_tree.kernels.jit import Array

LINKS = ("identity", "probit", "logit", "log")
_PROBIT_REACH = 3.0
_LOGISTIC_SD = np.pi / np.sqrt(3)


def center_and_reach(y: Array | None, link: str | None) -> tuple[float, float]:
    """The prior mean of the sum of trees, and k of its standard deviations."""
    if y is None:
        return 0.0, _PROBIT_REACH * (_LOGISTIC_SD if link == "logit" else 1)
    y = y[~np.isnan(y)]
    if link is None:
        link = "probit" if np.isin(y, (0, 1)).all() else "identity"
    if link == "identity":
        return y.max() / 2 + y.min() / 2, y.max() / 2 - y.min() / 2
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
