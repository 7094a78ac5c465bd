"""A forest's memory follows the nodes in use."""

import mmap
import subprocess
import sys

import pytest

MEMORY = """
import psutil
from pymc_bart_tree.forest.tree import new_trees
before = psutil.Process().memory_info().rss
forests = [new_trees(*{size}) for _ in range({count})]
for trees in forests:
    trees.subsets[:, :3] = 1
print((psutil.Process().memory_info().rss - before) / {size}[0] / {count})
"""


@pytest.mark.slow
@pytest.mark.parametrize(("size", "count"), [((200, 0), 20), ((10_000, 65), 1)])
def test_a_small_tree_takes_a_few_pages_whatever_it_could_grow_to(size, count):
    code = MEMORY.format(size=size, count=count)
    assert float(subprocess.check_output([sys.executable, "-c", code])) < 3 * mmap.PAGESIZE
