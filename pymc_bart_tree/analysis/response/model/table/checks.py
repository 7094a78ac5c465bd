"""Check that a model's function computes each new row from that row alone.

The function is a black box, so it is called on several tables. Beside the new rows, the training
rows must keep their fitted values. Each new row must keep its own value in other company.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree.analysis.response.model.table import independence
from pymc_bart_tree.analysis.response.model.table.build import Build
from pymc_bart_tree.analysis.response.model.table.comparisons import OUTSIDE, Comparisons
from pymc_bart_tree.analysis.response.model.table.frames import NewRows
from pymc_bart_tree.analysis.response.model.table.groups import Parameters
from pymc_bart_tree.common import Array, some
from pymc_bart_tree.model.subgraph import indexing_nodes


class CheckedBuild:
    """The build on the training rows, some new rows, and the training rows again."""

    def __init__(self, compare: Comparisons, parameters: Parameters, new: NewRows) -> None:
        self._compare, self._frames, self._new = compare, compare.frames, new
        self.middle = slice(compare.frames.size, compare.frames.size + new.size)
        self.build = build = compare.build(compare.between(new))
        self.extended = parameters.extended_in(build)  # The parameters that have new groups.
        for name in self.extended:
            independence.check_prior(build, parameters, name)
        self.values = compare.trials.run(build, self.extended)
        self._results = build.results(self.values)
        self._check_indices()
        for name in self.extended:
            independence.check_formula(build, parameters, name, self.values)
        if not compare.keeps_training_rows(self._results, new.size, self.extended):
            hint = ". If X has a new level, check its spelling" * bool(self.extended)
            raise self._refusal(
                f"beside those of X, the training rows lose their fitted values{hint}"
            )
        self._check_halves(self._check_shared() if compare.shared else np.zeros(new.size, int))
        self._check_new_values()

    def _refusal(self, how: str) -> ValueError:
        return ValueError(f"The rows of '{self.build.name}' read each other: {how}. {OUTSIDE}")

    def _shared_refusal(self) -> ValueError:
        return self._refusal(
            f"{some(self._compare.shared)} are read in other rows, as when a column is read once "
            "for each group, so a row cannot differ there from the rest of its group. Let each "
            'row read its own value, as in `b * data["poverty"].to_numpy()`'
        )

    def _changes(self, frame: Any, rows: Array, later: int = 0) -> Array:
        """Say whether each of some new rows changes, in a frame that has them `later` than ours."""
        start = self.middle.start
        at = start + later + np.arange(len(rows))
        return self._compare.changes(frame, at, self._results, start + rows, self.extended)

    def is_unchanged_by(self, other: dict[Any, Array]) -> bool:
        """Say whether the new rows keep their values if some of the graph's inputs get others."""
        found, rows = self.build.results(self.build.again(self.values, other)), np.r_[self.middle]
        return not self._compare.differing(found, rows, self._results, rows).any()

    def _check_indices(self) -> None:
        fitted = self._compare.fitted
        if _has_negative_index(self.build, self.values) and not _has_negative_index(
            fitted, self._compare.trials.of_fit
        ):
            raise ValueError(
                f"A group index of '{fitted.name}' is negative at X, which is how pandas marks a "
                "missing or unlisted label. Check X's labels. To allow new groups, list the labels "
                'inside the function, from its table, as in `site = pd.Categorical(data["site"])`.'
            )

    def _check_shared(self) -> Array:
        """Refuse a row that reads the training rows, and differs from all in the columns shared.

        Returns a number for each distinct setting of those columns that the training rows lack.
        """
        frames, new, shared = self._frames, self._new, self._compare.shared
        ours = [frames.first_rows(name, frames.columns[name]) for name in shared]
        theirs = [frames.first_rows(name, new.columns[name]) for name in shared]
        is_new = ~pd.MultiIndex.from_arrays(theirs).isin(pd.MultiIndex.from_arrays(ours))
        for row in (0, frames.unlike(0, shared)) if is_new.any() else ():
            frame = self._compare.after(new, other=dict.fromkeys(shared, np.full(frames.size, row)))
            if self._changes(frame, np.arange(new.size))[is_new].any():
                raise self._shared_refusal()
        codes = [pd.factorize(new.columns[name].values)[0] for name in shared]
        return np.unique(np.where(is_new, codes, -2), axis=1, return_inverse=True)[1].ravel()

    def _check_halves(self, kinds: Array) -> None:
        """Refuse rows that change without the others, or with other values where X lacks some."""
        frames, new, everyone = self._frames, self._new, np.arange(self._new.size)
        lacking = [name for name in frames.columns if name not in new.columns]
        refilled = new._replace(filler=frames.unlike(0, lacking))
        # Another row then comes before them, from which a missing value might be filled.
        gapped = [name for name, x in new.columns.items() if x.missing.any()]
        before = np.r_[: frames.size, frames.unlike(-1, gapped)]
        for half in _halves(2 * kinds + (2 * everyone >= new.size)):
            rows = np.resize(half, max(half.size, 2 * frames.size))  # Enough to move a median.
            if not self._changes(
                frames.stack(before, refilled.take(rows), before.size), rows, 1
            ).any():
                continue
            if lacking and self._changes(self._compare.between(refilled), everyone).any():
                raise ValueError(
                    f"X lacks a column that '{self.build.name}' reads at these rows, and that is "
                    f"among {some(lacking, 30)}."
                )
            if self._compare.shared:
                raise self._shared_refusal()
            raise self._refusal("a row's value depends on which other rows X has")

    def _check_new_values(self) -> None:
        """Refuse rows that change if another value comes between theirs and the training values."""
        new, compare = self._new, self._compare
        names = [name for name in new.columns if name not in compare.shared]
        found = [(name, *gap) for name in names for gap in self._gaps(name)]
        if not found:
            return
        rows = new.take(np.r_[[row for _, row, _ in found], : new.size])
        for place, (name, _, value) in enumerate(found):
            raw = rows.columns[name]
            if raw.labels is not None:  # It comes first among the labels too.
                raw = replace(
                    raw, labels=[value, *raw.labels], values=raw.values + (raw.values >= 0)
                )
            values = np.where(np.arange(rows.size) == place, 0 if raw.labels else value, raw.values)
            rows.columns[name] = replace(raw, values=values)
        try:
            results = compare.results(compare.after(rows), self.extended)
        except ValueError:  # The function need not take values that were made up.
            return
        own = np.r_[self.middle]
        if compare.differing(results, own + len(found), self._results, own).any():
            raise self._refusal(
                "at a value that the training rows lack, a row depends on which other values "
                "occur, as a rank does, or a level's code that is used as a number"
            )

    def _gaps(self, name: str) -> Iterator[tuple[int, Any]]:
        """Yield rows beyond a column's training values, each with a value that lies between."""
        own, raw = self._frames.columns[name], self._new.columns[name]
        if own.labels is not None:
            is_new = (self._frames.first_rows(name, raw) < 0) & ~raw.missing
            yield from [(int(is_new.argmax()), max(["", *own.labels]) + " ")] * bool(is_new.any())
            return
        for sign in (1.0, -1.0):
            values, edge = sign * raw.values, np.fmax.reduce(sign * own.values)
            points = np.unique(np.r_[edge, values[(values > edge) & np.isfinite(values)]])
            if points.size > 1:
                low, high = points[np.diff(points).argmax() :][:2]
                middle = (low + high) / 2 if (points % 1).any() else (low + high) // 2
                yield int(np.argmax(values == high)), sign * middle


def _halves(kinds: Array) -> Iterator[Array]:
    """Yield parts of the rows, backward, such that any two kinds of row are apart in some."""
    for bit in range(max(int(kinds.max()).bit_length(), 1)):
        for side in (0, 1):
            if (rows := np.flatnonzero((kinds >> bit) % 2 == side)[::-1]).size:
                yield rows


def _has_negative_index(build: Build, values: dict[Any, Any]) -> bool:
    indices = [x for node in indexing_nodes(build.graph.outputs) for x in node.inputs[1:]]
    return any(np.ndim(values[x]) and np.min(values[x], initial=0) < 0 for x in indices)
