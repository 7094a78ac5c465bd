"""One BART term: its prior, and the forests behind the ids that PyMC passes around."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array, quietly
from pymc_bart_tree.features import Table, match_columns
from pymc_bart_tree.features.suspicions import warn_of_outcomes
from pymc_bart_tree.forest import Draw, Spec, Tabled, decode, evaluate, origin, tabulate
from pymc_bart_tree.forest.flat import concatenate
from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.forest.stored import is_forest_id
from pymc_bart_tree.hooks.calls import running_sample
from pymc_bart_tree.model.calibration import Calibration
from pymc_bart_tree.model.predictors import Predictors
from pymc_bart_tree.model.store import Departure, Store

# The value variable is [id, id again, hyperparameters, fit], each flattened over the outputs.
HEADER = 2


@dataclass(eq=False)
class Term:
    """Ids in (0, 1) are posterior draws, those below -1 seed prior draws, and 0 is the start."""

    spec: Spec
    center: Array  # float64 (output,)
    scale: Array  # float64 (output,)
    calibrations: list[Calibration | None]  # (output,)
    predictors: Predictors
    declared_rows: bytes  # `Schema.digest` of the rows that fixed the cuts.
    center_sd: float = 0.0  # If positive, the center is a parameter, with this prior sd.
    events: int | None = None  # If the rows are person-periods, this tells how much they say.
    cohort: Any = None  # For a hazard, the subjects whose times its likelihood holds.
    m_follows_rows: bool = False  # If so, `restore` replaces it by that of the fit.
    lacks_prior: bool = False  # If so, `center` only stands in for one.
    outcome_columns: set[int] = field(default_factory=set)  # Those of which the user was warned.
    store: Store = field(default_factory=Store)
    _last_table: tuple[Array, bytes, Tabled] | None = None

    def __post_init__(self) -> None:
        self.store.specs[self.spec.fingerprint] = self.spec

    def __getstate__(self) -> dict[str, Any]:
        """PyMC pickles its steps for workers that it spawns, and any step may hold the model."""
        free = getattr(getattr(running_sample(), "model", None), "free_RVs", ())
        is_fitted = any(x.name == f"{self.spec.name}_forest" for x in free)
        leaving = Departure(self.store) if is_fitted else None
        return self.__dict__ | {"_last_table": None, "_leaving": leaving}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _leaving=None)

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

    def check_prior(self) -> None:
        """Checked on use, since a model that only predicts may have one row, and no response."""
        if self.lacks_prior:
            raise ValueError(
                f"'{self.spec.name}' has no prior, so it can only predict. Give it `Y` or "
                "`sigma_hat`."
            )
        if self.spec.sparse and not self.prior.n_splittable:
            argument = "`wide`" if self.spec.wide else "`sparse`"
            raise ValueError(f"{argument} needs a column that can split, and all of X is constant.")

    def check_outcomes(self, table: Table, outcomes: Sequence[Array]) -> None:
        """Warn of each column that the trees may read and that is an outcome, but only once."""
        schema = self.spec.schema.given
        with quietly():
            positions = match_columns(schema.names, schema.named, table)
        pairs = zip(positions, self.spec.split_prior, strict=False)
        due = [at for at, weight in pairs if weight and at not in self.outcome_columns]
        self.outcome_columns.update(warn_of_outcomes(table, due, outcomes))

    def _draw(self, key: float) -> tuple[Draw, Spec]:
        """A draw, with the spec under which it was made."""
        if key <= -1:
            self.check_prior()
            rng = np.random.default_rng(int(np.float64(key).view(np.uint64)))
            center = rng.normal(self.center, self.center_sd) if self.center_sd else self.center
            pairs = zip(center, self.scale, strict=True)
            forests, hyper = zip(*(self.prior.draw(*pair, rng) for pair in pairs), strict=True)
            return Draw(concatenate(forests), np.array(hyper)), self.spec
        if key not in self.store.texts and not is_forest_id(key):
            raise LookupError(
                f"'{self.spec.name}_forest' is an id, and {key:.4g} is that of no kept draw. "
                "Tuning draws keep no trees. Nor can trees be shifted or averaged as numbers can, "
                "so they cannot be moment-matched: call az.loo without `moment_match`, and where "
                "its Pareto k is high, use pymc_bart_tree.kfold."
            )
        if key not in self.store.texts:
            raise LookupError(
                f"The model does not hold the trees of this draw of '{self.spec.name}'. For a "
                "trace that was loaded, or sampled from another model, first call "
                "pymc_bart_tree.restore(idata, model). Tuning draws keep no trees, and trees "
                "cannot be moment-matched."
            )
        text = self.store.texts[key]
        spec = self.store.specs[origin(text).fingerprint]
        return decode(text, spec), spec

    def hyper(self, key: float) -> Array:
        """A draw's hyperparameters, (output, hyper_size)."""
        return (self._draw(key)[0].hyper if key else self.initial_hyper()).astype(float)

    def forget_rows(self) -> None:
        """Read the rows afresh at the next evaluation."""
        self._last_table = None

    def fit(self, key: float, X: Array) -> Array:
        """A draw's values, (output, row)."""
        if not key:
            return self.spec.linked(np.repeat(self.center[:, None], len(X), axis=1))
        draw, spec = self._draw(key)
        last = self._last_table  # PyMC asks for one draw after another at the same rows.
        if not (
            last and last[1] == spec.fingerprint and np.array_equal(last[0], X, equal_nan=True)
        ):
            # A hazard's rows repeat each subject, so `restore` checks the subjects' range instead.
            to_codes = spec.schema.bin if spec.schema.timed else spec.bin_new
            rows = tabulate(to_codes(self.predictors.read(X)), spec.schema.axes)
            last = self._last_table = X.copy(), spec.fingerprint, rows
        return spec.linked(evaluate(draw.forests, last[2], np.empty((spec.n_outputs, len(X)))))
