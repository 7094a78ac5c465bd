"""Find the joint moves that are worth making in a model."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.forms import NO_ROW
from pymc_bart_tree.step.joint.offsets import Predictor, find_predictors
from pymc_bart_tree.step.joint.trials import Trials, continuous_variables, jittered
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.tuning.mixing import spread_rows
from pymc_bart_tree.updates import group_sd
from pymc_bart_tree.updates.compensation import CompensatingMove, Direction, Offset
from pymc_bart_tree.updates.point import Forest, Point

_MOST_ELEMENTS_TRIED = 12
_ELEMENTS_READ = 64  # Of a predictor, to tell how far its offset has moved.
_STEP = 0.1
# The most that may be left of a direction's disturbance, for a move to be useful, or to be flat.
_USEFUL, _FLAT = 0.9, 0.05
_USEFUL_IF_ROUGH = 0.5  # Many sums in a density are rough predictors only by accident.


def find_compensating_moves(
    trials: Trials, likelihoods: Sequence[Likelihood], grouped: Collection[tuple[Forest, str]]
) -> list[CompensatingMove]:
    """Return the moves for changes that a forest can offset, and for levels that are free.

    `grouped` has the forests and variables whose single elements have a better move.
    """
    forests = [likelihood.forest for likelihood in likelihoods]
    moves = []
    for likelihood in likelihoods:
        whole = {name for forest, name in grouped if forest is likelihood.forest}
        directions = list(_variable_directions(trials, whole))
        if len(forests) <= _MOST_ELEMENTS_TRIED:
            directions += [
                Direction({}, {f: f.scale}) for f in forests if f is not likelihood.forest
            ]
        found: set[int] = set()
        for predictor in find_predictors(likelihood):
            read = {x.name for x in graph_inputs([predictor.graph])}
            for index, direction in enumerate(directions):
                names = {*direction.variables, *(forest.variable for forest in direction.levels)}
                if index in found or read.isdisjoint(names):
                    continue
                if move := _try_offset(trials, likelihood, predictor, direction):
                    found.add(index)
                    if not (move.has_pattern and _is_one_of_many(direction)):
                        moves += [move, *_with_their_mean(trials, move)]
    pairs = [{*d.levels, f.forest} for d, f, *_ in moves if f and d.levels]
    free = _free_levels(trials, likelihoods)
    return moves + [t for t in free if not any(pair <= set(t.direction.levels) for pair in pairs)]


def _is_one_of_many(direction: Direction) -> bool:
    return any(x.size > _MOST_ELEMENTS_TRIED and not x.all() for x in direction.variables.values())


def _free_levels(trials: Trials, likelihoods: Sequence[Likelihood]) -> Iterator[CompensatingMove]:
    """Yield a forest's own level, if rows are coupled; and the common level of several forests."""
    for likelihood in likelihoods:
        if likelihood.couples_rows:
            yield CompensatingMove(Direction({}, {likelihood.forest: likelihood.forest.scale}))
    by_term = itertools.groupby(likelihoods, lambda likelihood: likelihood.forest.term)
    groups = [tuple(likelihoods), *(tuple(group) for _, group in by_term)]
    if len(likelihoods) <= _MOST_ELEMENTS_TRIED:
        groups += itertools.combinations(likelihoods, 2)
    for group in dict.fromkeys(group for group in groups if len(group) > 1):
        first, indices = group[0].forest, {i for likelihood in group for i in likelihood.indices}
        together = Direction({}, {likelihood.forest: first.scale for likelihood in group})
        alone = Direction({}, {first: first.scale})
        half, whole = (direction.move(trials.point, _STEP) for direction in (alone, together))
        if trials.disturbance(whole, indices) < _FLAT * trials.disturbance(half, indices):
            yield CompensatingMove(together, is_flat=trials.is_flat(half, whole, indices))


def _variable_directions(trials: Trials, whole: Collection[str]) -> Iterator[Direction]:
    """Yield each variable whole, and each element of a small one, or the first of a large one.

    The first of ordered cutpoints, or of a random walk, moves them all.
    """
    for variable in continuous_variables(trials.density.model):
        ones = np.ones(np.shape(trials.point[variable.name]))
        yield Direction({variable.name: ones}, {})
        if variable.name not in whole and ones.size > 1:
            for element in range(ones.size if ones.size <= _MOST_ELEMENTS_TRIED else 1):
                unit = (np.arange(ones.size) == element).reshape(ones.shape)
                yield Direction({variable.name: unit.astype(float)}, {})


def _added_offsets(trials: Trials, predictor: Predictor, start: Point, end: Point) -> Array:
    """Return the change in each element's offset, or NaN where it has none."""
    before, after = (trials.offsets(predictor, point) for point in (start, end))
    added = after - before
    rounding = 1e-8 * (np.abs(before) + predictor.forest.scale)
    return np.where(predictor.rows == NO_ROW, np.nan, np.where(np.abs(added) < rounding, 0, added))


def _is_multiple(first: Array, second: Array) -> bool:
    first, second = (x / np.abs(x).max() for x in (first, second))  # Any scale, without overflow.
    return bool((first @ second) ** 2 > (1 - 1e-6) * (first @ first) * (second @ second))


def _try_offset(
    trials: Trials, likelihood: Likelihood, predictor: Predictor, direction: Direction
) -> CompensatingMove | None:
    """Return a joint move, if the forest can offset this direction's change to the predictor."""
    forest, start = likelihood.forest, trials.point
    moved = direction.move(start, _STEP)
    added = _added_offsets(trials, predictor, start, moved)
    known = ~np.isnan(added)
    if not added[known].any():
        return None
    further = _added_offsets(trials, predictor, moved, direction.move(moved, 3 * _STEP))
    if not _is_multiple(added[known], further[known]):
        return None

    mean = added[known].mean()
    by_row = np.full(forest.n_rows, mean)
    if not predictor.is_rough:
        counts = np.bincount(predictor.rows[known], minlength=forest.n_rows)
        sums = np.bincount(predictor.rows[known], added[known], forest.n_rows)
        by_row = np.where(counts, sums / np.maximum(counts, 1), mean)
    compensated = forest.with_fit(moved, forest.fit(moved) - by_row)
    left, whole = (trials.disturbance(point, likelihood.indices) for point in (compensated, moved))
    if not left < (_USEFUL_IF_ROUGH if predictor.is_rough else _USEFUL) * whole:
        return None

    is_level = np.ptp(by_row) < 1e-5 * abs(mean)
    unit = mean if is_level else np.abs(added[known]).max()
    elements = np.flatnonzero(known & (added != 0))
    elements = elements[spread_rows(elements.size, _ELEMENTS_READ)]
    reader = added[elements] / unit / np.sum((added[elements] / unit) ** 2)
    amount = partial(predictor.amount, trials.density.function(predictor.graph), elements, reader)
    offset = Offset(forest, None if is_level else by_row / unit, amount, is_linear=False)
    slopes = offset.slope(direction, start) * np.array([_STEP, 3 * _STEP])
    is_linear = np.allclose(slopes, [reader @ x[elements] for x in (added, further)], 1e-5, 0)
    is_flat = bool(is_level) and trials.is_flat(moved, compensated, likelihood.indices)
    move = CompensatingMove(direction, offset._replace(is_linear=is_linear), is_flat=is_flat)
    if not (is_level and direction.variables and left <= _FLAT * whole):
        return move
    elsewhere = jittered(trials.density.model, start, np.random.default_rng(1))
    elsewhere |= {name: start[name] for name in direction.variables}
    again = _added_offsets(trials, predictor, elsewhere, direction.move(elsewhere, _STEP))
    return move._replace(is_intercept=np.allclose(again[known], added[known], rtol=1e-3, atol=0))


def _with_their_mean(trials: Trials, move: CompensatingMove) -> Iterator[CompensatingMove]:
    """Yield a move of centred group effects together with their prior mean, which holds them."""
    if not move.is_intercept:
        return
    density, [(name, rate)] = trials.density, move.direction.variables.items()
    values = [density.model.rvs_to_values.get(owner) for owner in density.owners]
    prior = [index for index, value in enumerate(values) if getattr(value, "name", None) == name]
    read = {x.name for x in graph_inputs([density.factors[index] for index in prior])} - {name}
    whole = trials.disturbance(move.direction.move(trials.point, _STEP), prior)
    for other in _variable_directions(trials, trials.point):
        if not read.isdisjoint(other.variables):
            both = Direction({name: rate, **other.variables}, {})
            if trials.disturbance(both.move(trials.point, _STEP), prior) < _FLAT * whole:
                yield move._replace(direction=both)


def find_group_sds(trials: Trials, indices: Collection[int]) -> Iterator[group_sd.Settings]:
    """Yield the pairs that the forests' likelihoods, these factors, see only as a product."""
    read = set(graph_inputs([trials.density.factors[index] for index in indices]))
    variables = [x for x in continuous_variables(trials.density.model) if x in read]
    point, vectors = trials.point, [x.name for x in variables if x.ndim]
    for log_sd in (x.name for x in variables if vectors and x.ndim == 0):
        whole = trials.disturbance(point | {log_sd: point[log_sd] + 0.1}, indices)
        for z in vectors:
            move = group_sd.Settings(z, log_sd, 0.5, trials.density.priors([z, log_sd], indices))
            if trials.disturbance(move.move(point, 0.1), indices) < 1e-3 * whole:
                yield move
