"""Sampling as a job, and running the jobs on joblib's backend."""

import multiprocessing
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import cloudpickle
import pymc as pm
from joblib import Parallel, delayed, parallel_config

from pymc_bart_tree.common import once_each, one_at_a_time, others_may_run, warn
from pymc_bart_tree.forest import group
from pymc_bart_tree.jobs.stopping import Callback, Stopper, stoppable
from pymc_bart_tree.model.ops import fitted_term_nodes
from pymc_bart_tree.model.store import Departure

# PyMC changes the log levels for as long as a chain runs, so chains cannot take turns by the sweep.
_ONE_CHAIN_AT_A_TIME = threading.RLock()


class Result(NamedTuple):
    """What a job returns."""

    value: Any = None  # A chain's trace, or what the work made of it.
    draws: int = 0  # After tuning.
    warnings: tuple[tuple[str, type[Warning]], ...] = ()  # Those that the user has not seen.
    interrupted: bool = True


Work = Callable[[Stopper, Callback], Result]  # It is given the user's callback, if that is at hand.


class Copied(NamedTuple):
    """The user's callback, for jobs in other processes. The caller's own need no copy."""

    pickled: bytes | None  # None if it cannot be pickled.

    @classmethod
    def of(cls, callback: Callback) -> "Copied | None":
        """Copy a callback, if there is one."""
        try:
            return None if callback is None else cls(cloudpickle.dumps(callback))
        except Exception:
            return cls(None)

    def load(self) -> Callback:
        """Return the copy, with a warning that it is one."""
        if self.pickled is None:
            raise TypeError("`callback` cannot be pickled for other processes. Pass n_jobs=1.")
        warn(
            "`callback` ran in other processes, so what it stored in memory is lost. To keep "
            "that, pass n_jobs=1."
        )
        return cloudpickle.loads(self.pickled)


def is_model(source: Any) -> bool:
    """Say whether it is a model. A frozen one is no `pm.Model`."""
    return hasattr(source, "free_RVs")


def arguments_from(source: Any | Callable[[], Any]) -> dict[str, Any]:
    """Return the arguments of `pm.sample` that a model, or a function for one, stands for."""
    made = source if is_model(source) else source()
    arguments = dict(made) if isinstance(made, Mapping) else {"model": made}
    if not is_model(arguments.get("model")):
        raise TypeError(
            "A function given as `model` must return a pm.Model, or a dict that has one as "
            f"'model'; got {type(made).__name__}."
        )
    return arguments


def pickle_for_jobs(model: Any, *more: Any) -> bytes:
    """Pickle a model, without the trees of its earlier fits, and whatever goes with it."""
    nodes = fitted_term_nodes(model).values() if is_model(model) else ()
    return cloudpickle.dumps(([Departure(x.op.term.store) for x in nodes], model, *more))


def run_job(work: Work, stopper: Stopper) -> Result:
    """Do one job's work, to its end or until it is asked to stop."""
    home, caught = stopper.arrive(), []
    try:
        with ExitStack() as stack:
            stack.enter_context(_ONE_CHAIN_AT_A_TIME)
            stack.enter_context(one_at_a_time())
            # A model's function may fit an estimator, whose own jobs must not wait for this one.
            stack.enter_context(parallel_config("sequential"))
            if home:
                stack.enter_context(home.busy)
                home.threads.add(threading.get_ident())
                stack.callback(home.threads.discard, threading.get_ident())
            if stopper.is_requested:
                return Result()
            if not home:
                caught = stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("always", UserWarning)
            result = work(stopper, home.callback if home else None)
    except KeyboardInterrupt:
        result = Result()
    except Exception as error:  # PyMC raises this one if it is interrupted in tuning.
        if not (stopper.is_requested or "Not enough samples" in str(error)):
            raise
        result = Result()
    if result.interrupted:
        stopper.request()
    said = [(str(w.message), w.category) for w in caught if issubclass(w.category, UserWarning)]
    return result._replace(warnings=tuple(said))


def sample_copy(pickled: bytes, chain: int, seed: int, stopper: Stopper, own: Callback) -> Result:
    """Sample a pickled model. `own` is the user's callback itself, where a copy need not serve."""
    _, source, options, starts, copied = cloudpickle.loads(pickled)
    usual = {"quiet": not options.get("progressbar"), "blas_cores": None, "initvals": starts[chain]}
    options = usual | options | arguments_from(source)
    callback = options.get("callback") or own or (copied.load() if copied else None)
    return sample_chain(options, chain, seed, stopper, callback)


def sample_chain(
    options: dict[str, Any], chain: int, seed: int, stopper: Stopper, callback: Callback
) -> Result:
    """Call `pm.sample` for one chain, which stops when it is asked to."""
    stopped = announced = filled = False

    def after_a_draw(trace: Any, draw: Any) -> None:
        nonlocal stopped, announced, filled
        filled = len(trace) == getattr(trace, "draws", None)  # A wrapper may ask for fewer draws.
        if stopper.keeps and not (draw.tuning or announced):
            stopper.note_a_draw()
            announced = True
        stopped = True  # Unless it returns.
        if callback:
            callback(trace=trace, draw=draw._replace(chain=chain))
        if stopper.is_requested:
            raise KeyboardInterrupt
        stopped = False

    if options.get("nuts_sampler") in (None, "pymc"):  # The others take no callback.
        options["callback"] = after_a_draw
    options |= {"chains": 1, "cores": 1, "random_seed": seed, "compute_convergence_checks": False}
    trace = pm.sample(**options)
    draws = group(trace, "posterior").sizes.get("draw", 0)
    return Result(trace, draws, (), stopped or not (filled or draws >= options["draws"]))


def run_jobs(
    works: Sequence[Work],
    n_jobs: int | None,
    keeps: bool,
    callback: Callback = None,
    after_each: Callable[[], None] = lambda: None,
) -> list[Result]:
    """Return a result for each job, however far it came, and repeat the jobs' warnings."""
    results = [Result()] * len(works)
    with once_each():
        with others_may_run():
            with suppress(KeyboardInterrupt), stoppable(keeps, callback) as stopper:
                jobs = (delayed(run_job)(work, stopper) for work in works)
                try:
                    for at, result in enumerate(_parallel(n_jobs)(jobs)):
                        results[at] = result
                        after_each()
                except Exception:  # Ctrl-C in a terminal also kills the workers that are starting.
                    if not stopper.is_requested:
                        raise
            if any(result.interrupted for result in results):
                _end_workers(n_jobs)
        for message, category in (found for result in results for found in result.warnings):
            warn(message, category)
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
