"""Stepping a term: reading the log density, the three routes, and the joint moves."""

from pymc.step_methods import STEP_METHODS

from pymc_bart_tree.step.tree_step import TreeStep

# The list is PyMC's documented way to offer a step method for automatic assignment.
STEP_METHODS.append(TreeStep)
