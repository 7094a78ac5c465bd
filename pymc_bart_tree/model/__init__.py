"""Declaring a term: BART, its data, its operations in the graph, and `restore`."""

# The one import that points upward, and it takes no name. However a term comes to exist, even by
# unpickling a model, pm.sample must already have been offered the step that can move it.
import pymc_bart_tree.step
