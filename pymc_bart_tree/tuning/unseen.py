"""Combinations of forests that the likelihood does not see, and what is left to judge."""

import json
from typing import NamedTuple, Self

import numpy as np

from pymc_bart_tree.kernels.jit import Array


class Unseen(NamedTuple):
    """Directions in which some forests over one X can move at any row, at no cost in likelihood."""

    terms: list[str]  # The term of each forest. A term's outputs are in their order.
    directions: list[list[float]]  # (direction, forest)

    @classmethod
    def from_text(cls, text: str | bytes) -> Self:
        """Read what `text` gives."""
        return cls(**json.loads(text))

    @property
    def text(self) -> str:
        """The form in which a trace keeps it."""
        return json.dumps(self._asdict())

    def seen(self, name: str) -> Array:
        """Return the projection (output, forest) from the forests to what is seen of one term."""
        unseen = np.linalg.pinv(self.directions) @ self.directions
        return (np.eye(len(self.terms)) - unseen)[np.equal(self.terms, name)]

    def quantity(self, name: str) -> str:
        """Return that in words."""
        others = [f"'{term}'" for term in dict.fromkeys(self.terms) if term != name]
        if not others:
            return "the contrast between its outputs"
        return f"its combination with {', '.join(others)}"

    def drift(self, forest: int) -> Array:
        """Return the weights by which the other forests tell how far this one has moved unseen."""
        others = np.array(self.directions)
        own, others[:, forest] = others[:, forest].copy(), 0
        return np.where(np.arange(len(self.terms)) == forest, 0, np.linalg.pinv(others) @ own)
