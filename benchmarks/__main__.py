"""Run every benchmark script at a toy size, to see that it works. The figures mean nothing."""

import os
import runpy
import sys
from pathlib import Path

os.environ["PYTENSOR_FLAGS"] = "mode=FAST_COMPILE"  # Compiling would take most of the time.

from benchmarks.harness import timed

SCRIPTS = [x.stem for x in Path(__file__).parent.glob("[a-z]*.py") if "__main__" in x.read_text()]

sys.argv[1:] = ["--toy"]
for name in sorted(SCRIPTS, key=lambda name: (name == "chart", name)):  # It draws the others'.
    seconds = timed(runpy.run_module, f"benchmarks.{name}", run_name="__main__")[1]
    print(f"== {name} ran in {seconds:.0f} s", flush=True)
