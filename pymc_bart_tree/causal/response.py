"""The response of a causal forest or a plain term, with and without the treatment."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.analysis.grids import binary_grid
from pymc_bart_tree.analysis.response import Changes, Evaluate, ForestAlone, Response
from pymc_bart_tree.causal import assignment
from pymc_bart_tree.causal.study import Study, open_study
from pymc_bart_tree.common import Array, once_each, quietly, some
from pymc_bart_tree.features import UNORDERED, Table, find_column
from pymc_bart_tree.forest import Fit, MeanProbability, group, open_fit, origin, term_names


class Arms(NamedTuple):
    """A response, and how to take it from untreated to treated."""

    response: Response
    changes: Changes  # The two points.
    treated: Array  # bool (row,)
    propensity: Array | None  # (row,), if it is known.
    share: float  # Of the study's rows that are treated.


class CausalForest(ForestAlone):
    """`baseline + treated * effect`, where only the treatment can be set.

    Without a `baseline` that counts as 0, which serves for a difference on the forests' own scale.
    """

    baseline: ForestAlone | None = None

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        effect, (treated,) = super().prepare(rows, {}), changes.values()
        if self.baseline is None:
            return lambda draws: effect(draws) * treated
        baseline = self.baseline.prepare(rows, {})
        return lambda draws: baseline(draws) + effect(draws) * treated


def arms_of_term(
    idata: Any, var_name: str | None, X: Any, treated: Any, propensity: Any, needs_baseline: bool
) -> Arms:
    """Return the arms of a causal forest or of a plain term."""
    name, is_causal = _choose_model(idata, var_name)
    if not is_causal:
        return _of_plain_term(ForestAlone(open_fit(idata, name), X), treated, propensity)
    baseline, study = open_fit(idata, f"{name}_baseline"), open_study(idata, name)
    assignment.check_arms(study.share)
    with once_each():  # Both forests read the same columns.
        response = CausalForest(open_fit(idata, f"{name}_effect"), X)
        response.labels, response.words = response.labels._replace(name=name), name
        table, own = response.table, response.columns
        is_treated = assignment.read_treated(table, treated)
        values = propensity_at(
            study, baseline, response.fit, own, table, propensity, needs_baseline
        )
        if needs_baseline:
            if isinstance(study.propensity, list) and values is not None:
                own = assignment.with_propensity(own, values)
            response.baseline = ForestAlone(baseline, own)
    return Arms(response, {0: np.array([[0.0], [1.0]])}, is_treated, values, study.share)


def _choose_model(idata: Any, var_name: str | None) -> tuple[str, bool]:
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


def propensity_at(
    study: Study, baseline: Fit, effect: Fit, own: Table, table: Table, given: Any, needed: bool
) -> Array | None:
    """Return a causal forest's propensity at a table, of which it reads the columns `own`."""
    name = effect.spec.name.removesuffix("_effect")
    if not isinstance(study.propensity, list):
        if given is not None:
            raise ValueError(
                f"'{name}' knows the propensity of any row, so leave `propensity` out."
            )
        if isinstance(score := baseline.spec.schema.score, MeanProbability):
            return replace(score, held=())(own)
        return assignment.read_propensity(own, study.propensity)
    if given is not None or assignment.PROPENSITY in table.column_names:
        return assignment.read_propensity(table, assignment.PROPENSITY if given is None else given)
    with quietly():  # The saved values serve only the rows for which they were given.
        if effect.spec.schema.digest(own).hex() == study.rows:
            return assignment.read_propensity(own, study.propensity)
    if needed:
        raise ValueError(
            f"'{name}' was given a propensity for each of its rows, and these are other rows. "
            "With `func` or `model`, pass theirs as `propensity`."
        )
    return None


def _of_plain_term(response: ForestAlone, treated: Any, propensity: Any) -> Arms:
    """Return the arms of a term that has the treatment among its columns."""
    fit, schema, own = response.fit, response.schema, response.columns
    if not isinstance(treated, str | int | np.integer):
        raise TypeError(
            f"'{fit.spec.name}' is a plain BART term, so `treated` must be the name or the "
            f"position of its treatment's column: one of {some(schema.names, 100)}."
        )
    position = find_column(schema.names, treated, "treated")
    is_treated = assignment.read_treated(own, own.column_names[position])
    if not fit.spec.split_prior[position]:
        raise ValueError(
            f"The trees could not split on column {schema.names[position]!r}: in the fit, "
            "`treated` had an empty arm, or a `split_prior` of 0."
        )
    changes = {position: binary_grid(response, position, "treated")}
    with quietly():
        are_fitted = schema.digest(own) == origin(fit.texts.flat[0]).rows
    values = None if propensity is None else assignment.read_propensity(response.table, propensity)
    if values is None and are_fitted and len(schema.columns) > 1:
        rest, kinds = own.without(position), [column.kind for column in schema.columns]
        unordered = np.flatnonzero(np.delete(kinds, position) == UNORDERED).tolist()
        values = assignment.estimate_propensity(rest, is_treated, unordered)(rest)
    share = is_treated.mean() if are_fitted else np.nan if values is None else values.mean()
    return Arms(response, changes, is_treated, values, float(share))
