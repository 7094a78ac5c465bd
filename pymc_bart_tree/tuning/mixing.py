"""How fast a chain forgets, and whether several chains agree."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_bart_tree.kernels.jit import Array

ESS = 400
ROWS_TO_JUDGE, LEAST_DRAWS_TO_JUDGE = 100, 100  # In the warning at the end of a run.
_MEDIAN_RHAT, _HIGH_RHAT = 1.01, 1.05


@cache
def spread_rows(count: int, most: int) -> Array:
    """Return up to `most` of `count` rows, taken evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def most_draws(lengths: list[int]) -> tuple[list[int], int]:
    """Choose chains, and a common length to cut them to, that keep the most draws, as PyMC does."""
    length = max(sorted(lengths), key=lambda n: n * sum(x >= n for x in lengths), default=0)
    return [chain for chain, own in enumerate(lengths) if own >= length], length


def autocorrelation_times(series: Array) -> Array:
    """Return the draws for each effective draw, in each column of (draw, column). A constant has 1.

    This is Geyer's (1992) initial monotone sequence. ArviZ has it too, but takes a column at a
    time, which would be a large part of a quick fit.
    """
    length = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * length, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: length // 2 * 2]
    pairs = np.minimum.accumulate(np.maximum(covariances[::2] + covariances[1::2], 0))
    moves = np.ptp(series, axis=0) > 1e-9 * np.abs(series).max(axis=0)
    with np.errstate(all="ignore"):
        return np.where(moves, np.fmax(2 * pairs.sum(axis=0) / covariances[0] - 1, 1), 1)


class Verdict(NamedTuple):
    """Whether chains agree on a fitted function, and the same in words."""

    converged: bool
    words: str


class Sampled(NamedTuple):
    """What the advice depends on."""

    sweeps: int  # In a draw.
    wide: bool
    setting: str = "pm.sample(tree={{'sweeps': {}}})"  # How the user asks for more sweeps.


def judge(r_hat: Array, ess: Array, sampled: Sampled, least_ess: float = ESS) -> Verdict:
    """Judge convergence from each row's R-hat and bulk ESS."""
    median, typical_ess = float(np.median(r_hat)), float(np.median(ess))
    high, worst = np.quantile(r_hat, [0.95, 1])
    figures = (
        f"R-hat has median {median:.3f} and maximum {worst:.3f}; "
        f"bulk ESS has median {typical_ess:.0f}."
    )
    if median <= _MEDIAN_RHAT and high <= _HIGH_RHAT and typical_ess >= least_ess:
        return Verdict(True, f"the chains agree on the fitted function. {figures}")
    factors = [(median - 1) / (_MEDIAN_RHAT - 1), least_ess / typical_ess, 2]
    more = math.ceil(sampled.sweeps * min(np.nan_to_num(factors, posinf=20).max(), 20))
    words = (
        f"the fitted function has NOT converged. {figures} Run longer: more draws and tuning, or "
        f"{sampled.setting.format(more)} in place of {sampled.sweeps}."
    )
    if not sampled.wide:
        words += " With thousands of rows that seldom helps: use hard trees with wide=True."
    return Verdict(False, words)


def as_chains(values: Array) -> xr.Dataset:
    """Label draws (chain, draw, column) as "f", for ArviZ. A single chain becomes its halves."""
    if len(values) == 1:
        values = np.stack(np.split(values[0, : values.shape[1] // 2 * 2], 2))
    return xr.Dataset({"f": (("chain", "draw", "column"), values)})


def slow_mixing(name: str, values: Array, sampled: Sampled) -> str | None:
    """Return a warning about a term's draws, (chain, draw, output, row), if they need one.

    As in PyMC's own checks, a chain should be worth 100 draws. Outputs are judged one by one.
    """
    import arviz as az  # Slow to import.

    for output in np.moveaxis(values, 2, 0):
        fitted = as_chains(output)
        with np.errstate(all="ignore"):
            r_hat, ess = az.rhat(fitted)["f"].values, az.ess(fitted)["f"].values
        verdict = judge(r_hat, ess, sampled, min(ESS, 100 * len(values)))
        if not verdict.converged:
            return f"'{name}': {verdict.words} pymc_bart_tree.convergence_report has the details."
    return None


def r_hats(values: Array) -> Array:
    """Return the R-hat of each column of (chain, draw, column)."""
    import arviz as az  # Slow to import.

    with np.errstate(all="ignore"):
        return az.rhat(as_chains(values))["f"].values
