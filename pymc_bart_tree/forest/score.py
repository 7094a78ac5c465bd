"""A fitted probit forest that gives another term one of its columns, and reading such a term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from pymc_bart_tree.common import Array, quietly, slices
from pymc_bart_tree.features.fields import field, require
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.evaluation import evaluate, tabulate
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.packing import unpack
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import decode_all

_ROWS_AT_ONCE = 2**13
_MOST_DRAWS, _MOST_CHARACTERS = 1000, 2**25  # Of a stored one. They bound the memory to read it.


@dataclass(frozen=True, eq=False)
class MeanProbability:
    """The mean of Phi(forest) over some stored draws: a fixed function of a row."""

    spec: Spec
    draws: list[str]
    held: Sequence[int] = ()  # The positions of columns that are read as their training median.

    @property
    def name(self) -> str:
        """The column's name."""
        return self.spec.name

    @cached_property
    def _forests(self) -> Forests:
        return decode_all(self.draws, self.spec).forests

    def __call__(self, table: Table) -> Array:
        schema = self.spec.schema
        with quietly():  # The term that reads the same columns gives their warnings.
            codes = schema.bin(table)
        for position in self.held:
            column = schema.columns[position]
            median = column.codes(np.array([column.median]), schema.soft)
            codes[schema.axes.column == position] = np.reshape(median, (-1, 1))
        result = np.empty(table.n_rows)
        for chunk in slices(table.n_rows, _ROWS_AT_ONCE):
            rows = tabulate(codes[:, chunk], schema.axes)
            values = evaluate(self._forests, rows, np.empty((len(self.draws), rows.n_rows)))
            result[chunk] = sum(ndtr(values)) / len(values)  # In one order, however many rows.
        return result

    def to_json(self) -> dict[str, Any]:
        """Return plain values."""
        held = {"held": list(self.held)} if self.held else {}
        return {"spec": self.spec.to_json(), "draws": self.draws} | held


def read_spec(array: Array) -> Spec:
    """Read what `Spec.array` wrote. Raises ValueError for anything else."""
    return unpack(array, _spec_from_json, "a BART term")


def read_parameters(array: Array) -> list[str]:
    """Return the variables that a description says have no value for each row."""
    names = unpack(array, lambda x: field(x, "parameters", list, None, of=(str,)), "a BART term")
    return names or []


def _spec_from_json(fields: Any) -> Spec:
    """Read a description with its score, whose draws are checked when they are first used."""
    stored = field(field(fields, "schema", dict), "score", dict, None)
    if stored is None:
        return Spec.from_json(fields)
    draws = field(stored, "draws", list, of=(str,))
    held = field(stored, "held", list, None, of=(int,))
    score = MeanProbability(Spec.from_json(stored["spec"]), draws, held or ())
    in_range = 0 < len(draws) <= _MOST_DRAWS and sum(map(len, draws)) <= _MOST_CHARACTERS
    require(in_range and not score.spec.outputs, "its propensity needs one output and some draws")
    require(set(score.held) <= set(range(len(score.spec.split_prior))), "it holds no such column")
    spec = Spec.from_json(fields, score)
    require(score.spec.schema.names == spec.schema.given.names, "its propensity has other columns")
    return spec
