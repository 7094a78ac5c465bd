"""What a term's trees need beside themselves to be read, stored once in a trace."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_bart_tree._limits import MAX_OUTPUTS, MAX_TREES
from pymc_bart_tree.features.schema import Schema, Score
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.forest.packing import pack
from pymc_bart_tree.kernels.jit import Array


@dataclass(frozen=True, eq=False)
class Spec:
    """The description of one BART term."""

    name: str
    schema: Schema
    m: int
    alpha: float
    beta: float
    split_prior: list[float]
    outputs: int | None = None  # None: the term is a vector, with no dimension for outputs.
    output_labels: list[Any] | None = None
    learn_k: bool = False
    sparse: bool = False
    monotone: list[int] | None = None  # 1, -1 or 0 for each column. None if all are free.

    @property
    def soft(self) -> bool:
        """Whether the trees are soft."""
        return self.schema.soft

    @property
    def n_outputs(self) -> int:
        """The number of forests."""
        return self.outputs or 1

    @property
    def hyper_size(self) -> int:
        """Sampled hyperparameters a forest: k, then concentration and split probabilities."""
        return self.learn_k + self.sparse * (1 + len(self.schema.columns))

    @cached_property
    def prior(self) -> ForestPrior:
        """The prior of each output's forest."""
        axes, weights = self.schema.axes, np.array(self.split_prior, float)
        direction = self.schema.axis_directions(self.monotone) if self.monotone else None
        return ForestPrior(
            axes, self.m, self.alpha, self.beta, weights, self.learn_k, self.sparse, direction
        )

    @cached_property
    def fingerprint(self) -> bytes:
        """Eight bytes that agree for two terms exactly when each can read the other's trees."""
        fields = [self.schema.to_json(), self.m, self.outputs, self.learn_k, self.sparse]
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).digest()[:8]

    @cached_property
    def array(self) -> Array:
        """As a model's data."""
        return pack(self.to_json())

    def to_json(self) -> dict[str, Any]:
        """Return plain values."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"schema": self.schema.to_json()}

    @classmethod
    def from_json(cls, fields: dict[str, Any], score: Score | None = None) -> "Spec":
        """Undo `to_json`. `score` computes the schema's last column, if it has one."""
        fields = fields | {"schema": Schema.from_json(fields["schema"], score)}
        spec = cls(**fields)
        for number, limit in ((spec.m, MAX_TREES), (spec.n_outputs, MAX_OUTPUTS)):
            if not (isinstance(number, int) and 1 <= number <= limit):
                raise ValueError("a size is out of range")
        if spec.monotone is not None and (
            len(spec.monotone) != len(spec.schema.columns) or set(spec.monotone) - {-1, 0, 1}
        ):
            raise ValueError("the directions do not match the columns")
        return spec
