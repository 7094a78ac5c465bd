"""An algebra of how the elements of a tensor depend on a forest's fit, and on one scalar s.

It works with structure alone, so what it shows holds at every point. Each rule may claim less
than is true, and none may claim more.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array

# In place of a row's number:
NO_ROW = -1  # The element is free of the fit.
SEVERAL_ROWS = -2  # It is a sum of terms, each of which reads one row.
COUPLED_ROWS = -3  # Anything else.

NONLINEAR = 3  # In place of a degree: not known to be a polynomial of degree 2 or less.


class Form(NamedTuple):
    """Each element is `s**power * A + B`, where A is free of s and B is free of the fit.

    If that is not known for any power, `power` is NaN.
    """

    row: Array  # int32: the one row of the fit that each element reads, or one of the codes.
    degree: Array  # int8: each element's degree as a polynomial in the fit.
    power: float = 0.0
    whole: bool = True  # B is zero, so the power is that of the whole element.

    @property
    def reads_fit(self) -> bool:
        """Whether any element depends on the fit."""
        return bool(self.degree.any())

    @property
    def is_free_of_s(self) -> bool:
        """Whether no element depends on s."""
        return self.whole and self.power == 0

    @property
    def is_affine_by_row(self) -> bool:
        """Whether each element is `a + b * (one row's fit)`, where b may be zero."""
        return bool(((self.row >= NO_ROW) & (self.degree <= 1)).all())

    @property
    def couples_rows(self) -> bool:
        """Whether the sum of the elements may be more than a sum of terms in one row each."""
        return bool((self.row == COUPLED_ROWS).any())

    @property
    def is_quadratic_by_row(self) -> bool:
        """Whether the sum of the elements is quadratic in the fit, with a diagonal Hessian."""
        return not self.couples_rows and bool((self.degree <= 2).all())

    def spread(self, shape: tuple[int, ...]) -> "Form":
        """Broadcast the elements."""
        row, degree = np.broadcast_to(self.row, shape), np.broadcast_to(self.degree, shape)
        return self._replace(row=row, degree=degree)


def of_rows(row: Any) -> Form:
    """The form of a tensor whose elements are these rows' fits, or constants at NO_ROW."""
    row = np.asarray(row, np.int32)
    return Form(row, (row != NO_ROW).astype(np.int8))


CONSTANT = of_rows(NO_ROW)


def add(a: Form, b: Form) -> Form:
    """a + b, or a - b."""
    mixed = np.minimum(np.minimum(a.row, b.row), SEVERAL_ROWS)
    row = np.where(
        (b.row == NO_ROW) | (a.row == b.row), a.row, np.where(a.row == NO_ROW, b.row, mixed)
    )
    return Form(row, np.maximum(a.degree, b.degree), *_common_power([a, b]))


def _common_power(terms: Sequence[Form]) -> tuple[float, bool]:
    """The terms that are free of the fit can go into B. The others must agree."""
    if all(term.whole and term.power == terms[0].power for term in terms):
        return terms[0].power, True
    powers = {term.power for term in terms if term.reads_fit}
    return powers.pop() if len(powers) == 1 else math.nan, False


def multiply(a: Form, b: Form) -> Form:
    """a * b."""
    shared = np.where((a.row == b.row) & (a.row >= 0), a.row, COUPLED_ROWS)
    row = np.where(b.row == NO_ROW, a.row, np.where(a.row == NO_ROW, b.row, shared))
    whole = a.whole and b.whole
    # Multiplied by something that reads the fit, a B would no longer be free of it.
    known = whole or any(factor.whole and not factor.reads_fit for factor in (a, b))
    power = a.power + b.power if known else math.nan
    return Form(row, np.minimum(a.degree + b.degree, NONLINEAR), power, whole)


def function_of(a: Form, homogeneous: float = math.nan) -> Form:
    """g(a) for any g. If g(c x) = c**h g(x) for every c > 0, `homogeneous` is h."""
    row = np.where(a.row == SEVERAL_ROWS, COUPLED_ROWS, a.row)
    power = 0.0 if a.is_free_of_s else a.power * homogeneous if a.whole else math.nan
    return Form(row, np.int8(NONLINEAR) * (a.degree > 0), power, not math.isnan(power))


def total(a: Form, axis: Any) -> Form:
    """The sum over some axes, which are kept with length 1."""
    high = a.row.max(axis, initial=NO_ROW, keepdims=True)
    top = np.iinfo(np.int32).max
    low = np.where(a.row == NO_ROW, top, a.row).min(axis, initial=top, keepdims=True)
    row = np.where((low == top) | (low == high), high, np.minimum(low, SEVERAL_ROWS))
    return a._replace(row=row, degree=a.degree.max(axis, initial=0, keepdims=True))


def join(parts: Sequence[Form], axis: int) -> Form:
    """The concatenation."""
    row = np.concatenate([part.row for part in parts], axis)
    return Form(row, np.concatenate([part.degree for part in parts], axis), *_common_power(parts))


def anything(reads_fit: bool, free_of_s: bool) -> Form:
    """What is left to say of a tensor for which there is no rule."""
    row, degree = (COUPLED_ROWS, NONLINEAR) if reads_fit else (NO_ROW, 0)
    power = 0.0 if free_of_s else math.nan
    return Form(np.array(row, np.int32), np.array(degree, np.int8), power, free_of_s)
