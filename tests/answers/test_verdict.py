"""One verdict on convergence, and ArviZ's options and traces in `summary` and `plot_trace`."""

import re
import warnings
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pymc_bart_tree as pbt
from pymc_bart_tree.forest import group
from tests.answers.terms import CALLS, ROWS, N, X, Y, fitted
from tests.helpers import DRAWS, PYMC_6, friedman, merge_into, sample

pytestmark = pytest.mark.filterwarnings("ignore:The median is not", "ignore:Some steps of the grid")


def rebuilt(idata, **groups):
    names = ("posterior", "sample_stats", "constant_data", "observed_data")
    return xr.DataTree.from_dict({name: group(idata, name) for name in names} | groups)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sd", "chains", "outputs"), [(0.5, 2, 1), (30, 2, 1), (0.5, 1, 1), ([[30], [0.5]], 2, 2)]
)
def test_pm_sample_the_report_and_the_summary_give_one_verdict(sd, chains, outputs):
    rows, _, y = friedman(620, 5)
    with pm.Model(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        f = pbt.BART("f", rows, y, m=5, shape=(outputs, 620))
        pm.Normal("y", f, np.array(sd), observed=[y] * outputs)
        idata = sample(300, chains=chains, compute_convergence_checks=True, tree={"sweeps": 5})
    warned = [str(x.message) for x in said if "NOT converged" in str(x.message)]
    report, table = pbt.convergence_report(idata), pbt.summary(idata)
    assert report.attrs["converged"] == (not warned) == (np.min(sd) == 30)
    assert table.loc["f", "forest"] == ("NOT converged" if warned else "converged")
    assert table.attrs["verdicts"]["f"] == report.attrs["verdict"]
    for message in warned:
        assert table.loc["f", "failed"] == report.attrs["failed"]
        assert message.partition(" Run longer")[0] in report.attrs["verdict"]


@cache
def long_run():
    with pm.Model():
        pm.Normal("y", pbt.BART("f", X, Y, m=1), 1, observed=Y)
        return sample(1000, tune=0, chains=2, tree={"sweeps": 1})


def with_fit(values):
    posterior = group(long_run(), "posterior")
    return rebuilt(long_run(), posterior=posterior.assign(f=posterior["f"].copy(data=values)))


NOISE = np.random.default_rng(0).normal(size=(2, 1000, N))
APART = np.arange(2)[:, None, None]
_SLOW = lfilter([1], [1, -0.86], NOISE[0, :500], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "failed", "words"),
    [
        (NOISE, "", "the chains agree"),
        (NOISE + APART * (np.arange(N) < 7), "95% R-hat>1.05", r"R-hat 1\.\d+ is above 1\.05"),
        (NOISE + 0.28 * APART, "R-hat>1.01.*", r"median R-hat 1\.01\d+ is above 1\.01"),
        (np.tile(_SLOW, (2, 2, 1)), "ESS<200", r"median bulk ESS 1\d\d is below 200"),
    ],
    ids=["none", "some rows", "all rows", "ESS"],
)
def test_the_verdict_names_just_the_threshold_that_failed(values, failed, words):
    report = pbt.convergence_report(with_fit(values))
    assert re.fullmatch(failed, report.attrs["failed"])
    assert report.attrs["converged"] == (not failed)
    assert re.search(words, report.attrs["verdict"])


@pytest.mark.slow
@pytest.mark.parametrize("mass", [0.89, 0.5])
def test_a_forest_and_a_parameter_with_the_same_draws_have_the_same_figures(mass):
    idata = with_fit(np.tile(lfilter([1], [1, -0.5], NOISE[..., :1], axis=1), N))
    idata["posterior"]["same"] = idata.posterior["f"].isel(f_dim_0=0, drop=True)
    with az.rc_context({"stats.ci_prob": mass}):
        table = pbt.summary(idata, round_to="none")
    figures = table[["ess_bulk", "ess_tail", "r_hat"]].astype(float)
    assert (abs(figures.loc["f"] - figures.loc["same"]) <= [1, 1, 5e-4]).all()


@pytest.fixture
def trace():
    """It has two parameters, a value for each row, and a prior far from the posterior."""
    idata, rng = fitted("model").idata, np.random.default_rng(0)
    posterior = group(idata, "posterior").assign(
        {name: (DRAWS, rng.normal(size=(2, 4))) for name in ("b", "sigma")}
    )
    return rebuilt(idata, posterior=posterior, prior=posterior + 100)


def plotted(idata, *arguments, **options):
    pbt.plot_trace(idata, *arguments, **options)
    titles = [ax.get_title() or ax.get_xlabel() for ax in plt.gcf().axes[::2]]
    plt.close("all")
    return [title for title in titles if "R-hat" not in title]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "how", "expected"),
    [
        ("sig", "like", ["sigma"]),
        ("~sigma", None, ["b"]),
        (["^b$", "^s.*a$"], "regex", ["b", "sigma"]),
        ("~si", "like", ["b"]),
    ],
)
def test_variables_are_chosen_as_in_arviz(trace, names, how, expected):
    assert pbt.summary(trace, names, filter_vars=how).index.tolist() == [*expected, "f"]
    assert plotted(trace, names, filter_vars=how) == expected


@pytest.mark.slow
def test_another_group_is_shown_without_the_posteriors_forests(trace):
    table = pbt.summary(trace, group="prior", kind="stats", round_to="none")
    assert table.index.tolist() == ["b", "sigma"]
    assert table.loc["b", "mean"] == pytest.approx(float(trace["prior"]["b"].mean()))
    pbt.plot_trace(trace, "b", group="prior")
    assert len(plt.gcf().axes) == 2 and plt.gcf().axes[1].lines[0].get_ydata().min() > 90
    plt.close("all")
    with pytest.raises(ValueError, match="needs a group 'priors'"):
        pbt.summary(trace, group="priors")


@pytest.mark.slow
def test_chosen_draws_hold_for_the_forests_too():
    idata = with_fit(NOISE + 5 * (np.arange(1000) < 100)[:, None])
    assert pbt.summary(idata).loc["f", "forest"] == "NOT converged"
    assert pbt.summary(idata, coords={"draw": slice(100, None)}).loc["f", "forest"] == "converged"
    assert pbt.summary(idata, coords={"chain": 1}).loc["f", "forest"] == "NOT converged"


def frailties():
    sites, arm = np.arange(N) % 6, X[["drug"]]
    offset = pm.Deterministic("by_row", pm.Normal("u", shape=6)[sites])
    pbt.Hazard("f", arm, 0.1 + np.exp(-Y), np.arange(N) % 3 > 0, offset=offset, periods=[0.3, 0.6])


def coefficients():
    design = np.random.default_rng(0).normal(size=(N, N))
    f = pbt.BART("f", X, Y, m=2) + design @ pm.Normal("u", shape=N)
    pm.Normal("y", f + pm.Normal("by_row", shape=N), observed=Y)


def cutpoints():
    of_sites = pbt.BART("f", np.arange(3.0), m=2)
    cuts = pm.Deterministic("u", pm.math.cumsum(pm.HalfNormal("gaps", shape=3)))
    eta = (of_sites + pm.Normal("by_row", shape=3))[np.arange(N) % 3]
    pm.OrderedLogistic("y", eta, cuts, observed=np.arange(N) % 4, compute_p=False)


@pytest.mark.slow
@pytest.mark.parametrize("declare", [frailties, coefficients, cutpoints])
def test_the_graph_says_what_is_by_row_and_not_a_length(declare, tmp_path):
    with pm.Model() as model:
        declare()
        prior = pm.sample_prior_predictive(2, random_seed=0)
        others = [x for x in model.free_RVs if x.name != "f_forest"]
        idata = sample(4, tune=0, step=pm.Metropolis(others), tree={"sweeps": 1})
    merge_into(idata, prior)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    assert idata.posterior["u"].shape == idata.posterior["f"].shape
    table = pbt.summary(az.from_netcdf(tmp_path / "fit.nc"), kind="stats")
    assert "u[0]" in table.index and "by_row" in table.attrs["left_out"]


def joined(kind, dim):
    """A fit, whose second half has been given the labels of its first."""
    idata = fitted(kind).idata
    labels = {"chain": [0, 0], "draw": [0, 1, 0, 1]}[dim]
    groups = {
        x: group(idata, x).assign_coords({dim: labels}) for x in ("posterior", "sample_stats")
    }
    return rebuilt(idata, **groups)


@pytest.mark.slow
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("dim", DRAWS)
def test_runs_that_were_joined_work_wherever_predict_does(dim, ids):
    term, idata = fitted("hazard"), joined("hazard", dim)
    if not ids:
        idata = rebuilt(idata, posterior=group(idata, "posterior").drop_vars("f_forest"))
    for call in CALLS.values():
        found, expected = call(term._replace(idata=idata), ROWS), call(term, ROWS)
        xr.testing.assert_allclose(found.assign_coords({dim: expected[dim]}), expected)
    assert pbt.summary(idata).equals(pbt.summary(term.idata))
    assert_allclose(*(pbt.convergence_report(x)["mean_leaves"] for x in (idata, term.idata)))
    assert plotted(idata) == []


@pytest.mark.slow
@pytest.mark.skipif(not PYMC_6, reason="The test selects from a DataTree.")
def test_an_offset_is_matched_with_joined_runs_only_where_that_is_certain():
    whole, idata = fitted("hazard").idata, joined("hazard", "chain")
    offset = [x.posterior["f_forest"] for x in (whole, idata)]
    found = [
        pbt.survival_curves(x, X, offset=y) for x, y in zip((whole, idata), offset, strict=True)
    ]
    assert_allclose(*(x["survival"] for x in found))
    with pytest.raises(ValueError, match="labels of 'chain' repeat"):
        pbt.survival_curves(idata, X, offset=offset[0].isel(chain=[0]))
