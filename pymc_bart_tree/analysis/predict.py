"""The sum of trees at new rows."""

from collections.abc import Iterable, Iterator
from time import monotonic
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from pymc_bart_tree.forest.evaluation import Tabled, evaluate, tabulate
from pymc_bart_tree.forest.fit import Fit, open_fit
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.kernels.jit import Array

_CHUNK_BYTES = 2**26
_QUIET_SECONDS = 3.0
T = TypeVar("T")


def with_progress(items: Iterable[T], total: int, title: str) -> Iterator[T]:
    """Iterate, and show a progress bar once the job has turned out long."""
    started = monotonic()
    progress = Progress(console=Console(stderr=True, force_jupyter=False), transient=True)
    task = progress.add_task(title, total=total)
    try:
        for item in items:
            yield item
            progress.advance(task)
            if monotonic() - started > _QUIET_SECONDS:
                progress.start()
    finally:
        if progress.live.is_started:
            progress.stop()


def blocks(
    fit: Fit, codes: Array, title: str, most_rows: int = 2**15
) -> Iterator[tuple[slice, Forests, slice, Tabled]]:
    """Each batch of forests with each chunk of rows, so that working memory stays bounded."""
    axes, rows = fit.spec.schema.axes, codes.shape[1]
    step = max(min(8 * _CHUNK_BYTES // int(1 + axes.cells.sum()), most_rows) // 64, 1) * 64
    chunks = [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
    only = tabulate(codes, axes) if len(chunks) == 1 else None
    work = (
        (place, forests, chunk, only or tabulate(codes[:, chunk], axes))
        for place, forests in fit.batches()
        for chunk in chunks
    )
    return with_progress(work, fit.n_batches * len(chunks), title)


def predict_cells(fit: Fit, codes: Array) -> Array:
    """Every forest at binned rows, (forest, row)."""
    out = np.empty((fit.n_forests, codes.shape[1]))
    for place, forests, chunk, table in blocks(fit, codes, "Predicting"):
        evaluate(forests, table, out[place, chunk])
    return out


def predict(idata: Any, X: Any, var_name: str | None = None) -> xr.DataArray:
    """Evaluate a BART term at new rows, draw for draw with the posterior. No model is needed.

    Parameters
    ----------
    idata
        A trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X
        The rows. A frame's columns are matched by name, and levels by label.
    var_name
        The term, if the trace has several.

    Returns
    -------
    DataArray
        The sum of trees on its own scale, with dims (chain, draw, [output,] row).
    """
    fit = open_fit(idata, var_name)
    codes = fit.spec.schema.bin(X)
    return fit.label(predict_cells(fit, codes), {"row": np.arange(codes.shape[1])})
