"""The plot of a convergence report."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree.plots.common import expect, panels, plain


@one_at_a_time()
def plot_convergence_report(result: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw `convergence_report` on four axes, and return them."""
    expect(result, xr.Dataset, ["row", "move"], "convergence_report")
    (rhat, ess, moves, sizes), returned = panels(4, ax)
    for own, name, label, goal in (
        (rhat, "r_hat", "R-hat", 1.01),
        (ess, "ess_bulk", "bulk ESS", 400),
    ):
        values = result[name].values.ravel()
        own.hist(values[np.isfinite(values)], bins=30)
        own.axvline(goal, color="black", linestyle="--", label="goal for the median")
        own.set(xlabel=f"{label} of the fit", ylabel="rows")
        own.locator_params(axis="x", nbins=4)
    rhat.legend(fontsize="small")
    rates = result["acceptance"].mean("draw")
    moves.plot(rates["move"].values, rates.values.T, "o", alpha=0.7)
    moves.set(ylim=(0, 1.03), ylabel="acceptance, by chain")
    sizes.plot(result["draw"], result["mean_leaves"].values.T, linewidth=0.6, alpha=0.7)
    sizes.set(xlabel="draw", ylabel="mean leaves a tree")
    if ax is None:
        rhat.figure.suptitle(plain(result.attrs["verdict"], 90), fontsize="medium")
    return returned
