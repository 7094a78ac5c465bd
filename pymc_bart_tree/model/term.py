"""One BART term: its prior, and the forests behind the ids that PyMC passes around."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_bart_tree.forest.flat import concatenate, evaluate
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.forest.rowsets import RowSets, tabulate
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import Draw, decode
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.store import Store

# The value variable is [id, id again, hyperparameters, fit], each flattened over the outputs.
HEADER = 2


@dataclass(eq=False)
class Term:
    """Ids in (0, 1) are posterior draws, negative ones seed prior draws, and 0 is the start."""

    spec: Spec
    center: Array  # float64 (output,)
    scale: Array  # float64 (output,)
    raw_counts: bool = False  # The scale came from a `Y` of whole numbers, with no link named.
    store: Store = field(default_factory=Store)
    _last_table: tuple[Array, RowSets] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last_table": None}

    @property
    def prior(self) -> ForestPrior:
        """The prior of each output's forest."""
        return self.spec.prior

    @property
    def fit_start(self) -> int:
        """Where the fit begins in the value variable."""
        return HEADER + self.spec.n_outputs * self.spec.hyper_size

    def initial_hyper(self) -> Array:
        """The hyperparameters of id 0, (output, hyper_size)."""
        return np.tile(self.prior.record(self.prior.initial_hyper()), (self.spec.n_outputs, 1))

    def _draw(self, key: float) -> Draw:
        if key < 0:
            rng = np.random.default_rng(int(np.float64(key).view(np.uint64)))
            pairs = zip(self.center, self.scale, strict=True)
            forests, hyper = zip(*(self.prior.draw(*pair, rng) for pair in pairs), strict=True)
            return Draw(concatenate(forests), np.array(hyper))
        if key not in self.store.texts:
            raise LookupError(
                f"The model does not hold the trees of this draw of '{self.spec.name}'. For a "
                "trace that was loaded, or sampled from another model, first call "
                "pymc_bart_tree.restore(idata, model). Tuning draws keep no trees."
            )
        return decode(self.store.texts[key], self.spec)

    def hyper(self, key: float) -> Array:
        """A draw's hyperparameters, (output, hyper_size)."""
        return (self._draw(key).hyper if key else self.initial_hyper()).astype(float)

    def fit(self, key: float, X: Array) -> Array:
        """A draw's sums of trees, (output, row)."""
        if not key:
            return np.repeat(self.center[:, None], len(X), axis=1)
        last = self._last_table  # PyMC asks for one draw after another at the same rows.
        if last is None or not np.array_equal(last[0], X, equal_nan=True):
            last = self._last_table = X.copy(), self.table(X)
        out = np.empty((self.spec.n_outputs, len(X)))
        return evaluate(self._draw(key).forests, last[1], out)

    def table(self, X: Array) -> RowSets:
        """Bin rows."""
        return tabulate(self.spec.schema.bin(X), self.spec.schema.axes)
