"""The arguments of the prior that were left out: the paper's, or those of a wide forest."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_TREES
from pymc_bart_tree.forest.hyperpriors import BASE_K
from pymc_bart_tree.model import arguments

_PAPER = {"m": 200, "beta": 2.0, "k": BASE_K, "sparse": False}
_WIDE = {"beta": 1.0, "k": "learn", "sparse": True}
_TREES_A_ROOT_OF_ROWS = 25


class Options(NamedTuple):
    """The checked arguments."""

    m: int
    alpha: float
    beta: float
    k: float  # Where it is learned, the value at which `scale` holds.
    learn_k: bool
    least_k: float
    sparse: bool


def wide_trees(rows: int) -> int:
    """Return the trees of a wide forest: 25 times the root of the rows, to the nearest 100."""
    return min(max(100 * round(_TREES_A_ROOT_OF_ROWS * math.sqrt(rows) / 100), 200), MAX_TREES)


def check_kind(wide: Any, soft: Any) -> None:
    """Refuse flags that are not booleans, or that do not go together."""
    _check_flag(wide, "wide")
    _check_flag(soft, "soft")
    if wide and soft:
        raise ValueError(
            "`wide` needs hard trees: thousands of soft ones would be far too slow. Drop `wide` "
            "for a smooth fit, or `soft` for a large table."
        )


def prior_options(rows: int, wide: bool, alpha: Any, **given: Any) -> Options:
    """Fill in `m`, `beta`, `k` and `sparse` where they are None, and check them all."""
    defaults = _WIDE | {"m": wide_trees(rows)} if wide else _PAPER
    chosen = defaults | {name: value for name, value in given.items() if value is not None}
    m = arguments.whole_number(chosen["m"], "m", MAX_TREES)
    alpha = arguments.real_number(alpha, "alpha", high=1)
    beta = arguments.real_number(chosen["beta"], "beta", zero=True)
    arguments.check_tree_size(alpha, beta)
    learn_k = isinstance(k := chosen["k"], str)
    if learn_k and k != "learn":
        raise ValueError(f"`k` must be a positive number or 'learn'; got {k!r}.")
    _check_flag(chosen["sparse"], "sparse")
    k = BASE_K if learn_k else arguments.real_number(k, "k")
    # Thousands of trees that are free to grow wider spend that on outliers, and mix badly too.
    least_k = BASE_K if wide and given["k"] is None else 0.0
    return Options(m, alpha, beta, k, learn_k, least_k, bool(chosen["sparse"]))


def _check_flag(flag: Any, name: str) -> None:
    if not isinstance(flag, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False; got {flag!r}.")
