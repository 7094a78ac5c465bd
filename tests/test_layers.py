"""Imports point down the table in docs/architecture.md, and never go round in a circle."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_bart_tree

PACKAGE = Path(pymc_bart_tree.__file__).parent
MAP = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """Its imports of this package's modules, also those inside functions or given as text."""
    text = SOURCES[module]
    found = set(re.findall(r'(?:from |import |import_module\(")pymc_bart_tree\.([\w.]+)', text))
    for package, names in re.findall(r"from pymc_bart_tree\.([\w.]+) import (\([^)]*|.*)", text):
        found |= {f"{package}.{name}" for name in re.findall(r"\w+", names)} & set(SOURCES)
    return found


def test_imports_point_one_way():
    layers = re.findall(r"^\| `(\w+)` \|", MAP.partition("\n## ")[0], re.MULTILINE)
    assert set(layers) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    upward = {
        (module, other)
        for depth, layer in enumerate(layers)
        for module in SOURCES
        for other in imports_of(module)
        if module.startswith(f"{layer}.") and other.partition(".")[0] in layers[:depth]
    }
    assert upward == {("model.__init__", "step")}  # It registers the step with PyMC.


def test_no_files_import_each_other():
    order = TopologicalSorter({module: imports_of(module) for module in SOURCES}).static_order()
    assert set(SOURCES) <= set(order)


def test_only_hooks_rely_on_the_private_parts_of_pymc():
    private = r"from pymc\.\S+ import .*\b_\w|f_locals|f_code|def __class__|_state_class"
    reliant = {module for module, text in SOURCES.items() if re.search(private, text)}
    assert {module.partition(".")[0] for module in reliant} == {"hooks"}
