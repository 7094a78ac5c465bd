"""Settings of `updates.all_leaves` and `updates.level`, for a likelihood that couples rows."""

import numpy as np
from scipy.linalg import orth

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.tuning.adaptation import adapt
from pymc_bart_tree.tuning.blocks import BlockSize
from pymc_bart_tree.tuning.kinks import ByRow
from pymc_bart_tree.updates.all_leaves import Info, LinearObservations, Settings
from pymc_bart_tree.updates.surrogate import Surrogate

_MOST_PROBES = 32  # Each costs two gradients a draw, and shows one dimension of the likelihood.
_PRIOR_IN_PROBES = 0.01  # A little of a prior draw keeps the probes apart, if tuning was stuck.
_ATTEMPTS = 4  # They share the cost of the probes.
# The update fails where the probes are too few. Below this acceptance it is tried ever more rarely,
# down to this share of the draws.
_WORTH_EVERY_DRAW, _LEAST_SHARE = 0.1, 0.02


class CoupledTuning:
    """Probes the likelihood along recent tuning draws."""

    def __init__(self, chain: Chain) -> None:
        count = min(_MOST_PROBES, chain.n_rows)
        forests = (chain.prior.draw(0.0, _PRIOR_IN_PROBES, chain.rng)[0] for _ in range(count))
        self._from_prior = np.array([chain.layout.evaluate(forest) for forest in forests])
        self._probes = self._from_prior.copy()
        self._size, self._acceptance, self._rng = BlockSize(chain.prior.m), 1.0, chain.rng

    def observe_fit(self, deviation: Array, draw: int) -> None:
        """Replace the oldest probe by a tuning draw's deviation from the mean."""
        oldest = draw % len(self._probes)
        self._probes[oldest] = deviation + self._from_prior[oldest]

    def observe_update(self, info: Info, draw: int) -> None:
        """Learn from the update's attempts in a tuning draw."""
        self._size.observe(info.chance, draw)
        self._acceptance = adapt(self._acceptance, info.chance - self._acceptance, draw)

    def settings(self, gradient: ByRow, around: Array) -> Settings | None:
        """Return the settings for this draw, or None if it should do without the update."""
        if self._rng.random() > max(self._acceptance / _WORTH_EVERY_DRAW, _LEAST_SHARE):
            return None
        q = _linear_observations(gradient, around, self._probes)
        return q and Settings(q, round(self._size.trees), _ATTEMPTS)


def _linear_observations(
    gradient: ByRow, around: Array, probes: Array
) -> LinearObservations | None:
    """Return a surrogate that couples rows, from the gradient's response to probes (probe, row).

    It equals a Gaussian likelihood if that has no more dimensions than there are probes, or if
    the probes span every fit that the trees can make.
    """
    low, high = (np.array([gradient(around + side * x) for x in probes]) for side in (-1, 1))
    responses, slope = (low - high).T / 2, (low + high).mean(axis=0) / 2
    if not np.isfinite(responses).all():
        return None
    reachable = orth(probes.T, 1e-9)
    if reachable.shape[1] < len(probes):
        responses = reachable @ (reachable.T @ responses)
    basis = orth(responses, 1e-9)
    if not basis.size:
        return None
    hessian = np.linalg.lstsq(probes @ basis, responses.T @ basis)[0]
    precisions, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
    kept = precisions > 1e-12 * np.abs(precisions).max()
    if not kept.any():
        return None
    directions, roots = (basis @ rotation[:, kept]).T, np.sqrt(precisions[kept])
    observed = roots * (directions @ around) + directions @ slope / roots
    return LinearObservations(roots[:, None] * directions, observed)


def excess_precision(q: Surrogate, gradient: ByRow, probe: Array) -> float:
    """Return how much more precision q gives the forest's level than the likelihood does."""
    step = np.abs(probe).mean()
    true_precision = (gradient(q.around - step) - gradient(q.around + step)).sum() / (2 * step)
    return float(q.weight.sum() - max(true_precision, 0))
