"""Try other fits in one forest's likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.step.forms import NO_ROW
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.updates.point import Point


class Probe:
    """What the checks keep of a `Likelihood`."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.density, self.factors = likelihood.density, likelihood.factors
        self._indices = likelihood.indices
        self.forest = forest = likelihood.forest
        self.name, self.calibration = forest.term.spec.name, forest.term.calibrations[forest.index]
        rows = np.concatenate([[NO_ROW], *(likelihood.forms[x].row.ravel() for x in self.factors)])
        # How many rows the likelihood reads one by one, or 0 if it reads some together.
        read = int(np.count_nonzero(np.bincount(rows[rows >= 0])))
        self.n_observed = read if rows.min() >= NO_ROW else 0

    @property
    def prior(self) -> str:
        """The prior, in words."""
        return f"prior (center {self.forest.center:.3g}, scale {self.forest.scale:.3g})"

    def loglik(self, point: Point, fit: Array) -> float:
        """Return the log likelihood of a fit, with all else as at a point."""
        values = self.density.run(self.factors, self.forest.with_fit(point, fit))
        total = float(sum(np.sum(values[factor], dtype=float) for factor in self.factors))
        return total if np.isfinite(total) else -np.inf

    def slopes(self, point: Point, level: float) -> Array:
        """Return the log likelihood's derivative by each row, where the fit is level."""
        gradient = self.density.gradient(self._indices, self.forest.state)
        return gradient(self.forest.with_fit(point, level))[self.forest.place]

    def at_three_levels(self, point: Point, fit: Array, step: float) -> list[float]:
        """Return the log likelihood of a fit lowered by `step`, as it is, and raised by `step`."""
        return [self.loglik(point, fit + shift) for shift in (-step, 0, step)]


def advice(check: Callable[..., Any], *arguments: Any) -> Any:
    """Run a check. A graph that it cannot read or evaluate gives None."""
    try:
        with np.errstate(all="ignore"):
            return check(*arguments)
    except Exception:
        return None


def observed_through(model: Any, node: Any, n_rows: int) -> list[Array]:
    """Return each observed vector that has a value for each row, and whose law reads the term."""
    found: list[Array] = []
    for variable in model.observed_RVs:
        others = [x for x in model.observed_RVs if x is not variable]
        if any(x is node.outputs[0] for x in ancestors([variable], blockers=others)):
            values = np.asarray(advice(current_value, model.rvs_to_values[variable], "observed"))
            if n_rows in values.shape and values.ndim <= 2:
                lines = values.T if values.shape[-1] != n_rows else values
                found += list(lines.reshape(-1, n_rows).astype(float))
    return found
