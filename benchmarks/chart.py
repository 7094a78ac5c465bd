"""Draw the README's chart from the results of `benchmarks.convergence`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks.harness import RESULTS

if __name__ == "__main__":
    cases = pd.DataFrame(json.loads((RESULTS / "convergence.json").read_text()).values())
    cases = cases.query("case == 'friedman_fit' and n == 1000")
    found = cases.groupby("library")[["ess_per_second", "rhat"]].median()
    found = found.rename({"ours": "pymc-bart-tree"}).sort_values("ess_per_second")
    figure, ax = plt.subplots(figsize=(6.4, 1.9), layout="constrained")
    bars = ax.barh(found.index, found["ess_per_second"])
    ax.bar_label(
        bars, [f"{speed:.3g}  (R-hat {r:.3f})" for speed, r in found.to_numpy()], padding=4
    )
    ax.set(xlabel="Effective draws a second: 1,000 Friedman rows, one core", xmargin=0.35)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "speed.png", dpi=100)
