"""What the regressor and the classifier share."""

from collections.abc import Callable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing, check_consistent_length, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from pymc_bart_tree.analysis.predict import predict_cells
from pymc_bart_tree.estimators.sampling import Declare, sample_chains
from pymc_bart_tree.forest.fit import open_fit
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.arguments import whole_number

_VALUES_AT_ONCE = 2**24
_TERM_PARAMETERS = ("m", "alpha", "beta", "k", "sparse", "split_prior", "categorical")


class BaseBART(BaseEstimator):
    """Input checks, sampling, and prediction in bounded memory."""

    draws: int
    tune: int
    chains: int
    sweeps: int | None
    n_jobs: int | None
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _table(self, X: Any, reset: bool) -> Any:
        """Frames go to the term as they are, and are matched there by name."""
        if not nw.dependencies.is_into_dataframe(X):
            X = np.array(X, dtype=object) if isinstance(X, list) else X
            return validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        return validate_data(self, X, skip_check_array=True) if reset else X

    def _training_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array | None]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        X = self._table(X, reset=True)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_consistent_length(X, y)
        if sample_weight is None:
            return X, y, None
        weight = check_array(
            sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
        )
        if weight.shape != y.shape or (weight < 0).any():
            raise ValueError("`sample_weight` must have one non-negative value for each row.")
        if not weight.any():
            raise ValueError("`sample_weight` must contain at least one non-zero weight.")
        rows = np.flatnonzero(weight)
        return _safe_indexing(X, rows), y[rows], None if (weight[rows] == 1).all() else weight[rows]

    def _term_arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _TERM_PARAMETERS}

    def _sample(self, declare: Declare) -> None:
        chains = whole_number(self.chains, "chains", 10**6)
        draws = whole_number(self.draws, "draws", 10**9)
        tune = self.tune and whole_number(self.tune, "tune", 10**9)
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=chains).tolist()
        self.idata_ = sample_chains(declare, draws, tune, self.sweeps, seeds, self.n_jobs)

    def _summarise(self, X: Any, summary: Callable[[Array], Array]) -> Array:
        """Apply a function of the draws, (draw, output, row), that returns one line a row."""
        check_is_fitted(self, "idata_")
        fit = open_fit(self.idata_)
        codes = fit.spec.schema.bin(self._table(X, reset=False))
        step, parts = max(_VALUES_AT_ONCE // fit.n_forests, 1), []
        for start in range(0, max(codes.shape[1], 1), step):
            values = predict_cells(fit, codes[:, start : start + step])
            parts.append(
                summary(values.reshape(fit.texts.size, fit.spec.n_outputs, values.shape[1]))
            )
        return np.concatenate(parts)
