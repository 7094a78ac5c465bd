"""A small fit of each kind of term, and every public function that reads rows from one."""

from functools import cache
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_bart_tree as pbt
from tests.helpers import sample

_rng, N = np.random.default_rng(0), 70
X = pd.DataFrame(
    {
        "dose": _rng.uniform(0, 10, N),
        "site": _rng.choice(list("abc"), N),
        "wait": pd.to_timedelta(_rng.integers(121, size=N), "D"),
        "drug": np.arange(N) % 2,
    }
)
Y = (X["dose"] / 5 + X["drug"] * (X["site"] == "a") + _rng.normal(0, 0.3, N)).to_numpy()
ROWS = X.assign(linear=_rng.normal(size=N), sex=_rng.choice(["f", "m"], N))
OPTIONS = {
    "plain": {},
    "soft": {"soft": True},
    "monotone": {"monotone": {"dose": 1}},
    "wide": {"wide": True},
    "outputs": {"shape": (2, N)},
    "additive outputs": {"shape": (2, N), "additive": True, "cuts": 20},
    "soft outputs": {"shape": (2, N), "soft": True},
}
KINDS = [*OPTIONS, "causal", "model", "causal model", "table model", "hazard", "causes", "noise"]


class Term(NamedTuple):
    """A fit, and the arguments that say which of its variables is meant."""

    kind: str
    idata: Any
    variable: dict[str, Any]


def declare(rows):
    f = pbt.BART("f", rows[list(X)], rows["y"], m=6) + pm.Normal("b") * rows["linear"].to_numpy()
    pm.Deterministic("v", np.exp(f / 3))
    pm.Normal("y", f, 0.3, observed=rows["y"])


@cache
def fitted(kind):
    if kind == "table model":
        with pbt.TableModel(declare, ROWS.assign(y=Y)) as model:
            idata = sample(
                4, tune=15, chains=2, step=[pm.Metropolis([model["b"]])], tree={"sweeps": 2}
            )
        return Term(kind, idata, {"var_name": "v", "model": model})
    with pm.Model() as model:
        if kind in ("hazard", "causes"):
            event = np.arange(N) % (3 if kind == "causes" else 2)
            event, deep = np.roll(event, 1) * (np.arange(N) > 3), {"m": 4, "beta": 0.7}
            pbt.Hazard("f", X, 0.1 + np.exp(-Y), event, **deep)  # Some rules must lie below others.
        elif "causal" in kind:
            small = {"baseline_options": {"m": 4}, "effect_options": {"m": 3, "alpha": 0.95}}
            f = pbt.BCF("f", X, "drug", Y, propensity=0.5, **small)
        elif kind == "noise":
            pm.Normal("y", Y.mean(), pbt.NoiseForest("f", X, Y, m=6), observed=Y)
        else:
            f = pbt.BART("f", X, Y, m=6, **OPTIONS.get(kind, {}))
        if "model" in kind:
            f = f + pm.Normal("b") * pm.Data("linear", ROWS["linear"])
            pm.Deterministic("v", np.exp(f / 3))
        if not model.observed_RVs:
            pm.Normal("y", f, 0.3, observed=[Y, -Y] if "outputs" in kind else Y)
        step = [pm.Metropolis([model["b"]])] if "model" in kind else None
        idata = sample(4, tune=15, chains=2, step=step, tree={"sweeps": 2})
    if "model" in kind:
        return Term(kind, idata, {"var_name": "v", "model": model})
    return Term(kind, idata, {"var_name": "f_effect" if kind == "causal" else "f"})


def _of_variable(function, *arguments, **fixed):
    def call(term, rows, **options):
        rows = rows.assign(time=0.5) if term.kind in ("hazard", "causes") else rows
        return function(term.idata, rows, *arguments, **term.variable | fixed | options)

    return call


def _treatment_effects(term, rows, **options):
    variable = term.variable if "model" in term.kind else {}
    known = {} if "causal" in term.kind else {"propensity": 0.5}
    rows = rows.assign(time=0.5) if term.kind in ("hazard", "causes") else rows
    return pbt.treatment_effects(term.idata, rows, "drug", **variable | known | options)


def _shap_values(term, rows, **options):
    explained = X[:3].assign(time=0.5)
    return pbt.shap_values(term.idata, explained, rows.assign(time=0.5), **term.variable | options)


def _variable_inclusion(term, rows, **options):
    rows = rows.assign(time=0.5)
    return pbt.variable_inclusion(term.idata, weight_by=rows, **term.variable | options)


def _survival_curves(term, rows, **options):
    return pbt.survival_curves(term.idata, rows, **{"by": "sex"} | options)


# Each is called with a term, the rows, and any options. Its key starts with its public name.
CALLS = {
    "predict": _of_variable(pbt.predict),
    "average": _of_variable(pbt.average),
    "partial_dependence": _of_variable(pbt.partial_dependence, ["dose", ("site", "wait")], grid=4),
    "ice": _of_variable(pbt.ice, "dose", grid=4),
    "accumulated_local_effects": _of_variable(
        pbt.accumulated_local_effects, ["dose", "site"], grid=3
    ),
    "contrasts of levels": _of_variable(pbt.contrasts, "site"),
    "contrasts as a slope": _of_variable(pbt.contrasts, "dose"),
    "treatment_effects": _treatment_effects,
    "survival_curves": _survival_curves,
    "shap_values": _shap_values,
    "variable_inclusion": _variable_inclusion,
}


def function_of(call):
    return getattr(pbt, call.split()[0])


def takes(call, argument):
    """Say whether a call's function has an argument."""
    return argument in signature(function_of(call)).parameters


def serves(call, kind):
    """Say whether a call is meant for a kind of term."""
    if call == "survival_curves":
        return kind in ("hazard", "causes")
    return "model" not in kind or takes(call, "model")
