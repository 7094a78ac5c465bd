"""Draw the chart of docs/benchmarks.md from the results of `convergence` and `large_tables`."""

import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks.harness import RESULTS, Run

_ON_THE_LARGE_TABLE = {
    ("ours", "wide"): "pymc-bart-tree, wide=True",
    ("ours", "default"): "pymc-bart-tree, default",
    ("bartz", "wide"): "bartz, as many trees as wide",
    ("bartz", "default"): "bartz, 200 trees",
}


def cases(run: Run, name: str) -> pd.DataFrame:
    """A benchmark's finished cases."""
    return pd.DataFrame(json.loads(run.path_of(name).read_text()).values())


def draw(ax: Any, found: pd.DataFrame, title: str) -> None:
    """A bar for each sampler."""
    found = found[["ess_per_second", "rhat"]].sort_values("ess_per_second")
    bars = ax.barh(found.index, found["ess_per_second"])
    labels = [f"{speed:.3g}  (R-hat {r:.3f})" for speed, r in found.to_numpy()]
    ax.bar_label(bars, labels, padding=4)
    ax.set(title=title, xmargin=0.4)
    ax.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    run = Run("chart", __doc__)
    small = cases(run, "convergence").query("case == 'friedman_fit' and library != 'ours, AVX2'")
    small = small[small["n"] == small["n"].min()]
    small = small.groupby("library")[["ess_per_second", "rhat"]].median()
    large = cases(run, "large_tables")
    large = large[large["name"] == run.pick("ggplot2/txhousing", large["name"][0])]
    labels = map(_ON_THE_LARGE_TABLE.get, zip(large["case"], large["forest"], strict=True))
    large = large.assign(label=list(labels)).dropna(subset="label").set_index("label")
    figure, axes = plt.subplots(2, figsize=(7.2, 3.9), layout="constrained", height_ratios=[3, 4])
    draw(axes[0], small.rename({"ours": "pymc-bart-tree"}), "1,000 rows of Friedman's function")
    draw(axes[1], large, "7,000 rows of Texas house prices")
    axes[1].set(xlabel="Effective draws a second, on one core")
    folder = run.pick(Path(__file__).parents[1] / "docs" / "images", RESULTS)
    figure.savefig(folder / "speed.png", dpi=100)
