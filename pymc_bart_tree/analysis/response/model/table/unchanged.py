"""Check that a TableModel's function and table are those that were fitted."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.analysis.response.model import draws
from pymc_bart_tree.analysis.response.model.draws import ForestInput
from pymc_bart_tree.analysis.response.model.table.build import Build, table_behind
from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.forest import group
from pymc_bart_tree.model import checksums
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import all_term_nodes
from pymc_bart_tree.model.subgraph import cut_out
from pymc_bart_tree.model.term import Term


def _changed(what: str) -> ValueError:
    return ValueError(
        f"The model's function or its table has changed since the fit, or the function is random: "
        f"{what}. Give TableModel the function and the table that were fitted, or fit again. New "
        "rows belong in X."
    )


class FitChecks:
    """Compares the build on the training table with a trace."""

    def __init__(self, idata: Any, fitted: Build, samples: xr.DataArray) -> None:
        self._fitted, self._samples, self._posterior = fitted, samples, group(idata, "posterior")
        name = fitted.model.name_for(checksums.NAME)
        self._version, self._checksums = checksums.open_checksums(idata, name)

    def check_variable(self, forest: Callable[[Term], ForestInput]) -> None:
        """Check the forests' rows, the likelihood, and the stored variables on the way."""
        model, target = self._fitted.model, self._fitted.target
        behind = set(ancestors([target.variable]))
        for node in (x for x in all_term_nodes(model) if x.outputs[0] in behind):
            term = node.op.term
            X = table_behind(term, current_value(node.inputs[1], "X"))
            if forest(term).fitted_rows != {None} and not forest(term).was_fitted_at(X):
                raise _changed(f"the X of '{term.spec.name}' is not the one that it was fitted to")
        factors = [x.name for x in (*model.observed_RVs, *model.potentials)]
        self.check_distributions(factors)
        read = set(ancestors(target.parts, model.basic_RVs))
        stored = [x for x in model.deterministics if x in read and self._is_stored(x.name)]
        self._check_stored(stored, forest)
        if not (set(factors) & set(self._checksums) or target.variable in stored):
            warn(
                f"The trace has neither '{target.name}' nor a TableModel's record of its "
                "likelihood, so it cannot show that this function is the one that was fitted."
            )

    def check_distributions(self, names: Collection[str]) -> None:
        """Check some variables' distributions against their checksums."""
        model = self._fitted.model
        for name in (x for x in names if x in self._checksums):
            kind, sums = self._checksums[name]
            own_kind, own = checksums.checksum(model, model[name])
            tolerance = self._fitted.tolerance
            if kind != own_kind or not np.allclose(own, sums, tolerance, tolerance):
                if self._version == pm.__version__:
                    raise _changed(f"'{name}' has another distribution")
                warn(
                    f"'{name}' seems to have another distribution than in the fit. Unless the "
                    f"function or its table has changed, the cause is the change from PyMC "
                    f"{self._version} to {pm.__version__}."
                )

    def _is_stored(self, name: str) -> bool:
        stored = self._posterior.get(name)
        return stored is not None and not draws.disagreement(
            stored, self._samples, self._fitted.model
        )

    def _check_stored(self, variables: list[Any], forest: Callable[[Term], ForestInput]) -> None:
        """Compute Deterministics at the last draw, and compare them with the trace's."""
        model, samples = self._fitted.model, self._samples
        last = slice(samples.size - 1, samples.size)
        graph = cut_out(model, variables, self._fitted.name)

        def parameter(name: str) -> Array:
            own = draws.parameter(self._posterior, name, samples, model)
            return draws.run_of(own, samples, last)[0]

        values = graph.run(
            parameter, lambda term, X: forest(term).whole(table_behind(term, X), 2)(last)[0]
        )
        for variable, result in zip(variables, graph.results, strict=True):
            stored = draws.run_of(self._posterior[variable.name], samples, last)[0]
            found, finite = values[result], stored[np.isfinite(stored)] * 1.0
            size = np.abs(finite).mean() if finite.size else 0
            tolerance = max(10 * self._fitted.tolerance, 1e-7)
            if found.shape == stored.shape and not np.allclose(
                found, stored, tolerance, tolerance * size, True
            ):
                raise _changed(f"it does not give the trace's values of '{variable.name}'")
