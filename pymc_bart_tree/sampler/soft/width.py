"""The move of a soft tree's width.

Target. The width's conditional, with the leaves integrated out. Its prior is exponential, and
independent of the rules.

Proposal. A normal step in the logarithm. The step's size is drawn too, without a look at the tree,
because the data pin some widths tightly and leave others to their prior.

Ratio. The step is symmetric in the logarithm, which leaves the Jacobian new / old.
"""

import math

import numpy as np

from pymc_bart_tree.forest.gates import MEAN_WIDTH
from pymc_bart_tree.forest.tree import Tree, copy_tree
from pymc_bart_tree.kernels.jit import inline

_LOG_SHORTEST_STEP, _LOG_LONGEST_STEP = math.log(0.05), math.log(2.5)
_NARROWEST = 1e-30  # Narrower gates are hard already, and their slope would overflow float32.


@inline
def stretch(tree: Tree, draft: Tree, rng: np.random.Generator) -> float:
    """Propose a width. Returns the log of the prior ratio times the proposal ratio."""
    copy_tree(tree, draft)
    old = np.float64(tree.nodes[0].width)
    step = math.exp(rng.uniform(_LOG_SHORTEST_STEP, _LOG_LONGEST_STEP)) * rng.standard_normal()
    new = old * math.exp(step)
    draft.nodes[0].width = new
    return step - (new - old) / MEAN_WIDTH if new > _NARROWEST else -np.inf
