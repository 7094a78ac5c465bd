"""The regressor's two models of the noise: how each is declared and sampled, and its quantiles."""

from typing import Any

import numpy as np
import pymc as pm
from scipy.special import betaln, ndtr, ndtri, stdtr, stdtrit

from pymc_bart_tree.common import Array
from pymc_bart_tree.hooks.extensions import StepMethod
from pymc_bart_tree.model.bart import BART
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.noise import NoisePrior
from pymc_bart_tree.model.noise_forest import NoiseForest
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.sampler.slice import slice_step

# The degrees of freedom are 3 plus the gamma variable of Juarez and Steel (2010). With fewer, the
# forest would follow the median of skewed noise, and `predict` is to give the mean.
_LEAST_DF, _DF_SHAPE, _DF_RATE = 3.0, 2.0, 0.1
_OF_THE_COLUMNS = ("categorical", "cuts", "soft")  # What the two forests share.
_TOLERANCE = 1e-9  # Of a quantile's probability.


class _SigmaStep(StepMethod):
    """The inverse gamma draw of equation (11)."""

    name = "sigma"

    def __init__(self, vars: list[Any], y: Array, weight: Array, **_: Any) -> None:
        self.vars, self._y, self._weight = [pm.modelcontext(None).rvs_to_values[vars[0]]], y, weight
        parameters = vars[0].owner.op.dist_params(vars[0].owner)
        self._nu, self._scale = (float(run_graph([x], {})[x]) for x in parameters)
        self.rng = np.random.default_rng()

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        residual = (self._y - point["mu_forest_fit__"][-self._y.size :]) / self._scale
        squares = self._nu + self._weight @ residual**2
        sigma = self._scale * np.sqrt(squares / self.rng.chisquare(self._nu + self._weight.sum()))
        return point | {self.vars[0].name: np.array(np.log(sigma), self.vars[0].dtype)}, [{}]


class _DegreesStep(StepMethod):
    """A slice step for the log of the degrees of freedom's excess over their least."""

    name = "df"

    def __init__(self, vars: list[Any], y: Array, weight: Array, **_: Any) -> None:
        model = pm.modelcontext(None)
        self.vars, self._y, self._weight = [model.rvs_to_values[vars[0]]], y, weight
        self._spec, self.rng = term_nodes(model)["sigma"].op.term.spec, np.random.default_rng()

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        mu, sums = (point[f"{name}_forest_fit__"][-self._y.size :] for name in ("mu", "sigma"))
        squares, [own] = ((self._y - mu) / self._spec.linked(sums)) ** 2, self.vars

        def log_density(u: float) -> float:
            terms = _t_log_density(squares, _LEAST_DF + np.exp(u))
            return float(self._weight @ terms + _DF_SHAPE * u - _DF_RATE * np.exp(u))

        u = slice_step(log_density, float(point[own.name]), 2.0, self.rng)
        return point | {own.name: np.array(u, own.dtype)}, [{}]


def _t_log_density(squares: Array, df: Any) -> Array:
    return -(df + 1) / 2 * np.log1p(squares / df) - (betaln(df / 2, 0.5) + np.log(df) / 2)


def _observe(family: Any, y: Array, weight: Array | None, **parameters: Any) -> Array:
    """Add the likelihood, and return the rows' weights."""
    if weight is None:
        family("y", **parameters, observed=y)
        return np.ones(y.size)
    pm.Potential("y", weight * pm.logp(family.dist(**parameters), y))
    return weight


def declare_constant(
    X: Any, y: Array, weight: Array | None, term: dict[str, Any], nu: float, q: float
) -> list[Any]:
    """Declare the paper's model, and return the step for sigma."""
    mu, sigma = BART("mu", X, y, link="identity", **term), NoisePrior("sigma", X, y, nu, q)
    return [_SigmaStep([sigma], y, _observe(pm.Normal, y, weight, mu=mu, sigma=sigma))]


def declare_varying(X: Any, y: Array, weight: Array | None, term: dict[str, Any]) -> list[Any]:
    """Declare Student's t with a forest for its scale, and return the step for its degrees."""
    mu = BART("mu", X, y, link="identity", **term)
    sigma = NoiseForest("sigma", X, y, **{key: term[key] for key in _OF_THE_COLUMNS})
    excess = pm.Gamma("df_excess", _DF_SHAPE, _DF_RATE)
    df = pm.Deterministic("df", _LEAST_DF + excess)
    weight = _observe(pm.StudentT, y, weight, nu=df, mu=mu, sigma=sigma)
    return [_DegreesStep([excess], y, weight)]


def normal_quantile(means: Array, sds: Array, probability: float) -> Array:
    """Return each row's quantile of an equal mixture of normals over (draw, row), by bisection."""
    own = means + sds * ndtri(probability)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(25):
        middle = (low + high) / 2
        below = ndtr((middle - means) / sds).mean(axis=0) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def t_quantile(means: Array, scales: Array, df: Array, probability: float) -> Array:
    """Return the same for Student's t, whose distribution function is too slow for that.

    This is Newton's method, which bisects only where it would leave the known bounds.
    """
    own = means + scales * stdtrit(df, probability)
    low, high, found = own.min(axis=0), own.max(axis=0), np.median(own, axis=0)
    rows = np.arange(found.size)
    for _ in range(100):
        z = (found[rows] - means[:, rows]) / scales[:, rows]
        excess = stdtr(df, z).mean(axis=0) - probability
        density = (np.exp(_t_log_density(z**2, df)) / scales[:, rows]).mean(axis=0)
        below, above = rows[excess < 0], rows[excess > 0]
        low[below], high[above] = found[below], found[above]
        with np.errstate(all="ignore"):
            moved = found[rows] - excess / density
        is_within = (low[rows] <= moved) & (moved <= high[rows])
        found[rows] = np.where(is_within, moved, (low[rows] + high[rows]) / 2)
        if not (rows := rows[np.abs(excess) > _TOLERANCE]).size:
            break
    return found
