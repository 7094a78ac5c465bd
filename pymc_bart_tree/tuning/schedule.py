"""How many sweeps go into one draw: as many as the chain needs, within a budget of work."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_bart_tree.forest.hyperpriors import MANY_TREES, ForestPrior
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.tuning.mixing import ROWS_TO_JUDGE, autocorrelation_times, spread_rows

_AIM = 3  # Draws for each effective draw. Four default chains are then worth over 1,000.
_FIRST_SWEEPS = 20  # About what 1,000 rows need. It stands if tuning is too short to tell.
_FIRST_SWEEPS_OF_A_HAZARD = 4  # Events say less than measurements: 1,000 subjects need 1 to 3.
_TUNING_SHARE = 1 / 4  # Of the work. Tuning need only arrive, and see the autocorrelation.
# Each draw has costs beside its sweeps. So after the first choice the trees rest for some draws,
# and then make at least this many sweeps, or as many as still leave an autocorrelation to be seen.
_LEAST_IN_TUNING = 3
_SHORTEST_SERIES = 100  # Fewer draws than this show little of an autocorrelation.
_FIRST_CHOICE = 2 * _SHORTEST_SERIES  # The first tuning draw whose later half is that long.
_SHORT_SERIES_BIAS = 8  # A series of N draws misses about this many times tau / N of its tau.
# Other variables may be slow for reasons of their own. They get at most this many sweeps, and this
# many times what the fit needs.
_MOST_FOR_OTHERS, _MOST_TIMES_THE_FIT = 32, 3
# With more rows than this, part of the fit stands still while a chain tunes, and yet decides
# whether the chains will agree. A margin for it grows as the root of the rows.
_ROWS_WITHOUT_MARGIN = 500

# Work is in visits of one row to one tree.
_WORK_OF_A_TREE, _WORK_OF_A_CALL = 400, 150e3  # A tree's own, and a step in Python.
_WORK_OF_A_CURVE, _WORK_OF_A_CELL = 3, 400  # A curve's at each row, and in each of its cells.
_REST_OF_A_DRAW, _USUAL_TREES = 6, 200  # With its tuning, it costs that many sweeps of those trees.
_MOST_SWEEPS, _MOST_WORK, _MOST_CALLS = 64, 60e6, 48  # They keep a draw to tens of milliseconds.

# Where the fit of a large table asks for this many sweeps and half of the budget even without its
# margin, the chains will disagree however long they run. A part of the budget shows that as well
# as all of it. Large tables that converge ask for up to 18. With many trees, longer runs do help.
_ROWS_TO_GIVE_UP, _SWEEPS_TO_GIVE_UP, _SHARE_AFTER_GIVING_UP = 5000, 24, 1 / 3
# A wide forest's split probabilities move too slowly for tuning to see. And with fewer sweeps than
# this, tuning and the rest of each draw would take most of the time. It overrides the budget.
_LEAST_IF_WIDE = 3
# Beside curves a wide forest has more trees, and takes this share of those sweeps and the budget.
_SHARE_BESIDE_CURVES = 2 / 3

_ROWS_THAT_PIN_SIGMA = 200  # For each this many, one more sweep passes between its draws.


def sweeps_between_sigmas(rows: int) -> int:
    """Return the sweeps from one draw of sigma to the next."""
    return 1 + rows // _ROWS_THAT_PIN_SIGMA


class SweepSchedule:
    """One forest's sweeps a draw, chosen from the autocorrelations that tuning shows.

    It is chosen twice: early, so that the rest of tuning costs what it should, and at the end.
    """

    def __init__(
        self,
        prior: ForestPrior,
        rows: int,
        fixed: int | None = None,
        observations: int | None = None,
        events: int | None = None,
    ) -> None:
        """Take the `rows` that a sweep visits, and the `observations` or `events` behind them."""
        self._prior, self._rows, self._fixed = prior, rows, fixed
        self._sample_size = (observations or rows) if events is None else events
        self.rest = 0  # The draws for which the trees may rest, after this tuning draw.
        self._may_give_up = self._sample_size >= _ROWS_TO_GIVE_UP and prior.m < MANY_TREES
        is_wide = (prior.sparse or prior.additive) and prior.m >= MANY_TREES
        self._share = _SHARE_BESIDE_CURVES if is_wide and prior.additive else 1
        self._least = self._share * _LEAST_IF_WIDE if is_wide else 1
        self._needed: float = _FIRST_SWEEPS if events is None else _FIRST_SWEEPS_OF_A_HAZARD
        self._for_fit = 0.0
        self._draws, self._made, self._series = 0, list[int](), list[list[Array]]()

    def sweeps(self, tune: bool, calls: float = 0) -> int:
        """Return the sweeps for the next draw, each of which calls the likelihood `calls` times."""
        if self._fixed:
            return self._fixed
        if self._made and (not tune or self._draws == _FIRST_CHOICE):
            self._learn()
        prior = self._prior
        in_python = calls + prior.learn_k + prior.sparse + prior.additive
        work = prior.m * (self._rows + _WORK_OF_A_TREE) + in_python * _WORK_OF_A_CALL
        if curves := prior.curves:
            work += (
                _WORK_OF_A_CURVE * curves.axis.size * self._rows
                + _WORK_OF_A_CELL * curves.start[-1]
            )
        # Where the rest of a draw costs r sweeps, this many give the most ESS for the work.
        r = _REST_OF_A_DRAW * min(prior.m, _USUAL_TREES) * (self._rows + _WORK_OF_A_TREE) / work
        wanted = max(self._needed, (1.5 * r * (_AIM * self._for_fit) ** 2) ** (1 / 3))
        budget = min(_MOST_SWEEPS, self._share * _MOST_WORK / work, _MOST_CALLS / (calls or 1e-9))
        if self._may_give_up and self._for_fit > max(_SWEEPS_TO_GIVE_UP, budget / 2):
            budget *= _SHARE_AFTER_GIVING_UP
        kept = max(min(wanted, budget), self._least)
        return self._tuning_draw(kept, r) if tune else round(kept)

    def _tuning_draw(self, kept: float, r: float) -> int:
        """Return the sweeps of a tuning draw, given those of a kept one, and set the rest."""
        if self._draws < _FIRST_CHOICE:
            return round(kept * _TUNING_SHARE) or 1
        made = round(max(kept * _TUNING_SHARE, min(kept, max(_LEAST_IN_TUNING, 2 * self._for_fit))))
        self.rest = max(round((made + r) / ((kept + r) * _TUNING_SHARE)) - 1, 0)
        return made

    def observe(self, sweeps: int, fit: Array, others: Sequence[Array]) -> None:
        """Take in a tuning draw of the fit, and of each of the model's other variables."""
        if self._fixed:
            return
        # The level is left out, since beside an intercept it would hide the rest of the fit.
        lines = [np.ravel(x) for x in (fit - fit.mean(), *others) if np.size(x)]
        self._series.append([x[spread_rows(x.size, ROWS_TO_JUDGE)].astype(float) for x in lines])
        self._made.append(sweeps)
        self._draws += 1

    def _learn(self) -> None:
        """Aim at the slowest variable, as the later half of tuning shows it."""
        later = min(len(self._made), self._draws // 2)
        if later >= _SHORTEST_SERIES:
            made = float(np.mean(self._made[-later:]))
            variables = zip(*self._series[-later:], strict=True)
            for_fit, *for_others = (made * _thinning(np.array(draws)) for draws in variables)
            self._for_fit = for_fit
            margin = max(self._sample_size / _ROWS_WITHOUT_MARGIN, 1) ** 0.5
            most = min(_MOST_FOR_OTHERS, _MOST_TIMES_THE_FIT * for_fit)
            self._needed = max(margin * for_fit, min(max(for_others, default=0), most))
        self._made, self._series = [], []


def _thinning(draws: Array) -> float:
    """Return the thinning that would bring the median column to the aim, in an autoregression."""
    time = float(np.median(autocorrelation_times(draws)))
    time *= 1 + _SHORT_SERIES_BIAS * time / len(draws)
    return math.log((_AIM + 1) / (_AIM - 1)) / math.log((time + 1) / (time - 1))
