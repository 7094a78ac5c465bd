"""Run the notebooks, the quickstart, and the code in the README and docs, with few draws."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Whatever an example asks of pm.sample, it gets a short run, with graphs interpreted.
SHORTEN = """
import pymc, pytensor
pytensor.config.mode = "FAST_COMPILE"
_sample = pymc.sample
def _short(*args, **options):
    short = {"draws": 25, "tune": 10, "cores": 1, "progressbar": False}
    short["chains"] = min(options.get("chains", 2), 2)
    return _sample(**options | short)
pymc.sample = _short
"""


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    return text


PATTERNS = ("README.md", "docs/*.md", "notebooks/*.ipynb", "notebooks/*.py")
EXAMPLES = [path for pattern in PATTERNS for path in sorted(ROOT.glob(pattern)) if code_of(path)]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_example_runs(path, tmp_path):
    (tmp_path / "example.py").write_text(SHORTEN + code_of(path), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-3000:]
    assert not re.search("looks made for|suit what is observed|codes of .* classes", run.stderr)
