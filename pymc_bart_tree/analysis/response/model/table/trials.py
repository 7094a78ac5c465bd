"""A variable at one made-up draw, by which two builds of the function are compared."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.response.model.draws import ForestInput
from pymc_bart_tree.analysis.response.model.table.build import (
    Build,
    blaming_the_function,
    table_behind,
)
from pymc_bart_tree.analysis.response.model.table.groups import Parameters
from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.model.subgraph import Graph, read_by_value
from pymc_bart_tree.model.term import Term


class Trials:
    """Evaluates builds so that any difference in what they read shows in their values.

    A forest is replaced by a smooth function of all its columns, since one draw's trees may ignore
    some. A parameter whose prior matters to the answer is made to vary with that prior's density.
    """

    def __init__(
        self, fitted: Build, parameters: Parameters, forest: Callable[[Term], ForestInput]
    ) -> None:
        self._parameters, self._forest = parameters, forest
        self._scales: dict[str, tuple[Array, Array]] = {}
        names = fitted.with_ancestors(fitted.graph.parameters.values())
        # Such a prior makes a column a predictor of the groups, as in `Normal(b * poverty, sd)`.
        self._with_predictors = {
            x for x in names if fitted.model[x].ndim and _has_predictors(fitted.prior(x)[1])
        }
        self.of_fit = self.run(fitted)  # Being the first, it fixes the scales.

    def _stand_in(self, term: Term, matrix: Array) -> Array:
        with quietly():
            numbers = self._forest(term).numbers(table_behind(term, matrix))
        numbers = np.nan_to_num(numbers, nan=np.nan, posinf=1e30, neginf=-1e30)
        if term.spec.name not in self._scales:
            low, high = np.quantile(np.nan_to_num(numbers), [0.25, 0.75], axis=1, keepdims=True)
            self._scales[term.spec.name] = low, np.where(high > low, high - low, 1.0)
        low, spread = self._scales[term.spec.name]
        mixed = np.cos(np.arange(len(numbers))) @ np.nan_to_num(
            np.arcsinh((numbers - low) / spread), nan=0.77
        )
        waves = np.sin(mixed + np.arange(term.spec.n_outputs)[:, None])
        return term.center[:, None] + 0.2 * term.scale[:, None] * waves

    def check_matches_fit(self, build: Build) -> None:
        """Refuse a build whose forests or parameters cannot take the draws of the fit."""
        for term in build.graph.sums.values():
            self._forest(term).check_columns(term)
        self._parameters.extended_in(build)

    def run(self, build: Build, extended: Collection[str] = ()) -> dict[Any, Any]:
        """Return the values of a build's graph. The priors of the `extended` parameters count."""

        @cache
        def value(name: str) -> Array:
            own = self._parameters.for_trial(build, name)
            if own.dtype.kind != "f" or name not in {*extended, *self._with_predictors}:
                return own
            prior, graph = build.prior(name)
            given = graph.run(value, self._stand_in)
            density = prior.log_density([given[x] for x in graph.results], own)
            return own * (0.9 + 0.05 * np.arctan(np.nan_to_num(density)))

        self.check_matches_fit(build)
        with blaming_the_function():
            return build.graph.run(value, self._stand_in)


def _has_predictors(prior: Graph) -> bool:
    """Say whether a prior reads both other variables and data that differ by element."""
    read = read_by_value(prior.outputs)
    data = [x.data for x in prior.arrays if x in read]
    data += [source.own for x, source in prior.sources.items() if x in read]
    return bool(prior.parameters or prior.sums) and any(
        (x != x.flat[0]).any() for x in data if x.size
    )
