"""One term's chains, between a PyMC point and the sampler."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features import UNSEEN, Table
from pymc_bart_tree.forest import Draw, Text, encode, forest_id
from pymc_bart_tree.forest.flat import concatenate
from pymc_bart_tree.forest.stored import as_dense_text
from pymc_bart_tree.model.store import deliver
from pymc_bart_tree.model.term import HEADER, Term
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import update_trees
from pymc_bart_tree.sampler.hard.rows import in_parts
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.sampler.moves import MOVES
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.step.likelihood import Likelihood, TermForest
from pymc_bart_tree.step.reports import TermReport
from pymc_bart_tree.step.routes.base import RouteInfo, RouteSettings
from pymc_bart_tree.step.routes.choose import choose_route
from pymc_bart_tree.tuning.mixing import FITTED_FUNCTION, Sampled, judged_rows, needs_another_prior
from pymc_bart_tree.tuning.unseen import Unseen
from pymc_bart_tree.updates import center
from pymc_bart_tree.updates.point import Forest, Point

_STATS: dict[str, type] = {
    "trees": object,
    "route": object,
    "unseen": object,
    "sweeps": int,
    "observations": int,
    "mean_leaves": float,
    "mean_depth": float,
    **{f"accept_{move}": float for move in MOVES},
    "accept_block": float,
}
_SOFT_STATS: dict[str, type] = {"accept_width": float, "mean_width": float}
_RATES = [f"accept_{move}" for move in (*MOVES, "width", "block")]


def statistic_types(term: Term) -> dict[str, type]:
    """Return a term's sampler statistics, under their full names."""
    kinds = _STATS | (_SOFT_STATS if term.spec.soft else {})
    return {f"{term.spec.name}_{key}": kind for key, kind in kinds.items()}


def zarr_layouts(term: Term) -> dict[str, tuple[Any, list[int]]]:
    """Return the statistics' types and shapes in a ZarrTrace. Zarr 3 has a type for text."""
    try:
        text: Any = object if version("zarr").startswith("2.") else np.dtypes.StringDType()
    except PackageNotFoundError:
        text = object
    return {
        key: (text if kind is object else kind, [1] * (key == f"{term.spec.name}_trees"))
        for key, kind in statistic_types(term).items()
    }


def check_training_rows(term: Term, X: Table) -> None:
    """Check rows that were set after the declaration against the cuts and levels then fixed."""
    schema, beyond = term.spec.schema, []
    advice = f"Declare '{term.spec.name}' in a new model with the new data."
    for column, numbers in zip(schema.columns, schema.each_numbers(X), strict=True):
        new_level = column.levels is not None and (numbers == UNSEEN).any()
        if new_level or (np.isnan(numbers).any() and not column.has_missing):
            raise ValueError(
                f"Cannot refit: column {column.name!r} has levels or missing values that it did "
                f"not have when the prior was fixed. {advice}"
            )
        if column.levels is None:
            present = numbers[~np.isnan(numbers)]
            outer = np.searchsorted(column.cuts, present) % max(column.cuts.size, 1) == 0
            crowded = outer.sum() > 0.25 * present.size
            if crowded and np.unique(present[outer]).size > max(4, 0.25 * np.unique(present).size):
                beyond.append(column.name)
    if beyond:
        warn(
            f"Many values of {some(beyond)} lie beyond the cuts that were fixed at declaration, "
            f"where the fit cannot vary. {advice}"
        )


class TermSampler:
    """Runs the forests of one term."""

    def __init__(self, digest: bytes, likelihoods: Sequence[Likelihood], point: Point) -> None:
        self.forests = [likelihood.forest for likelihood in likelihoods]
        self.term = self.forests[0].term
        self.name = self.term.spec.name
        self._X, self.rows_digest = self.forests[0].table, digest
        self.routes = [choose_route(likelihood, point) for likelihood in likelihoods]
        self._observations = self._X.n_rows if self.term.events is None else self.term.events
        self._watched = judged_rows(self._X.n_rows)
        self._together, self._seen = self.forests, np.eye(len(self.forests))
        self._quantity, self._unseen, self._drifts = FITTED_FUNCTION, "", dict[TermForest, Array]()
        self._compile()

    def _compile(self) -> None:
        """Load or compile the sweep before PyMC starts its workers, each of which would do so."""
        axes, one = self.term.spec.schema.axes, np.ones(1)
        layout = lay_out(np.zeros((axes.cells.size, 1), np.uint16), self.term.prior)
        chain = Chain(self.term.prior, layout, DEFAULT_MOVES, np.random.default_rng(0))
        if self.routes[0].name == "probit":
            chain.likelihood.set_probit(one, one)
        if not in_parts(self._X.n_rows):
            update_trees(chain, chain.all_trees, 0)
        if chain.curves:
            chain.curves.update_each(chain.curves.all)
        chain.fit(), chain.moments(), chain.freeze(0.0, 1.0)

    def start(
        self, moves: Mapping[str, float], rng: np.random.Generator
    ) -> dict[TermForest, Chain]:
        """Begin new chains, from trees of one leaf."""
        schema, rows, self._rng = self.term.spec.schema, self._X.n_rows, rng
        layout = lay_out(schema.bin(self._X), self.term.prior, "probit" not in self.route_names)
        self.chains = [Chain(self.term.prior, layout, moves, rng) for _ in self.routes]
        for route, chain in zip(self.routes, self.chains, strict=True):
            route.start(chain)
        self._fits = [np.full(rows, forest.center) for forest in self.forests]
        self.infos: dict[Forest, RouteInfo] = {}
        return dict(zip(self.forests, self.chains, strict=True))

    def with_current_fit(self, point: Point) -> Point:
        """Return the point with the fit of the trees held here, whatever it came with."""
        name = self.forests[0].state.name
        state = np.concatenate([point[name][: self.term.fit_start], *self._fits])
        state[:HEADER] = 0  # With no new id, a density that was last computed here is not repeated.
        return point | {name: state}

    def update(
        self, point: Point, tune: bool, settings: Mapping[Forest, RouteSettings]
    ) -> tuple[Point, dict[str, Any]]:
        """Make one draw. Returns the point and the sampler's statistics."""
        for index, (forest, route) in enumerate(zip(self.forests, self.routes, strict=True)):
            self.infos[forest] = info = route.update(point, settings[forest])
            if self.term.center_sd:
                center.update(route.chain, self.term.center_sd / forest.scale)
            self._fits[index] = forest.center + forest.scale * route.chain.fit()
            if not math.isfinite(self._fits[index].sum()):
                raise FloatingPointError(
                    f"The fit of '{self.name}' overflowed: its prior is many orders of magnitude "
                    "from what the likelihood asks for. Check `Y`, `link`, `center` and `scale`."
                )
            point = forest.with_fit(info.point, self._fits[index])
        self._sweeps = max(info.sweeps for info in self.infos.values())
        hyper = np.array([chain.record() for chain in self.chains])
        text = self._stored(hyper, tune)
        if not tune:
            deliver(self.term.store.address, text)  # A worker that writes a ZarrTrace reads it.
        self._text = text
        state = point[self.forests[0].state.name]
        state[:HEADER] = forest_id(text) if text else self._rng.random()
        state[HEADER : self.term.fit_start] = hyper.ravel()
        # Boxed, or PyMC would copy the texts into an array of four bytes a character.
        stats = {"trees": np.array([text], object), "sweeps": self._sweeps, **self._statistics()}
        return point, {f"{self.name}_{key}": value for key, value in stats.items()}

    def _stored(self, hyper: Array, tune: bool) -> Text:
        """Return the forests as the trace keeps them. In tuning it keeps none."""
        text, spec = "", self.term.spec
        if not tune:
            pairs = zip(self.forests, self.chains, strict=True)
            forests = concatenate([chain.freeze(f.center, f.scale) for f, chain in pairs])
            text = encode(Draw(forests, hyper), spec, self.rows_digest)
        return as_dense_text(text) if text and (spec.wide or spec.additive) else text

    def see_with(self, unseen: Unseen, terms: Sequence["TermSampler"]) -> None:
        """Take note of what the likelihood cannot see of this term and some of these."""
        self._together = [f for term in terms if term.name in unseen.terms for f in term.forests]
        self._seen, self._quantity = unseen.seen(self.name), unseen.quantity(self.name)
        self._drifts = {f: unseen.drift(self._together.index(f)) for f in self.forests}
        self._unseen = unseen.text

    def seen_fits(self, point: Point) -> Array:
        """Return what the likelihood sees of each output's fit, at the rows that are judged."""
        return self._seen @ [forest.fit(point)[self._watched] for forest in self._together]

    def drift(self, forest: TermForest, point: Point) -> Array | float:
        """Return the part of a fit, beyond its level, that only cancels other forests'."""
        if forest not in self._drifts:
            return 0.0
        drift = self._drifts[forest] @ [other.fit(point) for other in self._together]
        return drift - drift.mean()

    def report(self, point: Point) -> TermReport:
        """Return the last draw, as the user's process needs it."""
        is_too_large = needs_another_prior(self.term.spec, self._observations)
        sampled = Sampled(self._sweeps, is_too_large, self._quantity)
        return TermReport(self.term.store.address, self._text, self.seen_fits(point), sampled)

    def _statistics(self) -> dict[str, Any]:
        """Return averages over the outputs, since the last draw."""
        moments = [chain.moments() for chain in self.chains]
        tally = reduce(np.add, [chain.tallies for chain in self.chains]).tolist()
        for chain in self.chains:
            chain.tallies.fill(0)
        rates = zip(_RATES, tally, strict=True)
        stats = {
            "route": self.route_names,
            "unseen": self._unseen,
            "observations": self._observations,
            "mean_leaves": sum(each.leaves for each in moments) / len(moments) / self.term.prior.m,
            "mean_depth": sum(each.mean_depth for each in moments) / len(moments),
            **{name: won / tried if tried else np.nan for name, (tried, won) in rates},
        }
        if not self.term.spec.soft:
            del stats["accept_width"]
            return stats
        return stats | {"mean_width": float(np.mean([chain.widths for chain in self.chains]))}

    @property
    def route_names(self) -> str:
        """The route, or if outputs differ, each one's."""
        names = [route.name for route in self.routes]
        return names[0] if len(set(names)) == 1 else ", ".join(names)

    @property
    def prior_sds(self) -> list[float]:
        """Each forest's prior standard deviation, at its present hyperparameters."""
        pairs = zip(self.forests, self.chains, strict=True)
        return [math.hypot(f.scale * x.prior_sd, self.term.center_sd) for f, x in pairs]
