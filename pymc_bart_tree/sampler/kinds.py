"""The seam between hard and soft trees: all of a chain's work that touches the rows."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

from pymc_bart_tree.sampler import remainder
from pymc_bart_tree.sampler.hard import exact_fit, leaf_columns, rows, sweep, threads
from pymc_bart_tree.sampler.soft import exact_fit as soft_fit
from pymc_bart_tree.sampler.soft import leaf_columns as soft_columns
from pymc_bart_tree.sampler.soft import rows as soft_rows
from pymc_bart_tree.sampler.soft import sweep as soft_sweep


class Kind(NamedTuple):
    """Each takes the same arguments for both kinds of tree."""

    new_rows: Callable[..., Any]  # Allocates the residual and the room for work on it.
    helpers: Callable[..., Any]  # A context in which other threads may share that work.
    backfit: Callable[..., None]
    sum_trees: Callable[..., None]
    leaf_sums: Callable[..., None]
    in_steps: Callable[..., tuple[float, float]]


HARD = Kind(
    rows.new_rows,
    threads.helpers,
    sweep.backfit,
    exact_fit.sum_trees,
    leaf_columns.leaf_sums,
    remainder.hard_in_steps,
)
SOFT = Kind(
    soft_rows.new_soft_rows,
    nullcontext,
    soft_sweep.backfit,
    soft_fit.sum_trees,
    soft_columns.leaf_sums,
    remainder.soft_in_steps,
)
