"""Joint moves of a forest's level with whatever the likelihood confounds it with.

Raising the forest and lowering an intercept alike leaves the likelihood as it is, so only the
priors tell them apart, and updating them in turn crawls. These moves slice-sample along such
lines under the model's whole density. They are exact for any line, which is why the lines can
be found by trying candidates.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.transforms import LogTransform

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.ops import ForestRV
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.slice import slice_step
from pymc_bart_tree.step.density import Density, Point
from pymc_bart_tree.step.term_forest import TermForest

_FREE_TUNING_DRAWS = 30
_MOST_ELEMENTS_TRIED = 12


class Shift(NamedTuple):
    """A value variable's move for a unit move along a line."""

    variable: Any
    pattern: Array
    log_sd: str | None = None  # For a non-centred effect, the variable whose exp divides it.

    def direction(self, point: Point) -> Array:
        """The move at a point. It is the same all along the line."""
        return self.pattern * np.exp(-point[self.log_sd]) if self.log_sd else self.pattern


class FlatDirection(NamedTuple):
    """Forests that rise or fall by one unit, and variables that make up for it."""

    forests: Mapping[TermForest, float]
    shifts: tuple[Shift, ...] = ()

    def move(self, point: Point, amount: float) -> Point:
        """The point a distance along the line."""
        for output, sign in self.forests.items():
            point = output.with_fit(point, output.fit(point) + sign * amount)
        for shift in self.shifts:
            value = point[shift.variable.name] + amount * shift.direction(point)
            point = point | {shift.variable.name: np.asarray(value, shift.variable.dtype)}
        return point


def _candidates(model: Any, point: Point) -> Iterator[Shift]:
    free = [
        value
        for rv in model.free_RVs
        if (value := model.rvs_to_values[rv]).dtype.startswith("float")
        and not isinstance(rv.owner.op, ForestRV)
    ]
    logs = [x for x in free if isinstance(getattr(x.tag, "transform", None), LogTransform)]
    log_sds = [x.name for x in logs if x.ndim == 0]
    for variable, sign in itertools.product(free, (-1.0, 1.0)):
        ones = np.full(np.shape(point[variable.name]), sign)
        yield Shift(variable, ones)
        if ones.size > 1:
            yield from (Shift(variable, ones, name) for name in log_sds)
            for element in range(ones.size if ones.size <= _MOST_ELEMENTS_TRIED else 1):
                yield Shift(variable, ones * (np.arange(ones.size) == element).reshape(ones.shape))


def find_lines(
    density: Density, outputs: Sequence[TermForest], point: Point
) -> list[FlatDirection]:
    """Lines along which nothing changes but the priors of what moves."""
    model, rng = density.model, np.random.default_rng(0)
    candidates = list(_candidates(model, point))
    for variable in {shift.variable: None for shift in candidates}:  # Away from 0 and 1.
        value = point[variable.name] + rng.uniform(0.05, 0.2, np.shape(point[variable.name]))
        point = point | {variable.name: value}

    def factors(at: Point) -> list[Array]:
        values = density.run(density.factors, at)
        return [values[factor] for factor in density.factors]

    start = factors(point)

    def disturbance(line: FlatDirection) -> float:
        excused = model.values_to_rvs[line.shifts[-1].variable] if line.shifts else None
        moved = factors(line.move(point, 0.1 * next(iter(line.forests)).scale))
        changes = zip(density.owners, start, moved, strict=True)
        with np.errstate(invalid="ignore"):
            return sum(float(np.abs(b - a).sum()) for rv, a, b in changes if rv is not excused)

    lines = []
    for position, output in enumerate(outputs):
        tolerance = 1e-4 * disturbance(FlatDirection({output: 1.0}))
        if not 0 < tolerance < np.inf:
            continue
        trials = [FlatDirection({output: 1.0}, (shift,)) for shift in candidates]
        later = outputs[position + 1 :] if len(outputs) <= _MOST_ELEMENTS_TRIED else ()
        for other, sign in itertools.product(later, (-1.0, 1.0)):
            trials.append(FlatDirection({output: 1.0, other: sign}))
        if output.index == 0 and output.term.spec.n_outputs > 2:  # As under a softmax.
            trials.append(
                FlatDirection({other: 1.0 for other in outputs if other.term is output.term})
            )
        for line in trials:
            if disturbance(line) < tolerance:
                lines.append(line)
                if line.shifts and line.shifts[0].log_sd is None:  # Group means, and their mean.
                    others = (s for s in candidates if s.variable is not line.shifts[0].variable)
                    longer = (
                        FlatDirection(line.forests, (*line.shifts, s))
                        for s in others
                        if not s.log_sd
                    )
                    lines += [each for each in longer if disturbance(each) < tolerance]
    return lines


class LevelMoves:
    """Moves along all of a model's lines."""

    def __init__(self, density: Density, outputs: Sequence[TermForest], point: Point) -> None:
        self.lines = find_lines(density, outputs, point)
        if self.lines:
            self._logp = density.compiled_sum(range(len(density.factors)))

    def start(self, chains: Mapping[TermForest, Chain], rng: np.random.Generator) -> None:
        """Take up a new chain."""
        self._chains, self._rng, self._draws = chains, rng, 0
        self._travel = np.zeros(len(self.lines))
        self._held: dict[TermForest, float] = {}

    def level_offset(self, output: TermForest, point: Point) -> float:
        """The part of a forest's level that only offsets others. It does not read the forest."""
        total = 0.0
        for line in self.lines:
            if output in line.forests and len(line.shifts) == 1:
                direction = line.shifts[0].direction(point)
                value = point[line.shifts[0].variable.name]
                total += float((direction * value).sum() / (direction**2).sum())
            elif output in line.forests and not line.shifts:
                others = [(o, sign) for o, sign in line.forests.items() if o is not output]
                levels = [sign * (o.fit(point).mean() - o.center) for o, sign in others]
                total += line.forests[output] * float(np.mean(levels))
        return total

    def update(self, point: Point, tune: bool) -> Point:
        """Move along each line.

        Later in tuning, each forest's level is held still instead. NUTS then adapts to an
        intercept's spread given the forest, which is what it has to explore, rather than to
        its spread along the line, which can be a hundred times wider. Non-centred effects are never
        used for that: near a zero sd they would be thrown far out, and pull the sd down further.
        """
        self._draws += 1
        holding = tune and self._draws > _FREE_TUNING_DRAWS
        held = set()
        for index in (
            np.argsort(-self._travel, kind="stable") if holding else range(len(self.lines))
        ):
            line = self.lines[index]
            first = next(iter(line.forests))
            if not (holding and line.shifts and line.shifts[0].log_sd is None):
                amount = self._draw_amount(line, point)
                self._travel[index] += abs(amount) * (not holding)
            elif first not in held:
                held.add(first)
                level = float(first.fit(point).mean())
                amount = self._held.setdefault(first, level) - level
                if not np.isfinite(self._logp(line.move(point, amount))):
                    continue
            else:
                continue
            point = line.move(point, amount)
            for output, sign in line.forests.items():
                self._chains[output].raise_level(sign * amount / output.scale)
        return point if tune else self.rescale(point)

    def rescale(self, point: Point) -> Point:
        """Update the sd of non-centred effects `sd * z` while the effects stay put.

        This is the interweaving of Yu and Meng (2011). Groups with many rows pin their effects
        down, and NUTS then moves the sd only slowly.
        """
        shifts = (shift for line in self.lines for shift in line.shifts)
        for z, log_sd in dict.fromkeys((s.variable.name, s.log_sd) for s in shifts if s.log_sd):
            point = self._rescale(point, z, log_sd)
        return point

    def _rescale(self, point: Point, z: str, log_sd: str) -> Point:
        def moved(amount: float) -> Point:
            values = {z: point[z] * np.exp(-amount), log_sd: point[log_sd] + amount}
            return point | {k: np.asarray(v, point[k].dtype) for k, v in values.items()}

        def log_density(amount: float) -> float:
            return float(self._logp(moved(amount))) - amount * point[z].size  # The Jacobian.

        return moved(slice_step(log_density, 0.0, 0.5, self._rng))

    def _draw_amount(self, line: FlatDirection, point: Point) -> float:
        slope = curvature = 0.0  # Of the leaves' log prior along the line.
        for output, sign in line.forests.items():
            chain = self._chains[output]
            moments, variance = chain.moments(), chain.prior.leaf_variance(chain.hyper)
            per_leaf = sign / (output.scale * chain.prior.m)
            slope -= per_leaf * moments.total / variance
            curvature += per_leaf**2 * moments.leaves / variance

        def log_density(amount: float) -> float:
            leaves = amount * (slope - curvature * amount / 2)
            return leaves + float(self._logp(line.move(point, amount)))

        return slice_step(log_density, 0.0, 2 * curvature**-0.5, self._rng)
