"""Everything that knows PyMC and PyTensor."""

import pymc as pm

from pymc_bart_tree.model.step import TreeStep

# The list is PyMC's documented way to offer a step method for automatic assignment.
pm.STEP_METHODS.append(TreeStep)
