"""The general route: any likelihood, through a Gaussian surrogate. See `updates.surrogate`."""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.polynomials import Polynomials
from pymc_bart_tree.step.functions import Function
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.routes.base import RouteInfo, RouteSettings
from pymc_bart_tree.step.routes.blocks import sweep_in_blocks
from pymc_bart_tree.tuning import surrogates
from pymc_bart_tree.tuning.blocks import BlockTuning
from pymc_bart_tree.tuning.coupled import CoupledTuning, excess_precision
from pymc_bart_tree.updates import all_leaves, level
from pymc_bart_tree.updates.kinks import Kinks, find_kinks
from pymc_bart_tree.updates.point import Point
from pymc_bart_tree.updates.surrogate import Surrogate, Target


class GeneralRoute:
    """Builds a surrogate at each draw, from the gradient if there is one, and else from values."""

    name = "general"

    def __init__(self, likelihood: Likelihood) -> None:
        self.forest, self._density = likelihood.forest, likelihood.density
        self._indices, self._couples_rows = likelihood.indices, likelihood.couples_rows
        self._gradient: Function | None = None
        self._by_row: Function | None = None
        try:
            self._gradient = self._density.gradient(self._indices, self.forest.state)
        except Exception:  # Operations without a gradient raise errors of many types.
            shapes = {np.shape(likelihood.values[factor]) for factor in likelihood.factors}
            if shapes == {(self.forest.n_rows,)}:
                self._by_row = self._density.function(pt.add(*likelihood.factors))

    def start(self, chain: Chain) -> None:
        """Take up a new chain."""
        self.chain, self._blocks = chain, BlockTuning(chain.prior)
        self._moments = surrogates.FitMoments(chain.n_rows, centred=self._couples_rows)
        self._coupled = CoupledTuning(chain) if self._couples_rows and self._gradient else None
        self._from_total: Surrogate | None = None
        self._tuned_kinks: Kinks | None = None

    def _at(self, point: Point, fit: Array) -> Point:
        return self.forest.with_fit(point, self.forest.center + self.forest.scale * fit)

    def _loglik_at(self, point: Point, fit: Array) -> float:
        return float(self._density.total(self._indices)(self._at(point, fit)))

    def _gradient_at(self, point: Point, fit: Array) -> Array:
        assert self._gradient is not None
        return self._gradient(self._at(point, fit))[self.forest.place] * self.forest.scale

    def _gradient_or_nan(self, point: Point, fit: Array) -> Array:
        """Return the gradient where the chain may never go, and a user's operation may raise."""
        try:
            return self._gradient_at(point, fit)
        except Exception:
            return np.full(fit.size, np.nan)

    def _row_logliks_at(self, point: Point, fit: Array) -> Array:
        assert self._by_row is not None
        return self._by_row(self._at(point, fit))

    def _approximate(
        self, point: Point, around: Array, tune: bool
    ) -> tuple[Surrogate, Kinks | None]:
        """Return the likelihood's kinks at this point, and a surrogate for the rest of it."""
        probe, searches = self._moments.probe, tune and self._moments.is_time_to_search
        if self._by_row is not None:
            logliks = partial(self._row_logliks_at, point)
            return surrogates.from_row_values(logliks, around, probe), None
        if self._gradient is None:
            if self._from_total is None or searches:
                loglik = partial(self._loglik_at, point)
                self._from_total = surrogates.from_total(loglik, around, probe)
            return self._from_total, None

        kinks = None
        if not self._couples_rows and (self._tuned_kinks or searches):
            kinks = find_kinks(
                partial(self._gradient_or_nan, point), around.size, self._tuned_kinks
            )
            self._tuned_kinks = kinks if tune else self._tuned_kinks

        def smooth_gradient(fit: Array) -> Array:
            return self._gradient_at(point, fit) - (kinks.gradient(fit) if kinks else 0)

        return surrogates.from_gradients(smooth_gradient, around, probe), kinks

    def _polynomials(self, point: Point, q: Surrogate, tune: bool) -> Polynomials | None:
        """Return a correction to q, if it is wanted and each row has a smooth term of its own."""
        smooth = self._gradient and not (self._couples_rows or self._tuned_kinks)
        if not (smooth and self._blocks.wants_polynomials(self._moments.draws, tune)):
            return None
        return surrogates.polynomials(partial(self._gradient_or_nan, point), q, self._moments.probe)

    @np.errstate(all="ignore")
    def update(self, point: Point, settings: RouteSettings) -> RouteInfo:
        """Move the trees."""
        chain, moments, coupled, tune = self.chain, self._moments, self._coupled, settings.tune
        loglik, gradient = partial(self._loglik_at, point), partial(self._gradient_at, point)
        cancelled = settings.level(point) / self.forest.scale
        if tune:
            moments.observe(fit := chain.fit() - cancelled)
            if coupled:
                coupled.observe_fit(fit - moments.mean, moments.draws)
        q, kinks = self._approximate(point, moments.mean + cancelled, tune)
        target = Target(loglik, kinks)
        if coupled and (excess := excess_precision(q, gradient, moments.probe)) > 0:
            given_level = level.update(chain, loglik, level.Settings(q, excess))
            target, q = Target(given_level.loglik), given_level.q

        polynomials, draw = self._polynomials(point, q, tune), moments.draws if tune else None
        sweeps = settings.schedule.sweeps(tune, self._blocks.calls_a_sweep(bool(polynomials)))
        sweep_in_blocks(chain, target, q, self._blocks, sweeps, draw, polynomials)
        if coupled and (chosen := coupled.settings(gradient, q.around)):
            info = all_leaves.update(chain, loglik, chosen)
            if tune:
                coupled.observe_update(info, moments.draws)
        return RouteInfo(point, sweeps, q.weight + kinks.strength**2 if kinks else q.weight)
