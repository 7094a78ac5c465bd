"""How fast a chain forgets, and whether several chains agree."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.kernels.jit import Array

# A run is judged at some of the rows that a report shows, and `pm.sample` judges no short one.
ROWS_TO_JUDGE, ROWS_TO_SHOW, LEAST_DRAWS_TO_JUDGE = 100, 500, 100
MEDIAN_RHAT, _HIGH_RHAT = 1.01, 1.05
_ESS_A_CHAIN, _ENOUGH_ESS = 100, 400  # The first is as in PyMC's own checks.
_LARGE_TABLE = 4000  # Rows. With fewer, more sweeps are the cheaper cure.
FITTED_FUNCTION = "the fitted function"


@cache
def spread_rows(count: int, most: int) -> Array:
    """Return up to `most` of `count` rows, taken evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def judged_rows(count: int) -> Array:
    """Return the rows on which every verdict rests."""
    shown = spread_rows(count, ROWS_TO_SHOW)
    return shown[spread_rows(shown.size, ROWS_TO_JUDGE)]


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
    """Whether chains agree on a fitted function. Of several outputs it takes the worst."""

    failed: list[str]  # Each threshold that was missed, in brief.
    words: str


class Sampled(NamedTuple):
    """What the advice depends on."""

    sweeps: int  # In a draw.
    needs_another_prior: bool
    quantity: str = FITTED_FUNCTION  # What is judged.
    setting: str = "pm.sample(tree={{'sweeps': {}}})"  # How the user asks for more sweeps.


def needs_another_prior(spec: Spec, observations: int) -> bool:
    """Say whether a term has a large table, and could take the prior for one but has not."""
    return observations >= _LARGE_TABLE and not (spec.is_scale or (spec.wide and spec.additive))


def least_ess(chains: int) -> int:
    """Return the median bulk ESS that a run must reach."""
    return min(_ESS_A_CHAIN * chains, _ENOUGH_ESS)


def judge(r_hat: Array, ess: Array, chains: int, sampled: Sampled) -> Verdict:
    """Judge convergence from the R-hat and the bulk ESS at the judged rows, (output, row)."""
    median, high = np.quantile(r_hat, [0.5, 0.95], axis=1).max(axis=1)
    typical, least = np.median(ess, axis=1).min(), least_ess(chains)
    checks = {
        f"R-hat>{MEDIAN_RHAT}": f"the median R-hat {median:.4f} is above {MEDIAN_RHAT}",
        f"95% R-hat>{_HIGH_RHAT}": f"the 95th percentile of R-hat {high:.4f} is above {_HIGH_RHAT}",
        f"ESS<{least}": f"the median bulk ESS {np.floor(typical):.0f} is below {least}",
    }
    are_met = median <= MEDIAN_RHAT, high <= _HIGH_RHAT, typical >= least
    failed = [brief for brief, is_met in zip(checks, are_met, strict=True) if not is_met]
    if not failed:
        words = (
            f"the chains agree on {sampled.quantity}. R-hat has median {median:.3f} and maximum "
            f"{r_hat.max():.3f}; bulk ESS has median {typical:.0f}, and needs {least}."
        )
        return Verdict(failed, words)
    factors = [(median - 1) / (MEDIAN_RHAT - 1), least / typical, 2]
    more = math.ceil(sampled.sweeps * min(np.nan_to_num(factors, posinf=20).max(), 20))
    reasons = ", and ".join(checks[brief] for brief in failed)
    words = (
        f"{sampled.quantity} has NOT converged: {reasons}. Run longer: more draws and tuning, or "
        f"{sampled.setting.format(more)} in place of {sampled.sweeps}."
    )
    if sampled.needs_another_prior:
        words += " A table this large mixes far better with wide=True, additive=True."
    return Verdict(failed, words)


def _as_chains(values: Array) -> xr.Dataset:
    """Label draws (chain, draw, column) as "f", for ArviZ. A single chain becomes its halves."""
    if len(values) == 1:
        values = np.stack(np.split(values[0, : values.shape[1] // 2 * 2], 2))
    return xr.Dataset({"f": (("chain", "draw", "column"), values)})


def r_hats(values: Array) -> Array:
    """Return the R-hat of each column of (chain, draw, column)."""
    import arviz as az  # Slow to import.

    with np.errstate(all="ignore"):
        return az.rhat(_as_chains(values))["f"].values


def effective_sizes(values: Array, method: str = "bulk") -> Array:
    """Return the ESS of each column of (chain, draw, column), as ArviZ's summary defines it."""
    import arviz as az

    draws = xr.Dataset({"f": (("chain", "draw", "column"), values)})
    with np.errstate(all="ignore"):
        return az.ess(draws, method=method)["f"].values


def slow_mixing(name: str, values: Array, sampled: Sampled) -> str | None:
    """Return a warning if a term needs one. `values` are (chain, draw, output, judged row)."""
    columns = values.reshape(*values.shape[:2], -1)
    r_hat, ess = (x(columns).reshape(values.shape[2:]) for x in (r_hats, effective_sizes))
    verdict = judge(r_hat, ess, len(values), sampled)
    details = "pymc_bart_tree.convergence_report has the details."
    return f"'{name}': {verdict.words} {details}" if verdict.failed else None
