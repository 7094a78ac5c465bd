"""A move in which a forest compensates for a change elsewhere in the model.

Raising an intercept and lowering the forest alike leaves the likelihood as it is. So does, in
part, raising the coefficient of a covariate that the trees can imitate. Only the priors resist
such a move, and updating the two sides in turn crawls.

Target. The joint posterior, given the trees' rules.

Proposal. The point moves a distance t along a fixed direction of value variables and forests'
levels. That adds h(t) times a fixed pattern to the offset beside one forest, whose leaves then move
by -h(t) times leaves that imitate the pattern. Any curves count as leaves. h is read from the
model, so it may be curved, as it is for a bounded intercept. t is drawn by slice sampling. Where
the likelihood seems flat along the path, the slice is of the priors, and the whole density accepts
or rejects its result.

Ratio. h is a function of t and of what stays put, and the imitation is a function of the rules and
sds. The move is therefore a shear, whose Jacobian is 1, and the density of t is the joint density
along the path. That holds however poor the imitation is, and whatever h is.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.shift import Shift
from pymc_bart_tree.sampler.slice import reflecting_step, screened_step, slice_step
from pymc_bart_tree.updates.point import Forest, JointState, Point


class Direction(NamedTuple):
    """The change, for a unit of t, in value variables and in forests' levels."""

    variables: Mapping[str, Array]
    levels: Mapping[Forest, float]

    def move(self, point: Point, t: float) -> Point:
        """Return the point at a distance t."""
        for forest, rate in self.levels.items():
            point = forest.with_fit(point, forest.fit(point) + t * rate)
        return point | {
            name: np.asarray(point[name] + t * rate, point[name].dtype)
            for name, rate in self.variables.items()
        }


class Offset(NamedTuple):
    """What a direction adds beside the forest that compensates for it."""

    forest: Forest
    pattern: Array | None  # float64 (row,), or None if it is 1 at every row.
    amount: Callable[[Point], float]  # h, up to a constant. It does not read this forest.
    is_linear: bool  # Whether to take h as a straight line, which saves reading it at every t.

    def slope(self, direction: Direction, point: Point) -> float:
        """Return the slope of h, read where all that moves is 0 or at its center."""
        for forest in direction.levels:
            point = forest.with_fit(point, forest.center)
        point = point | {name: np.zeros_like(point[name]) for name in direction.variables}
        return self.amount(direction.move(point, 1.0)) - self.amount(point)


class CompensatingMove(NamedTuple):
    """A direction, with an offset unless the likelihood is flat along the direction by itself."""

    direction: Direction
    offset: Offset | None = None
    is_intercept: bool = False  # The offset is a level that nothing else in the model scales.
    is_flat: bool = False  # The likelihood seems not to change along the path.

    @property
    def has_pattern(self) -> bool:
        """Whether the forest must imitate more than a level."""
        return self.offset is not None and self.offset.pattern is not None


class Settings(NamedTuple):
    move: CompensatingMove
    width: float  # Of the slice's steps.
    reflects: bool  # Whether to go to the far side of the slice.
    precisions: Mapping[Forest, Array]  # The weights of the rows, in imitating a pattern.
    priors: Callable[[Point], float]  # The factors of the target that change along a flat path.


class Info(NamedTuple):
    distance: float
    path: "Path"


def update(state: JointState, target: Callable[[Point], float], settings: Settings) -> Info:
    """Draw t, and move the point and the leaves there."""
    path = Path(settings.move, state, settings.precisions)
    log_density, width, rng = partial(path.log_density, target), settings.width, state.rng
    if settings.move.is_flat:
        t = screened_step(log_density, partial(path.log_density, settings.priors), width, rng)
    else:
        t = (reflecting_step if settings.reflects else slice_step)(log_density, 0.0, width, rng)
    state.point = path.go(t)
    return Info(t, path)


class _Imitation(NamedTuple):
    """A shift of a forest, of which one unit on the chain's scale adds about a pattern."""

    shift: Shift
    fit: Array | float = 1.0  # What it does add.
    imitated: float = 0.0  # The precision of the data along the pattern, less what is left of it.


def _imitate(
    forest: Forest, chain: Chain, pattern: Array | None, weights: Mapping[Forest, Array]
) -> _Imitation:
    """Find the shift that adds about `pattern`, or exactly 1 if there is none."""
    if pattern is None:
        return _Imitation(Shift.of_level(chain))
    weight = weights[forest]
    shift, fit = Shift.toward(chain, pattern, weight)
    imitated = float(weight @ (pattern**2 - (pattern - fit) ** 2)) / forest.scale**2
    return _Imitation(shift, fit, imitated)


class Path:
    """The points that one move can reach from where the chain now is."""

    def __init__(
        self, move: CompensatingMove, state: JointState, weights: Mapping[Forest, Array]
    ) -> None:
        point, chains = state.point, state.chains
        self._direction, self._offset, self._start = move.direction, move.offset, point
        patterns: dict[Forest, Array | None] = dict.fromkeys(move.direction.levels)
        if move.offset is not None:
            patterns[move.offset.forest] = move.offset.pattern
            if move.offset.is_linear:
                self._slope = move.offset.slope(move.direction, point)
            else:
                self._first_amount = move.offset.amount(point)
        self._shifts = {f: _imitate(f, chains[f], p, weights) for f, p in patterns.items()}
        self._chains = chains

    def freed(self, t: float) -> float:
        """Return a step's squared length, in the sds that the data allow of what was imitated."""
        return sum(self._shifts[forest].imitated * x**2 for forest, x in self.at(t)[1].items())

    def at(self, t: float) -> tuple[Point, dict[Forest, float]]:
        """Return the point at a distance t, and how far each forest has moved to get there."""
        point = self._direction.move(self._start, t)
        amounts = {forest: t * rate for forest, rate in self._direction.levels.items()}
        if self._offset is not None:
            forest, _, read, is_linear = self._offset
            amount = -self._slope * t if is_linear else self._first_amount - read(point)
            amounts[forest] = amount
            point = forest.with_fit(point, forest.fit(point) + amount * self._shifts[forest].fit)
        return point, amounts

    def log_density(self, logp: Callable[[Point], float], t: float) -> float:
        """Return the log density at a distance t. The model's own lacks the leaves' prior."""
        point, amounts = self.at(t)
        leaves = sum(self._shifts[f].shift.log_prior(x / f.scale) for f, x in amounts.items())
        return leaves + float(logp(point)) if np.isfinite(leaves) else -np.inf

    def go(self, t: float) -> Point:
        """Move the leaves to a distance t, and return the point there."""
        if t == 0:
            return self._start
        point, amounts = self.at(t)
        for forest, amount in amounts.items():
            self._shifts[forest].shift.apply(amount / forest.scale)
            fit = self._chains[forest].fit()  # The leaves are rounded to float32.
            point = forest.with_fit(point, forest.center + forest.scale * fit)
        return point
