"""What the regressor and the classifier share."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from pymc_bart_tree.analysis.convergence import check_mixing
from pymc_bart_tree.analysis.response import ForestAlone
from pymc_bart_tree.common import Array, once_each, one_at_a_time, slices, warn, whole_number
from pymc_bart_tree.features import Table, axis_labels, chosen_columns, read_table
from pymc_bart_tree.features.columns import DEFAULT_CUTS
from pymc_bart_tree.features.schema import describe_columns
from pymc_bart_tree.forest import Fit, open_fit, term_names
from pymc_bart_tree.jobs.chains import run_chains
from pymc_bart_tree.model.arguments import directions
from pymc_bart_tree.model.declare import Options
from pymc_bart_tree.model.graphs import INTERPRETED
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.step.tree_step import TreeStep

_VALUES_AT_ONCE = 2**24


# The graphs are a few vector operations, so interpreting them costs little, and no fit waits for
# a compiler. The trees are compiled once, and cached.
_INTERPRETED = {"mode": INTERPRETED}

# Declares a model in the current context, and returns the steps for variables other than trees.
Declare = Callable[[], list[Any]]
Cases = tuple[Table, Array, Array | None]  # X, y, and the weights unless all are 1.


def _sampling_arguments(declare: Declare, sweeps: int | None) -> dict[str, Any]:
    """Return the model, its steps, and a trace that keeps nothing by row, for one job."""
    with pm.Model(model=None) as model:  # Not a part of any model that the user has open.
        steps = declare()
        start = model.initial_point(0)
        steps.append(TreeStep(sweeps=sweeps, initial_point=start, compile_kwargs=_INTERPRETED))
        by_row = term_nodes(model)
        kept = model.replace_rvs_by_values(
            [x for x in model.unobserved_RVs if x.name not in by_row]
        )
        record = model.compile_fn(
            kept, inputs=model.value_vars, point_fn=False, on_unused_input="ignore", **_INTERPRETED
        )
    record.trust_input = True
    trace = NDArray(model=model, vars=kept, test_point=start, fn=record)
    return {"model": model, "step": steps, "trace": trace}


def _is_plain(X: Any) -> bool:
    """Whether it is an array or a list of rows, with no labels."""
    if isinstance(X, list):
        return not (X and (hasattr(X[0], "keys") or hasattr(X[0], "_asdict")))
    return sparse.issparse(X) or (isinstance(X, np.ndarray) and not X.dtype.names)


def _read_weights(sample_weight: Any, rows: int) -> Array:
    """A masked weight is 0."""
    if sample_weight is None:
        return np.ones(rows)
    if np.ma.is_masked(sample_weight):
        sample_weight = sample_weight.filled(0)
    weight = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weight.shape != (rows,) or (weight < 0).any():
        raise ValueError("`sample_weight` must have one non-negative value for each row.")
    return weight


def _rows_that_count(table: Table, y: Any, sample_weight: Any) -> Cases:
    """Those with a positive weight, and a y that is not masked."""
    for title, values in (("y", y), ("`sample_weight`", sample_weight)):
        table.pair_with(title, axis_labels(values)[0])
    weight, seen = _read_weights(sample_weight, table.n_rows), np.ones(table.n_rows, bool)
    if np.ma.is_masked(y):
        check_consistent_length(seen, y)
        seen, y = ~column_or_1d(np.ma.getmaskarray(y)), y.compressed()
    y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
    check_consistent_length(weight[seen], y)
    rows = np.flatnonzero((weight > 0) & seen)
    if not rows.size:
        raise ValueError("`sample_weight` must contain at least one non-zero weight.")
    is_plain = (weight[rows] == 1).all()
    return table.take(rows), y[weight[seen] > 0], None if is_plain else weight[rows]


class BaseBART(BaseEstimator):
    """Input checks, sampling, and prediction in bounded memory."""

    cuts: int = DEFAULT_CUTS  # These five are for estimators that were saved without them.
    soft: bool = False
    wide: bool = False
    additive: bool = False
    monotone: Any = None
    categorical: Any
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

    def _table(self, X: Any, expected: Sequence[str] = ()) -> Table:
        """Read X as a term does. Without `expected`, these are training rows."""
        if _is_plain(X):
            # scikit-learn's own errors for plain arrays. Its copy would have lost any mask.
            plain = np.array(X, dtype=object) if isinstance(X, list) else X
            validate_data(self, plain, reset=not expected, dtype=None, ensure_all_finite=False)
            return read_table(X, expected)
        table = read_table(X, expected)
        if not expected:
            self.n_features_in_ = len(table.sources)
            self.feature_names_in_ = np.array(table.names, dtype=object)
            if table.names in (None, list(map(str, range(len(table.sources))))):
                del self.feature_names_in_
        return table

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Leave the estimator as it was if a fit fails or is interrupted."""
        before = dict(vars(self))
        try:
            with one_at_a_time():
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _training_data(self, X: Any, y: Any, sample_weight: Any) -> Cases:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        table, y, weight = _rows_that_count(self._table(X), y, sample_weight)
        y = column_or_1d(y, warn=True)
        # Any warnings about the columns come here, since a worker's would not reach the user.
        self._directions(table)
        return replace(table, checked=True), y, weight

    def _directions(self, table: Table) -> list[int] | None:
        """Check the columns, and `monotone` against them."""
        unordered = chosen_columns(self.categorical, table.column_names, "categorical")
        columns = [column for column, _ in describe_columns(table, unordered)]
        return directions(self.monotone, columns, self.soft)

    def _scoring_data(self, X: Any, y: Any, sample_weight: Any) -> Cases:
        check_is_fitted(self, "idata_")
        table = self._table(X, self._fits()[0].spec.schema.names)
        return _rows_that_count(table, y, sample_weight)

    def _fits(self, forests: int = 1) -> list[Fit]:
        """Return the forest of the mean, and if two are asked for, that of the scale."""
        return [open_fit(self.idata_, x) for x in sorted(term_names(self.idata_))[:forests]]

    def _term_arguments(self) -> dict[str, Any]:
        names = (*Options._fields, "categorical")
        return {name: value for name, value in self.get_params().items() if name in names}

    def _sample(self, declare: Declare, table: Table) -> None:
        chains = whole_number(self.chains, "chains", 10**6)
        draws = whole_number(self.draws, "draws", 10**9)
        tune = self.tune and whole_number(self.tune, "tune", 10**9)
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=chains).tolist()
        model = partial(_sampling_arguments, declare, self.sweeps)
        options = {"draws": draws, "tune": tune}
        self.idata_ = run_chains(model, seeds, self.n_jobs, options, keeps=False)
        for name in term_names(self.idata_):
            if message := check_mixing(self.idata_, name, table, setting="sweeps={}"):
                warn(message, ConvergenceWarning)

    @one_at_a_time()
    def _summarise(self, X: Any, summary: Callable[..., Array], forests: int = 1) -> Array:
        """Apply a function of the forests' draws, (draw, output, row), that gives a line a row."""
        check_is_fitted(self, "idata_")
        fits = self._fits(forests)
        table = self._table(X, fits[0].spec.schema.names)
        with once_each():
            responses = [ForestAlone(fit, table) for fit in fits]
        rows, size = np.arange(table.n_rows), math.prod(fits[0].labels.shape) * len(fits)
        lines = [
            summary(*(own.at_rows({}, "Predicting", rows[chunk])[..., 0] for own in responses))
            for chunk in slices(rows.size, _VALUES_AT_ONCE // size) or [slice(0)]
        ]
        return np.concatenate(lines)
