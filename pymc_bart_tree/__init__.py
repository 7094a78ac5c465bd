"""Bayesian additive regression trees for PyMC.

The names here are the public interface. Subpackages are private.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_bart_tree._pymc_bart import NAMES as _PYMC_BART_NAMES

if TYPE_CHECKING:
    from pymc_bart_tree.analysis.contrasts import contrasts
    from pymc_bart_tree.analysis.convergence import convergence_report
    from pymc_bart_tree.analysis.effects import accumulated_local_effects, ice, partial_dependence
    from pymc_bart_tree.analysis.importance import interactions, variable_inclusion
    from pymc_bart_tree.analysis.predict import average, predict
    from pymc_bart_tree.analysis.selection import variable_selection
    from pymc_bart_tree.analysis.shap import shap_values
    from pymc_bart_tree.analysis.summary import summary
    from pymc_bart_tree.analysis.trees import tree_table, tree_text
    from pymc_bart_tree.causal.bcf import BCF
    from pymc_bart_tree.causal.effects import treatment_effects
    from pymc_bart_tree.common import ExtrapolationWarning
    from pymc_bart_tree.estimators.classifier import BARTClassifier
    from pymc_bart_tree.estimators.cross_validation import cv_grid
    from pymc_bart_tree.estimators.regressor import BARTRegressor
    from pymc_bart_tree.jobs.chains import sample_chains
    from pymc_bart_tree.model.bart import BART
    from pymc_bart_tree.model.data import Data, encode
    from pymc_bart_tree.model.noise import NoisePrior
    from pymc_bart_tree.model.noise_forest import NoiseForest
    from pymc_bart_tree.model.restore import restore
    from pymc_bart_tree.model.table_model import TableModel
    from pymc_bart_tree.plots.contrasts import plot_contrasts, plot_overlap, plot_treatment_effects
    from pymc_bart_tree.plots.convergence import plot_convergence_report, plot_trace
    from pymc_bart_tree.plots.effects import (
        plot_accumulated_local_effects,
        plot_ice,
        plot_partial_dependence,
    )
    from pymc_bart_tree.plots.importance import (
        plot_interactions,
        plot_shap_values,
        plot_variable_inclusion,
        plot_variable_selection,
    )
    from pymc_bart_tree.plots.survival import plot_survival_curves
    from pymc_bart_tree.step.tree_step import TreeStep
    from pymc_bart_tree.survival.curves import survival_curves
    from pymc_bart_tree.survival.hazard import Hazard
    from pymc_bart_tree.validation.kfold import kfold

__version__ = "0.2.0"

# Imported on first use: reading a saved fit needs no PyMC, and extras stay optional.
_NAMES = {
    "common": ["ExtrapolationWarning"],
    "model.bart": ["BART"],
    "model.data": ["Data", "encode"],
    "model.noise": ["NoisePrior"],
    "model.noise_forest": ["NoiseForest"],
    "model.restore": ["restore"],
    "model.table_model": ["TableModel"],
    "step.tree_step": ["TreeStep"],
    "analysis.predict": ["predict", "average"],
    "analysis.effects": ["partial_dependence", "ice", "accumulated_local_effects"],
    "analysis.contrasts": ["contrasts"],
    "analysis.importance": ["variable_inclusion", "interactions"],
    "analysis.selection": ["variable_selection"],
    "analysis.shap": ["shap_values"],
    "analysis.summary": ["summary"],
    "analysis.convergence": ["convergence_report"],
    "analysis.trees": ["tree_table", "tree_text"],
    "causal.bcf": ["BCF"],
    "causal.effects": ["treatment_effects"],
    "survival.hazard": ["Hazard"],
    "survival.curves": ["survival_curves"],
    "plots.effects": ["plot_partial_dependence", "plot_ice", "plot_accumulated_local_effects"],
    "plots.contrasts": ["plot_contrasts", "plot_treatment_effects", "plot_overlap"],
    "plots.convergence": ["plot_trace", "plot_convergence_report"],
    "plots.importance": [
        "plot_variable_inclusion",
        "plot_variable_selection",
        "plot_interactions",
        "plot_shap_values",
    ],
    "plots.survival": ["plot_survival_curves"],
    "jobs.chains": ["sample_chains"],
    "validation.kfold": ["kfold"],
    "estimators.regressor": ["BARTRegressor"],
    "estimators.classifier": ["BARTClassifier"],
    "estimators.cross_validation": ["cv_grid"],
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name in _PYMC_BART_NAMES and name not in _MODULES:
        # `from ... import` would replace an AttributeError's message with its own.
        importing = sys._getframe(1).f_globals.get("__name__") == "importlib._bootstrap"
        error = ImportError if importing else AttributeError
        raise error(f"`{name}` is pymc-bart's, and {__name__} lacks it. {_PYMC_BART_NAMES[name]}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_MODULES)
