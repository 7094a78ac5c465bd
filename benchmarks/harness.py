"""Options, resumable results, and measures that the benchmarks share."""

import argparse
import json
import logging
import re
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

Array = np.typing.NDArray[Any]
RESULTS = Path(__file__).parent / "results"
_PEERS = ("bartz", "catboost", "causallib", "jax", "ngboost", "pymc_bart", "sksurv", "stochtree")


class Run:
    """One benchmark's cases. Finished ones are kept on disk, so a run resumes where it stopped."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--quick", action="store_true", help="tiny sizes, to check that it runs"
        )
        parser.add_argument(
            "--toy", action="store_true", help="the first quick case of each kind, afresh"
        )
        parser.add_argument("--fresh", action="store_true", help="forget finished cases")
        parser.add_argument("--only", default="", help="a regular expression that cases must match")
        options = parser.parse_args()
        self.quick, self._is_toy = options.quick or options.toy, options.toy
        self._only, self._tried = options.only, set[str]()
        self._path = self.path_of(name)
        resume = self._path.exists() and not (options.fresh or options.toy)
        self._done = json.loads(self._path.read_text()) if resume else {}
        logging.getLogger("pymc").setLevel(logging.CRITICAL)
        warnings.simplefilter("ignore")
        versions = {d.name.replace("_", "-"): d.version for d in metadata.distributions()}
        names = ("pymc", "numba", "bartz", "stochtree", "pymc-bart", "catboost", "ngboost")
        names += ("scikit-learn",)
        print(", ".join(f"{name} {versions[name]}" for name in names if name in versions))

    def path_of(self, name: str) -> Path:
        """Return the file of a benchmark's cases at this size."""
        return RESULTS / f"{name}{'-toy' if self._is_toy else '-quick' * self.quick}.json"

    def pick(self, full: Any, quick: Any) -> Any:
        """A setting for the full run or the quick one."""
        return quick if self.quick else full

    def case(self, function: Callable[..., dict[str, Any]], **settings: Any) -> dict[str, Any]:
        """Run a case, unless it is done already or not asked for."""
        key = " ".join([function.__name__, *(f"{k}={v}" for k, v in settings.items())])
        is_due = re.search(self._only, key) and function.__name__ not in self._tried
        if is_due and key not in self._done:
            try:
                self._done[key] = {"case": function.__name__, **settings, **function(**settings)}
            except ModuleNotFoundError as error:
                if not (self._is_toy and error.name in _PEERS):
                    raise
                print(f"{key} needs {error.name}, and is left out.")
                return {}
            self._tried |= {function.__name__} if self._is_toy else set()
            RESULTS.mkdir(exist_ok=True)
            self._path.with_suffix(".part").write_text(json.dumps(self._done, default=float))
            self._path.with_suffix(".part").replace(self._path)
            print(self._done[key], flush=True)
        return self._done.get(key, {})

    def tables(self) -> dict[str, pd.DataFrame]:
        """The finished cases, by function."""
        names = dict.fromkeys(row["case"] for row in self._done.values())
        rows = {name: [r for r in self._done.values() if r["case"] == name] for name in names}
        return {name: pd.DataFrame(own).drop(columns="case") for name, own in rows.items()}

    def show(self, *summaries: tuple[str, Any, str]) -> None:
        """Print them. A summary is a function's name, columns to group by, and a statistic."""
        tables = self.tables()
        for name, column, statistic in summaries:
            if name in tables:
                tables[name] = tables[name].groupby(column, as_index=False).agg(statistic)
        for name, table in tables.items():
            print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """A result, and the wall time that it took."""
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def rmse(estimate: Array, truth: Array) -> float:
    """Root mean squared error."""
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def coverage(draws: Array, truth: Array, prob: float = 0.9) -> float:
    """Of equal-tailed intervals from draws (chain, draw, row)."""
    low, high = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
    return float(np.mean((low <= truth) & (truth <= high)))


def mixing(draws: Array, seconds: float) -> dict[str, float]:
    """R-hat and bulk ESS across the rows of draws (chain, draw, row)."""
    data = xr.Dataset({"f": (("chain", "draw", "row"), np.asarray(draws, float))})
    rhat, ess = az.rhat(data)["f"], float(az.ess(data)["f"].median())
    return {
        "seconds": seconds,
        "rhat": float(rhat.median()),
        "worst_rhat": float(rhat.max()),
        "ess": ess,
        "ess_per_second": ess / seconds,
    }
