"""A fit's terms with and without the treatment, for a causal forest or a plain one."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._warn import quietly, some
from pymc_bart_tree.analysis.blocks import predict_cells
from pymc_bart_tree.causal import inputs
from pymc_bart_tree.causal.propensity import estimate_propensity
from pymc_bart_tree.causal.study import Study, open_study
from pymc_bart_tree.features.groups import beside
from pymc_bart_tree.features.raw import UNORDERED
from pymc_bart_tree.features.schema import Schema, find_column
from pymc_bart_tree.features.tables import Table, match_columns, read_table
from pymc_bart_tree.forest.fit import Fit, Layout, group, open_fit, term_names
from pymc_bart_tree.forest.score import MeanProbability
from pymc_bart_tree.forest.stored import origin
from pymc_bart_tree.kernels.jit import Array


class Outcomes(NamedTuple):
    """At the rows of a table."""

    layout: Layout
    table: Table
    treated: Array  # bool (row,)
    effect: Array  # (forest, row), on the term's own scale.
    untreated: Array | None  # Likewise, if it was asked for.
    propensity: Array | None  # (row,), if it is known.
    share: float  # Of the study's rows that are treated.


def choose_model(idata: Any, var_name: str | None) -> tuple[str, bool]:
    """Return the name of a causal forest or a plain term, and whether it is the first."""
    terms = term_names(idata)
    stems = [x.removesuffix("_effect") for x in terms if x.endswith("_effect")]
    causal = [stem for stem in stems if f"{stem}_study" in group(idata, "constant_data")]
    parts = {stem + suffix for stem in causal for suffix in ("_baseline", "_effect")}
    names = causal + [name for name in terms if name not in parts]
    if var_name is None and len(causal or names) == 1:
        return names[0], bool(causal)
    if var_name in names:
        return str(var_name), var_name in causal
    if not names:
        open_fit(idata, var_name)  # It says what the trace lacks.
    raise ValueError(f"Set `var_name` to the name given to BCF or BART: one of {some(names, 30)}.")


def _columns_read(schema: Schema, table: Table) -> Table:
    """Return the columns that a fit reads, in its order."""
    own = inputs.columns_of(table, match_columns(schema.names, schema.named, table))
    return replace(own, names=schema.names if schema.named else None)


def of_causal_forest(
    idata: Any, name: str, X: Any, treated: Any, propensity: Any, both: bool
) -> Outcomes:
    """Return a causal forest's effect, and with `both` its baseline too."""
    baseline, effect = open_fit(idata, f"{name}_baseline"), open_fit(idata, f"{name}_effect")
    study, schema = open_study(idata, name), effect.spec.schema
    inputs.check_arms(study.share)
    table = read_table(X, schema.names)
    is_treated = inputs.read_treated(beside(table, treated, "treated"))
    own = _columns_read(schema, table)
    draws, untreated = predict_cells(effect, effect.spec.bin_new(own)), None
    values = propensity_at(name, study, baseline, effect, own, table, propensity, both)
    if both:
        if isinstance(study.propensity, list) and values is not None:
            own = inputs.with_propensity(own, values)
        untreated = predict_cells(baseline, baseline.spec.bin_new(own))
    layout = effect.layout._replace(name=name)
    return Outcomes(layout, table, is_treated, draws, untreated, values, study.share)


def propensity_at(
    name: str,
    study: Study,
    baseline: Fit,
    effect: Fit,
    own: Table,
    table: Table,
    propensity: Any,
    needed: bool,
) -> Array | None:
    """Return a causal forest's propensity at a table, of which it reads the columns `own`."""
    if isinstance(study.propensity, list):
        values = _given_by_row(study, effect.spec.schema, own, table, propensity)
        if needed and values is None:
            raise ValueError(
                f"'{name}' was given a propensity for each of its rows, and these are other rows. "
                "With `func` or `model`, pass theirs as `propensity`."
            )
        return values
    if propensity is not None:
        raise ValueError(f"'{name}' knows the propensity of any row, so leave `propensity` out.")
    if isinstance(score := baseline.spec.schema.score, MeanProbability):
        return replace(score, held=())(own)
    return inputs.read_propensity(own, study.propensity)


def _given_by_row(
    study: Study, schema: Schema, own: Table, table: Table, propensity: Any
) -> Array | None:
    """Return the saved propensities, which serve only the rows for which they were given."""
    if propensity is None and inputs.PROPENSITY in table.column_names:
        propensity = inputs.PROPENSITY
    if propensity is not None:
        return inputs.read_propensity(table, propensity)
    with quietly():
        are_fitted = schema.digest(own).hex() == study.rows
    return inputs.read_propensity(own, study.propensity) if are_fitted else None


def of_plain_term(idata: Any, name: str, X: Any, treated: Any, propensity: Any) -> Outcomes:
    """Evaluate the trees at each row, with the treatment's column set to 0 and to 1."""
    fit = open_fit(idata, name)
    schema = fit.spec.schema
    if not isinstance(treated, str | int | np.integer):
        raise TypeError(
            f"'{name}' is a plain BART term, so `treated` must be the name or the position of its "
            f"treatment's column: one of {some(schema.names, 100)}."
        )
    position = find_column(schema.names, treated, "treated")
    table = read_table(X, schema.names)
    own = _columns_read(schema, table)
    is_treated = inputs.read_treated(own.column(position))
    _check_was_binary(fit, position)

    def at(arm: float) -> Array:
        sources = list(own.sources)
        sources[position] = np.full(own.n_rows, arm)
        return predict_cells(fit, fit.spec.bin_new(replace(own, sources=sources)))

    untreated = at(0.0)
    with quietly():
        effect, are_fitted = at(1.0), schema.digest(own) == origin(fit.texts.flat[0]).rows
    effect -= untreated
    values = None
    if propensity is not None:
        values = inputs.read_propensity(table, propensity)
    elif are_fitted and len(schema.columns) > 1:
        others = [at for at in range(len(schema.columns)) if at != position]
        unordered = [new for new, at in enumerate(others) if schema.columns[at].kind == UNORDERED]
        rest = inputs.columns_of(own, others)
        values = estimate_propensity(rest, is_treated, unordered)(rest)
    share = is_treated.mean() if are_fitted else np.nan if values is None else values.mean()
    return Outcomes(fit.layout, table, is_treated, effect, untreated, values, float(share))


def _check_was_binary(fit: Fit, position: int) -> None:
    """Refuse a treatment whose fitted rows held more than 0 and 1."""
    column = fit.spec.schema.columns[position]
    if not fit.spec.split_prior[position]:
        raise ValueError(
            f"The trees could not split on column {column.name!r}: in the fit, `treated` had an "
            "empty arm, or a `split_prior` of 0."
        )
    two_levels = set(column.levels or ()) in ({"0", "1"}, {"False", "True"})
    if not (two_levels or (column.levels is None and column.cuts.tolist() == [0.5])):
        raise ValueError(f"`treated` must be binary, and in the fit {column.name!r} was not.")
