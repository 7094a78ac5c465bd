"""Run the chains' jobs through joblib, and gather what each has made."""

import multiprocessing
from contextlib import suppress
from functools import partial

from joblib import Parallel, delayed

from pymc_bart_tree.jobs.job import Result, run_chain
from pymc_bart_tree.jobs.stopping import Callback, stoppable


def run_jobs(
    pickled: bytes, seeds: list[int], n_jobs: int | None, keeps: bool, callback: Callback
) -> list[Result]:
    """Return a result for each chain, however far it came."""
    results = [Result()] * len(seeds)
    with suppress(KeyboardInterrupt), stoppable(keeps, callback) as stopper:
        jobs = map(delayed(partial(run_chain, pickled, stopper)), range(len(seeds)), seeds)
        try:
            for chain, result in enumerate(_parallel(n_jobs)(jobs)):
                results[chain] = result
        except Exception:  # Ctrl-C in a terminal also kills the workers that are starting.
            if not stopper.is_requested:
                raise
    if any(result.interrupted for result in results):
        _end_workers(n_jobs)
    return results


def _parallel(n_jobs: int | None) -> Parallel:
    """Have chains returned as they finish, where the backend can, so that they outlast Ctrl-C."""
    with suppress(ValueError):
        return Parallel(n_jobs=n_jobs, return_as="generator")
    return Parallel(n_jobs=n_jobs)


def _interrupt() -> None:
    raise InterruptedError


def _end_workers(n_jobs: int | None) -> None:
    """End the workers that joblib keeps for reuse, as it does itself whenever a job fails."""
    if multiprocessing.active_children():
        with suppress(InterruptedError):
            Parallel(n_jobs=n_jobs)([delayed(_interrupt)()])
