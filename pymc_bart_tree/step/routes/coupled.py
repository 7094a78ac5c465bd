"""What the general route adds for a likelihood that couples rows."""

import numpy as np

from pymc_bart_tree.forest.evaluation import evaluate
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.all_leaves import AllLeavesMove
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.kinks import ByRow
from pymc_bart_tree.sampler.surrogate import LogLikelihood, Quadratic
from pymc_bart_tree.step.routes.stand_ins import readings_from_gradients

_MOST_PROBES = 32
_MOST_PROBE_VALUES = 2**22
_MOST_ATTEMPTS = 4


class CoupledRows:
    """Probes the likelihood along recent tuning draws, and moves all the leaves at once."""

    def __init__(self, chain: Chain) -> None:
        self._move = AllLeavesMove(chain)
        count = min(_MOST_PROBES, max(_MOST_PROBE_VALUES // chain.n_rows, 2))
        fits = np.empty((count, 1, chain.n_rows))
        for fit in fits:
            evaluate(chain.prior.draw(0.0, 1.0, chain.rng)[0], chain.state.table, fit)
        # A little of a prior draw in each probe keeps them apart when tuning has been stuck.
        self._floor = 0.01 * fits[: 2 * np.linalg.matrix_rank(fits[:, 0]) + 1, 0]
        self._probes, self._seen = 10 * self._floor, 0

    def observe(self, deviation: Array) -> None:
        """Replace the oldest probe by a tuning draw's deviation from the mean."""
        place, self._seen = self._seen % len(self._probes), self._seen + 1
        self._probes[place] = deviation + self._floor[place]

    def update(
        self, gradient: ByRow, loglik: LogLikelihood, around: Array, sweeps: int, tune: bool
    ) -> None:
        """Try the move, as often as it has paid in tuning."""
        if self._move.chain.rng.random() < self._move.share:
            q = readings_from_gradients(gradient, around, self._probes)
            if q is None:
                self._move.record(0.0, tune)
            else:
                self._move.update(q, loglik, min(sweeps, _MOST_ATTEMPTS), tune)


def with_level_reading(
    q: Quadratic,
    loglik: LogLikelihood,
    gradient: ByRow,
    fit: Array,
    step: float,
    rng: np.random.Generator,
) -> tuple[Quadratic, LogLikelihood]:
    """Make up for a stand-in that pins the forest's level more tightly than the likelihood does.

    Under `f - f.mean()` the level is free, but a stand-in by row ties it to wherever tuning left
    it. So draw a noisy reading of the level, with the precision that q has in excess. This is a
    Gibbs step for an auxiliary variable, and given the reading, the target has one more Gaussian
    factor. q gains that factor's gradient, and already has its curvature.
    """
    total = q.weight.sum()
    true_precision = (gradient(q.around - step) - gradient(q.around + step)).sum() / (2 * step)
    excess = total - max(true_precision, 0)
    if not excess > 0.2 * total:
        return q, loglik
    shares = q.weight / total
    reading = shares @ fit + rng.standard_normal() / np.sqrt(excess)
    pull = excess * (reading - shares @ q.around) * shares
    return (
        q._replace(gradient=q.gradient + pull),
        lambda at: loglik(at) - excess * float(reading - shares @ at) ** 2 / 2,
    )
