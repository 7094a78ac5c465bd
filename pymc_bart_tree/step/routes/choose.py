"""Choose a forest's route from the model's graph."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor import scalar
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_bart_tree._warn import warn
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.step.density import Density, Point, with_fits_from_state
from pymc_bart_tree.step.dependence import CONSTANT, OTHER, trace_dependence
from pymc_bart_tree.step.joint.sigma import SigmaMove
from pymc_bart_tree.step.routes.conjugate import ConjugateRoute
from pymc_bart_tree.step.routes.general import GeneralRoute
from pymc_bart_tree.step.routes.probit import ProbitRoute
from pymc_bart_tree.step.term_forest import TermForest

Route = ConjugateRoute | ProbitRoute | GeneralRoute

_INVERSE_LINKS = {scalar.Exp: "log", scalar.Sigmoid: "logit", scalar.Erfc: "probit"}
_WIDEST_SD_UNDER_A_LINK = 8.0


def _scalar_op(variable: Any) -> Any:
    return getattr(variable.owner.op, "scalar_op", None) if variable.owner else None


def _trace(
    density: Density, graphs: list[Any], output: TermForest, point: Point
) -> tuple[dict[Any, Array], dict[Any, Any]]:
    """The dependence codes and the values of everything in some graphs."""
    source = np.full(point[output.state.name].shape, CONSTANT)
    source[output.place] = np.arange(output.n_rows)
    values = density.run(graphs, point)
    return trace_dependence(
        graphs, {output.state: source}, values, density.model.value_vars
    ), values


def choose_route(density: Density, output: TermForest, point: Point) -> Route:
    """The fastest route that the graph proves right."""
    codes, values = _trace(density, density.factors, output, point)
    factors = [index for index, factor in enumerate(density.factors) if factor in codes]
    _warn_about_links(density, output, point, codes)
    if not any((codes[density.factors[index]] == OTHER).any() for index in factors):
        gradient = density.compiled_gradient(factors, output.state)
        route = ConjugateRoute(output, gradient, _noise_update(density, factors, output, point))
        if route.expand(point) is not None:
            return route
    if len(factors) == 1:
        latent = _probit_route(density, density.owners[factors[0]], output, point)
        if latent is not None:
            return latent
    by_row = all(np.shape(values[density.factors[i]]) == (output.n_rows,) for i in factors)
    return GeneralRoute(output, density, factors, by_row)


def _first_parameter(density: Density, owner: Any) -> Any:
    parameters = list(owner.owner.op.dist_params(owner.owner))[:1]
    return with_fits_from_state(density.model.replace_rvs_by_values(parameters))[0]


def _noise_update(
    density: Density, factors: list[int], output: TermForest, point: Point
) -> SigmaMove | None:
    owner: Any = density.owners[factors[0]] if len(factors) == 1 else None
    if owner not in density.model.observed_RVs or not isinstance(owner.owner.op, pm.Normal):
        return None
    mean, factor = _first_parameter(density, owner), density.factors[factors[0]]
    codes, values = _trace(density, [mean, factor], output, point)
    rows = np.broadcast_to(codes.get(mean, CONSTANT), values[factor].shape).astype(int).ravel()
    if rows.min() < 0 or np.bincount(rows).max() > 1:
        return None
    return SigmaMove.find(density, factors[0], rows.size)


def _probit_route(
    density: Density, owner: Any, output: TermForest, point: Point
) -> ProbitRoute | None:
    model = density.model
    if owner not in model.observed_RVs or not isinstance(owner.owner.op, pm.Bernoulli):
        return None
    p, observed = _first_parameter(density, owner), model.rvs_to_values[owner]
    codes, values = _trace(density, [p, observed], output, point)
    erfs = [x for x in codes if isinstance(_scalar_op(x), scalar.Erf | scalar.Erfc)]
    if len(erfs) != 1 or not (sign := _sign_of_phi(p, erfs[0], values)):
        return None
    inner = erfs[0].owner.inputs[0]
    shape = np.broadcast_shapes(values[p].shape, np.shape(values[observed]))
    rows = np.broadcast_to(codes[inner], shape).ravel().astype(int)
    if (rows < CONSTANT).any() or np.bincount(rows[rows >= 0]).max() > 1:
        return None
    argument = (2 * observed - 1) * (sign * np.sqrt(2) * inner)
    return ProbitRoute(output, density.compile(argument.ravel()), rows)


def _sign_of_phi(p: Any, erf: Any, values: dict[Any, Any]) -> int:
    """s, if `p` is Phi(s sqrt(2) u) where `erf` is erf(u) or erfc(u). Otherwise 0."""
    if not all(x is erf or isinstance(x, Constant) for x in graph_inputs([p], blockers=[erf])):
        return 0
    own = np.arange(values[erf].size, dtype=float).reshape(values[erf].shape)
    if not np.array_equal(trace_dependence([p], {erf: own}, values, ()).get(p), own):  # type: ignore[arg-type]
        return 0
    limits = (-1, 1) if isinstance(_scalar_op(erf), scalar.Erf) else (2, 0)
    low, high = (run_graph([p], {erf: np.full_like(own, limit)})[p] for limit in limits)
    for sign, ends in ((1, (0, 1)), (-1, (1, 0))):
        if (low == ends[0]).all() and (high == ends[1]).all():
            return sign
    return 0


def _warn_about_links(
    density: Density, output: TermForest, point: Point, codes: dict[Any, Array]
) -> None:
    """Warn if a prior made for a raw response goes through an inverse link."""
    model, term = density.model, output.term
    if not codes.keys() - {output.state}:
        return
    # Only the user's own expressions: log densities hold exponentials of their own.
    written = [x for rv in model.basic_RVs for x in rv.owner.inputs if hasattr(x.type, "dtype")]
    links = [
        x for x in ancestors(written + model.potentials) if type(_scalar_op(x)) in _INVERSE_LINKS
    ]
    if not links:
        return
    inner = with_fits_from_state(model.replace_rvs_by_values([x.owner.inputs[0] for x in links]))
    inner_codes, before = _trace(density, inner, output, point)
    after = density.run(inner, output.with_fit(point, output.fit(point) + output.scale))
    for link, argument in zip(links, inner, strict=True):
        if argument in inner_codes and (inner_codes[argument] >= 0).any():
            sd = float(
                np.median(np.abs(after[argument] - before[argument])[inner_codes[argument] >= 0])
            )
            if sd > _WIDEST_SD_UNDER_A_LINK or (term.raw_counts and sd > 0.99 * output.scale):
                name = _INVERSE_LINKS[type(_scalar_op(link))]
                warn(
                    f"'{term.spec.name}' is used on the {name} scale, but its prior (center "
                    f"{output.center:.3g}, scale {output.scale:.3g}) looks made for raw values. "
                    f"Pass link='{name}' to BART, or set `center` and `scale`."
                )
                return
