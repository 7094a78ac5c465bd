"""What to write here in place of pymc-bart's names and arguments."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

Plot = TypeVar("Plot", bound=Callable[..., Any])

_RULES = "List the unordered columns in BART(..., categorical=[...]), or pass a frame."
_IMPORTANCE = (
    "Rank features with plot_variable_inclusion(variable_inclusion(idata)) or "
    "plot_shap_values(shap_values(idata, X)), and select them with "
    "plot_variable_selection(variable_selection(idata, X, Y))."
)
_EFFECT_ARGUMENTS = (
    "`features` replaces `var_idx`, `grid` takes the values to draw at, and `func` is the same."
)
NAMES = {
    "plot_pdp": (
        "Write plot_partial_dependence(partial_dependence(idata, X, features)). "
        + _EFFECT_ARGUMENTS
    ),
    "plot_ice": f"Write plot_ice(ice(idata, X, features)). {_EFFECT_ARGUMENTS}",
    "plot_convergence": "Write plot_convergence_report(convergence_report(idata)).",
    "get_variable_inclusion": "Write variable_inclusion(idata).mean(('chain', 'draw')).",
    "plot_variable_inclusion": (
        "Write plot_variable_inclusion(variable_inclusion(idata)). The labels are X's names."
    ),
    "compute_variable_importance": _IMPORTANCE,
    "plot_variable_importance": _IMPORTANCE,
    "plot_scatter_submodels": f"Trees are not pruned to submodels. {_IMPORTANCE}",
    "vi_to_kulprit": (
        "For the features in order of use, write variable_inclusion(idata).mean(('chain', 'draw'))"
        ".to_series().sort_values(ascending=False).index."
    ),
    "PGBART": "pm.sample() assigns the step. To set its effort, write TreeStep(sweeps=...).",
    **dict.fromkeys(("ContinuousSplitRule", "OneHotSplitRule", "SubsetSplitRule"), _RULES),
}
_NO_PARTICLES = "There are no particles or batches; set the effort with TreeStep(sweeps=...)."
ARGUMENTS = {
    "separate_trees": "Outputs always have separate trees; pass only `shape=(k, n)`.",
    "num_particles": _NO_PARTICLES,
    "batch": _NO_PARTICLES,
    "observed": "Put the term in a likelihood, such as pm.Normal('y', mu, sigma, observed=y).",
    "initval": "Chains start from `center`; set that instead.",
    "transform": "Transform the result instead, as in pm.math.exp(mu), and pass `link`.",
}


def explains_pymc_bart_calls(plot: Plot) -> Plot:
    """For a plot that pymc-bart has too, under the same name and with other arguments."""

    @wraps(plot)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            signature(plot).bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{plot.__name__}: {error}. {NAMES[plot.__name__]}") from None
        return plot(*args, **kwargs)

    return cast(Plot, checked)
