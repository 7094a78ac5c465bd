"""Posterior intervals, equal-tailed or of highest density."""

from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.plots.common import over_draws


class Interval(NamedTuple):
    """A kind of interval."""

    prob: float
    is_hdi: bool

    @classmethod
    def read(cls, prob: float | None, ci_kind: str | None, usual: str = "eti") -> "Interval":
        """Fill in None from ArviZ's settings. ArviZ 0 has none for the kind, which is `usual`."""
        prob = az.rcParams["stats.ci_prob"] if prob is None else prob
        ci_kind = dict(az.rcParams).get("stats.ci_kind", usual) if ci_kind is None else ci_kind
        if not 0 < prob < 1:
            raise ValueError(f"`prob` must be strictly between 0 and 1; got {prob!r}.")
        if ci_kind not in ("eti", "hdi"):
            raise ValueError(f"`ci_kind` must be 'eti' (equal-tailed) or 'hdi'; got {ci_kind!r}.")
        return cls(prob, ci_kind == "hdi")

    def __str__(self) -> str:
        return f"{100 * self.prob:.4g}% {'HDI' if self.is_hdi else 'interval'}"

    def summarise(self, values: xr.DataArray) -> tuple[Array, Array, Array]:
        """Return the posterior mean, and the ends of the interval."""
        dims = over_draws(values)
        mean = values.mean(dims).values
        if not self.is_hdi:
            low, high = values.quantile([(1 - self.prob) / 2, (1 + self.prob) / 2], dims).values
            return mean, low, high
        pooled = values.transpose(*dims, ...).values.reshape(1, -1, mean.size)
        ends = az.hdi(xr.Dataset({"x": (("chain", "draw", "point"), pooled)}), self.prob)["x"]
        low, high = np.moveaxis(ends.values.reshape(*mean.shape, 2), -1, 0)
        return mean, low, high
