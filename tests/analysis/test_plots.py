import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.axes import Axes

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, quick_fit

RESULTS = {
    "partial_dependence": lambda idata, X: (X, ["a", "kind", ("a", "kind")]),
    "ice": lambda idata, X: (X[:5], ["kind", "a"]),
    "accumulated_local_effects": lambda idata, X: (X, "a", 4),
    "variable_inclusion": lambda idata, X: (),
    "interactions": lambda idata, X: (),
    "shap_values": lambda idata, X: (X,),
    "convergence_report": lambda idata, X: (X,),
    "variable_selection": lambda idata, X: (),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", RESULTS)
def test_each_result_is_drawn_on_new_or_given_axes(idata, frame, name):
    options = {"null": [idata] * 5, "level": 0.8} if name == "variable_selection" else {}
    result = getattr(pbt, name)(idata, *RESULTS[name](idata, frame), **options)
    plot = getattr(pbt, f"plot_{name}")
    axes = np.ravel(plot(result))
    assert all(isinstance(ax, Axes) and ax.has_data() for ax in axes)
    given = plt.subplots(1, axes.size)[1]
    assert plot(result, ax=given) is given
    with pytest.raises(TypeError, match=rf"plot_{name}\({name}\("):
        plot(idata)


def test_curves_are_the_unsmoothed_means_and_names_stay_plain(frame):
    name = r"côst in $\oops$"
    X = frame[["a"]].set_axis([name], axis=1)
    result = pbt.partial_dependence(quick_fit(X, frame["a"]), X, name)
    ax = pbt.plot_partial_dependence(result)
    ax.figure.canvas.draw()  # As mathematics, the name would not parse.
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result[name].mean(DRAWS))
