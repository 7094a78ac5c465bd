"""The step method."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator
from pytensor.graph import Variable

from pymc_bart_tree._types import Seed
from pymc_bart_tree.common import Array, one_at_a_time, real_number, whole_number
from pymc_bart_tree.hooks.extensions import StepMethod, check_step_contract
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.hooks.workers import send
from pymc_bart_tree.model.forest_rv import ForestRV
from pymc_bart_tree.model.graphs import current_value
from pymc_bart_tree.model.ops import all_term_nodes, fitted_term_nodes
from pymc_bart_tree.model.store import Departure
from pymc_bart_tree.sampler.moves import MOVES
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.step import term_sampler
from pymc_bart_tree.step.density import Density
from pymc_bart_tree.step.joint.moves import JointMoves
from pymc_bart_tree.step.likelihood import Likelihood, TermForest
from pymc_bart_tree.step.prior_checks.links import warn_about_links
from pymc_bart_tree.step.prior_checks.probe import Probe, observed_through
from pymc_bart_tree.step.prior_checks.scales import scale_conflicts
from pymc_bart_tree.step.reports import DrawReport, receive
from pymc_bart_tree.step.routes.base import RouteSettings
from pymc_bart_tree.step.term_sampler import TermSampler
from pymc_bart_tree.step.unseen import find_unseen
from pymc_bart_tree.tuning.schedule import SweepSchedule
from pymc_bart_tree.updates.point import Forest, Point


def _check_moves(moves: Mapping[str, float] | None) -> dict[str, float]:
    if moves is None:
        return DEFAULT_MOVES
    if not isinstance(moves, Mapping) or not set(moves) <= set(MOVES):
        raise ValueError(f"`moves` must map names among {MOVES} to probabilities; got {moves!r}.")
    checked = {k: real_number(v, f"moves[{k!r}]", zero=True) for k, v in moves.items()}
    if not (checked.get("grow") and checked.get("prune")):
        raise ValueError("`moves` needs both 'grow' and 'prune', or trees could not change size.")
    return checked


def _is_forest(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, ForestRV)


def _check_one_set_of_rows(model: Any, node: Any, X: Any) -> None:
    """Refuse a copy of a term at other rows, since the value variable holds only one fit."""
    for other in all_term_nodes(model):
        if other.inputs[0] is node.inputs[0] and other.inputs[1] is not node.inputs[1]:
            rows = current_value(other.inputs[1], "X")
            if not np.array_equal(rows, X, equal_nan=True):
                raise ValueError(
                    f"The model uses '{node.op.term.spec.name}' at two sets of rows. Stack them "
                    "into one X and index the term, or call predict after sampling."
                )


class TreeStep(StepMethod):
    """The step method for BART terms: Bayesian backfitting, with Metropolis-Hastings tree moves.

    `pm.sample` assigns it by itself, and takes its options as `tree={"sweeps": 10}`. The model's
    other variables keep their usual step methods.

    Parameters
    ----------
    vars : TensorVariable or list, optional
        What `BART` returned. By default every term of the model.
    moves : mapping, optional
        Relative probabilities of "grow", "prune", "change", "swap" and "shift". Chipman,
        George and McCulloch use `{"grow": 0.25, "prune": 0.25, "change": 0.4, "swap": 0.1}`. Soft
        trees also move their widths, whatever this says.
    sweeps : int, optional
        How many sweeps make one draw, in tuning too. A sweep visits each tree once. By default
        tuning chooses the number, for an ESS of at least a third of the draws, within a budget of
        work.
    model : pymc.Model, optional
        By default the model in context.
    rng : int or Generator, optional
        The seed. `pm.sample` replaces it for each chain.
    initial_point : dict, optional
        The point at which the step examines the model, by default the model's initial point.
    compile_kwargs : dict, optional
        Options for compiling the log density.
    blocked : bool, default True
        Part of PyMC's contract for step methods. Leave it True.

    Attributes
    ----------
    routes : dict of str
        For each term, how its likelihood is handled: "conjugate", "probit" or "general".

    Raises
    ------
    ValueError
        If `moves` lacks "grow" or "prune", the log density is random, or the model uses one term
        at two sets of rows.

    See Also
    --------
    convergence_report : How well the chains mixed.

    Notes
    -----
    A draw has at most 64 sweeps, and fewer where they are dear: 200 trees get at most 29 at 10,000
    rows, 6 at 50,000 and 1 from 200,000 on. From 5,000 rows on, a forest of under 500 trees takes
    only a third of that if tuning shows its trees to be locked in place: the aim then needs over
    24 sweeps, and over half of the limit. A forest of 500 trees or more takes at least 2 if it is
    additive, and otherwise 3 if it is sparse. With fewer than 200 tuning draws, a draw is about 20
    sweeps, or 4 for a `Hazard`, whose size is judged by its events.

    The step adds these to `sample_stats`, averaged over a term's outputs:

    `{name}_route`, `{name}_sweeps`
        The route, and the sweeps made: of several outputs, the most. At some tuning draws the trees
        rest, and make none.
    `{name}_observations`
        The rows that were fitted, or the events of a `Hazard`.
    `{name}_accept_{move}`
        The share accepted, of proposals that the tree allowed. On the general route it is that
        under the surrogate.
    `{name}_accept_block`
        On the general route, the share of blocks that the likelihood accepted.
    `{name}_mean_leaves`, `{name}_mean_depth`
        Averages over the trees.
    `{name}_mean_width`, `{name}_accept_width`
        For soft trees, the mean width of the gates, and the share of its moves accepted.
    `{name}_unseen`
        Any combination of forests that the likelihood does not see, such as the sum of the outputs
        under a softmax, as text. The sweeps and the verdict on convergence go by the rest.
    `{name}_trees`
        The stored forest. It is empty during tuning.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y), 0.1, observed=y)
    ...     step = pbt.TreeStep(sweeps=5)
    ...     idata = pm.sample(step=step)
    >>> step.routes
    {'f': 'conjugate'}
    """

    name = "tree"
    default_blocked = True

    @one_at_a_time()
    def __init__(
        self,
        vars: Variable | Iterable[Variable] | None = None,
        *,
        moves: Mapping[str, float] | None = None,
        sweeps: int | None = None,
        model: pm.Model | None = None,
        rng: Seed | None = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        check_step_contract()
        self._model, self._compile_kwargs = pm.modelcontext(model), compile_kwargs
        self._moves = _check_moves(moves)
        self._sweeps = None if sweeps is None else whole_number(sweeps, "sweeps", 10**9)
        self._nodes = self._find_terms(vars)
        self.vars = [self._model.rvs_to_values[node.inputs[0]] for node in self._nodes]
        self.stats_dtypes_shapes: dict[str, Any] = {"warning": (SamplerWarning, [])}
        self.stats_dtypes: list[dict[str, Any]] = [{"warning": SamplerWarning}]
        for node in self._nodes:
            node.op.term.store.trim()
            self.stats_dtypes_shapes |= term_sampler.zarr_layouts(node.op.term)
            self.stats_dtypes[0] |= term_sampler.statistic_types(node.op.term)
        self._density: Any = None
        self._read_model(initial_point)
        self.set_rng(rng)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the trees of earlier fits behind."""
        return self.__dict__ | {"_leaving": [Departure(x.op.term.store) for x in self._nodes]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _leaving=None)

    def _find_terms(self, chosen: Any) -> list[Any]:
        model = self._model
        nodes = list(fitted_term_nodes(model).values())
        nodes.sort(key=lambda node: model.free_RVs.index(node.inputs[0]))
        if chosen is None and nodes:
            return nodes
        known: dict[Any, Any] = {}
        for node in nodes:
            forest = node.inputs[0]
            aliases = model.named_vars.get(node.op.term.spec.name), model.rvs_to_values[forest]
            known |= dict.fromkeys((forest, *aliases), node)
        chosen = chosen if isinstance(chosen, list | tuple) else [chosen]
        if not all(variable is not None and variable in known for variable in chosen):
            names = [node.op.term.spec.name for node in nodes]
            raise ValueError(
                f"`vars` must be among the model's BART terms, {names}; got {chosen}. "
                "To replace a term with pm.do, pass prune_vars=True, which drops its trees."
            )
        return list(dict.fromkeys(known[variable] for variable in chosen))

    def _read_model(self, start: Point | None) -> None:
        """Read the data, and choose and compile each term's route."""
        for data in self._model.data_vars:
            if isinstance(data, Record):
                data.before_fitting(self._model)
        point = start or self._model.initial_point(0)
        rows = [np.asarray(current_value(node.inputs[1], "X")) for node in self._nodes]
        tables = []
        for node, state, X in zip(self._nodes, self.vars, rows, strict=True):
            term = node.op.term
            if not len(X) or point[state.name].size != term.fit_start + term.center.size * len(X):
                raise ValueError(
                    f"Cannot fit '{term.spec.name}': X has no rows, or its number of rows changed "
                    "in a copy of the model. Declare the term in a new model with the new data."
                )
            term.predictors.check_sources(self._model)
            table = term.predictors.read(X)
            digest = term.spec.schema.digest(table)
            term.check_prior()
            if digest != term.declared_rows:
                term_sampler.check_training_rows(term, table)
            tables.append((table, digest))
            _check_one_set_of_rows(self._model, node, X)
            term.check_outcomes(table, observed_through(self._model, node, len(X)))
        # Its graphs read the data as they run, so new data need no new compilation.
        self._density = density = self._density or Density(self._model, self._compile_kwargs)
        if start is not None:
            density.check_start(start)
        values, likelihoods, self._terms = density.run(density.factors, point), [], []
        for node, state, (table, digest) in zip(self._nodes, self.vars, tables, strict=True):
            term = node.op.term
            forests = [TermForest(term, i, state, table) for i in range(term.spec.n_outputs)]
            own = [Likelihood(density, forest, values) for forest in forests]
            self._terms.append(TermSampler(digest, own, point))
            likelihoods += own
        self._joint = JointMoves(density, likelihoods, point)
        self._find_unseen(likelihoods, point)
        self._probes = [Probe(likelihood) for likelihood in likelihoods]
        del values, likelihoods, own  # They hold every intermediate array of the density.
        warn_about_links(self._probes, point)
        self._digest = self._data_digest()

    def _find_unseen(self, likelihoods: Sequence[Likelihood], point: Point) -> None:
        """Tell the terms that have one X what the likelihood cannot see of them."""
        for digest in {term.rows_digest for term in self._terms}:
            terms = [term for term in self._terms if term.rows_digest == digest]
            forests = [forest for term in terms for forest in term.forests]
            if unseen := find_unseen([x for x in likelihoods if x.forest in forests], point):
                for term in (term for term in terms if term.name in unseen.terms):
                    term.see_with(unseen, terms)

    def _data_digest(self) -> bytes:
        grids = b"".join(node.op.term.spec.fingerprint for node in self._nodes)
        return grids + self._density.data_digest([node.inputs[1] for node in self._nodes])

    @property
    def routes(self) -> dict[str, str]:
        """The route of each term."""
        return {term.name: term.route_names for term in self._terms}

    def set_rng(self, rng: Any) -> None:
        """Begin a new chain. PyMC reuses one step object for chains that run in turn."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune, self._started, self._draws_to_rest, self._kept = True, False, 0, 0

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a new chain, under PyMC 6's name for `set_rng`."""
        self.set_rng(rng)

    def _start(self, point: Point) -> None:
        if self._data_digest() != self._digest:  # `pm.set_data` or `restore` came since.
            self._read_model(point)
        self._density.check_start(point)
        chains: dict[Any, Any] = {}
        for term in self._terms:
            chains |= term.start(self._moves, self.rng)
        self._joint.start(chains, self._moves, self.rng)
        states = {self._model.rvs_to_values[x] for x in self._model.free_RVs if _is_forest(x)}
        self._others = [x.name for x in self._model.value_vars if x not in states]
        self._schedules = {
            f: SweepSchedule(x.prior, x.layout.order.size, self._sweeps, f.n_rows, f.term.events)
            for f, x in chains.items()
        }
        self._precisions = {forest: np.zeros(chain.n_rows) for forest, chain in chains.items()}
        self._resting: dict[str, Any] = {}  # The statistics of a draw at which the trees rest.
        self._started, self._chain_name = True, uuid.uuid4().hex

    def _cancelled(self, term: TermSampler, forest: TermForest, point: Point) -> Array | float:
        return self._joint.cancelled_level(forest, point) + term.drift(forest, point)

    def _observe(self, point: Point) -> None:
        """Show a tuning draw to the schedules."""
        others = [point[name] for name in self._others]
        for term in self._terms:
            for forest, fit in zip(term.forests, term.seen_fits(point), strict=True):
                self._schedules[forest].observe(term.infos[forest].sweeps, fit, others)
        self._draws_to_rest = min(schedule.rest for schedule in self._schedules.values())

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make the joint moves, and then move each term's trees."""
        if not self._started:
            self._start(point)
        if self.tune and self._draws_to_rest:
            self._draws_to_rest -= 1
            return point, [dict(self._resting)]
        for term in self._terms:
            point = term.with_current_fit(point)
        point = self._joint.update(point, self._precisions, self.tune)
        stats: dict[str, Any] = {"warning": None}
        settings: dict[Forest, RouteSettings] = {
            forest: RouteSettings(
                self.tune, self._schedules[forest], partial(self._cancelled, term, forest)
            )
            for term in self._terms
            for forest in term.forests
        }
        for term in self._terms:
            point, own = term.update(point, self.tune, settings)
            stats |= own
            self._precisions |= {forest: info.precision for forest, info in term.infos.items()}
        if self.tune:
            self._observe(point)
            self._resting = stats | {f"{term.name}_sweeps": 0 for term in self._terms}
            return point, [stats]
        self._kept += 1
        warning = ""
        if self._kept == 1:
            sds = [sd for term in self._terms for sd in term.prior_sds]
            if warning := scale_conflicts(self._probes, sds, point):
                stats["warning"] = SamplerWarning(WarningType.BAD_PARAMS, warning, "warn")
        terms = {term.name: term.report(point) for term in self._terms}
        report = DrawReport(self._chain_name, terms, warning)
        return point, [send(stats, receive, report)]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim forests, and nothing else."""
        return Competence.IDEAL if _is_forest(var) else Competence.INCOMPATIBLE
