"""The one rule by which every setting adapts: stochastic approximation (Robbins and Monro 1951)."""

from typing import TypeVar

from pymc_bart_tree.kernels.jit import Array

# Tuning draw s weighs about s**4 in a running mean. That forgets the chain's start, at the cost of
# two thirds of the draws.
_FORGETTING = 5

T = TypeVar("T", float, Array)


def adapt(value: T, error: T, draw: int) -> T:
    """Return a setting moved along its error, by steps that shrink with the tuning `draw`.

    With `observed - value` as the error, it is a running mean.
    """
    return value + _FORGETTING / (draw + _FORGETTING) * error
