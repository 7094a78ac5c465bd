"""The general route: any likelihood, through a Gaussian stand-in. See `sampler.surrogate`."""

from functools import cached_property, partial

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.kinks import ByRow, Kinks, find_kinks
from pymc_bart_tree.sampler.surrogate import Quadratic, Surrogate
from pymc_bart_tree.step.density import Compiled, Point
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.routes import stand_ins
from pymc_bart_tree.step.routes.base import DrawPlan
from pymc_bart_tree.step.routes.coupled import CoupledRows, with_level_reading


class GeneralRoute:
    """Builds a stand-in at each draw, from the gradient if there is one, and else from values."""

    name = "general"

    def __init__(self, likelihood: Likelihood) -> None:
        self.forest, self._density = likelihood.forest, likelihood.density
        self._indices, self._couples_rows = likelihood.indices, likelihood.couples_rows
        self._gradient: Compiled | None = None
        self._by_row: Compiled | None = None
        try:
            self._gradient = self._density.compiled_gradient(self._indices, self.forest.state)
        except Exception:  # Operations without a gradient raise errors of many types.
            shapes = {np.shape(likelihood.values[factor]) for factor in likelihood.factors}
            if shapes == {(self.forest.n_rows,)}:
                self._by_row = self._density.compile(likelihood.factors)

    @cached_property
    def _loglik(self) -> Compiled:
        return self._density.compiled_sum(self._indices)

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain, self.surrogate = chain, Surrogate(chain)
        self._moments = stand_ins.TuningMoments(chain.n_rows, centred=self._couples_rows)
        self._coupled = CoupledRows(chain) if self._couples_rows and self._gradient else None
        self._probed: tuple[float, Quadratic] | None = None
        self._tuned_kinks: Kinks | None = None

    def _at(self, point: Point, fit: Array) -> Point:
        return self.forest.with_fit(point, self.forest.center + self.forest.scale * fit)

    def _loglik_at(self, point: Point, fit: Array) -> float:
        return float(self._loglik(self._at(point, fit)))

    def _gradient_at(self, point: Point, fit: Array) -> Array:
        assert self._gradient is not None
        return self._gradient(self._at(point, fit))[self.forest.place] * self.forest.scale

    def _gradient_or_nan(self, point: Point, fit: Array) -> Array:
        """Kinks and curves probe where the chain may never go, and a user's operation may raise."""
        try:
            return self._gradient_at(point, fit)
        except Exception:
            return np.full(fit.size, np.nan)

    def _row_logliks_at(self, point: Point, fit: Array) -> Array:
        assert self._by_row is not None
        factors = self._by_row(self._at(point, fit))
        return sum((x for x in factors if x.shape == fit.shape), np.zeros(fit.size))

    def _stand_in(self, point: Point, around: Array, kinks: Kinks | None) -> Quadratic:
        probe, seen = self._moments.probe, self._moments.draws_seen
        gradient = partial(self._gradient_at, point)
        if kinks:
            return stand_ins.from_gradients(
                lambda x: gradient(x) - kinks.gradient(x), around, probe
            )
        if self._gradient is not None:
            return stand_ins.from_gradients(gradient, around, probe)
        if self._by_row is not None:
            return stand_ins.from_row_values(partial(self._row_logliks_at, point), around, probe)
        # Probing row by row is dear, so it is done at ever longer intervals of tuning.
        if self._probed is None or seen > 1.5 * self._probed[0]:
            q = stand_ins.from_total(partial(self._loglik_at, point), around, probe)
            self._probed = seen, q
        return self._probed[1]

    def _kinks(self, gradient: ByRow, tune: bool) -> Kinks | None:
        """The kinks at this point. If there seem to be none, tuning looks ever more rarely."""
        seen = self._moments.draws_seen
        looks = tune and seen & (seen - 1) == 0
        if self._gradient is None or self._couples_rows or not (self._tuned_kinks or looks):
            return None
        kinks = find_kinks(gradient, self.chain.n_rows, self._tuned_kinks)
        if tune:
            self._tuned_kinks = kinks
        return kinks

    @property
    def _is_smooth_by_row(self) -> bool:
        return self._gradient is not None and not (self._couples_rows or self._tuned_kinks)

    def update(self, point: Point, plan: DrawPlan) -> tuple[Point, int]:
        """Move the trees. Returns the point, its fit not yet renewed, and the sweeps made."""
        chain, moments, fit = self.chain, self._moments, self.chain.fit()
        level = plan.cancelled_level(self.forest, point) / self.forest.scale
        if plan.tune:
            moments.observe(fit - level)
            if self._coupled:
                self._coupled.observe(fit - level - moments.mean)
        curved = self._is_smooth_by_row and self.surrogate.wants_curves(plan.tune)
        sweeps = plan.sweeps(self.forest, self.surrogate.calls_a_sweep(curved))
        around = moments.mean + level
        loglik, gradient = partial(self._loglik_at, point), partial(self._gradient_at, point)
        with np.errstate(all="ignore"):
            far_gradient = partial(self._gradient_or_nan, point)
            kinks = self._kinks(far_gradient, plan.tune)
            q = self._stand_in(point, around, kinks)
            chain.information = q.weight + kinks.strength**2 if kinks else q.weight
            if self._coupled:
                step = float(np.abs(moments.probe).mean())
                q, target = with_level_reading(q, loglik, gradient, fit, step, chain.rng)
                self.surrogate.sweep(fit, q, target, sweeps, plan.tune)
                self._coupled.update(gradient, loglik, around, sweeps, plan.tune)
            else:
                curves = (
                    stand_ins.curves(far_gradient, q, moments.probe)
                    if curved and not kinks
                    else None
                )
                self.surrogate.sweep(fit, q, loglik, sweeps, plan.tune, kinks, curves)
        return point, sweeps
