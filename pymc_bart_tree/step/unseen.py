"""Find the combinations of forests that no likelihood sees, such as the sum under a softmax.

Where the forests have the same X, such a combination keeps its prior. It mixes slowly, since only
separate trees can move it, and it says nothing about the data. So the number of sweeps and the
verdict on convergence go by the rest. Neither can change the posterior.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import null_space

from pymc_bart_tree.step.joint.trials import Trials, jittered
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.tuning.unseen import Unseen
from pymc_bart_tree.updates.point import Point


def _with_random_fits(likelihoods: Sequence[Likelihood], point: Point, seed: int) -> Point:
    rng = np.random.default_rng(seed)
    point = jittered(likelihoods[0].density.model, point, rng)
    for forest in (likelihood.forest for likelihood in likelihoods):
        noise = rng.uniform(-0.5, 0.5, forest.n_rows)
        point = forest.with_fit(point, forest.center + forest.scale * noise)
    return point


def _flat_directions(likelihoods: Sequence[Likelihood], point: Point) -> Iterator[list[float]]:
    """Yield the directions along which every row's gradient is 0, if the density confirms it."""
    density, forests = likelihoods[0].density, [likelihood.forest for likelihood in likelihoods]
    start, end = (_with_random_fits(likelihoods, point, seed) for seed in (0, 1))
    gradients = [density.gradient(x.indices, x.forest.state)(start) for x in likelihoods]
    slopes = np.transpose([x[f.place] * f.scale for x, f in zip(gradients, forests, strict=True)])
    if not slopes.any(axis=0).all():
        return
    trials, indices = Trials(density, end), {i for x in likelihoods for i in x.indices}
    pattern = np.random.default_rng(2).uniform(-1, 1, len(slopes))
    for direction in null_space(np.linalg.qr(slopes, "r"), 1e-9).T * [f.scale for f in forests]:
        moved = end
        for forest, rate in zip(forests, direction, strict=True):
            moved = forest.with_fit(moved, forest.fit(moved) + rate * pattern)
        largest = forests[np.argmax(np.abs(direction))]
        if trials.is_flat(largest.with_fit(end, largest.fit(moved)), moved, indices):
            yield (direction / np.abs(direction).max()).round(12).tolist()


def find_unseen(likelihoods: Sequence[Likelihood], point: Point) -> Unseen | None:
    """Return what the likelihood does not see of the forests of some terms with one X."""
    if len(likelihoods) < 2:
        return None
    try:
        with np.errstate(all="ignore"):
            directions = list(_flat_directions(likelihoods, point))
    except Exception:  # There may be no gradient, or none at these points.
        return None
    names = np.array([likelihood.forest.term.spec.name for likelihood in likelihoods])
    terms = list(dict.fromkeys(names[np.any(directions, axis=0)].tolist())) if directions else []
    kept = np.isin(names, terms)
    return Unseen(names[kept].tolist(), np.array(directions)[:, kept].tolist()) if terms else None
