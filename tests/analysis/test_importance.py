"""Inclusion, interactions, selection, and the trees as a table."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, friedman, sample
from tests.soft_oracle import reach

X, _, Y = friedman(500)


def fit(y, m, draws=150):
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", X, y, m), 1.2, observed=y)
        return sample(draws, tune=100)


def test_counts_equal_those_in_the_table_of_trees(idata, frame):
    table, first = pbt.tree_table(idata, 1, 2), {"chain": 1, "draw": 2}
    if "output" in table:
        table, first = table[table["output"] == 1], first | {"output": 1}
    shares = table["feature"].value_counts(normalize=True).reindex(frame.columns, fill_value=0)
    np.testing.assert_allclose(pbt.variable_inclusion(idata).isel(first), shares)

    pairs, weights = pbt.interactions(idata).isel(first).copy(), dict.fromkeys(frame, 0)
    for _, tree in table.groupby("tree"):
        nodes = tree.to_dict("records")
        reached = reach(nodes, frame, frame)
        for node in (node for node in nodes if np.isnan(node["value"])):
            weights[node["feature"]] += reached[node["node"]].sum()
            above = node
            while above["parent"] >= 0:
                above = nodes[above["parent"]]
                if above["feature"] != node["feature"]:
                    pairs.loc[above["feature"], node["feature"]] -= 1
                    pairs.loc[node["feature"], above["feature"]] -= 1
    assert not pairs.any()
    expected = np.array(list(weights.values())) / sum(weights.values())
    found = pbt.variable_inclusion(idata, weight_by=frame).isel(first)
    np.testing.assert_allclose(found, expected, rtol=1e-6 if "width" in table else 1e-7)
    rule = table["rule"].dropna().iloc[0]
    assert f"{rule}?" in pbt.tree_text(idata, 1, 2)


@pytest.mark.slow
def test_inclusion_sharpens_as_trees_get_fewer(tmp_path):
    useful = []
    for m in (200, 50, 10):
        idata = fit(Y, m)
        inclusion = pbt.variable_inclusion(idata).mean(DRAWS).values
        assert set(np.argsort(inclusion)[5:]) == {0, 1, 2, 3, 4}
        useful.append(inclusion[:5].sum())
        pairs = pbt.interactions(idata).mean(DRAWS).to_series()
        assert set(pairs.idxmax()) == {"x0", "x1"}
    assert useful[0] < useful[1] < useful[2] > 0.9
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    reloaded = pbt.variable_inclusion(az.from_netcdf(str(tmp_path / "fit.nc")))
    assert reloaded.equals(pbt.variable_inclusion(idata))
    assert len(az.summary(reloaded.to_dataset())) == 10


@pytest.mark.parametrize(("chains", "shape"), [(2, None), (1, (2, 20))])
def test_counts_of_rules_warn_where_the_chains_disagree(chains, shape):
    with pm.Model():  # Even without a likelihood, many rules hold the split probabilities still.
        pbt.BART("mu", X[:20, :3], shape=shape, sparse=True)
        idata = sample(100, tune=0, chains=chains, tree={"sweeps": 4})
    for count in (pbt.variable_inclusion, pbt.interactions):
        with pytest.warns(UserWarning, match=r"how often the rules use 'x\d'.*R-hat up to [1-9]"):
            count(idata)
        with warnings.catch_warnings(action="error", category=UserWarning):
            count(idata.isel(draw=slice(99)))  # Too few draws to judge.


def test_counts_of_rules_are_silent_where_the_chains_agree():
    with pm.Model():
        pbt.BART("mu", X[:20, :3], m=20, split_prior=[1, 1, 0])
        idata = sample(100, tune=10, chains=2, tree={"sweeps": 30})
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert pbt.variable_inclusion(idata).sel(feature="x2").max() == 0
        assert pbt.interactions(idata, features=["x2"]).max() == 0
        assert pbt.interactions(idata).max() > 0


@pytest.mark.slow
def test_selection_finds_the_signal_and_not_the_noise():
    result = pbt.variable_selection(fit(Y, 20), X, Y, permutations=20, random_seed=0)
    selected = set(np.flatnonzero(result["selected"]))
    assert {0, 1} <= selected <= {0, 1, 2, 3, 4}
    noise = np.random.default_rng(1).normal(0, 1.2, 500)
    result = pbt.variable_selection(fit(noise, 20), X, noise, permutations=20, random_seed=0)
    assert result["selected"].sum() <= 1


def test_selection_against_the_users_own_null_fits(idata):
    result = pbt.variable_selection(idata, null=[idata] * 5, level=0.8)
    assert not (result["selected"] & (result["null"].mean("permutation") == 0)).any()
    np.testing.assert_allclose(result["threshold"], result["inclusion"].mean(DRAWS), atol=1e-12)
    with pytest.raises(ValueError, match="at least 19"):
        pbt.variable_selection(idata, null=[idata] * 5)
    with pytest.raises(ValueError, match="`null`"):
        pbt.variable_selection(idata)
