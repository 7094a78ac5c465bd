"""Contrasts and curves by group of a forest alone, and their plots."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.plots.common import Interval
from tests.helpers import DRAWS, quick_fit

_rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "dose": np.where(np.arange(60) % 10, _rng.uniform(0, 10, 60), np.nan),
        "site": np.resize(list("abc"), 60),
        "day": pd.date_range("2020-01-01", periods=60),
    }
)
Y = 3 + X["dose"].fillna(5) / 5 + np.arange(60) / 60 + _rng.normal(0, 0.3, 60)


@pytest.fixture(scope="module")
def trace():
    return quick_fit(X, Y, chains=2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def at(trace, rows=X, **values):
    return pbt.predict(trace, rows.assign(**values))


def test_differences_and_ratios_are_of_the_means_after_func(trace):
    rows = X[X["site"] == "b"]
    low, high = (np.exp(at(trace, rows, dose=x)).mean("row") for x in (2, 8))
    for ratio, expected in ((False, high - low), (True, high / low)):
        found = pbt.contrasts(trace, X, "dose", values=(2, 8), ratio=ratio, by="site", func=np.exp)
        assert_allclose(found["contrast"].sel(group="b"), expected)
    curves = pbt.partial_dependence(trace, X, "dose", [2, 8], by=X["site"].values, func=np.exp)
    assert_allclose(curves["dose"].sel(group="b", dose_grid=8), high)
    assert found.attrs["describes"] == curves.attrs["describes"] == "exp(mu), the forest alone"


@pytest.mark.filterwarnings("ignore::pymc_bart_tree.ExtrapolationWarning")
def test_slopes_take_the_sd_skip_missing_values_and_are_for_a_day(trace):
    def start(column, step):
        """A step is centred on its row, unless it would leave the training range."""
        return (column - step / 2).clip(column.min(), column.max() - step)

    rows, sd = X.dropna(), X["dose"].std()
    low = start(X["dose"], sd)[rows.index]
    rise = at(trace, rows, dose=low + sd) - at(trace, rows, dose=low)
    found = pbt.contrasts(trace, X, "dose")
    assert_allclose(found["contrast"], rise.mean("row") / sd)
    assert found.attrs["step"] == pytest.approx(sd)
    step = pd.Timedelta(days=14)
    rise = at(trace, day=start(X["day"], step) + step) - at(trace, day=start(X["day"], step))
    assert_allclose(pbt.contrasts(trace, X, "day", step=step)["contrast"], rise.mean("row") / 14)


def test_a_tiny_step_and_a_ratio_of_signed_means_are_warned_of(trace):
    with pytest.warns(UserWarning, match="shorter than the usual distance"):
        pbt.contrasts(trace, X, "dose", step=1e-4)
    with pytest.warns(UserWarning, match="not positive in every draw"):
        pbt.contrasts(trace, X, "site", ratio=True, func=np.negative)


@pytest.mark.parametrize(
    ("feature", "options", "message"),
    [
        ("dose", {"values": (1, 2), "step": 1}, "not both"),
        ("dose", {"values": [1]}, "two values or more"),
        ("dose", {"ratio": True}, "needs two values"),
        ("dose", {"step": 0}, "positive number"),
        ("day", {"step": 3}, "positive timedelta"),
        ("site", {"step": 1}, "has no slope"),
        ("site", {"values": ("a", "z")}, "must be among 'a', 'b', 'c'"),
        ("site", {"by": [1, 2]}, "`by`"),
        ("age", {}, "'age'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not seen in training")
def test_bad_arguments(trace, feature, options, message):
    with pytest.raises(ValueError, match=message):
        pbt.contrasts(trace, X, feature, **options)


def shortest(draws, prob):
    draws, inside = np.sort(draws.ravel()), int(prob * draws.size)
    first = np.argmin(draws[inside:] - draws[:-inside])
    return draws[first], draws[first + inside]


def test_each_line_of_the_plot_is_its_own_contrast(trace):
    found = pbt.contrasts(trace, X, "site", by=X.index % 2, ratio=True)
    ax = pbt.plot_contrasts(found, prob=0.8, ci_kind="hdi")
    assert ax.get_yticklabels()[2].get_text() == "c vs a, group = 0"
    own = found["contrast"].sel(comparison="c vs a", group=0)
    assert_allclose(ax.collections[0].get_segments()[2][:, 0], shortest(own.values, 0.8))
    assert ax.lines[0].get_xdata()[2] == pytest.approx(own.values.mean())
    assert ax.get_xlabel() == "ratio of mu, the forest alone\n(mean, 80% HDI)"
    assert ax.lines[1].get_xdata()[0] == 1
    with pytest.raises(TypeError, match=r"plot_contrasts\(contrasts\("):
        pbt.plot_contrasts(trace)


def test_curves_by_group_share_their_axes_and_name_the_variable(trace):
    found = pbt.partial_dependence(trace, X, "site", by=X["dose"] > 5)
    ax = pbt.plot_partial_dependence(found, ci_kind="hdi")
    assert len(ax.lines) == len(ax.get_legend().texts) == 2
    assert ax.get_ylabel().endswith("mu, the forest alone\n(mean, 90% HDI)")
    own = found["site"].sel(group=True)
    assert_allclose(ax.lines[1].get_ydata(), own.mean(DRAWS))
    assert_allclose(ax.collections[1].get_segments()[0][:, 1], shortest(own.values[..., 0], 0.9))


def test_more_groups_than_colors_get_one_color_and_no_legend(trace):
    ax = pbt.plot_partial_dependence(pbt.partial_dependence(trace, X, "dose", 4, by=X.index % 11))
    assert [line.get_color() for line in ax.lines] == ["C0"] * 11 and ax.get_legend() is None


def test_the_surfaces_of_groups_share_their_colors(trace):
    found = pbt.partial_dependence(trace, X, ("dose", "site"), 3, by=X.index < 30)
    means, axes = (
        found["dose:site"].mean(DRAWS).values,
        np.ravel(pbt.plot_partial_dependence(found)),
    )
    for ax in axes[0:4:2]:
        assert_allclose(ax.collections[0].get_clim(), [means.min(), means.max()])


def test_a_point_does_not_depend_on_the_order_of_the_grid(trace):
    grid = [9, 1, 5, 1, 8, 2]
    found = pbt.ice(trace, X, "dose", grid)["dose"]
    assert_allclose(found, np.stack([at(trace, dose=x) for x in grid], axis=-1), rtol=1e-12)


def test_a_table_without_rows(trace):
    for function in (pbt.contrasts, pbt.partial_dependence, pbt.ice):
        with pytest.raises(ValueError, match="X has no rows"):
            function(trace, X[:0], "dose")


def test_intervals_follow_the_settings_of_arviz(trace):
    found = pbt.contrasts(trace, X, "site")
    has_kind = "stats.ci_kind" in dict(az.rcParams)
    with az.rc_context({"stats.ci_prob": 0.5} | ({"stats.ci_kind": "hdi"} if has_kind else {})):
        assert pbt.plot_contrasts(found).get_xlabel().endswith("50% HDI)")
        label = pbt.plot_variable_inclusion(pbt.variable_inclusion(trace)).get_xlabel()
        assert ("90% HDI" if has_kind else "90% equal-tailed interval") in label
    low = Interval.read(0.5, "eti").summarise(found["contrast"])[1]
    assert_allclose(low, found["contrast"].quantile(0.25, DRAWS))
    with pytest.raises(ValueError, match="`ci_kind` must be"):
        pbt.plot_contrasts(found, ci_kind="hpd")
