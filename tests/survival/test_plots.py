"""The plot draws the curves that it is given, and the right Kaplan-Meier curve beside each."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.helpers import DRAWS
from tests.survival.cohort import NO_MEDIAN, X, fitted

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)]
SEEN = {"time": [1, 2, 2, 3, 0.5, 1], "event": [1, 0, 2, 1, 2, 0], "entry": [0, 0, 0, 1.5, 0, 0]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def curves(rows=X[:6], **options):
    return pbt.survival_curves(
        fitted(2, True), rows.assign(id=range(len(rows))), offset=0, **options
    )


def test_each_group_has_its_curve_its_band_and_its_steps():
    found = curves(by=list("aaaabb"))
    survival, first, second = pbt.plot_survival_curves(found, prob=0.5, ci_kind="eti", **SEEN)
    own = found["survival"].sel(group="b")
    assert_allclose(survival.lines[1].get_ydata(), own.mean(DRAWS))
    band = survival.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(band.min(), own.quantile(0.25, DRAWS).min())
    assert_allclose(second.lines[0].get_ydata(), found["incidence"].mean(DRAWS)[1, 0])
    assert_allclose(survival.lines[2].get_xydata().T, [[0, 1, 2, 3], [1, 2 / 3, 4 / 9, 0]])
    assert_allclose(first.lines[2].get_ydata(), [0, 1 / 3, 1 / 3, 7 / 9])
    assert_allclose(second.lines[3].get_xydata().T, [[0, 0.5, 1], [0, 0.5, 0.5]])


def test_a_selection_keeps_the_steps_of_its_own_group():
    by_group = curves(by=list("aaaabb"))
    for found in (by_group.sel(group="b"), by_group.sel(group=["b"], cause=2)):
        steps = pbt.plot_survival_curves(found, **SEEN)[-1].lines[-2]
        assert_allclose(steps.get_xydata().T, [[0, 0.5, 1], [0, 0.5, 0.5]])


def test_the_curves_of_rows_go_beside_a_whole_cohorts_steps():
    steps = pbt.plot_survival_curves(curves(X[:2]), **SEEN)[0].lines[-2]
    assert_allclose(steps.get_ydata()[1], 4 / 5)


def test_outcomes_in_another_order_get_a_warning():
    seen = pd.DataFrame(SEEN)
    pbt.plot_survival_curves(curves(by="site"), **seen)
    with pytest.warns(UserWarning, match="same index labels as the curves' X"):
        pbt.plot_survival_curves(curves(by="site"), **seen[::-1])
    with pytest.warns(UserWarning, match="`event` has the same index labels as `time`"):
        pbt.plot_survival_curves(curves(), time=seen["time"], event=seen["event"][::-1])


def test_many_rows_get_one_color_and_times_beyond_the_follow_up_a_shade():
    with pytest.warns(pbt.ExtrapolationWarning):
        ax = pbt.plot_survival_curves(pbt.survival_curves(fitted(), X, [99, 1, 2]))
    assert {line.get_color() for line in ax.lines} == {"C0"} and len(ax.lines) == len(X)
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 99]
    assert ax.get_legend_handles_labels()[1] == ["beyond the follow-up"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": SEEN["time"]}, "both `time` and `event`"),
        ({"time": np.ones(5), "event": np.ones(5)}, "X has 6 rows"),
        (SEEN | {"event": [1, 2, 3, 1, 2, 3]}, r"has 2 cause\(s\)"),
    ],
)
def test_outcomes_that_do_not_suit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pbt.plot_survival_curves(curves(by="site"), **options)
    with pytest.raises(TypeError, match="draws the result of survival_curves"):
        pbt.plot_survival_curves(curves()["survival"])
