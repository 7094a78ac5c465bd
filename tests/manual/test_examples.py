"""The code of the README, the manual, the notebooks and the quickstart runs, with few draws."""

import pytest

from tests.helpers import FULL
from tests.manual.pages import NOTEBOOKS, PAGES, ROOT, code_of

EXAMPLES = [path for path in [*PAGES, *NOTEBOOKS, *ROOT.glob("notebooks/*.py")] if code_of(path)]


def tier(path):
    """What a newcomer runs first is run on both versions of PyMC. The longest take turns."""
    if path.stem in ("2-random-effects", "7-multivariate", "8-soft-trees"):
        return FULL
    is_first = path.stem in ("README", "tutorial", "quickstart")
    return pytest.mark.slow if is_first else pytest.mark.once


@pytest.mark.parametrize("path", [pytest.param(x, marks=tier(x), id=x.name) for x in EXAMPLES])
def test_the_example_runs(path, short_runs):
    """It fails at any error, and at any warning that its prior does not suit its model."""
    code = code_of(path)
    if "sksurv" in code:
        pytest.importorskip("sksurv")
    exec(compile(code, path.name, "exec"), {"__name__": "__main__"})
