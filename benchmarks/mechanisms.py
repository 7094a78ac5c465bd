"""What each mechanism of the general route, the joint moves and the schedule of sweeps gains.

Each is switched off in turn, on a model that it was made for. Its gain is the ESS a second with it
over that without it, for the fit or for the parameter that it serves.
"""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.harness import Run, mixing
from benchmarks.models import MODELS
from pymc_bart_tree.step.joint import moves, search
from pymc_bart_tree.step.routes.general import GeneralRoute
from pymc_bart_tree.tuning import surrogates
from pymc_bart_tree.tuning.expansions import expand
from pymc_bart_tree.tuning.schedule import SweepSchedule


class Switch(NamedTuple):
    """Where a mechanism is measured, and what replaces which of the package's names without it."""

    model: str
    variable: str
    replacements: dict[str, Any]


def _returning(value: Any) -> Any:
    return lambda *_, **__: value


def _only_moves(wanted: Any) -> dict[str, Any]:
    find = moves.find_compensating_moves
    return {"step.joint.moves.find_compensating_moves": lambda *x: list(filter(wanted, find(*x)))}


def _only_predictors(wanted: Any) -> dict[str, Any]:
    find = search.find_predictors
    return {"step.joint.search.find_predictors": lambda x: list(filter(wanted, find(x)))}


def _tangent(
    gradient: Any, around: Any, probe: Any, secant: Any = surrogates.from_gradients
) -> Any:
    return secant(gradient, around, probe * 1e-3)


def _uncentred(rows: int, centred: bool, moments: Any = surrogates.FitMoments) -> Any:
    return moments(rows, False)


def _draws_alone(
    self: Any, fit: Any, *_: Any, observe: Any = surrogates.FitMoments.observe
) -> None:
    observe(self, fit)


def _total_alone(self: Any, likelihood: Any, build: Any = GeneralRoute.__init__) -> None:
    build(self, likelihood)
    self._by_row = None


def _without_remainder(
    *arguments: Any,
) -> Any:
    return expand(*arguments)[0], None


def _share(_: Any, kept: float, r: float) -> int:
    return round(kept / 4) or 1


def _as_given(codes: Any, *_: Any) -> Any:
    return np.arange(codes.shape[1])


def _fit_alone(
    self: Any, sweeps: int, fit: Any, _: Any, observe: Any = SweepSchedule.observe
) -> None:
    observe(self, sweeps, fit, [])


# fmt: off
GENERAL = {
    "secants": Switch("centred forest", "f", {"tuning.surrogates.from_gradients": _tangent}),
    "block size": Switch("Poisson", "f", {"tuning.blocks.BlockSize.observe": _returning(None)}),
    "several sweeps a block": Switch("quantile", "f", {"tuning.blocks._MOST_REPEATS": 1}),
    "kinks": Switch("quantile", "f", {"step.routes.general.find_kinks": _returning(None)}),
    "tempered blocks": Switch("hinge", "f", {"tuning.blocks._TEMPERATURES": ()}),
    "differences": Switch("no gradient, summed", "f", {"tuning.surrogates._MOST_ROWS_TO_PROBE": 0}),
    "differences by row": Switch(
        "no gradient", "f", {"step.routes.general.GeneralRoute.__init__": _total_alone}),
    "all leaves": Switch(
        "area means", "f", {"tuning.coupled.CoupledTuning.settings": _returning(None)}),
    "all leaves, rarely": Switch("centred forest", "f", {"tuning.coupled._LEAST_SHARE": 1}),
    "observed level": Switch(
        "centred forest", "f", {"step.routes.general.excess_precision": _returning(0)}),
    "centred probes": Switch("centred forest", "f", {"tuning.surrogates.FitMoments": _uncentred}),
    "surrogate follows intercepts": Switch(
        "Poisson, a factor", "f", {"step.joint.moves.JointMoves.cancelled_level": _returning(0.0)}),
}
JOINT = {
    "sigma": Switch("100 rows", "sigma", {"step.routes.conjugate.find_sigma": _returning(None)}),
    "intercept": Switch("intercept", "a", _only_moves(lambda move: not move.is_intercept)),
    "factor": Switch("log sd, a factor", "a", _only_predictors(lambda x: not x.is_exponential)),
    "intercept outside a link": Switch(
        "outside a link", "a", _only_predictors(lambda x: not x.is_rough)),
    "second forest": Switch(
        "two forests", "f", _only_moves(lambda move: not move.direction.levels)),
    "common level": Switch("softmax", "f", _only_moves(lambda move: move.offset)),
    "mean of centred effects": Switch(
        "centred groups", "a", {"step.joint.search._with_their_mean": _returning(())}),
    "group sd": Switch("groups", "sd", {"step.joint.moves.find_group_sds": _returning(())}),
    "trees with group effects": Switch(
        "groups' own columns", "f", {"step.joint.moves.find_group_moves": _returning(())}),
    "slope": Switch("slope", "b", _only_moves(lambda move: not move.has_pattern)),
}
WITH_CHOSEN_SWEEPS = {
    "overrelaxed slope": Switch("semiparametric", "b", {"tuning.joint._REFLECTED_SHARE": 0}),
    "held level": Switch("semiparametric", "b", {"step.joint.moves.FREE_DRAWS": math.inf}),
    "rare moves of unrelated slopes": Switch(
        "unrelated slopes", "f", {"tuning.joint._LEAST_CHANCE": 1}),
    "remainder": Switch(
        "mean and log sd", "f", {"step.routes.general.expand": _without_remainder}),
    "short blocks at first": Switch(
        "Poisson, identity link", "f", {"tuning.blocks._DRAWS_A_REPEAT": 1e-9}),
    "spread of rejected blocks": Switch(
        "Poisson, identity link", "f", {"tuning.surrogates.FitMoments.observe": _draws_alone}),
    "unseen combinations": Switch(
        "three classes", "f", {"step.tree_step.find_unseen": _returning(None)}),
    "merged rows": Switch("repeated rows", "f", {"sampler.layout._WORTH_MERGING": 0}),
    "rest in tuning": Switch("logit", "f", {"tuning.schedule.SweepSchedule._tuning_draw": _share}),
    "tempered blocks, rarely": Switch("logit", "f", {"tuning.blocks._SWEEPS_A_TEMPERED_BLOCK": 1}),
    "sweeps from autocorrelation": Switch(
        "wages", "f", {"tuning.schedule._SHORTEST_SERIES": math.inf}),
    "early choice": Switch("logit", "f", {"tuning.schedule._FIRST_CHOICE": math.inf}),
    "short series": Switch("1,000 rows", "f", {"tuning.schedule._SHORT_SERIES_BIAS": 0}),
    "sigma less often": Switch(
        "1,000 rows", "f", {"tuning.schedule._ROWS_THAT_PIN_SIGMA": 10**9}),
    "fewer sweeps in tuning": Switch("wages", "f", {"tuning.schedule._TUNING_SHARE": 1}),
    "sweeps for other variables": Switch(
        "semiparametric", "sigma", {"tuning.schedule.SweepSchedule.observe": _fit_alone}),
    "limit for other variables": Switch(
        "groups, easy forest", "f", {"tuning.schedule._MOST_TIMES_THE_FIT": math.inf}),
    "margin for many rows": Switch(
        "3,000 rows", "f", {"tuning.schedule._ROWS_WITHOUT_MARGIN": math.inf}),
    "cheap sweeps": Switch("logit", "f", {"tuning.schedule._REST_OF_A_DRAW": 0}),
    "giving up": Switch("houses", "f", {"tuning.schedule._ROWS_TO_GIVE_UP": math.inf}),
    "k with the leaves": Switch("wide", "f_k", {"sampler.rescale._SWEEPS_BETWEEN": math.inf}),
    "order of the rows": Switch("3,000 rows", "f", {"sampler.layout.order_rows": _as_given}),
}
# fmt: on
SWITCHES = GENERAL | JOINT | WITH_CHOSEN_SWEEPS


def fit(model: str, without: str, draws: int, sweeps: int | None, seed: int) -> dict[str, Any]:
    """Return the ESS a second of two chains, for the fit and each scalar parameter."""
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    options |= {"random_seed": seed, "tree": {"sweeps": sweeps}}
    with ExitStack() as stack, pm.Model():
        for name, value in SWITCHES[without].replacements.items() if without else ():
            stack.enter_context(patch(f"pymc_bart_tree.{name}", value))
        MODELS[model](0)
        pm.sample(1, tune=24, chains=1, **options)  # Compile.
        idata = pm.sample(draws, tune=draws // 2 if sweeps else draws, chains=2, **options)
    posterior, seconds = idata.posterior, idata.posterior.attrs["sampling_time"]
    found = {"seconds": seconds, "made": float(idata.sample_stats["f_sweeps"].mean())}
    for name in {"f", "f_k", "a", "b", "sd", "sigma"} & set(posterior):
        values = posterior[name].values
        values = values - values.mean(axis=2, keepdims=True) if values.ndim == 4 else values
        values = values.reshape(2, draws, -1)  # Of a softmax's outputs, their contrasts.
        mixed = mixing(values[..., :: values.shape[2] // 50 + 1], seconds)
        found |= {name: mixed["ess_per_second"], f"{name}_rhat": mixed["rhat"]}
    return found


if __name__ == "__main__":
    run, gains = Run("mechanisms", __doc__), {name: [] for name in SWITCHES}
    for seed in range(run.pick(3, 1)):
        for name, (model, variable, _) in SWITCHES.items():
            draws, sweeps = (1000, None) if name in WITH_CHOSEN_SWEEPS else (400, 4)
            settings = {"draws": run.pick(draws, 10), "sweeps": sweeps, "seed": seed}
            on, off = (run.case(fit, model=model, without=x, **settings) for x in ("", name))
            if on and off:
                gains[name].append(on[variable] / off[variable])
    table = {
        name: (*SWITCHES[name][:2], np.exp(np.log(found).mean()), np.round(found, 2))
        for name, found in gains.items()
        if found
    }
    print(pd.DataFrame(table, ["model", "variable", "gain", "by seed"]).T.to_string())
