"""Effects and attributions against brute force through `predict`."""

import itertools
from math import factorial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt

GRIDS = {"kind": ["w", "u"], "gappy": [0.5, np.nan, -1], "a": [-1, 0, 0.3, 2]}


def at(idata, frame, **values):
    return pbt.predict(idata, frame.assign(**values)).values


@pytest.mark.parametrize("func", [None, np.tanh])
def test_dependence_and_ice_equal_brute_force(idata, frame, func):
    dependence = pbt.partial_dependence(idata, frame, [*GRIDS, ("kind", "a")], GRIDS, func=func)
    curves = pbt.ice(idata, frame, [2, 1, 0], GRIDS, func=func)
    func = func or (lambda x: x)
    for name, grid in GRIDS.items():
        expected = func(np.stack([at(idata, frame, **{name: value}) for value in grid], axis=-1))
        assert_allclose(curves[name], expected, atol=1e-12)
        assert_allclose(dependence[name], expected.mean(axis=-2), atol=1e-12)
    for kind, a in itertools.product(GRIDS["kind"], GRIDS["a"]):
        found = dependence["kind:a"].sel(kind_grid=kind, a_grid=a)
        assert_allclose(found, func(at(idata, frame, kind=kind, a=a)).mean(axis=-1), atol=1e-12)


def test_default_grids_hold_only_observed_values(idata, frame):
    result = pbt.partial_dependence(idata, frame, ["kind", "a"])
    assert result["kind_grid"].values.tolist() == ["u", "v", "w"]
    assert np.isin(result["a_grid"], frame["a"]).all()
    assert result["a"].dims[:2] == ("chain", "draw")


def test_many_rows_and_one_row(idata, frame):
    tall = frame.loc[np.tile(frame.index, 500)]
    assert_allclose(*(pbt.partial_dependence(idata, x, "a", [0.0])["a"] for x in (tall, frame)))
    assert_allclose(pbt.predict(idata, tall)[..., -70:], idata.posterior["mu"])
    assert_allclose(pbt.ice(idata, frame[:1], "a", [0.0])["a"][..., 0], at(idata, frame[:1], a=0.0))


def test_accumulated_local_effects_equal_brute_force(idata, frame):
    edges = [-9, -0.5, 0.4, 9]
    result = pbt.accumulated_local_effects(
        idata, frame, ["gappy", "kind"], {"gappy": edges}, func=np.tanh
    )
    for name, grid in (("gappy", edges), ("kind", "uvw")):
        for step, (low, high) in enumerate(itertools.pairwise(grid)):
            column = frame[name]
            rows = frame[column.isin([low, high]) if name == "kind" else column.between(low, high)]
            change = np.tanh(at(idata, rows, **{name: high})) - np.tanh(
                at(idata, rows, **{name: low})
            )
            assert_allclose(np.diff(result[name])[..., step], change.mean(axis=-1), atol=1e-12)
    assert_allclose(
        result["kind"].sel(kind_grid=frame["kind"].to_numpy(str)).mean("kind_grid"), 0, atol=1e-12
    )


def test_shapley_values_equal_brute_force(idata, frame):
    rows, background = frame[3:7], frame[20:]
    result = pbt.shap_values(idata, rows, background)
    for position, row in enumerate(rows.to_dict("records")):
        subsets = [s for size in range(5) for s in itertools.combinations(frame, size)]
        worth = {
            frozenset(s): at(idata, background, **{c: row[c] for c in s}).mean(axis=-1)
            for s in subsets
        }
        for name in frame:
            expected = sum(
                factorial(len(s)) * factorial(3 - len(s)) / 24 * (worth[s | {name}] - worth[s])
                for s in worth
                if name not in s
            )
            assert_allclose(result["shap"].sel(row=position, feature=name), expected, atol=1e-12)
    assert_allclose(result["shap"].sum("feature") + result["baseline"], pbt.predict(idata, rows))
    assert not result["shap"].sel(feature="flat").any()


def test_wrong_requests_list_the_choices(idata, frame):
    for function in (pbt.partial_dependence, pbt.ice, pbt.accumulated_local_effects):
        with pytest.raises(ValueError, match=r"'b'.*'a', 'gappy', 'kind', 'flat'"):
            function(idata, frame, "b")
    with pytest.raises(ValueError, match=r"\['mu'\]"):
        pbt.variable_inclusion(idata, "nu")
    with pytest.raises(TypeError, match="whole trace"):
        pbt.predict(frame, idata)
    with pytest.raises(ValueError, match="`draw`"):
        pbt.tree_table(idata, draw=5)
