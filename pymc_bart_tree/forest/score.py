"""A fitted probit forest that gives another term one of its columns, and reading such a term."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from pymc_bart_tree._warn import quietly
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.evaluation import evaluate, tabulate
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.packing import unpack
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import decode_all
from pymc_bart_tree.kernels.jit import Array

_ROWS_AT_ONCE = 2**13


@dataclass(frozen=True, eq=False)
class MeanProbability:
    """The mean of Phi(forest) over some stored draws: a fixed function of a row."""

    spec: Spec
    draws: list[str]

    @property
    def name(self) -> str:
        """The column's name."""
        return self.spec.name

    @cached_property
    def _forests(self) -> Forests:
        return decode_all(self.draws, self.spec).forests

    def __call__(self, table: Table) -> Array:
        with quietly():  # The term that reads the same columns gives their warnings.
            codes = self.spec.schema.bin(table)
        result = np.empty(table.n_rows)
        for start in range(0, table.n_rows, _ROWS_AT_ONCE):
            chunk = slice(start, start + _ROWS_AT_ONCE)
            rows = tabulate(codes[:, chunk], self.spec.schema.axes)
            values = evaluate(self._forests, rows, np.empty((len(self.draws), rows.n_rows)))
            result[chunk] = sum(ndtr(values)) / len(values)  # In one order, however many rows.
        return result

    def to_json(self) -> dict[str, Any]:
        """Return plain values."""
        return {"spec": self.spec.to_json(), "draws": self.draws}


def read_spec(array: Array) -> Spec:
    """Read what `Spec.array` wrote. Raises ValueError for anything else."""
    return unpack(array, _spec_from_json, "a BART term")


def _spec_from_json(fields: dict[str, Any]) -> Spec:
    """Read a description with its score, whose draws are checked when they are first used."""
    if "score" not in fields["schema"]:
        return Spec.from_json(fields)
    stored = fields["schema"]["score"]
    score = MeanProbability(_spec_from_json(stored["spec"]), list(stored["draws"]))
    if score.spec.outputs or not score.draws:
        raise ValueError("its score must have one output, and some draws")
    return Spec.from_json(fields, score)
