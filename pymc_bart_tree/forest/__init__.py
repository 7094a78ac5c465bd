"""The prior, trees, their format and their evaluation.

The names here are those that higher layers share.
"""

from pymc_bart_tree.forest.evaluation import Tabled, evaluate, tabulate
from pymc_bart_tree.forest.fit import Fit, group, open_fit, statistics, term_names
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.score import MeanProbability
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import Draw, Text, decode, encode, forest_id, origin
