"""The general route: any likelihood, through a Gaussian surrogate. See `updates.surrogate`."""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.remainder import Remainder
from pymc_bart_tree.step.functions import Function
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.step.routes.base import RouteInfo, RouteSettings
from pymc_bart_tree.step.routes.blocks import sweep_in_blocks
from pymc_bart_tree.tuning import surrogates
from pymc_bart_tree.tuning.blocks import BlockTuning
from pymc_bart_tree.tuning.coupled import CoupledTuning, excess_precision
from pymc_bart_tree.tuning.expansions import expand
from pymc_bart_tree.tuning.kinks import Kinks, find_kinks
from pymc_bart_tree.updates import all_leaves, level
from pymc_bart_tree.updates.point import Point
from pymc_bart_tree.updates.surrogate import LogLikelihood, Surrogate


class GeneralRoute:
    """Builds a surrogate at each draw, from the gradient if there is one, and else from values."""

    name = "general"

    def __init__(self, likelihood: Likelihood) -> None:
        self.forest, self._density = likelihood.forest, likelihood.density
        self._indices, self._couples_rows = likelihood.indices, likelihood.couples_rows
        self._loglik, self._reads_only_the_fit = (
            self._density.total(self._indices),
            likelihood.reads_only_the_fit,
        )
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
        self._overshoot: Array | float = 0.0
        self._last: tuple[Surrogate, Remainder] | None = None

    def _at(self, point: Point, fit: Array) -> Point:
        return self.forest.with_fit(point, self.forest.center + self.forest.scale * fit)

    def _loglik_at(self, point: Point, fit: Array) -> float:
        return self._loglik(self._at(point, fit))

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
    ) -> tuple[Surrogate, Remainder | None]:
        """Return a surrogate for the likelihood at this point, and if it can, what that omits."""
        if self._gradient and not self._couples_rows:
            return self._expand(point, around, tune)
        probe, searches = self._moments.probe, tune and self._moments.is_time_to_search
        if self._by_row is not None:
            logliks = partial(self._row_logliks_at, point)
            return surrogates.from_row_values(logliks, around, probe), None
        if self._gradient is None:
            if self._from_total is None or searches:
                loglik = partial(self._loglik_at, point)
                self._from_total = surrogates.from_total(loglik, around, probe)
            return self._from_total, None
        return surrogates.from_gradients(partial(self._gradient_at, point), around, probe), None

    def _expand(self, point: Point, around: Array, tune: bool) -> tuple[Surrogate, Remainder]:
        """Return both, where each row has a term of its own and a gradient."""
        moments, gradient = self._moments, partial(self._gradient_or_nan, point)
        if self._last and self._reads_only_the_fit and not tune:
            return self._last
        kinks = None
        if self._tuned_kinks or (tune and moments.is_time_to_search):
            kinks = find_kinks(gradient, around.size, self._tuned_kinks)
            self._tuned_kinks = kinks if tune else self._tuned_kinks
        self._last = expand(gradient, kinks, around, moments.sd)
        return self._last

    @np.errstate(all="ignore")
    def update(self, point: Point, settings: RouteSettings) -> RouteInfo:
        """Move the trees."""
        chain, moments, coupled, tune = self.chain, self._moments, self._coupled, settings.tune
        loglik, gradient = partial(self._loglik_at, point), partial(self._gradient_at, point)
        cancelled = settings.cancelled(point) / self.forest.scale
        if tune:
            moments.observe(fit := chain.fit() - cancelled, self._overshoot)
            if coupled:
                coupled.observe_fit(fit - moments.mean, moments.draws)
        q, remainder = self._approximate(point, moments.mean + cancelled, tune)
        target: LogLikelihood = loglik
        if coupled and (excess := excess_precision(q, gradient, moments.probe)) > 0:
            target, q = level.update(chain, loglik, level.Settings(q, excess))

        sweeps = settings.schedule.sweeps(tune, self._blocks.calls_a_sweep)
        draw = moments.draws if tune else None
        self._overshoot = sweep_in_blocks(chain, target, q, self._blocks, sweeps, draw, remainder)
        if coupled and (chosen := coupled.settings(gradient, q.around)):
            info = all_leaves.update(chain, loglik, chosen)
            if tune:
                coupled.observe_update(info, moments.draws)
        return RouteInfo(point, sweeps, q.weight)
