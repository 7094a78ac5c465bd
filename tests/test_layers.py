"""Imports point down the table in docs/architecture.md."""

import re
from pathlib import Path

import pymc_bart_tree

PACKAGE = Path(pymc_bart_tree.__file__).parent
MAP = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()


def test_imports_point_one_way():
    layers = re.findall(r"^\| `(\w+)` \|", MAP, re.MULTILINE)
    assert set(layers) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    upward = {
        (path.relative_to(PACKAGE).as_posix(), other)
        for depth, layer in enumerate(layers)
        for path in (PACKAGE / layer).rglob("*.py")
        for other in re.findall(r"(?:from|import) pymc_bart_tree\.(\w+)", path.read_text())
        if other in layers[:depth]
    }
    assert upward == {("model/__init__.py", "step")}  # It registers the step with PyMC.
