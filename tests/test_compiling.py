"""What a first run says, and what later runs find in the cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import pymc_bart_tree
from pymc_bart_tree.kernels import cache
from pymc_bart_tree.kernels.cache import NamedFiles
from pymc_bart_tree.kernels.jit import compiled

CODE = """
import gc, numpy as np
from pymc_bart_tree.forest.tree import new_trees
from pymc_bart_tree.sampler.edits import copy_trees, leaf_moments
trees = new_trees(2, 0)
copy_trees(trees, trees, np.arange(2))
assert leaf_moments(trees)[0] == 2 and gc.isenabled()
"""


@pytest.mark.once
def test_compiling_is_announced_once_and_not_when_cached(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    runs = [subprocess.run([sys.executable, "-c", CODE], check=True, **options) for _ in range(2)]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]


@pytest.mark.slow
def test_the_package_imports_where_compiling_is_turned_off():
    run = subprocess.run(
        [sys.executable, "-c", "from pymc_bart_tree import BART, TreeStep, predict"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr.decode()


def fresh():
    """The function as a new process would have it."""

    def first(values):
        return values[0]

    return compiled(first)


def test_processes_that_fill_the_cache_at_once_each_find_their_own_code(tmp_path, monkeypatch):
    arguments = {"one": np.array([1.5]), "other": np.array([7], np.int32)}
    for name, values in arguments.items():  # Neither sees what the other writes.
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / name))
        fresh()(values)
    for path in (tmp_path / "other").rglob("*.nbc"):
        path.replace(tmp_path / "one" / path.relative_to(tmp_path / "other"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "one"))
    function = fresh()
    assert [function(values) for values in arguments.values()] == [1.5, 7]
    assert not function.stats.cache_misses


def test_another_version_of_numba_leaves_the_cached_code_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    hits = []
    for version in ("1", "2", "1"):
        monkeypatch.setattr(numba, "__version__", version)
        function = fresh()
        assert function(np.array([1.5])) == 1.5
        hits.append(function.stats.cache_hits.total())
    assert hits == [0, 0, 1]


def test_code_saved_under_another_key_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(NamedFiles, "_name", lambda self, key: "alike.nbc")
    assert fresh()(np.array([1.5])) == 1.5
    assert fresh()(np.array([7], np.int32)) == 7


SWEEPS = """
import sys, numba
numba.version_info = numba.version_info._replace(short={version})
from tests.sampler.running import GRID_TERM, new_chain
from pymc_bart_tree.sampler.gibbs import plain_draws
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
chain = new_chain(DEFAULT_MOVES, m=3, **GRID_TERM)
draws = plain_draws(chain, GRID_TERM["X"][:, 0], 1.0, 1.0, False, 20, 5)
print("pymc_bart_tree.kernels.pipelines" in sys.modules, [x.fit().tolist() for x in draws])
"""


@pytest.mark.full
def test_an_unknown_numba_compiles_as_usual_and_gives_the_same_draws(tmp_path):
    def run(version, **environment):
        command = [sys.executable, "-c", SWEEPS.format(version=version)]
        return subprocess.check_output(command, env=os.environ | environment, text=True).split(
            " ", 1
        )

    own, stock = run(numba.version_info.short), run((9, 9), NUMBA_CACHE_DIR=str(tmp_path))
    assert stock == ["False", own[1]]


def test_a_cache_that_works_otherwise_is_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.delattr(numba.core.caching.IndexDataCacheFile, "_load_data")
    assert fresh()(np.array([1.5])) == 1.5
    assert not list(tmp_path.rglob("*.nbc"))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def replace_folder_by_a_file(path):
    shutil.rmtree(path.parent)
    path.parent.touch()


DAMAGE = {
    "empty": (lambda path: path.write_bytes(b""), True),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:999]), True),
    "a flipped bit": (flip_a_bit, True),
    "another pickle": (lambda path: path.write_bytes(b"K\x07."), True),
    "a folder": (lambda path: (path.unlink(), path.mkdir()), False),
    "no folder": (replace_folder_by_a_file, False),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_trouble_with_the_cache_costs_only_a_compilation(name, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (damage, heals), functions = DAMAGE[name], [fresh() for _ in range(3)]
    functions[0](np.array([1.5]))
    (path,) = tmp_path.rglob("*.nbc")
    assert len(path.name) <= 24
    damage(path)
    assert [function(np.array([1.5])) for function in functions[1:]] == [1.5, 1.5]
    assert [function.stats.cache_hits.total() for function in functions] == [0, 0, heals]


def test_code_without_bounds_checks_is_not_loaded_where_they_are_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    fresh()(np.array([1.5]))
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        fresh()(np.zeros(0))


@pytest.mark.parametrize(
    ("file", "renews"),
    [
        *((x, True) for x in ("kernels/jit.py", "kernels/pipelines.py", "kernels/lanes.py")),
        *((x, True) for x in ("features/axes.py", "_limits.py", "sampler/hard/residuals.py")),
        ("plots/effects.py", False),
    ],
)
def test_an_edit_to_anything_that_compiled_code_imports_renews_it(
    file, renews, tmp_path, monkeypatch
):
    package = Path(pymc_bart_tree.__file__).parent
    copy = shutil.copytree(package, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "__file__", str(copy / "kernels" / "cache.py"))
    digest = cache._digest_of_sources.__wrapped__
    before = digest()
    (copy / file).write_text((copy / file).read_text() + "# Edited.\n")
    assert (digest() != before) == renews
