"""`summary` and `plot_trace` show the parameters and the forests, and nothing for each row."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, quick_fit
from tests.whole_model.models import GROUPS, N, X, Y, fit, logit

pytestmark = pytest.mark.slow
BY_GROUP = [f"{name}[{group}]" for name in ("u", "s", "slope") for group in GROUPS]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Its parameters are replaced by noise, so that each has a density to draw."""
    idata, rng = fit(logit(), draws=12), np.random.default_rng(0)
    for name in ("b", "c", "u", "s", "slope"):
        idata.posterior[name].values[:] = rng.normal(size=idata.posterior[name].shape)
    idata.to_netcdf(path := str(tmp_path_factory.mktemp("summary") / "fit.nc"))
    return az.from_netcdf(path)


def with_posterior(idata, change):
    copy = idata.copy()
    copy["posterior"] = change(getattr(idata.posterior, "dataset", idata.posterior).copy())
    return copy


def test_the_table_is_that_of_arviz_and_a_line_for_the_forest(saved):
    table = pbt.summary(saved)
    assert sorted(table.index) == sorted([*BY_GROUP, "b", "c", "f"])
    assert table.attrs["left_out"] == [
        x for x in saved.posterior.data_vars if x in ("f_forest", "v")
    ]
    expected = az.summary(saved, var_names=["b", "u"])
    assert_allclose(table.loc[expected.index, expected.columns], expected)
    report = pbt.convergence_report(saved)
    assert table.loc["f", "r_hat"] == pytest.approx(np.median(az.rhat(saved)["f"]), abs=5e-4)
    assert table.loc["f", "forest"] == "NOT converged" and np.isnan(table.loc["f", "mean"])
    assert table.attrs["verdicts"] == {"f": report.attrs["verdict"]}
    assert "NOT converged" in str(table)


def test_names_and_options_go_to_arviz(saved):
    table = pbt.summary(saved, ["b", "f"], round_to="none")
    assert table.index.tolist() == ["b", "f"]
    assert table.loc["b", "mean"] == pytest.approx(saved.posterior["b"].values.mean(), rel=1e-12)
    assert len(pbt.summary(saved, "v", kind="stats")) == N + 1
    with pytest.raises(ValueError, match="'nothing', which the posterior lacks"):
        pbt.summary(saved, "nothing")
    with pytest.raises(ValueError, match="both dims chain and draw"):
        pbt.summary(saved.sel(chain=0))


def test_a_parameter_as_long_as_the_rows_is_kept_if_its_dim_says_so(saved):
    def add(posterior):
        noise = np.random.default_rng(0).normal(size=(2, 12, N))
        posterior = posterior.rename(f_dim_0="obs")
        named = {"e": "obs", "w": "coefficient"}
        return posterior.assign(
            {k: xr.DataArray(noise, dims=(*DRAWS, v)) for k, v in named.items()}
        )

    table = pbt.summary(with_posterior(saved, add), kind="stats")
    assert "w[0]" in table.index and {"e", "v"} <= set(table.attrs["left_out"])


def test_a_forest_is_never_called_converged_without_evidence(saved):
    trees_only = with_posterior(saved, lambda posterior: posterior.drop_vars("f"))
    table = pbt.summary(trees_only)
    assert table.loc["f", "forest"] == "not judged: pass X" and "v" in table.attrs["left_out"]
    assert pbt.summary(trees_only, X=X).loc["f", "r_hat"] == pbt.summary(saved).loc["f", "r_hat"]
    alone = pbt.summary(quick_fit(X[["age"]], Y))
    assert alone.index.tolist() == ["mu"] and alone.loc["mu", "forest"].startswith("not judged")


def test_the_trace_plot_has_the_parameters_and_two_rows_of_the_forest(saved):
    pbt.plot_trace(saved, ["b", "u"])
    axes = plt.gcf().axes
    titles = [ax.get_title() or ax.get_xlabel() for ax in axes[::2]]
    plt.close("all")
    assert titles[0].endswith("median R-hat") and titles[2:] == ["b", "u"]
    row = int(titles[1].removeprefix("f[").removesuffix("]\nworst R-hat"))
    r_hat = az.rhat(saved)["f"].values
    assert r_hat[row] == r_hat.max()
    assert_allclose(axes[3].lines[0].get_ydata(), saved.posterior["f"][0, :, row])
