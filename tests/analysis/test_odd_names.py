"""Columns and levels may be called anything."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import quick_fit

NAMES = ["km/h", "a\nb", "", "draw", "draw_", "row", "x", "x_grid", "x:row", "[/bold]"]
X = pd.DataFrame(np.random.default_rng(0).uniform(size=(40, len(NAMES))), columns=NAMES)
X["kind"] = ["a\nb", "c\r\u2028d"] * 20


@pytest.fixture(scope="module")
def idata():
    return quick_fit(X, np.tile([0.0, 3.0], 20) + X["km/h"], draws=4)


@pytest.mark.parametrize(
    "effects", [pbt.partial_dependence, pbt.ice, pbt.accumulated_local_effects]
)
def test_effects_are_saved_whole(effects, idata, tmp_path, monkeypatch):
    monkeypatch.setattr("pymc_bart_tree.analysis.response.base._QUIET_SECONDS", 0)
    result = effects(idata, X, list(X), 3)
    assert len(result.data_vars) == X.shape[1]
    assert result["km/h"].dims[-1] == "km/h_grid"
    result.isel(draw=slice(3)).to_netcdf(tmp_path / "effects.nc")
    saved = xr.load_dataset(tmp_path / "effects.nc")
    assert_array_equal(saved["km\u2215h"], result["km/h"][:, :3])
    for position, name in enumerate(result.data_vars):
        (alone,) = effects(idata, X, position, 3).data_vars.values()
        assert_array_equal(result[name], alone)


def test_a_pair_with_the_name_of_a_column_is_refused(idata):
    with pytest.raises(ValueError, match="pair has the name of a column"):
        pbt.partial_dependence(idata, X, ["x:row", ("x", "row")])


def test_a_tree_has_a_line_for_each_node(idata):
    text = pbt.tree_text(idata)
    assert len(text.splitlines()) == len(pbt.tree_table(idata)) + 10
    assert "kind in {a\\nb}" in text or "kind in {c\\r\\u2028d}" in text
