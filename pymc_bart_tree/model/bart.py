"""The BART term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_bart_tree._limits import MAX_CUTS
from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree._warn import warn
from pymc_bart_tree.features.codes import Codes
from pymc_bart_tree.features.cuts import DEFAULT_CUTS
from pymc_bart_tree.features.labels import axis_labels, warn_about_order
from pymc_bart_tree.features.schema import InPeriods, Schema, Scored
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.model import arguments
from pymc_bart_tree.model.calibration import leaf_prior
from pymc_bart_tree.model.defaults import check_kind, prior_options
from pymc_bart_tree.model.forest_rv import new_forest
from pymc_bart_tree.model.freshness import StoredSpec
from pymc_bart_tree.model.ops import Hyperparameters, SumOfTrees, WithFit
from pymc_bart_tree.model.predictors import Predictors, open_predictors
from pymc_bart_tree.model.pymc_bart_options import check_separate_trees, name_arguments, translate
from pymc_bart_tree.model.shapes import count_outputs, plain_labels, rows_first
from pymc_bart_tree.model.term import Term


@one_at_a_time()
def BART(
    name: str,
    X: Any,
    Y: Any = None,
    m: int | None = None,
    alpha: float = 0.95,
    beta: float | None = None,
    *pymc_bart_arguments: Any,
    k: float | str | None = None,
    link: str | None = None,
    exposure: Any = None,
    center: Any = None,
    scale: Any = None,
    split_prior: Any = None,
    categorical: Any = None,
    cuts: int = DEFAULT_CUTS,
    sparse: bool | None = None,
    soft: bool = False,
    wide: bool = False,
    monotone: Any = None,
    shape: Any = None,
    dims: str | Sequence[str | None] | None = None,
    **pymc_bart_options: Any,
) -> Any:
    """Add a sum of trees with the prior of Chipman, George and McCulloch (2010) to the model.

    Parameters
    ----------
    name
        The sum's name in the trace. The free variable behind it is `{name}_forest`.
    X
        Predictors: an array, a list, a vector, a data frame or other labelled table, `pm.Data`,
        `Data`, or a variable of `pymc.dims`.
    Y
        The raw response. It only calibrates `center` and `scale`; the likelihood is yours.
    m
        The number of trees, by default 200.
    alpha, beta
        A node at depth d splits with probability `alpha * (1 + d) ** -beta`. By default `beta`
        is 2.
    k
        How many prior standard deviations of the sum reach the edge of the range of `Y`, by
        default 2. "learn" puts a prior on it.
    link
        The scale on which the sum lives: "identity", "probit", "logit" or "log". By default
        probit for a 0/1 `Y`, and identity otherwise. You apply the inverse link yourself.
    exposure
        Each row's time at risk, area or population, if `Y` holds counts and the sum is a log rate.
        The prior is then centred on the total count over the total exposure. Like `Y`, it only
        calibrates: multiply the rate by it in your likelihood.
    center, scale
        The prior mean and standard deviation of the sum, one value or one for each output.
    split_prior
        Relative split probabilities of the columns, in order or as a mapping from their names.
    categorical
        Names or positions of columns to treat as unordered, whatever their dtype.
    cuts
        The most cuts that an ordered column gets. They are spread by rank and by value.
    sparse
        Learn the split probabilities, under the Dirichlet prior of Linero (2018). By default
        False.
    soft
        Use the soft trees of Linero and Yang (2018), whose fit is smooth in the ordered columns.
    wide
        Use the prior for tables of thousands of rows, where the default mixes slowly. It changes
        four defaults: `m` is 25 times the root of the rows, to the nearest 100, `beta` is 1,
        `sparse` is True, and `k` is learned but at least 2, so that `scale` can only shrink. Any
        of them that you give is used as it is.
    monotone
        A mapping from names or positions of columns to 1 or -1. Every draw of the sum then never
        falls, or never rises, along that column, whatever the other columns hold.
    shape, dims
        `shape=(k, n)`, or two dims, gives k independent forests.
    *pymc_bart_arguments, **pymc_bart_options
        pymc-bart's `split_rules`, `size`, `response="constant"` and `separate_trees=True`.

    Returns
    -------
    TensorVariable
        The sum of trees at the rows of X, of shape (n,) or (k, n). It has dims if X has.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_bart_tree as pbt
    >>> X = np.random.default_rng(0).uniform(size=(6400, 3))
    >>> y = X[:, 0] * X[:, 1]
    >>> with pm.Model():
    ...     mu = pbt.BART("mu", X, y, wide=True)  # 2,000 trees
    ...     _ = pm.Normal("y", mu, 0.1, observed=y)
    """
    model = pm.modelcontext(None)
    options, split_prior = name_arguments(pymc_bart_arguments, pymc_bart_options, split_prior)
    cuts = arguments.whole_number(cuts, "cuts", MAX_CUTS)
    check_kind(wide, soft)

    dims = (dims,) if isinstance(dims, str) else None if dims is None else tuple(dims)
    X, score = X if isinstance(X, Scored) else (X, None)
    X, edges = X if isinstance(X, InPeriods) else (X, None)
    X, row_dim = rows_first(X, dims, Y)
    table, predictors = open_predictors(X, model)
    prior = prior_options(table.n_rows, wide, alpha, m=m, beta=beta, k=k, sparse=sparse)
    names = table.column_names
    shape, unordered = translate(options, shape, table.n_rows, len(names))
    unordered |= arguments.chosen_columns(categorical, names, "categorical")
    outputs = count_outputs(model, shape, dims, table.n_rows)
    check_separate_trees(options, outputs)
    if row_dim and not dims:
        dims = (f"{model.name_for(name)}_output", row_dim) if outputs else (row_dim,)
    labels = model.coords.get(dims[0]) if dims and outputs else None
    warn_about_order("the rows in `dims`", dims and model.coords.get(dims[-1]), "X", table.index)
    for title, given in (("`center`", center), ("`scale`", scale)):
        warn_about_order("the outputs in `dims`", labels, title, axis_labels(given)[0])

    y = None if Y is None else arguments.read_response(Y, table, outputs or 1, labels)
    stated_k = prior.k if scale is None else None
    link = "log" if link is None and exposure is not None else link
    exposure = arguments.read_exposure(exposure, y, table)
    center, scale, sources = leaf_prior(y, link, prior.k, center, scale, outputs or 1, exposure)
    if predictors is None:
        predictors = Predictors(Codes.learn(table, unordered))
        X = pt.constant(predictors.codes.pack(table))
        table = predictors.read(X.data)
    schema = Schema.learn(table, unordered, cuts, bool(soft), score, edges)
    split_prior = arguments.split_probabilities(split_prior, schema)
    if not split_prior.any() and table.n_rows > 1:  # One row is there to be predicted.
        warn(f"No column of X can split, so '{name}' is only an intercept.")
    spec = Spec(
        name=model.name_for(name),
        schema=schema,
        m=prior.m,
        alpha=prior.alpha,
        beta=prior.beta,
        split_prior=split_prior.tolist(),
        outputs=outputs,
        output_labels=plain_labels(labels),
        learn_k=prior.learn_k,
        sparse=prior.sparse,
        monotone=arguments.directions(monotone, schema.columns, schema.soft),
        wide=bool(wide),
        least_k=prior.least_k,
    )
    term = Term(spec, center, scale, sources, predictors, schema.digest(table))
    term.m_follows_rows = spec.wide and m is None
    if y is not None:
        term.check_outcomes(table, list(np.unique(y, axis=0)) if outputs else [y[0]])
    forest = new_forest(_settings(term, stated_k))
    return _register(model, name, term, forest, X, dims, as_dims_variable=row_dim is not None)


def _settings(term: Term, k: float | None) -> list[str]:
    """Return what a printed model says of a term. `k` is None if `scale` was given instead."""
    spec = term.spec
    words = [f"m={spec.m}"] * (not term.m_follows_rows)  # `restore` may change that one.
    words += [f"alpha={spec.alpha:g}", f"beta={spec.beta:g}"]
    if k is None:
        words.append("scale=" + "/".join(dict.fromkeys(f"{x:.3g}" for x in term.scale)))
    if spec.learn_k or k is not None:
        words.append("k=learn" if spec.learn_k else f"k={k:g}")
    return words + [x for x in ("wide", "sparse", "soft", "monotone") if getattr(spec, x)]


def _register(
    model: Any,
    name: str,
    term: Term,
    forest: Any,
    X: Any,
    dims: tuple[Any, ...] | None,
    as_dims_variable: bool,
) -> Any:
    """Add the term's variables. Nothing is added if one of them could not be."""
    spec = term.spec
    suffixes = ["", "_forest", "_spec", *["_k"] * spec.learn_k]
    for suffix in suffixes + ["_concentration", "_split_prob"] * spec.sparse:
        if spec.name + suffix in model.named_vars:
            raise ValueError(f"The `name` '{name}' needs '{name}{suffix}', which already exists.")
    stored_spec = StoredSpec(term)
    model.register_data_var(stored_spec)
    transform = WithFit(term, X.shape[0])
    forest = model.register_rv(forest, f"{name}_forest", default_transform=transform)
    for dim, length in zip((dims or ())[::-1], (X.shape[0], spec.outputs), strict=False):
        if dim is not None and dim not in model.dim_lengths:
            model.add_coord(dim, length=length)
    if spec.hyper_size:
        _register_hyperparameters(model, name, Hyperparameters(term)(forest), spec, dims)
    total = SumOfTrees(term)(forest, X, stored_spec)
    if as_dims_variable:
        from pytensor.xtensor import as_xtensor  # Only those who use dims pay for the import.

        total = as_xtensor(total, dims=dims)
    return pm.Deterministic(name, total, dims=dims)


def _register_hyperparameters(
    model: Any, name: str, hyper: Any, spec: Spec, dims: tuple[Any, ...] | None
) -> None:
    hyper = hyper if spec.outputs else hyper[0]
    output = ((dims and dims[0]) or f"{spec.name}_output",) if spec.outputs else ()
    if output and output[0] not in model.dim_lengths:
        model.add_coord(output[0], range(spec.n_outputs))
    if spec.learn_k:
        pm.Deterministic(f"{name}_k", hyper[..., 0], dims=output)
    if spec.sparse:
        first, feature = int(spec.learn_k), f"{spec.name}_feature"
        model.add_coord(feature, spec.schema.names)
        pm.Deterministic(f"{name}_concentration", hyper[..., first], dims=output)
        pm.Deterministic(f"{name}_split_prob", hyper[..., first + 1 :], dims=(*output, feature))
