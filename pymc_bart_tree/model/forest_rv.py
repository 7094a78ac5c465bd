"""A term's free variable, and how it looks in a printed model and in the model's graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.random.basic import UniformRV


class _Captioned(np.ndarray):
    """A number that is formatted as a text."""

    text = ""

    def __format__(self, specification: str) -> str:
        return self.text or super().__format__(specification)


class ForestRV(UniformRV):
    """A forest. Drawing it gives a negative id, the seed of a forest from the prior.

    PyMC labels a node of its graph with the operation's name, which has the settings.
    """

    dtype = "float64"
    _print_name = ("BART", "\\operatorname{BART}")

    def rng_fn(self, rng: np.random.Generator, low: Any, high: Any, size: Any) -> Any:
        return rng.uniform(low, high, size)

    def dist_params(self, node: Any) -> Sequence[Any]:
        """Return the bounds of the id. PyMC prints them, so they are formatted as the settings."""
        bounds, texts = super().dist_params(node), self.name.partition(": ")[2].split(", ", 1)
        if len(texts) < 2 or not all(isinstance(x, Constant) for x in bounds):
            return bounds
        captioned = [pt.constant(x.data) for x in bounds]
        for bound, text in zip(captioned, texts, strict=True):
            bound.data = bound.data.view(_Captioned)
            bound.data.text = text
        return captioned


def new_forest(settings: Sequence[str]) -> Any:
    """Return a random variable for one term, which shows these settings."""
    rng, op = pytensor.shared(np.random.default_rng()), ForestRV("BART: " + ", ".join(settings))
    return op.make_node(rng, None, np.float64(-2), np.float64(-1)).outputs[1]


@node_rewriter([ForestRV])
def _draw_plain_uniform(fgraph: Any, node: Any) -> list[Any]:
    """Drop the settings, since Numba and JAX find a distribution by its name."""
    return UniformRV(dtype="float64").make_node(*node.inputs).outputs


optdb.register("bart_forest_as_uniform", in2out(_draw_plain_uniform), "numba", "jax", position=0.5)
