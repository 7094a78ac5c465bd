"""The prior on sigma of section 2.2.4."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.pytensorf import floatX
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from scipy.special import chdtri

from pymc_bart_tree._types import TableLike
from pymc_bart_tree.common import Array, one_at_a_time, quietly, real_number
from pymc_bart_tree.features import UNORDERED, Schema, Table
from pymc_bart_tree.model.arguments import read_response
from pymc_bart_tree.model.declare import is_redeclaring
from pymc_bart_tree.model.predictors import open_data

_MAX_ENTRIES = 20_000_000


@one_at_a_time()
def NoisePrior(
    name: str,
    X: TableLike | Variable,
    Y: ArrayLike | Variable,
    nu: float = 3,
    q: float = 0.9,
    sigma_hat: float | None = None,
) -> TensorVariable:
    """Add a noise standard deviation whose prior is calibrated from the data.

    This is sigma^2 ~ nu lambda / chi^2_nu (Chipman, George and McCulloch 2010, section 2.2.4). Any
    other prior on sigma works with `BART` too.

    Parameters
    ----------
    name : str
        The standard deviation's name in the trace.
    X : table or tensor
        The predictors, as in `BART`.
    Y : array-like
        The response.
    nu : float, default 3
        The degrees of freedom.
    q : float, default 0.9
        The prior probability that sigma is below `sigma_hat`. It sets lambda.
    sigma_hat : float, optional
        A rough overestimate of sigma. By default the residual standard deviation of least
        squares, with indicators for levels and missing values, or that of `Y` where least squares
        leaves no residual. A design of over 20 million entries is thinned by rows first.

    Returns
    -------
    TensorVariable
        A positive scalar.

    Raises
    ------
    ValueError
        If `Y` is constant and there is no `sigma_hat`, or an argument is out of range.

    See Also
    --------
    BART : The mean that the noise lies around.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     sigma = pbt.NoisePrior("sigma", X, y, nu=10, q=0.75)
    ...     _ = pm.Normal("y", pbt.BART("f", X, y), sigma, observed=y)
    """
    nu, q = real_number(nu, "nu"), real_number(q, "q", high=1)
    if is_redeclaring():
        return scaled_inverse_chi(name, nu, 1.0)
    table = open_data(X, None, Y).table
    y = read_response(Y, table)[0]
    if sigma_hat is None:
        sigma_hat = estimate_sigma(table, y)
    sigma_hat = real_number(sigma_hat, "sigma_hat")
    return scaled_inverse_chi(name, nu, noise_scale(sigma_hat, nu, q))


def noise_scale(sigma_hat: float, nu: float, q: float) -> float:
    """The square root of lambda, such that P(sigma < sigma_hat) = q."""
    return sigma_hat * float(np.sqrt(chdtri(nu, q) / nu))


def estimate_sigma(table: Table, y: Array) -> float:
    """The paper's "linear model" estimate, or its "naive" one."""
    rows = np.flatnonzero(~np.isnan(y))
    spread = np.ptp(y[rows])
    if not spread:
        raise ValueError("`Y` is constant, so it cannot calibrate the prior. Pass `sigma_hat`.")
    y = (y - y[rows[0]]) / spread
    naive = np.std(y[rows], ddof=1)
    design, used = _linear_design(table, rows)
    if design is not None:
        coefficients, _, rank, _ = np.linalg.lstsq(design, y[used])
        linear = np.linalg.norm(y[used] - design @ coefficients) / np.sqrt(max(used.size - rank, 1))
        if used.size > rank and linear > 1e-8 * naive:
            return float(spread * linear)
    return float(spread * naive)


def _draw(nu: Any, scale: Any, size: Any) -> Any:
    return scale * pt.sqrt(nu / pm.ChiSquared.dist(nu, size=size))


def _logp(value: Any, nu: Any, scale: Any) -> Any:
    half_chi_square = nu / 2 * (scale / value) ** 2
    density = nu / 2 * pt.log(half_chi_square) - half_chi_square - pt.gammaln(nu / 2)
    return pt.switch(value > 0, density - pt.log(value / 2), -np.inf)


def _start(rv: Any, size: Any, nu: Any, scale: Any) -> Any:
    return pt.full_like(rv, 2 * scale)


def scaled_inverse_chi(name: str, nu: Any, scale: Any) -> Any:
    """A variable distributed as scale * sqrt(nu / chi^2_nu)."""
    nu, scale = (floatX(np.array(x)) if isinstance(x, float) else x for x in (nu, scale))
    return pm.CustomDist(
        name,
        nu,
        scale,
        dist=_draw,
        logp=_logp,
        support_point=_start,
        default_transform=pm.distributions.transforms.log,
        class_name="NoisePrior",
    )


def _linear_design(table: Table, rows: Array) -> tuple[Array | None, Array]:
    """Return an intercept, scaled numbers, indicators of levels and missing values, and the rows.

    A very large table is thinned evenly. The design is None if that would leave too few rows.
    """
    with quietly():  # BART warns about the same table.
        schema = Schema.learn(table)
    width = 1 + sum(
        column.has_missing + (len(column.levels or []) if column.kind == UNORDERED else 1)
        for column in schema.columns
    )
    if rows.size * width > _MAX_ENTRIES:
        if 2 * width * width > _MAX_ENTRIES:
            return None, rows
        rows = rows[np.linspace(0, rows.size - 1, _MAX_ENTRIES // width).astype(int)]
    parts = [np.ones(rows.size)]
    for column, numbers in zip(schema.columns, schema.each_numbers(table), strict=True):
        numbers = numbers[rows]
        finite = numbers[np.isfinite(numbers)]
        if column.kind == UNORDERED:
            parts += [numbers == level for level in np.unique(finite)]
        elif finite.size and finite.min() < finite.max():
            low, high = finite.min(), finite.max()
            numbers_in_range = np.clip(np.where(np.isnan(numbers), low, numbers), low, high)
            parts.append((numbers_in_range / 2 - low / 2) / (high / 2 - low / 2))
        if column.has_missing:
            parts.append(np.isnan(numbers))
    return np.column_stack(parts), rows
