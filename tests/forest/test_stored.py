"""Prior draws, the stored format, and prediction, on generated tables."""

import contextlib
import warnings
from collections import Counter
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_bart_tree as pbt
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import read_table
from pymc_bart_tree.forest.flat import concatenate
from pymc_bart_tree.forest.score import read_spec
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import Draw, decode, decode_all, encode
from pymc_bart_tree.forest.tree import LEAF
from tests.forest.fuzzing import opened, sealed
from tests.helpers import PAPER
from tests.sampler.running import GRID, GRID_TERM, new_chain, shapes
from tests.soft_oracle import predictions

FIXTURES = Path(__file__).parents[1] / "fixtures"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


ROWS = bytes(8)


@st.composite
def stored_draws(draw, soft=None):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, columns = draw(st.sampled_from([2, 9, 64, 130])), {}
    for name in "abc"[: draw(st.integers(1, 3))]:
        values = pd.Series(np.r_[0, 1, rng.integers(draw(st.sampled_from([2, 5, 200])), size=rows)])
        values = values.map("level {}".format) if draw(st.booleans()) else values / 7
        columns[name] = values.mask(
            (rng.random(rows + 2) < draw(st.sampled_from([0, 0.3]))) & (values.index > 1)
        )
    frame, outputs = pd.DataFrame(columns), draw(st.sampled_from([None, 2]))
    with warnings.catch_warnings(action="ignore"):
        schema = Schema.learn(read_table(frame), soft=draw(st.booleans()) if soft is None else soft)
    weights = [1 / len(columns)] * len(columns)
    spec = Spec(
        "mu", schema, 3, 0.95, 0.7, weights, outputs, None, draw(st.booleans()), draw(st.booleans())
    )
    forests, hyper = zip(
        *(spec.prior.draw(1.0, 2.0, rng) for _ in range(outputs or 1)), strict=True
    )
    return frame, spec, Draw(concatenate(forests), np.array(hyper))


def trace(spec, text, packed=None):
    groups = {
        "sample_stats": xr.Dataset({"mu_trees": (("chain", "draw"), [[text]])}),
        "constant_data": xr.Dataset(
            {"mu_spec": ("word", spec.array if packed is None else packed)}
        ),
    }
    return xr.DataTree.from_dict(groups)


def walk(nodes, row):
    """One row down one tree of `tree_table`, by the row's raw values."""
    node = nodes[0]
    while np.isnan(node["value"]):
        x = row[node["feature"]]
        if pd.isna(x):
            left = node["missing"] == "left"
        elif isinstance(node["levels"], tuple):
            left = x in node["levels"]
        else:
            left = pd.isna(node["cut"]) or x <= node["cut"]
        node = [child for child in nodes if child["parent"] == node["node"]][not left]
    return node["value"]


@seeded
@given(stored_draws(soft=False))
def test_prediction_equals_a_naive_walk(case):
    frame, spec, draw = case
    idata = trace(spec, encode(draw, spec, ROWS))
    table = pbt.tree_table(idata)
    trees = [tree.to_dict("records") for _, tree in table.groupby((table["parent"] < 0).cumsum())]
    values = np.array([[walk(tree, row) for row in frame.to_dict("records")] for tree in trees])
    expected = values.reshape(-1, 3, len(frame)).sum(axis=1)
    np.testing.assert_allclose(pbt.predict(idata, frame).values.reshape(expected.shape), expected)


@seeded
@given(stored_draws(soft=True))
def test_soft_prediction_equals_the_stated_gates(case):
    """At the training rows, between them, and beyond them. Positions are float32."""
    frame, spec, draw = case
    idata = trace(spec, encode(draw, spec, ROWS))
    moved = frame.assign(**(1.3 * frame.select_dtypes("number") - 0.05))
    rows, cuts = pd.concat([frame, moved]), {c.name: c.cuts for c in spec.schema.columns}
    values = predictions(pbt.tree_table(idata), rows, frame, cuts)
    expected = values.reshape(-1, 3, len(rows)).sum(axis=1)
    found = pbt.predict(idata, rows).values.reshape(expected.shape)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@seeded
@given(stored_draws())
def test_the_format_round_trips(case):
    _, spec, draw = case
    again = decode(encode(draw, spec, ROWS), read_spec(spec.array))
    for before, after in zip(
        [*draw.forests, draw.hyper], [*again.forests, again.hyper], strict=True
    ):
        np.testing.assert_array_equal(before, after, strict=True)


@seeded
@given(stored_draws())
def test_draws_read_together_equal_draws_read_apart(case):
    _, spec, draw = case
    rng = np.random.default_rng(0)
    forests, hyper = zip(*(spec.prior.draw(1.0, 2.0, rng) for _ in draw.hyper), strict=True)
    other = Draw(concatenate(forests), np.array(hyper))
    together = decode_all([encode(each, spec, ROWS) for each in (draw, other, draw)], spec)
    apart = concatenate([draw.forests, other.forests, draw.forests])
    for before, after in zip(apart, together.forests, strict=True):
        np.testing.assert_array_equal(before, after)


@seeded
@given(stored_draws(), st.data())
def test_damage_is_an_error_and_never_a_crash(case, data):
    frame, spec, draw = case
    text, packed = encode(draw, spec, ROWS), spec.array
    at = data.draw(st.integers(0, len(text) - 4))
    for damaged in (text[:at], text[:at] + ("B" if text[at] == "A" else "A") + text[at + 1 :]):
        with pytest.raises(ValueError, match=r"damaged|format"):
            pbt.predict(trace(spec, damaged), frame)
    with pytest.raises(ValueError, match="damaged"):
        pbt.predict(trace(spec, text, packed[: data.draw(st.integers(0, packed.size - 1))]), frame)

    # With the checksum made good, only the checks of the structure stand before the loops.
    for _ in range(3):
        payload = bytearray(opened(text))
        payload[data.draw(st.integers(8, len(payload) - 1))] = data.draw(
            st.sampled_from([0, 1, 3, 200, 255])
        )
        with contextlib.suppress(ValueError):
            idata = trace(spec, sealed(bytes(payload)))
            assert pbt.predict(idata, frame).shape[-1] == len(frame)
            pbt.shap_values(idata, frame[:2])


@pytest.mark.parametrize("columns", [255, 256, 257])
def test_the_last_axis_is_not_taken_for_a_leaf(columns):
    schema = Schema.learn(read_table(np.eye(columns)))
    spec = Spec("mu", schema, 20, 0.95, 2.0, np.eye(columns)[-1].tolist())
    forest, hyper = spec.prior.draw(0.0, 1.0, np.random.default_rng(0))
    assert columns - 1 in forest.axis
    again = decode(encode(Draw(forest, hyper[None]), spec, ROWS), spec).forests
    np.testing.assert_array_equal(again.axis, forest.axis, strict=True)


@pytest.mark.parametrize("columns", [16, 17])
def test_shapley_values_of_a_soft_path_through_many_columns(columns):
    """One leaf is 1 and the others 0, and all columns are alike, so they share the credit."""
    X = np.outer([0, 1], np.ones(columns))
    spec = Spec("mu", Schema.learn(read_table(X), soft=True), 1, 0.95, 2.0, [1 / columns] * columns)
    nodes, forest = 2 * columns + 1, spec.prior.draw(0.0, 1.0, np.random.default_rng(0))[0]
    forest = forest._replace(
        axis=np.r_[range(columns), [LEAF] * (columns + 1)].astype(np.uint16),
        cut=np.zeros(nodes, np.uint16),
        value=np.eye(nodes, dtype=np.float32)[columns],
        subset=np.zeros(nodes, np.uint32),
        start=np.array([0, nodes]),
        width=np.full(nodes, 2, np.float32),
    )
    idata = trace(spec, encode(Draw(forest, np.zeros((1, 0))), spec, ROWS))
    if columns > 16:
        with pytest.raises(ValueError, match="more than 16 columns"):
            pbt.shap_values(idata, X)
    else:
        found = pbt.shap_values(idata, X[:1], X[1:])["shap"].values
        np.testing.assert_allclose(found, ((27 / 32) ** 16 - (5 / 32) ** 16) / 16)


def test_prior_draws_match_enumeration():
    chain = new_chain(PAPER, m=5000, **GRID_TERM)
    chain.state = chain.state._replace(
        trees=chain.prior.draw_trees(chain.state.prior, 1.0, chain.rng)
    )
    counts = Counter(shapes(chain))
    observed, expected = zip(
        *((counts[tree], 5000 * p) for tree, p in GRID.trees.items()), strict=True
    )
    assert stats.chisquare(observed, expected).pvalue > 1e-4


def test_a_fit_saved_in_format_1_still_opens():
    idata = az.from_netcdf(FIXTURES / "format_1.nc")
    frame = pd.read_csv(FIXTURES / "format_1.csv", parse_dates=["day"])
    np.testing.assert_allclose(pbt.predict(idata, frame), idata.posterior["mu"], rtol=1e-12)
    assert pbt.variable_inclusion(idata)["feature"].values.tolist() == list(frame)


def test_a_newer_format_asks_for_an_upgrade():
    idata = az.from_netcdf(FIXTURES / "format_1.nc")
    spec = read_spec(idata.constant_data["mu_spec"].values)
    text = str(idata.sample_stats["mu_trees"].values.flat[0])
    for newer in (trace(spec, "pbt9" + text[4:]), trace(spec, text, np.r_[9, spec.array[1:]])):
        with pytest.raises(ValueError, match=r"format 9.*upgrade"):
            pbt.tree_table(newer)
