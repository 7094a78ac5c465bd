"""Hand a saved fit's trees, cuts and levels to a model."""

from __future__ import annotations

from dataclasses import replace

import pymc as pm
from pytensor.graph.basic import Constant

from pymc_bart_tree._types import Trace
from pymc_bart_tree.common import one_at_a_time, quietly, some, warn
from pymc_bart_tree.features import Table, match_columns
from pymc_bart_tree.forest import Spec, forest_id, open_fit
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.model.term import Term

_FROM_THE_FIT = ("schema", "split_prior", "monotone", "m")


@one_at_a_time()
def restore(idata: Trace, model: pm.Model | None = None) -> None:
    """Give a model the trees of a trace, for PyMC's predictive and log-likelihood tools.

    Use it with a trace that this model object did not sample, such as one from a file. Each term
    also takes the trace's cuts and levels, and the `split_prior` that goes with them, so its X may
    hold any rows: the training rows, or those to predict. `Y` is not needed. A `Hazard`
    takes the trace's periods, resolution and causes.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    model : pymc.Model, optional
        By default the model in context. It is changed in place, and so are its copies. Its terms
        must have the trace's names, columns, `m`, `shape`, `k="learn"`, `sparse`, `soft`,
        `additive` and `monotone`. `wide=True` stands for those that it sets, and takes the trace's
        `m`.

    Raises
    ------
    ValueError
        If the model has no BART term, a term does not match the trace's, or the trees are missing
        or damaged.

    See Also
    --------
    predict : Predictions from the trace alone.

    Notes
    -----
    Other variables come from the trace, so in a model that only predicts, `pm.Flat` can stand for
    `NoisePrior`. A model keeps the latest gigabyte of trees for each term, and frees them when it
    is dropped. This function brings older ones back.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X[:5], m=50), 0.1)
    ...     pbt.restore(idata)
    ...     new = pm.sample_posterior_predictive(idata, var_names=["y"], progressbar=False)
    >>> new.posterior_predictive["y"].shape[-1]
    5
    """
    model = pm.modelcontext(model)
    nodes = list(term_nodes(model).values())
    if not nodes:
        raise ValueError("The model has no BART term to restore.")
    records = [data for data in model.data_vars if isinstance(data, Record)]
    for record in records:
        record.before_restoring(idata)
    checked = []  # Nothing changes until every term has passed.
    for node in nodes:
        term = node.op.term
        fit = open_fit(idata, term.spec.name)
        check_declaration(term, fit.spec, restoring=True)
        term.predictors.check_sources(model)
        X, schema = node.inputs[1], fit.spec.schema.given
        with quietly():  # Predicting will warn of new levels and missing values.
            table = term.predictors.read(current_value(X, "X"))
            schema.bin(table)
            _check_directions(term.spec, fit.spec, table)
            checked.append((term, fit, match_columns(schema.names, schema.named, table)))
        in_container = not isinstance(X, Constant)
        if in_container and schema.named and table.names is None and len(schema.names) > 1:
            warn(
                f"The X of '{term.spec.name}' has no column names, as when pm.Data drops a "
                f"frame's, so it is read by position, as {some(schema.names)}. To match by name, "
                "give the frame to pymc_bart_tree.Data."
            )
        for _ in fit.batches():  # Reading them checks them.
            pass
    for record in records:
        record.restore(idata)
    for term, fit, positions in checked:
        if fit.spec.fingerprint != term.spec.fingerprint:
            term.spec = replace(term.spec, **{x: getattr(fit.spec, x) for x in _FROM_THE_FIT})
            term.declared_rows = b""
            term.store.specs |= {x.fingerprint: x for x in (term.spec, fit.spec)}
        term.predictors.codes.expect_levels(fit.spec.schema.given, positions)
        term.store.texts.update((forest_id(text), text) for text in fit.texts.flat)


def _differences(term: Term, fitted: Spec) -> list[str]:
    """Say in which settings a term differs from a fit whose trees it is to take."""
    declared = term.spec
    settings = {"`m`": "m", "`k='learn'`": "learn_k", "`sparse`": "sparse", "`soft`": "soft"}
    if fitted.is_scale != declared.is_scale:  # That is the one difference worth naming.
        return []
    if fitted.additive != declared.additive:  # It sets other defaults too.
        return [f"`additive` ({fitted.additive} against {declared.additive})"]
    if fitted.additive:
        settings["default `k`"] = "learns_spread"
    if term.m_follows_rows and fitted.wide:
        del settings["`m`"]
    differences = [
        f"{title} ({getattr(fitted, key)} against {getattr(declared, key)})"
        for title, key in settings.items()
        if getattr(fitted, key) != getattr(declared, key)
    ]
    if differences and fitted.wide != declared.wide:
        differences.insert(0, f"`wide` ({fitted.wide} against {declared.wide})")
    return differences


def check_declaration(term: Term, fitted: Spec, restoring: bool = False) -> None:
    """Refuse a term whose columns or outputs are not a fit's, or if `restoring`, its settings."""
    declared, names = term.spec, term.predictors.codes.names
    names = names + declared.schema.names[len(names) :]  # With the score.
    differences = _differences(term, fitted) if restoring else []
    if fitted.is_scale != declared.is_scale:
        kinds = ["NoiseForest" if x.is_scale else "BART" for x in (fitted, declared)]
        differences.append(f"kind ({' against '.join(kinds)})")
    # The model's coords fix the order of the split probabilities, and of the curves' sds.
    by_column = declared.sparse or declared.additive
    in_order = by_column and term.predictors.codes.named and fitted.schema.named
    reordered = in_order and names != fitted.schema.names
    rescored = (declared.schema.score is None) != (fitted.schema.score is None)
    if (restoring and (reordered or rescored)) or not term.predictors.has_columns_of(fitted.schema):
        differences.append(f"columns ({some(fitted.schema.names, 30)} against {some(names, 30)})")
    lacks_causes = restoring and declared.schema.timed and declared.n_outputs < fitted.n_outputs
    if fitted.outputs != declared.outputs and not lacks_causes:
        differences.append(f"outputs ({fitted.outputs} against {declared.outputs})")
    theirs, ours = None if lacks_causes else fitted.output_labels, declared.output_labels
    if theirs and ours and theirs != ours and (set(theirs) & set(ours) or not restoring):
        differences.append(f"outputs' labels ({theirs} against {ours})")
    if differences:
        raise ValueError(
            f"The trace's '{declared.name}' does not match the model's in its "
            f"{' and '.join(differences)}. Declare the term as it was fitted; only the rows of X, "
            "and `Y`, may differ."
        )


def _check_directions(declared: Spec, fitted: Spec, table: Table) -> None:
    """Compare the monotone directions. Each list of columns is matched to the model's X."""

    names = table.column_names + declared.schema.names[-1:]  # A score comes after X's columns.

    def by_position(spec: Spec) -> dict[int, int]:
        positions = match_columns(spec.schema.given.names, spec.schema.named, table)
        positions += [len(table.sources)] * (spec.schema.score is not None)
        return dict(zip(positions, spec.monotone or [0] * len(positions), strict=True))

    own = by_position(declared)
    differences = [
        f"{names[position]!r} ({direction} against {own[position]})"
        for position, direction in by_position(fitted).items()
        if direction != own[position]
    ]
    if differences:
        raise ValueError(
            f"The trace's '{declared.name}' does not match the model's in `monotone`, for "
            f"{', '.join(differences)}. Declare the term as it was fitted."
        )
