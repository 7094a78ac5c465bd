"""Everything that knows PyMC and PyTensor."""

from pymc.step_methods import STEP_METHODS

from pymc_bart_tree.model.step import TreeStep

# The list is PyMC's documented way to offer a step method for automatic assignment.
STEP_METHODS.append(TreeStep)
