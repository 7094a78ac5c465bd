"""What a first run says."""

import os
import subprocess
import sys

CODE = """
import gc, numpy as np
from pymc_bart_tree.forest.tree import new_trees
from pymc_bart_tree.sampler.edits import copy_trees, leaf_moments
trees = new_trees(2, 0)
copy_trees(trees, trees, np.arange(2))
assert leaf_moments(trees)[0] == 2 and gc.isenabled()
"""


def test_compiling_is_announced_once_and_not_when_cached(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    runs = [subprocess.run([sys.executable, "-c", CODE], check=True, **options) for _ in range(2)]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]
