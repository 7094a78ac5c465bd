"""The BART term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_bart_tree._limits import MAX_TREES
from pymc_bart_tree._warn import warn
from pymc_bart_tree.features.schema import Schema, column_names
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.hyperpriors import BASE_K
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model import arguments
from pymc_bart_tree.model.calibration import LINKS, center_and_reach
from pymc_bart_tree.model.data import open_predictors
from pymc_bart_tree.model.ops import Hyperparameters, SumOfTrees, WithFit, new_forest
from pymc_bart_tree.model.shapes import count_outputs, plain_labels
from pymc_bart_tree.model.term import Term


def BART(
    name: str,
    X: Any,
    Y: Any = None,
    m: int = 200,
    alpha: float = 0.95,
    beta: float = 2.0,
    *,
    k: float | str = 2.0,
    link: str | None = None,
    center: Any = None,
    scale: Any = None,
    split_prior: Any = None,
    categorical: Any = None,
    sparse: bool = False,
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
        Predictors: an array, a list, a vector, a data frame, `pm.Data` or `Data`.
    Y
        The raw response. It only calibrates `center` and `scale`; the likelihood is yours.
    m
        The number of trees.
    alpha, beta
        A node at depth d splits with probability `alpha * (1 + d) ** -beta`.
    k
        How many prior standard deviations of the sum reach the edge of the range of `Y`.
        "learn" puts a prior on it.
    link
        The scale on which the sum lives: "identity", "probit", "logit" or "log". By default
        probit for a 0/1 `Y`, and identity otherwise. You apply the inverse link yourself.
    center, scale
        The prior mean and standard deviation of the sum, one value or one for each output.
    split_prior
        Relative split probabilities of the columns, in order or as a mapping from their names.
    categorical
        Names or positions of columns to treat as unordered, whatever their dtype.
    sparse
        Learn the split probabilities, under the Dirichlet prior of Linero (2018).
    shape, dims
        `shape=(k, n)`, or two dims, gives k independent forests.
    **pymc_bart_options
        pymc-bart's `split_rules` and `response="constant"`.

    Returns
    -------
    TensorVariable
        The sum of trees at the rows of X, of shape (n,) or (k, n).
    """
    model = pm.modelcontext(None)
    m = arguments.whole_number(m, "m", MAX_TREES)
    alpha = arguments.real_number(alpha, "alpha", high=1)
    beta = arguments.real_number(beta, "beta", zero=True)
    arguments.check_tree_size(alpha, beta)
    learn_k = isinstance(k, str)
    if learn_k and k != "learn":
        raise ValueError(f"`k` must be a positive number or 'learn'; got {k!r}.")
    if link is not None and link not in LINKS:
        raise ValueError(f"`link` must be one of {LINKS}; got {link!r}.")
    if not isinstance(sparse, bool | np.bool_):
        raise ValueError(f"`sparse` must be True or False; got {sparse!r}.")

    table, known = open_predictors(X, model)
    names = known.names if known else column_names(table)
    unordered = arguments.categorical_columns(categorical, names, pymc_bart_options)
    dims = (dims,) if isinstance(dims, str) else None if dims is None else tuple(dims)
    outputs = count_outputs(model, shape, dims, table.n_rows)
    y = None if Y is None else arguments.read_response(Y, table.n_rows, outputs or 1)
    k = BASE_K if learn_k else arguments.real_number(k, "k")
    center, scale = _leaf_prior(y, link, k, center, scale, outputs or 1)
    schema = Schema.learn(table, unordered, known)
    split_prior = arguments.split_probabilities(split_prior, schema)
    if not split_prior.any():
        if sparse:
            raise ValueError("`sparse` needs a column that can split, and all of X is constant.")
        warn(f"No column of X can split, so '{name}' is only an intercept.")

    labels = model.coords.get(dims[0]) if dims and outputs else None
    spec = Spec(
        name=model.name_for(name),
        schema=schema,
        m=m,
        alpha=alpha,
        beta=beta,
        split_prior=split_prior.tolist(),
        outputs=outputs,
        output_labels=plain_labels(labels),
        learn_k=learn_k,
        sparse=bool(sparse),
    )
    counts = y is not None and link is None and np.nanmax(y) > 1 and not np.any(y % 1 > 0)
    term = Term(spec, center, scale, bool(counts))
    return _register(model, name, term, X if isinstance(X, Variable) else table, dims)


def _leaf_prior(
    y: Array | None, link: str | None, k: float, center: Any, scale: Any, outputs: int
) -> tuple[Array, Array]:
    if center is None or scale is None:
        rules = np.array([center_and_reach(row, link) for row in ([None] if y is None else y)])
        if scale is None and not rules[:, 1].all():
            raise ValueError("`Y` is constant, so it cannot calibrate the prior. Pass `scale`.")
        center = rules[:, 0] if center is None else center
        scale = rules[:, 1] / k if scale is None else scale
    center = arguments.per_output(center, "center", outputs)
    scale = arguments.per_output(scale, "scale", outputs)
    if not ((scale > 1e-140) & (scale < 1e140)).all():
        raise ValueError(
            f"`scale` must be positive, from 1e-140 to 1e140; got {scale}. If it comes from `Y`, "
            "change the units of the response."
        )
    if (scale < 1e-13 * np.abs(center)).any():
        raise ValueError(
            f"`scale` {scale} is lost to rounding beside `center` {center}. Subtract a constant "
            "from the response `Y`."
        )
    return center, scale


def _register(model: Any, name: str, term: Term, X: Any, dims: tuple[Any, ...] | None) -> Any:
    """Add the term's variables. Nothing is added if one of them could not be."""
    spec = term.spec
    suffixes = ["", "_forest", "_spec", *["_k"] * spec.learn_k]
    for suffix in suffixes + ["_concentration", "_split_prob"] * spec.sparse:
        if spec.name + suffix in model.named_vars:
            raise ValueError(f"The `name` '{name}' needs '{name}{suffix}', which already exists.")
    X = pt.constant(spec.schema.pack(X)) if isinstance(X, Table) else X
    stored_spec = pytensor.shared(spec.to_array(), f"{spec.name}_spec")
    model.register_data_var(stored_spec)
    transform = WithFit(term, X.shape[0])
    forest = model.register_rv(new_forest(), f"{name}_forest", default_transform=transform)
    for dim, length in zip((dims or ())[::-1], (X.shape[0], spec.outputs), strict=False):
        if dim is not None and dim not in model.dim_lengths:
            model.add_coord(dim, length=length)
    if spec.hyper_size:
        _register_hyperparameters(model, name, Hyperparameters(term)(forest), spec, dims)
    return pm.Deterministic(name, SumOfTrees(term)(forest, X, stored_spec), dims=dims)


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
