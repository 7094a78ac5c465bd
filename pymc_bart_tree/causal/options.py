"""The options of a causal forest's two terms, and their defaults. docs/model.md gives the reasons.

Options name the columns of the user's X. A forest lacks the treatment's column, and the baseline
may have one more for the propensity.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree.causal.assignment import PROPENSITY
from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.features.lookup import keyed_by_name
from pymc_bart_tree.forest.hyperpriors import BASE_K
from pymc_bart_tree.model.calibration import LINKS, center_and_reach, guess_link, leaf_prior
from pymc_bart_tree.model.declare import Options, read_options

_EFFECT_SCALE = 1 / 2  # Of the baseline's, both at k = 2.
_COMMON_SCALE = 4  # The sd of the effect that all rows share, over the effect's scale at k = 2.


def read(given: Any, argument: str, **defaults: Any) -> Options:
    """Read one forest's options. A wide forest, and one beside curves, have priors of their own."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"`{argument}` must be a mapping, such as {{'soft': True}}.")
    problem = f"Give `link`, `categorical` and `dims` to BCF itself. `{argument}` cannot hold"
    given = defaults | {key: value for key, value in (given or {}).items() if value is not None}
    options = read_options(given, ValueError, problem)
    if options.is_wide or options.is_additive:
        return options
    return options.filled(sparse=True, k="learn")


def by_name(options: Options, given: list[str], treatment: str | None, added: list[str]) -> Options:
    """Key `monotone` and `split_prior` by the names of a forest's own columns.

    Those are the `given` ones but the treatment's, and any that is `added` for the propensity.
    """

    def named(values: Any, argument: str) -> Any:
        if added and isinstance(values, Mapping | pd.Series):
            values = {added[0] if key == PROPENSITY else key: x for key, x in values.items()}
        return keyed_by_name(values, given + added, argument)

    if (monotone := named(options.monotone, "monotone")) is not None:
        if (monotone[monotone.index == treatment] != 0).any():
            raise ValueError(
                f"`monotone` names the treatment, {treatment!r}, which is in neither forest. "
                "Positions count all the columns of X."
            )
        options = options._replace(monotone=monotone[monotone.index != treatment])
    weights = named(options.split_prior, "split_prior")
    if weights is None and np.ndim(options.split_prior) == 1:
        weights = _name_list(options.split_prior, given, treatment, added)
    if weights is None:
        return options  # `declare` says what is wrong with it, if anything.
    weights = weights[weights.index != treatment]
    if added and added[0] not in weights:  # The propensity gets the mean of the positive ones.
        values = pd.to_numeric(weights, errors="coerce")
        weights[added[0]] = values[values > 0].mean() if (values > 0).any() else 0.0
    return options._replace(split_prior=weights)


def _name_list(weights: Any, given: list[str], treatment: str | None, added: list[str]) -> Any:
    """Name a list of weights, which may leave out the treatment's and the propensity's."""
    if len(weights) == len(given) and treatment and added:
        warn(
            f"The baseline's `split_prior` is read as one weight for each column of X, with "
            f"{treatment!r} among them. To weight the propensity too, map names to weights."
        )
    kept = [name for name in given if name != treatment]
    fits = [x for x in (given, given + added, kept + added, kept) if len(x) == len(weights)]
    return pd.Series(list(weights), fits[0], dtype=object) if fits else None


def baseline_prior(options: Options, y: Array | None, link: str | None, treated: Array) -> Options:
    """Centre the baseline on the untreated rows. All rows would hold half of a large effect."""
    if y is None or link not in (None, *LINKS) or np.isnan(y[0, ~treated]).all():
        return options
    with suppress(ValueError):  # Under a log link those rows may have only zeros.
        rule = center_and_reach(y[0, ~treated], link or guess_link(y), options.is_additive)
        return options.filled(center=rule[0])
    return options


def effect_prior(
    options: Options, baseline: Options, y: Array | None, link: str | None
) -> tuple[Options, float]:
    """Return the effect's options, and the prior sd of its center. A given `scale` leaves none."""
    options = options.filled(m=None if options.is_wide else 50)
    if options.scale is not None:
        return options, 0.0
    scales = leaf_prior(y, link, BASE_K, 0.0, baseline.scale, 1, additive=baseline.is_additive)[1]
    scale = _EFFECT_SCALE * float(scales[0])
    return options._replace(scale=scale * BASE_K / options.fixed_k), _COMMON_SCALE * scale


def moderator_weights(names: list[str], chosen: Collection[str]) -> dict[str, float]:
    """Return a `split_prior` under which trees read only the chosen columns."""
    if not set(chosen) & set(names):
        raise ValueError(
            "The effect has no column to read. For an effect that is the same for all rows, add "
            "`pm.Normal('effect') * treated` to a BART term."
        )
    return {name: float(name in chosen) for name in names}
