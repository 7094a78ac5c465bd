"""Find the effects of groups whose own columns a forest can read, and move the two together."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.step.joint.offsets import Predictor, find_predictors
from pymc_bart_tree.step.joint.trials import Trials, continuous_variables
from pymc_bart_tree.step.likelihood import Likelihood
from pymc_bart_tree.tuning.blocks import BlockSize
from pymc_bart_tree.tuning.mixing import spread_rows
from pymc_bart_tree.tuning.surrogates import FitMoments, from_gradients
from pymc_bart_tree.updates import group_trees
from pymc_bart_tree.updates.group_trees import Effects
from pymc_bart_tree.updates.point import JointState, Point

_MOST_COLUMNS = 12  # For each group, as with an intercept and slopes.
_ELEMENTS_READ = 200  # Of the predictor, to find the rates at each draw.


def _added(
    offsets: Callable[[Point], Array], effects: Effects, point: Point, probe: Array
) -> Array:
    """Return the offsets that a probe of the groups adds through each column, (element, column).

    They are read from a variable of zeros, so they do not depend on its value at the point.
    """
    zero = point | {effects.variable: np.zeros_like(point[effects.variable])}
    units = (effects._replace(rates=unit) for unit in np.eye(effects.rates.size))
    return np.transpose([offsets(x.move(zero, probe)) for x in units] - offsets(zero))


def _rates(added: Array, wanted: Array) -> Array | None:
    """Return the combination of the columns that adds what is wanted, or None if none adds."""
    if not (np.isfinite(added).all() and added.any()):
        return None
    return np.linalg.lstsq(added, wanted)[0]


def _probes(effects: Effects) -> Array:
    """Return two sets of offsets, whose ratio is different in each group."""
    rng, groups = np.random.default_rng(0), effects.groups
    first = rng.uniform(0.1, 0.2, groups) * (-1) ** np.arange(groups)
    probes = np.array([first, first * np.linspace(0, 1, groups)])
    return probes - effects.is_zero_sum * probes.mean(axis=1, keepdims=True)


def _group_of_each(trials: Trials, predictor: Predictor, effects: Effects) -> Array:
    """Return the group of each element that reads a row, if it has one: a trial must confirm it."""
    offsets, probes = partial(trials.offsets, predictor), _probes(effects)
    first, second = (_added(offsets, effects, trials.point, x)[predictor.rows >= 0] for x in probes)
    found, ratios = (first * second).sum(axis=1) / (first**2).sum(axis=1), probes[1] / probes[0]
    order = np.argsort(ratios)
    return order[np.searchsorted((ratios[order][1:] + ratios[order][:-1]) / 2, found)]


def _is_offset(
    trials: Trials, likelihood: Likelihood, predictor: Predictor, effects: Effects, groups: Array
) -> bool:
    """Say whether the likelihood sees only the sum of the effects and the forest."""
    forest, point, (first, second) = likelihood.forest, trials.point, _probes(effects)
    added = _added(partial(trials.offsets, predictor), effects, point, first)
    if (rates := _rates(added[predictor.rows >= 0], first[groups])) is None:
        return False
    moved, fit = effects._replace(rates=rates).move(point, second), forest.fit(point).copy()
    fit[predictor.rows[predictor.rows >= 0]] -= second[groups]
    return trials.is_flat(moved, forest.with_fit(moved, fit), likelihood.indices)


def _readings(variable: Any, shape: tuple[int, ...]) -> Iterator[Effects]:
    """Yield the ways in which a vector or a matrix could hold the effects of groups."""
    for axis, is_zero_sum in itertools.product(range(len(shape)), (False, True)):
        columns = int(np.prod(shape[:axis] + shape[axis + 1 :]))
        if len(shape) <= 2 and 0 < columns <= _MOST_COLUMNS and shape[axis] + is_zero_sum > 1:
            yield Effects(variable.name, shape, axis, is_zero_sum, np.ones(columns))


def find_group_moves(trials: Trials, likelihood: Likelihood) -> Iterator["GroupMove"]:
    """Yield a move for each variable that adds an offset by group, if some columns go by group."""
    predictors = [x for x in find_predictors(likelihood) if not x.is_rough and (x.rows >= 0).any()]
    for variable in continuous_variables(trials.density.model):
        reading = [x for x in predictors if variable in graph_inputs([x.graph])]
        readings = _readings(variable, np.shape(trials.point[variable.name]))
        for predictor, effects in itertools.product(reading, readings):
            groups = _group_of_each(trials, predictor, effects)
            if _is_offset(trials, likelihood, predictor, effects, groups):
                move = GroupMove(likelihood, predictor, effects, groups)
                if move.own_axes.any() and move.finds_prior(likelihood, variable):
                    yield move
                break


class GroupMove:
    """Chooses the settings of `updates.group_trees`, for one forest and one variable."""

    def __init__(
        self, likelihood: Likelihood, predictor: Predictor, effects: Effects, groups: Array
    ) -> None:
        """Take the group of each of the predictor's elements that reads a row."""
        self.forest, self.effects, self._predictor = likelihood.forest, effects, predictor
        elements, term = np.flatnonzero(predictor.rows >= 0), self.forest.term
        codes = term.spec.schema.bin(self.forest.table)[:, predictor.rows[elements]]
        self._seen, first, places = np.unique(groups, return_index=True, return_inverse=True)
        self._codes, twin = np.ascontiguousarray(codes[:, first]), term.prior.axes.twin
        is_own = (self._codes[:, places] == codes).all(axis=1)
        self.own_axes = is_own & np.where(twin >= 0, is_own[twin], True)
        read, self._probe = spread_rows(elements.size, _ELEMENTS_READ), _probes(effects)[0]
        self._read, self._wanted = elements[read], self.forest.scale * self._probe[groups[read]]

    def finds_prior(self, likelihood: Likelihood, variable: Any) -> bool:
        """Find the gradient of the factors that read the variable and not the fit, if any."""
        density = likelihood.density
        others = [x for x in density.reading([variable.name]) if x not in likelihood.indices]
        try:
            self._gradient = density.gradient(others, variable)
        except Exception:  # Operations without a gradient raise errors of many types.
            return False
        self._evaluate = density.function(self._predictor.graph)
        return True

    def start(self, chain: Chain, moves: Mapping[str, float]) -> None:
        """Take up a new chain."""
        self._by_group = Chain(chain.prior, lay_out(self._codes, chain.prior), moves, chain.rng)
        self._moments = FitMoments(self.effects.groups, centred=self.effects.is_zero_sum)
        self._size, curves = BlockSize(chain.prior.m), chain.prior.curves
        axes = curves.axis[1:].tolist() if curves else []
        self._own_curves = [curve for curve, x in enumerate(axes, 1) if self.own_axes[x]]

    def update(self, state: JointState, logp: Callable[[Point], float], tune: bool) -> None:
        """Make the move."""
        point, moments, by_group = state.point, self._moments, self._by_group
        read = partial(self._predictor.offsets, self._evaluate, elements=self._read)
        if (rates := _rates(_added(read, self.effects, point, self._probe), self._wanted)) is None:
            return
        effects = self.effects._replace(rates=rates)
        offsets = effects.offsets(point)
        if not np.isfinite(offsets).all():
            return
        if tune:
            moments.observe(offsets)

        def gradient(at: Array) -> Array:
            return effects.gather(self._gradient(effects.move(point, at - offsets)))

        q = from_gradients(gradient, moments.mean, moments.probe)
        by_group.proposals.favour(state.chains[self.forest].proposals.weights * self.own_axes)
        trees = round(self._size.trees)
        settings = group_trees.Settings(self.forest, effects, q, by_group, self._seen, trees)
        info = group_trees.update(state, logp, settings)
        if tune:
            self._size.observe(info.chance, moments.draws)
        for curve in self._own_curves:
            group_trees.update(state, logp, settings._replace(curve=curve))
