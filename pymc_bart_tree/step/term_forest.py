"""One forest of a term, as the model's graph has it."""

from typing import Any

from pymc_bart_tree.model.term import Term
from pymc_bart_tree.updates.point import Forest


class TermForest(Forest):
    """Forest `index` of a term whose value variable is `state`."""

    def __init__(self, term: Term, index: int, state: Any, n_rows: int) -> None:
        self.term, self.index, self.state, self.n_rows = term, index, state, n_rows
        start = term.fit_start + index * n_rows
        place = slice(start, start + n_rows)
        super().__init__(state.name, place, float(term.center[index]), float(term.scale[index]))
