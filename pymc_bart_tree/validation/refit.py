"""Fit a copy of a model without one fold, and score that fold.

The held-out observations stay in the copy, and their terms of the log likelihood are replaced by
zero. Every fold then has the same graph, and whatever only those observations informed, such as
their group's effect, follows its prior.
"""

from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends import NDArray
from pymc.model.fgraph import clone_model
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.stats.convergence import run_convergence_checks

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.hooks.calls import unknown_pymc
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.jobs.chains import forest_verdicts, join_chains
from pymc_bart_tree.jobs.job import Result, sample_chain
from pymc_bart_tree.jobs.stopping import Callback, Stopper
from pymc_bart_tree.model.graphs import INTERPRETED
from pymc_bart_tree.model.ops import fitted_term_nodes
from pymc_bart_tree.model.store import Store
from pymc_bart_tree.tuning.mixing import LEAST_DRAWS_TO_JUDGE
from pymc_bart_tree.validation.outcome import log_likelihood


class Sampling(NamedTuple):
    """How each fold is sampled."""

    draws: int
    tune: int
    starts: list[Any]  # For each chain, its `initvals`.
    steps: dict[str, Any]  # Options of the step methods, by their names.
    compile_kwargs: dict[str, Any]
    checks: bool
    seed: int  # For the starting points.


class Scores(NamedTuple):
    """What came of one fold."""

    log_density: Array  # The log predictive density of every observation, held out or not.
    draws: Array | None  # (chain, draw, held-out observation, ...), if the likelihood can draw.
    problems: list[str]  # Why it has not converged.


class Refitter:
    """A copy of a model, with all that is compiled to fit it to any part of its observations."""

    def __init__(self, model: Any, name: str, shape: tuple[int, ...], sampling: Sampling) -> None:
        """Take a copy that nothing else uses."""
        self._model = model = model if isinstance(model, pm.Model) else clone_model(model)
        self._name, self._sampling = name, sampling
        self._terms = [node.op.term for node in fitted_term_nodes(model).values()]
        for data in model.data_vars:
            if isinstance(data, Record):
                data.before_fitting(model)
        for term in self._terms:  # Under the old address the user's model would get the trees too.
            term.store = Store()
            term.store.specs[term.spec.fingerprint] = term.spec
        observed = model[name]
        terms = log_likelihood(observed, model.rvs_to_values[observed])
        self._is_seen = pytensor.shared(np.ones(shape, bool), shape=shape)
        model.potentials.append(pt.where(self._is_seen, terms, 0))
        model.potentials[-1].name = name
        for _ in range(model.observed_RVs.count(observed)):  # PyMC 5 may list it twice.
            model.observed_RVs.remove(observed)
        if observed in model.basic_RVs:
            raise unknown_pymc("it keeps a model's observed variables in a new way")

        fresh = observed.owner.clone().outputs[observed.index]  # It is not tied to the data.
        terms, fresh = model.replace_rvs_by_values([terms, fresh])
        self._generators = find_rng_nodes([fresh])
        self._score, self._draw = map(self._compile, (terms, fresh))
        values = model.replace_rvs_by_values(model.free_RVs)
        self._kept = [x.copy(name=rv.name) for x, rv in zip(values, model.free_RVs, strict=True)]
        self._point = model.initial_point(sampling.seed)
        self._record = model.compile_fn(
            self._kept,
            inputs=model.value_vars,
            point_fn=False,
            on_unused_input="ignore",
            mode=INTERPRETED,
        )
        self._starts, self._step = self._choose_steps()
        self._untuned = self._step.sampling_state

    def _compile(self, graph: Any) -> Any:
        model = self._model
        options = {"on_unused_input": "ignore", **self._sampling.compile_kwargs}
        return model.compile_fn(graph, inputs=model.value_vars, **options)

    def _choose_steps(self) -> tuple[list[Any], Any]:
        """Return the starting values and the step method that `pm.sample` would take."""
        model, (_, tune, starts, options, compile_kwargs, _, seed) = self._model, self._sampling
        _, chosen = assign_step_methods(model)
        if list(chosen) == [pm.NUTS] and set(options) <= {"nuts"}:
            return pm.init_nuts(
                chains=len(starts),
                model=model,
                random_seed=seed,
                progressbar=False,
                quiet=True,
                tune=tune,
                initvals=starts,
                compile_kwargs=dict(compile_kwargs),
                **options.get("nuts", {}),
            )
        step = instantiate_steppers(
            model,
            [],
            chosen,
            step_kwargs=options,
            initial_point=self._point,
            compile_kwargs=compile_kwargs,
        )
        return starts, pm.step_methods.CompoundStep(step) if isinstance(step, list) else step

    def fit(self, held: Array, seed: int, stopper: Stopper) -> Scores:
        """Sample without the observations that are marked, and predict them."""
        model, draws, rng = self._model, self._sampling.draws, np.random.default_rng(seed)
        self._is_seen.set_value(~held)
        reseed_rngs(self._generators, int(rng.integers(2**31 - 1)))
        total, predicted, traces = np.full(held.shape, -np.inf), list[Array](), []

        def score(trace: Any, draw: Any) -> None:
            if not draw.tuning:
                np.logaddexp(total, self._score(draw.point), out=total)
                self._predict(draw.point, held, predicted)

        for chain, start in enumerate(self._starts):
            self._step.sampling_state = self._untuned
            options = {
                "model": model,
                "step": self._step,
                "trace": NDArray(
                    model=model, vars=self._kept, test_point=self._point, fn=self._record
                ),
                "draws": draws,
                "tune": self._sampling.tune,
                "initvals": start,
                "quiet": True,
                "blas_cores": None,
            }
            result = sample_chain(options, chain, int(rng.integers(2**31 - 1)), stopper, score)
            if result.interrupted:
                raise KeyboardInterrupt
            traces.append(result.value)
        for term in self._terms:
            term.store.texts.clear()
        problems = self._problems(join_chains(traces, draws)) if self._sampling.checks else []
        shape = len(traces), draws, *np.shape(predicted[:1])[1:]
        outcomes = np.reshape(predicted, shape) if self._draw else None
        return Scores(total - np.log(len(traces) * draws), outcomes, problems)

    def _predict(self, point: Any, held: Array, predicted: list[Array]) -> None:
        try:
            predicted += [self._draw(point)[held]] if self._draw else []
        except (NotImplementedError, ValueError) as error:
            self._draw = None
            warn(
                f"'{self._name}' is scored, but `held_out` has no draws of it, because drawing "
                f"failed: {str(error).splitlines()[0]}"
            )

    def _problems(self, idata: Any) -> list[str]:
        """Return what `pm.sample` would have warned of."""
        if len(self._starts) < 2 or self._sampling.draws < LEAST_DRAWS_TO_JUDGE:
            return [f"It takes 2 chains of {LEAST_DRAWS_TO_JUDGE} draws to judge that."]
        found = run_convergence_checks(idata, self._model)
        said = [x.message for x in found if x.level in ("warn", "error", "critical")]
        return forest_verdicts(self._model, idata) + said


_LATEST: dict[str, Refitter] = {}  # A process keeps one, by the call of `kfold` that it serves.


def fit_fold(
    call: str, pickled: bytes, folds: Array, fold: int, seed: int, stopper: Stopper, _: Callback
) -> Result:
    """Do one job of `kfold`. The first that a process gets compiles the model."""
    if (refitter := _LATEST.get(call)) is None:
        _LATEST.clear()
        _, model, name, sampling = cloudpickle.loads(pickled)
        _LATEST[call] = refitter = Refitter(model, name, folds.shape, sampling)
    return Result(refitter.fit(folds == fold, seed, stopper), interrupted=False)


def forget(call: str) -> None:
    """Free what this process compiled for a call."""
    _LATEST.pop(call, None)
