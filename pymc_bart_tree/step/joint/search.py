"""Find the trades that are worth making in a model."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.step.density import Point
from pymc_bart_tree.step.forms import NO_ROW
from pymc_bart_tree.step.joint.offsets import Predictor, find_predictors
from pymc_bart_tree.step.joint.trade import Driver, Follower, Trade
from pymc_bart_tree.step.joint.trials import Trials, continuous_variables, jittered
from pymc_bart_tree.step.likelihood import Likelihood

_MOST_ELEMENTS_TRIED = 12
_STEP = 0.1
# The most that may be left of a driver's disturbance, for a trade to be useful, or to be flat.
_USEFUL, _FLAT = 0.9, 0.05
_USEFUL_IF_ROUGH = 0.5  # Many sums in a density are rough predictors only by accident.


def find_trades(trials: Trials, likelihoods: Sequence[Likelihood]) -> list[Trade]:
    """Drivers that a forest can make up for, and levels that are free."""
    forests = [likelihood.forest for likelihood in likelihoods]
    trades = []
    for likelihood in likelihoods:
        drivers = list(_variable_drivers(trials))
        if len(forests) <= _MOST_ELEMENTS_TRIED:
            drivers += [Driver({}, {f: f.scale}) for f in forests if f is not likelihood.forest]
        found: set[int] = set()
        for predictor in find_predictors(likelihood):
            read = {x.name for x in graph_inputs([predictor.graph])}
            for index, driver in enumerate(drivers):
                names = {*driver.variables, *(forest.state.name for forest in driver.levels)}
                if index in found or read.isdisjoint(names):
                    continue
                if trade := _try_follower(trials, likelihood, predictor, driver):
                    found.add(index)
                    trades += [trade, *_with_their_mean(trials, trade)]
    pairs = [{*d.levels, f.predictor.forest} for d, f, _ in trades if f and d.levels]
    free = _free_levels(trials, likelihoods)
    return trades + [t for t in free if not any(pair <= set(t.driver.levels) for pair in pairs)]


def _free_levels(trials: Trials, likelihoods: Sequence[Likelihood]) -> Iterator[Trade]:
    """A forest's own level, if rows are coupled; and the common level of several forests."""
    for likelihood in likelihoods:
        if likelihood.couples_rows:
            yield Trade(Driver({}, {likelihood.forest: likelihood.forest.scale}))
    by_term = itertools.groupby(likelihoods, lambda likelihood: likelihood.forest.term)
    groups = [tuple(likelihoods), *(tuple(group) for _, group in by_term)]
    if len(likelihoods) <= _MOST_ELEMENTS_TRIED:
        groups += itertools.combinations(likelihoods, 2)
    for group in dict.fromkeys(group for group in groups if len(group) > 1):
        first, indices = group[0].forest, {i for likelihood in group for i in likelihood.indices}
        together = Driver({}, {likelihood.forest: first.scale for likelihood in group})
        alone = Driver({}, {first: first.scale})
        left, whole = (
            trials.disturbance(driver.move(trials.point, _STEP), indices)
            for driver in (together, alone)
        )
        if left < _FLAT * whole:
            yield Trade(together)


def _variable_drivers(trials: Trials, elements: bool = True) -> Iterator[Driver]:
    """Each variable as a whole, and each element of a small one, or the first of a large one."""
    for variable in continuous_variables(trials.density.model):
        ones = np.ones(np.shape(trials.point[variable.name]))
        yield Driver({variable.name: ones}, {})
        if elements and ones.size > 1:
            for element in range(ones.size if ones.size <= _MOST_ELEMENTS_TRIED else 1):
                unit = (np.arange(ones.size) == element).reshape(ones.shape)
                yield Driver({variable.name: unit.astype(float)}, {})


def _added_offsets(trials: Trials, predictor: Predictor, start: Point, end: Point) -> Array:
    """The change in each element's offset, or NaN where it has none."""
    evaluate = partial(trials.value, predictor.graph)
    before, after = (predictor.offsets(evaluate, point) for point in (start, end))
    added = after - before
    rounding = 1e-8 * (np.abs(before) + predictor.forest.scale)
    return np.where(predictor.rows == NO_ROW, np.nan, np.where(np.abs(added) < rounding, 0, added))


def _is_multiple(first: Array, second: Array) -> bool:
    first, second = (x / np.abs(x).max() for x in (first, second))  # Any scale, without overflow.
    return bool((first @ second) ** 2 > (1 - 1e-6) * (first @ first) * (second @ second))


def _try_follower(
    trials: Trials, likelihood: Likelihood, predictor: Predictor, driver: Driver
) -> Trade | None:
    """A trade, if the driver adds a pattern of fixed shape, whose removal calms the likelihood."""
    forest, start = likelihood.forest, trials.point
    moved = driver.move(start, _STEP)
    added = _added_offsets(trials, predictor, start, moved)
    known = ~np.isnan(added)
    if not added[known].any():
        return None
    further = _added_offsets(trials, predictor, moved, driver.move(moved, 3 * _STEP))
    if not _is_multiple(added[known], further[known]):
        return None

    mean = added[known].mean()
    by_row = np.full(forest.n_rows, mean)
    if not predictor.is_rough:
        counts = np.bincount(predictor.rows[known], minlength=forest.n_rows)
        sums = np.bincount(predictor.rows[known], added[known], forest.n_rows)
        by_row = np.where(counts, sums / np.maximum(counts, 1), mean)
    calmed = forest.with_fit(moved, forest.fit(moved) - by_row)
    left, whole = (trials.disturbance(point, likelihood.indices) for point in (calmed, moved))
    if not left < (_USEFUL_IF_ROUGH if predictor.is_rough else _USEFUL) * whole:
        return None

    is_level = np.ptp(by_row) < 1e-5 * abs(mean)
    unit = mean if is_level else np.abs(added[known]).max()
    in_units = np.where(known, added, 0) / unit
    reader = in_units / (in_units @ in_units)
    evaluate = trials.density.compile_once(predictor.graph)
    follower = Follower(predictor, evaluate, None if is_level else by_row / unit, reader)
    if not (is_level and driver.variables and left <= _FLAT * whole):
        return Trade(driver, follower)
    elsewhere = jittered(trials.density.model, start, np.random.default_rng(1))
    elsewhere |= {name: start[name] for name in driver.variables}
    again = _added_offsets(trials, predictor, elsewhere, driver.move(elsewhere, _STEP))
    return Trade(driver, follower, np.allclose(again[known], added[known], rtol=1e-3, atol=0))


def _with_their_mean(trials: Trials, trade: Trade) -> Iterator[Trade]:
    """Centred group effects resist moving all together, unless their mean moves with them."""
    if not trade.is_intercept:
        return
    density, [(name, rate)] = trials.density, trade.driver.variables.items()
    values = [density.model.rvs_to_values.get(owner) for owner in density.owners]
    prior = [index for index, value in enumerate(values) if getattr(value, "name", None) == name]
    read = {x.name for x in graph_inputs([density.factors[index] for index in prior])} - {name}
    whole = trials.disturbance(trade.driver.move(trials.point, _STEP), prior)
    for other in _variable_drivers(trials, elements=False):
        if not read.isdisjoint(other.variables):
            both = Driver({name: rate, **other.variables}, {})
            if trials.disturbance(both.move(trials.point, _STEP), prior) < _FLAT * whole:
                yield trade._replace(driver=both)
