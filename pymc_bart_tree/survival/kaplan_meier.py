"""The estimates of Kaplan and Meier, and of Aalen and Johansen, which assume no model."""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array


class Steps(NamedTuple):
    """Step functions, which take each value from its time on."""

    times: Array  # (step,): the first entry, each event time, and the last exit.
    survival: Array  # (step,)
    incidence: Array  # (cause, step)


def kaplan_meier(start: Array, stop: Array, event: Array, causes: int) -> Steps:
    """Estimate survival and each cause's incidence, from intervals (start, stop]."""
    times, place = np.unique(stop, return_inverse=True)
    entered = np.searchsorted(np.sort(np.where(start == 0, -1, start)), times)  # 0 is at risk at 0.
    at_risk = np.maximum(entered - np.searchsorted(np.sort(stop), times), 1)
    hazards = np.array([np.bincount(place, event == 1 + at) for at in range(causes)]) / at_risk
    survival = np.r_[1, np.cumprod(1 - hazards.sum(axis=0))]
    incidence = np.cumsum(np.c_[np.zeros(causes), hazards * survival[:-1]], axis=1)
    kept = np.r_[True, hazards.any(axis=0)[:-1], True]
    return Steps(np.r_[start.min(), times][kept], survival[kept], incidence[:, kept])
