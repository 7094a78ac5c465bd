"""Long work on a fit, in pieces that bound its memory and let Ctrl-C through."""

from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import TypeVar

import numpy as np
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from pymc_bart_tree.forest.evaluation import Tabled, evaluate, tabulate
from pymc_bart_tree.forest.fit import Fit
from pymc_bart_tree.forest.flat import Forests, take
from pymc_bart_tree.kernels.jit import Array

MOST_ROWS = 2**15
_CHUNK_BYTES = 2**26
_QUIET_SECONDS = 3.0
_BRIEF_SECONDS = 0.1  # Compiled code cannot see Ctrl-C, so a block should take about this long.
T = TypeVar("T")
Block = tuple[slice, Forests, slice, Tabled]  # Some forests and some rows, each after its place.


def with_progress(
    items: Iterable[T], total: int, title: str, size: Callable[[T], int] = lambda item: 1
) -> Iterator[T]:
    """Iterate, and show a progress bar once the job has turned out long.

    Loop over the result directly. Held in a variable, its bar would outlive an interruption.
    """
    due = monotonic() + _QUIET_SECONDS
    progress = Progress(  # With no thread of its own, and the process's streams left alone.
        console=Console(stderr=True, force_jupyter=False),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = progress.add_task(escape(title), total=total)
    try:
        for item in items:
            yield item
            progress.advance(task, size(item))
            if monotonic() > due:
                progress.start()
                progress.refresh()
                due = monotonic() + _BRIEF_SECONDS
    finally:
        if progress.live.is_started:
            progress.stop()


def _in_brief_runs(
    fit: Fit, chunks: list[slice], table_of: Callable[[slice], Tabled]
) -> Iterator[Block]:
    """Yield one draw, and then twice as many for as long as the caller is quick with them."""
    size = fit.spec.n_outputs
    for place, forests in fit.batches():
        for chunk in chunks:
            table, first, count = table_of(chunk), 0, forests.center.size
            while first < count:
                stop, started = min(first + size, count), monotonic()
                own = slice(place.start + first, place.start + stop)
                yield own, take(forests, first, stop), chunk, table
                is_quick = stop - first == size and monotonic() - started < _BRIEF_SECONDS
                first, size = stop, size * 2 if is_quick and chunk is chunks[0] else size


def rows_at_once(fit: Fit) -> int:
    """Return how many rows can be laid out for a fit's rules in bounded memory."""
    return 8 * _CHUNK_BYTES // int(1 + fit.spec.schema.axes.cells.sum())


def blocks(fit: Fit, codes: Array, title: str) -> Iterator[Block]:
    """Yield some forests with some rows at a time, so that memory and waiting stay bounded."""
    axes, rows = fit.spec.schema.axes, codes.shape[1]
    step = max(min(rows_at_once(fit), MOST_ROWS) // 64, 1) * 64
    chunks = [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
    only = tabulate(codes, axes) if len(chunks) == 1 else None
    work = _in_brief_runs(fit, chunks, lambda chunk: only or tabulate(codes[:, chunk], axes))
    return with_progress(work, fit.n_forests * len(chunks), title, lambda x: x[1].center.size)


def predict_cells(fit: Fit, codes: Array) -> Array:
    """Every forest at binned rows, (forest, row)."""
    out = np.empty((fit.n_forests, codes.shape[1]))
    for place, forests, chunk, table in blocks(fit, codes, "Predicting"):
        evaluate(forests, table, out[place, chunk])
    return out
