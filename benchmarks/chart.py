"""Draw the chart of docs/benchmarks.md from the results of `ordinary`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks.harness import RESULTS, Run
from benchmarks.ordinary import RELEASE

_LABELS = {"ours": "pymc-bart-tree", "release": f"release {RELEASE}", "pymc-bart": "pymc-bart"}

if __name__ == "__main__":
    run = Run("chart", __doc__)
    fits = pd.DataFrame(json.loads(run.path_of("ordinary").read_text()).values())
    speeds = fits.pivot_table("ess_per_second", "model", "library").sort_values("ours")
    figure, ax = plt.subplots(figsize=(7.2, 5), layout="constrained")
    for (library, label), marker in zip(_LABELS.items(), "o|x", strict=True):
        if library in speeds:
            ax.plot(speeds[library], speeds.index, marker, label=label, markeredgewidth=1.5)
    ax.set(xscale="log", xlabel="Effective draws of the fit a second, on one core")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(axis="y", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    folder = run.pick(Path(__file__).parents[1] / "docs" / "images", RESULTS)
    figure.savefig(folder / "speed.png", dpi=100)
