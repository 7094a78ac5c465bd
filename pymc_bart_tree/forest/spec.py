"""What a term's trees need beside themselves to be read, stored once in a trace."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_bart_tree._limits import MAX_CURVE_CELLS, MAX_OUTPUTS, MAX_TREES
from pymc_bart_tree.common import Array, ExtrapolationWarning, warn
from pymc_bart_tree.features.fields import field, require
from pymc_bart_tree.features.raw import UNORDERED
from pymc_bart_tree.features.schema import Schema, Score
from pymc_bart_tree.forest.hyperpriors import BASE_K, MOST_SPREAD, ForestPrior
from pymc_bart_tree.forest.packing import pack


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
    wide: bool = False  # Whether it was declared so. The other fields hold what that set.
    least_k: float = 0.0
    most_sd: float = 0.0  # If positive, the term is a scale of noise: see `linked`.
    floor: float = 0.0
    additive: bool = False

    @property
    def is_scale(self) -> bool:
        """Whether the term is a scale of noise, and so not the sum of its trees itself."""
        return self.most_sd > 0

    @property
    def learns_spread(self) -> bool:
        """Whether what is learned is the trees' sd, under a uniform prior, in the place of k."""
        return self.is_scale or (self.additive and self.least_k > 0)

    def linked(self, sums: Any, math: Any = np) -> Any:
        """Return the term's values, given the sums of its trees as arrays or as tensors."""
        return math.sqrt(self.floor**2 + math.exp(2 * sums)) if self.is_scale else sums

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
        """Hyperparameters a forest: k; the concentration and split probabilities; curves' sds."""
        return self.learn_k + self.sparse + (self.sparse + self.additive) * len(self.schema.columns)

    @property
    def hyper_places(self) -> tuple[slice, slice]:
        """Where among those the split probabilities are, and the curves' sds."""
        first = self.learn_k + self.sparse
        middle = first + self.sparse * len(self.schema.columns)
        return slice(first, middle), slice(middle, self.hyper_size)

    @cached_property
    def prior(self) -> ForestPrior:
        """The prior of each output's forest."""
        axes, weights = self.schema.axes, np.array(self.split_prior, float)
        direction = self.schema.axis_directions(self.monotone) if self.monotone else None
        most_sd = self.most_sd or (BASE_K / self.least_k if self.learns_spread else 0.0)
        options = self.learn_k, self.sparse, direction, self.least_k, most_sd, self.additive
        return ForestPrior(axes, self.m, self.alpha, self.beta, weights, *options)

    @property
    def curve_cells(self) -> int:
        """The number of values in a forest's additive part."""
        return self.prior.curves.correlation.size if self.prior.curves else 0

    @cached_property
    def fingerprint(self) -> bytes:
        """Eight bytes that agree for two terms exactly when each can read the other's trees."""
        fields = [self.schema.to_json(), self.m, self.outputs, self.learn_k, self.sparse]
        fields += [self.floor] * self.is_scale
        if curves := self.prior.curves:
            fields += [curves.axis.tolist(), self.learns_spread]
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).digest()[:8]

    @cached_property
    def array(self) -> Array:
        """As a model's data."""
        return self.packed()

    def packed(self, **more: Any) -> Array:
        """Return it with its extents and further fields, which are no part of any fingerprint."""
        return pack(self.to_json() | {"extents": [x.extent for x in self.schema.columns]} | more)

    def warn_if_beyond(self, position: int, numbers: Array, chosen: str = "") -> None:
        """Warn if values of a column lie where the forest is flat for lack of training rows.

        They are those of some rows, unless `chosen` has the words for what the user chose.
        """
        column = self.schema.columns[position]
        is_read = self.split_prior[position] or not column.axis_cells  # Or it was constant.
        if is_read and (count := column.count_beyond(numbers, bool(chosen))):
            warn(
                f"Column {column.name!r} is beyond its training range in {count} of "
                f"{numbers.size} {chosen or 'rows'} ({100 * count / numbers.size:.3g}%). A forest "
                "is flat there: it repeats its fit at the edge, and its intervals do not widen. To "
                "carry a trend onward, put a linear term beside the forest.",
                ExtrapolationWarning,
            )

    def bin_new(self, X: Any) -> Array:
        """Return what rules read of rows to predict at, and warn of any beyond the range."""
        return self.schema.bin(X, self.warn_if_beyond)

    def to_json(self) -> dict[str, Any]:
        """Return plain values."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if not self.additive:  # A score's description is part of the fingerprint of older fits.
            del fields["additive"]
        if not (self.wide or self.additive):
            del fields["wide"], fields["least_k"]
        if not self.is_scale:
            del fields["most_sd"], fields["floor"]
        return fields | {"schema": self.schema.to_json()}

    @classmethod
    def from_json(cls, fields: Any, score: Score | None = None) -> "Spec":
        """Undo `array`'s JSON, or raise ValueError. `score` computes the schema's last column."""
        extents = field(fields, "extents", list, None)
        spec = cls(
            name=field(fields, "name", str),
            schema=Schema.from_json(field(fields, "schema", dict), extents, score),
            m=field(fields, "m", int),
            alpha=float(field(fields, "alpha", float)),
            beta=float(field(fields, "beta", float, int)),
            split_prior=list(map(float, field(fields, "split_prior", list, of=(float, int)))),
            outputs=field(fields, "outputs", int, None),
            output_labels=field(fields, "output_labels", list, None, of=(str, int, float, bool)),
            learn_k=field(fields, "learn_k", bool),
            sparse=field(fields, "sparse", bool),
            monotone=field(fields, "monotone", list, None, of=(int,)),
            wide=bool(field(fields, "wide", bool, None)),
            least_k=field(fields, "least_k", float, None) or 0.0,
            most_sd=field(fields, "most_sd", float, None) or 0.0,
            floor=field(fields, "floor", float, None) or 0.0,
            additive=bool(field(fields, "additive", bool, None)),
        )
        spec._check()
        return spec

    def _check(self) -> None:
        columns, weights = self.schema.columns, np.array(self.split_prior)
        sizes = (
            1 <= self.m <= MAX_TREES and self.outputs != 0 and 1 <= self.n_outputs <= MAX_OUTPUTS
        )
        require(sizes, "a size is out of range")
        require(0 < self.alpha < 1 and 0 <= self.beta < np.inf, "its tree prior is out of range")
        most_k = BASE_K / MOST_SPREAD if self.additive else BASE_K
        require(0 <= self.least_k <= most_k, "the bound on k is out of range")
        is_noise = 0 <= self.most_sd < np.inf and 0 <= self.floor < 1e150
        require(is_noise and self.learn_k >= self.is_scale, "its prior for noise is out of range")
        fits = weights.size == len(columns) and ((weights >= 0) & (weights <= 1)).all()
        require(fits, "the split probabilities do not match the columns")
        if self.additive:
            suits = not (self.soft or self.is_scale) and self.learn_k >= self.learns_spread
            require(suits, "it has curves that do not suit its trees")
        labelled = self.output_labels is None or len(self.output_labels) == self.outputs
        require(labelled, "the labels do not match the outputs")
        if self.monotone is not None:
            allowed = [(0,) if x.kind == UNORDERED or self.soft else (-1, 0, 1) for x in columns]
            pairs = zip(self.monotone, allowed, strict=False)
            suit = len(self.monotone) == len(allowed) and all(x in own for x, own in pairs)
            require(suit, "the directions do not match the columns")
        require(self.curve_cells <= MAX_CURVE_CELLS, "its curves have too many cells")
