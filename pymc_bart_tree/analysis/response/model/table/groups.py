"""A build's parameters: those of the posterior by their labels, and new ones from their prior."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import xarray as xr

from pymc_bart_tree.analysis.response.base import with_progress
from pymc_bart_tree.analysis.response.model.draws import ForestInput, parameter, run_of, typical
from pymc_bart_tree.analysis.response.model.table.build import Build, table_behind
from pymc_bart_tree.analysis.response.model.variable import each_draw
from pymc_bart_tree.common import Array, slices
from pymc_bart_tree.features.suspicions import warn_about_spelling
from pymc_bart_tree.model.graphs import INTERPRETED, run_graph
from pymc_bart_tree.model.term import Term

_DRAWS_AT_ONCE = 20


@dataclass
class _Extended:
    """A parameter's draws with room for new groups, which are drawn once for the whole call."""

    labels: list[list[str] | int]
    values: Array  # (draw, ...)
    is_drawn: Array

    def places(self, axes: list[tuple[Any, list[str] | int]]) -> tuple[Any, ...]:
        """Return the index of a build's elements, after making room for them."""
        places = []
        for axis, ((_, wanted), known) in enumerate(zip(axes, self.labels, strict=True)):
            if isinstance(wanted, int) or isinstance(known, int) or wanted == known:
                places.append(np.arange(self.is_drawn.shape[axis]))
                continue
            self.labels[axis] = labels = list(dict.fromkeys([*known, *wanted]))
            if len(labels) > len(known):
                room = [(0, (len(labels) - len(known)) * (at == axis)) for at in range(len(axes))]
                self.is_drawn = np.pad(self.is_drawn, room)
                self.values = np.pad(self.values, [(0, 0), *room])
            places.append(pd.Index(labels).get_indexer(wanted))
        return np.ix_(*places)


class Parameters:
    """The posterior's parameters, for any build of the function."""

    def __init__(
        self,
        posterior: xr.Dataset,
        samples: xr.DataArray,
        fitted: Build,
        forest: Callable[[Term], ForestInput],
        entropy: int,
    ) -> None:
        self._posterior, self._samples, self._fitted = posterior, samples, fitted
        self._forest, self._entropy = forest, entropy
        self._draws: dict[str, tuple[xr.DataArray, Array, Any]] = {}
        self._extended: dict[str, _Extended] = {}
        self.new_groups: dict[Any, list[str]] = {}  # By dim, those that have been drawn.

    def _of_fit(self, name: str) -> tuple[xr.DataArray, Array, Any]:
        """Return a parameter's draws, its value in trials, and its axes."""
        if name not in self._draws:
            draws = parameter(self._posterior, name, self._samples, self._fitted.model)
            self._draws[name] = draws, typical(draws, self._samples), self._fitted.axes(name)
        return self._draws[name]

    def places(self, build: Build, name: str) -> list[Array]:
        """Return each element's place in the fit along each axis, or -1 if its label is new."""
        places, (_, value, axes) = [], self._of_fit(name)
        for (dim, now), (_, before), length in zip(
            build.axes(name), axes, value.shape, strict=True
        ):
            if now == before and length == (now if isinstance(now, int) else len(now)):
                places.append(np.arange(length))
            elif isinstance(now, list) and isinstance(before, list) and len(set(before)) == length:
                places.append(pd.Index(before).get_indexer(now))
            else:
                raise ValueError(
                    f"'{name}' has {length} elements along '{dim or 'an axis'}' in the fit, and "
                    f"{now if isinstance(now, int) else len(now)} at other rows. Look in X for a "
                    "level that the fit lacks. To allow new groups, give the parameter dims, and "
                    "inside the function give those distinct labels, as in `pm.modelcontext(None)"
                    '.add_coord("site", site.categories)`. That needs a new fit.'
                )
        return places

    def new_labels(self, build: Build, name: str) -> dict[Any, list[str]]:
        """Return a parameter's labels that the fit lacks, by dim."""
        pairs = zip(build.axes(name), self.places(build, name), strict=True)
        return {
            dim: list(dict.fromkeys(np.array(labels)[at < 0].tolist()))
            for (dim, labels), at in pairs
            if (at < 0).any()
        }

    def extended_in(self, build: Build) -> list[str]:
        """Return the parameters whose new elements the variable needs, each after its parents."""
        found, waiting = set(), list(build.graph.parameters.values())
        while waiting:
            if self.new_labels(build, name := waiting.pop()):
                found.add(name)
                waiting += build.prior(name)[1].parameters.values()
        return [x.name for x in build.model.free_RVs if x.name in found]

    def for_trial(self, build: Build, name: str) -> Array:
        """Return one made-up value. A new element lies between old ones, as its label decides."""
        value = self._of_fit(name)[1]
        pairs = zip(build.axes(name), self.places(build, name), strict=True)
        for axis, ((_, labels), at) in enumerate(pairs):
            old = np.moveaxis(value, axis, -1)
            own = old[..., at]
            if isinstance(labels, list) and (at < 0).any():
                share = np.array([zlib.crc32(x.encode()) for x in np.array(labels)[at < 0]]) / 2**32
                own[..., at < 0] = old[..., :1] * share + old[..., -1:] * (1 - share)
            value = np.moveaxis(own, -1, axis)
        return value

    def runs(self, build: Build, name: str) -> Callable[[slice], Array]:
        """Return the function that gives a run of a parameter's draws, as a build needs them."""
        if not self.new_labels(build, name):
            draws, old = self._of_fit(name)[0], list[Any](np.ix_(*self.places(build, name)))
            return lambda run: run_of(draws, self._samples, run)[:, *old]
        if name not in self._extended:
            draws, value, axes = self._of_fit(name)
            values = draws.variable.transpose(*self._samples.dims, ...).values
            values, labels = values.reshape(-1, *value.shape), [x for _, x in axes]
            self._extended[name] = _Extended(labels, values, np.ones(value.shape, bool))
        extended = self._extended[name]
        index = extended.places(build.axes(name))
        if not extended.is_drawn[index].all():
            self._draw(build, name, extended, index)
        return lambda run: extended.values[run][:, *index]

    def _draw(self, build: Build, name: str, extended: _Extended, index: Any) -> None:
        """Draw the new elements from the prior, given each draw of all that it reads."""
        (prior, graph), new = build.prior(name), self.new_labels(build, name)
        data = {x: source.own for x, source in graph.sources.items()}
        parents = {x: self.runs(build, own) for x, own in graph.parameters.items()}
        for total, matrix in graph.matrices.items():
            forest, term = self._forest(graph.sums[total]), graph.sums[total]
            X = table_behind(term, run_graph([matrix], data)[matrix])
            forest.spec.bin_new(X)  # It warns of groups beyond the training range.
            parents[total] = forest.whole(X, total.ndim)
        inputs = [*parents, *data]
        given = pytensor.function(inputs, graph.results, INTERPRETED, on_unused_input="ignore")
        # Other groups, and other fits, must get other random numbers.
        words = (str([name, new]).encode(), self._of_fit(name)[1].tobytes())
        draw = prior.sampler(
            np.random.default_rng([self._entropy, *map(zlib.crc32, words)]), INTERPRETED
        )
        is_due, length = ~extended.is_drawn[index], (self._samples.shape or (1,))[-1]
        due = tuple(np.broadcast_to(at, is_due.shape)[is_due] for at in index)
        runs = [
            slice(first + x.start, first + x.stop)
            for first in range(0, self._samples.size, length)
            for x in slices(length, _DRAWS_AT_ONCE)
        ]
        for run in with_progress(runs, len(runs), "New groups"):
            values, count = {x: own(run) for x, own in parents.items()}, run.stop - run.start
            each = each_draw(lambda *own: given(*own, *data.values()), values, count)
            try:
                extended.values[run][:, *due] = [draw(*own)[is_due] for own in each]
            except NotImplementedError as error:
                raise ValueError(
                    f"X has new groups, {new}, and the prior of '{name}' cannot be drawn from. "
                    "Check the spelling, or give it a proper prior."
                ) from error
        extended.is_drawn[index] = True
        for dim, labels in new.items():
            self.new_groups[dim] = list(dict.fromkeys([*self.new_groups.get(dim, []), *labels]))
        for dim, own in build.axes(name):
            if dim in new and isinstance(own, list):
                warn_about_spelling(f"'{dim}'", dict.fromkeys(own))
