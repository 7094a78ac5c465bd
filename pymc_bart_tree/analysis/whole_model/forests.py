"""A BART term as an input of a model's graph."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from pymc_bart_tree._warn import quietly, some
from pymc_bart_tree.analysis.crossing import each_draw
from pymc_bart_tree.analysis.whole_model.posterior import disagreement, each_value
from pymc_bart_tree.features.tables import Table, match_columns
from pymc_bart_tree.forest.fit import group, open_fit
from pymc_bart_tree.forest.stored import origin
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.term import Term


class Forest:
    """A term of the model, with its draws in the trace."""

    def __init__(self, idata: Any, model: Any, term: Term, copies: dict[int, Any]) -> None:
        self.fit = open_fit(idata, term.spec.name)
        self.spec = self.fit.spec
        # New levels are added to the codes, so these are copies, which containers share.
        self.codes = deepcopy(term.predictors.codes, copies)
        self._check_declaration(term)
        term.predictors.check_sources(model)
        self._fitted_rows = {origin(text).rows for text in self.fit.texts.flat}
        stored = group(idata, "posterior").get(self.spec.name)
        is_whole = stored is not None and not disagreement(stored, self.fit.samples, model)
        self._stored = stored if is_whole else None
        self._stored_at: Array | None = None  # The codes of the rows, if `_stored` is for them.

    def _check_declaration(self, term: Term) -> None:
        spec, labels = self.spec, (self.spec.output_labels, term.spec.output_labels)
        if not term.predictors.has_columns_of(spec.schema):
            fitted, declared = some(spec.schema.given.names, 30), some(self.codes.names, 30)
            difference = f"columns ({fitted} against {declared})"
        elif spec.outputs != term.spec.outputs:
            difference = f"outputs ({spec.outputs} against {term.spec.outputs})"
        elif labels[0] and labels[1] and labels[0] != labels[1]:
            difference = f"outputs' labels ({labels[0]} against {labels[1]})"
        else:
            return
        raise ValueError(
            f"The trace's '{spec.name}' does not match the model's in its {difference}. Declare "
            "the term as it was fitted; only the rows of X, and `Y`, may differ."
        )

    def positions(self, table: Table) -> list[int]:
        """Return where the fit's columns are among those of the term's X."""
        with quietly():
            return match_columns(self.spec.schema.given.names, self.spec.schema.named, table)

    def numbers(self, matrix: Array) -> Array:
        """Return the fit's columns at a value of the term's X, (column, row)."""
        return np.array(list(self.spec.schema.each_numbers(self.codes.unpack(matrix))))

    def was_fitted_at(self, matrix: Array) -> bool:
        """Say whether these are proved to be the training rows, in their order."""
        with quietly():
            return {self.spec.schema.digest(self.codes.unpack(matrix))} == self._fitted_rows

    def meet(self, matrix: Array) -> None:
        """Give the warnings about the table's rows, and note whether the trace has their fit."""
        codes = self.spec.bin_new(self.codes.unpack(matrix))
        is_stored = self._stored is not None and self._stored.shape[-1] == len(matrix)
        self._stored_at = codes if is_stored and self.was_fitted_at(matrix) else None

    def draws(self, matrix: Array, points: int, rows: Array) -> Iterator[Array]:
        """Yield each draw as ([output,] point and row). `matrix` has each point's rows in turn."""
        with quietly():
            codes = self.spec.schema.bin(self.codes.unpack(matrix))
        codes = codes.reshape(len(codes), points, rows.size)
        first = np.ascontiguousarray(codes[:, 0])
        recoded = {axis: own for axis, own in enumerate(codes) if (own != own[0]).any()}
        stored, at = self._stored, self._stored_at
        if recoded or stored is None or at is None or not np.array_equal(first, at[:, rows]):
            found = each_draw(self.fit, first, recoded, points)
        else:
            found = (x[..., None, rows] for x in each_value(stored, self.fit.samples))
        outputs = (self.spec.outputs,) if self.spec.outputs else ()
        for values in found:
            values = values if values.shape[-2] == points else values.repeat(points, axis=-2)
            yield values.reshape(*outputs, -1)
