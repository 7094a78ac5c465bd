"""The manual is whole and current."""

import re

import pytest

import pymc_bart_tree as pbt
from tests.manual.pages import NOTEBOOKS, ROOT, code_cells_of, text_of


def test_the_reference_lists_each_public_name_once():
    listed = re.findall(r"^   (\w+)$", text_of(ROOT / "docs" / "api.md"), re.M)
    assert sorted(listed) == sorted(pbt.__all__)


def test_the_citation_has_this_version():
    assert f"\nversion: {pbt.__version__}\n" in text_of(ROOT / "CITATION.cff")


@pytest.mark.parametrize(
    "path", [*NOTEBOOKS, ROOT / "docs" / "tutorial.ipynb"], ids=lambda path: path.name
)
def test_a_notebook_was_run_from_top_to_bottom(path):
    code = code_cells_of(path)
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert "error" not in {output["output_type"] for cell in code for output in cell["outputs"]}
