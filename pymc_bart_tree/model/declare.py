"""The one way to declare a term, which `BART`, `BCF` and `Hazard` all take."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_bart_tree._limits import MAX_CURVE_CELLS, MAX_CUTS, MAX_TREES
from pymc_bart_tree.common import real_number, some, warn, whole_number
from pymc_bart_tree.features import Codes, Table, axis_labels, warn_about_order
from pymc_bart_tree.features.columns import DEFAULT_CUTS
from pymc_bart_tree.features.schema import Schema, Score, Timing
from pymc_bart_tree.forest import Spec
from pymc_bart_tree.forest.hyperpriors import BASE_K, MOST_SPREAD
from pymc_bart_tree.model import arguments
from pymc_bart_tree.model.arguments import plain_labels
from pymc_bart_tree.model.calibration import leaf_prior
from pymc_bart_tree.model.forest_rv import new_forest
from pymc_bart_tree.model.freshness import StoredSpec
from pymc_bart_tree.model.graphs import with_dims
from pymc_bart_tree.model.ops import Hyperparameters, SumOfTrees, WithFit
from pymc_bart_tree.model.pilot import with_pilot
from pymc_bart_tree.model.predictors import Predictors, TermData
from pymc_bart_tree.model.term import Term

_PAPER = {"m": 200, "beta": 2.0, "k": BASE_K, "sparse": False}
_WIDE = {"beta": 1.0, "k": "learn", "sparse": True}
_ADDITIVE = {"k": "learn", "sparse": False}
_TREES_A_ROOT_OF_ROWS, _TREES_A_ROOT_OF_ROWS_IF_ADDITIVE = 25, 32


class Options(NamedTuple):
    """The arguments of `BART` that set a forest's prior, as they were given."""

    m: Any = None
    alpha: Any = 0.95
    beta: Any = None
    k: Any = None
    center: Any = None
    scale: Any = None
    split_prior: Any = None
    cuts: Any = DEFAULT_CUTS
    sparse: Any = None
    soft: Any = False
    wide: Any = False
    monotone: Any = None
    additive: Any = False

    @property
    def is_wide(self) -> bool:
        """Whether they ask for the wide prior."""
        return self.wide in (True,)

    @property
    def is_additive(self) -> bool:
        """Whether they ask for a curve for each column."""
        return self.additive in (True,)

    @property
    def fixed_k(self) -> float:
        """The k at which `scale` holds. Where k is learned, that is the paper's."""
        return BASE_K if isinstance(self.k, str | None) else real_number(self.k, "k")

    def filled(self, **defaults: Any) -> "Options":
        """Return them with defaults in the place of None."""
        return self._replace(**{k: v for k, v in defaults.items() if getattr(self, k) is None})


def read_options(
    given: Mapping[str, Any], error: type[Exception], problem: str, *more: str
) -> Options:
    """Read options that are passed on by name. As in `BART`, None asks for the default."""
    if others := [key for key in given if key not in Options._fields]:
        allowed = some([*Options._fields, *more], 20)
        raise error(f"{problem} {some(others)}. Of BART's options it takes {allowed}.")
    return Options(**{key: value for key, value in given.items() if value is not None})


def wide_trees(rows: int, additive: bool = False) -> int:
    """Return the trees of a wide forest: a multiple of the root of the rows, to the nearest 100."""
    trees = (_TREES_A_ROOT_OF_ROWS_IF_ADDITIVE if additive else _TREES_A_ROOT_OF_ROWS) * rows**0.5
    return min(max(100 * round(trees / 100), 200), MAX_TREES)


def completed(given: Options, rows: int) -> Options:
    """Fill in `m`, `beta`, `k` and `sparse`, and check the options that do not refer to X or Y."""
    options = given.filled(**_ADDITIVE) if given.is_additive else given
    wide = _WIDE | {"m": wide_trees(rows, given.is_additive)}
    options = options.filled(**(wide if given.is_wide else _PAPER))
    for name in ("wide", "soft", "sparse", "additive"):
        if not isinstance(flag := getattr(options, name), bool | np.bool_):
            raise ValueError(f"`{name}` must be True or False; got {flag!r}.")
    if options.wide and options.soft:
        raise ValueError(
            "`wide` needs hard trees: thousands of soft ones would be far too slow. Drop `wide` "
            "for a smooth fit, or `soft` for a large table."
        )
    if options.additive and options.soft:
        raise ValueError(
            "`additive` needs hard trees: its curves are steps, and would undo the smoothness of "
            "soft ones. Drop `additive` for a smooth fit, or `soft` for a large table."
        )
    if isinstance(options.k, str) and options.k != "learn":
        raise ValueError(f"`k` must be a positive number or 'learn'; got {options.k!r}.")
    alpha = real_number(options.alpha, "alpha", high=1)
    beta = real_number(options.beta, "beta", zero=True)
    arguments.check_tree_size(alpha, beta)
    m = whole_number(options.m, "m", MAX_TREES)
    cuts = whole_number(options.cuts, "cuts", MAX_CUTS)
    return options._replace(m=m, alpha=alpha, beta=beta, cuts=cuts)


class Declaration(NamedTuple):
    """A term that has passed every check, and is not yet in the model."""

    name: str
    term: Term
    X: Any  # Its matrix in the graph.
    dims: tuple[Any, ...] | None
    has_dims: bool  # Whether the sum is a variable of `pymc.dims`.
    settings: list[str]  # What a printed model says of it.

    def add_to_model(self) -> Any:
        """Add the term's variables to the model in context, and return the sum of trees."""
        name, term, X, dims = self.name, self.term, self.X, self.dims
        model, stored_spec = pm.modelcontext(None), StoredSpec(term)
        model.register_data_var(stored_spec)
        forest, transform = new_forest(self.settings), WithFit(term, X.shape[0])
        forest = model.register_rv(forest, f"{name}_forest", default_transform=transform)
        for dim, length in zip((dims or ())[::-1], (X.shape[0], term.spec.outputs), strict=False):
            if dim is not None and dim not in model.dim_lengths:
                model.add_coord(dim, length=length)
        if term.spec.hyper_size:
            _register_hyperparameters(model, name, Hyperparameters(term)(forest), term.spec, dims)
        total = SumOfTrees(term)(forest, X, stored_spec)
        return pm.Deterministic(name, with_dims(total, dims) if self.has_dims else total, dims=dims)


class Redeclared(pm.Model):
    """A model that is declared at other rows only to be evaluated, so it needs no priors."""

    terms: dict[str, Term]  # Those of the model that was fitted.


def declared_before(name: str) -> Term | None:
    """Return the term of this name, if the model in context is only declaring it again."""
    model = pm.modelcontext(None)
    return model.root.terms.get(model.name_for(name)) if is_redeclaring() else None


def is_redeclaring() -> bool:
    """Say whether the model in context is there only to be evaluated."""
    return isinstance(pm.modelcontext(None).root, Redeclared)


def declare(
    name: str,
    data: TermData,
    given: Options,
    unordered: Collection[int],
    dims: tuple[Any, ...] | None,
    outputs: int | None = None,
    Y: Any = None,
    link: str | None = None,
    exposure: Any = None,
    *,
    score: Score | None = None,
    timing: Timing | None = None,
    noise: tuple[float, float] = (0.0, 0.0),
    **fields: Any,
) -> Declaration:
    """Check a term's arguments, and fix its prior. The model is left as it is.

    `score` and `timing` are those of `Schema.learn`, `noise` is the `most_sd` and the `floor` of
    `Spec`, and `fields` are further ones of `Term`.
    """
    model, (table, X, predictors, row_dim) = pm.modelcontext(None), data
    options, count = completed(given, table.n_rows), outputs or 1
    if row_dim and not dims:
        dims = (f"{model.name_for(name)}_output", row_dim) if outputs else (row_dim,)
    if (before := declared_before(name)) is not None:
        predictors, X = (predictors, X) if predictors else _as_constant(table, unordered)
        term = replace(before, predictors=predictors)
        return Declaration(name, term, X, dims, row_dim is not None, [])
    labels = model.coords.get(dims[0]) if dims and outputs else None
    warn_about_order("the rows in `dims`", dims and model.coords.get(dims[-1]), "X", table.index)
    for title, values in (("`center`", given.center), ("`scale`", given.scale)):
        warn_about_order("the outputs in `dims`", labels, title, axis_labels(values)[0])

    y = None if Y is None else arguments.read_response(Y, table, count, labels)
    link = "log" if link is None and exposure is not None else link
    exposure = arguments.read_exposure(exposure, y, table)
    prior = options.fixed_k, given.center, given.scale
    leaves = leaf_prior(y, link, *prior, count, exposure, given.is_additive)
    if predictors is None:
        predictors, X = _as_constant(table, unordered)
        table = predictors.read(X.data)
    schema = Schema.learn(table, unordered, options.cuts, bool(options.soft), score, timing)
    split_prior = arguments.split_probabilities(given.split_prior, schema)
    if not split_prior.any() and table.n_rows > 1:  # One row is there to be predicted.
        warn(f"No column of X can split, so '{name}' is only an intercept.")
    spec = Spec(
        name=model.name_for(name),
        schema=schema,
        m=options.m,
        alpha=options.alpha,
        beta=options.beta,
        split_prior=split_prior.tolist(),
        outputs=outputs,
        output_labels=plain_labels(labels),
        learn_k=isinstance(options.k, str),
        sparse=bool(options.sparse),
        monotone=arguments.directions(given.monotone, schema.columns, schema.soft),
        wide=given.is_wide,
        least_k=_least_k(given),
        most_sd=noise[0],
        floor=noise[1],
        additive=given.is_additive,
    )
    if spec.curve_cells > MAX_CURVE_CELLS:
        raise ValueError(
            f"With `additive`, the curves of '{name}' would have {spec.curve_cells:,} cells, and "
            f"the limit is {MAX_CURVE_CELLS:,}. A column has a cell for each level, or one more "
            "than its cuts. Lower `cuts`, use fewer columns, or drop `additive`."
        )
    wants_pilot = spec.wide and spec.additive and not spec.sparse and given.split_prior is None
    if wants_pilot and y is not None and spec.prior.n_splittable > 1:
        rates = y if exposure is None else y / np.where(exposure, exposure, np.nan)
        spec = with_pilot(spec, table, rates)
    learned = [_k_suffix(spec)] * spec.learn_k + ["_concentration", "_split_prob"] * spec.sparse
    learned += ["_curve_sd"] * spec.additive
    check_names_are_free(name, ["", "_forest", "_spec", *learned], model.named_vars)
    fields["m_follows_rows"] = spec.wide and given.m is None
    term = Term(spec, *leaves, predictors, schema.digest(table), **fields)
    if y is not None:
        term.check_outcomes(table, list(np.unique(y, axis=0)) if outputs else [y[0]])
    settings = _settings(term, options.fixed_k if given.scale is None else None)
    return Declaration(name, term, X, dims, row_dim is not None, settings)


def _least_k(given: Options) -> float:
    """Return the bound on a k that is learned by default.

    Trees that are free to grow wider spend that on outliers, and mix badly too.
    """
    if given.k is not None:
        return 0.0
    return BASE_K / MOST_SPREAD if given.is_additive else BASE_K * given.is_wide


def _as_constant(table: Table, unordered: Collection[int]) -> tuple[Predictors, Any]:
    """Return how to read a table that is in no container, and its matrix."""
    predictors = Predictors(Codes.learn(table, unordered))
    return predictors, pt.constant(predictors.codes.pack(table))


def check_names_are_free(name: str, suffixes: Sequence[str], taken: Collection[str]) -> None:
    """Refuse a `name` if one that is made from it is taken in the model."""
    for suffix in suffixes:
        if pm.modelcontext(None).name_for(name) + suffix in taken:
            raise ValueError(f"The `name` '{name}' needs '{name}{suffix}', which already exists.")


def _settings(term: Term, k: float | None) -> list[str]:
    """Return what a printed model says of a term. `k` is None if `scale` was given instead."""
    spec = term.spec
    words = [f"m={spec.m}"] * (not term.m_follows_rows)  # `restore` may change that one.
    words += [f"alpha={spec.alpha:g}", f"beta={spec.beta:g}"]
    if spec.is_scale:
        words += [f"spread<{spec.most_sd:g}", f"floor={spec.floor:.3g}"]
    elif k is None:
        words.append("scale=" + "/".join(dict.fromkeys(f"{x:.3g}" for x in term.scale)))
    if not spec.is_scale and (spec.learn_k or k is not None):
        words.append("k=learn" if spec.learn_k else f"k={k:g}")
    return words + [
        x for x in ("wide", "additive", "sparse", "soft", "monotone") if getattr(spec, x)
    ]


def _k_suffix(spec: Spec) -> str:
    return "_spread" if spec.learns_spread else "_k"


def _register_hyperparameters(
    model: Any, name: str, hyper: Any, spec: Spec, dims: tuple[Any, ...] | None
) -> None:
    hyper = hyper if spec.outputs else hyper[0]
    output = ((dims and dims[0]) or f"{spec.name}_output",) if spec.outputs else ()
    if output and output[0] not in model.dim_lengths:
        model.add_coord(output[0], range(spec.n_outputs))
    if spec.learn_k:
        pm.Deterministic(name + _k_suffix(spec), hyper[..., 0], dims=output)
    feature, (by_split, by_curve) = f"{spec.name}_feature", spec.hyper_places
    if spec.sparse or spec.additive:
        model.add_coord(feature, spec.schema.names)
    if spec.sparse:
        pm.Deterministic(f"{name}_concentration", hyper[..., by_split.start - 1], dims=output)
        pm.Deterministic(f"{name}_split_prob", hyper[..., by_split], dims=(*output, feature))
    if spec.additive:
        pm.Deterministic(f"{name}_curve_sd", hyper[..., by_curve], dims=(*output, feature))
