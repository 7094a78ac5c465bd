"""Run a case on the last release, which is taken from this repository's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.harness import RESULTS

COMMIT = "d72af49"
_ROOT = Path(__file__).parents[1]
_CASE = """
import json, logging, warnings
from benchmarks.{module} import {name}, warm_up
logging.getLogger("pymc").setLevel(logging.CRITICAL)
warnings.simplefilter("ignore")
warm_up()
print(json.dumps({name}(**{settings!r}), default=float))
"""


def python(code: str, release: bool = False, **environment: str) -> str:
    """The output of a new process that imports this library as it is, or as it was released."""
    paths = [_ROOT]
    if release:
        paths.insert(0, RESULTS / COMMIT)
        if not paths[0].exists():
            archive = subprocess.check_output(
                ["git", "archive", COMMIT, "pymc_bart_tree"], cwd=_ROOT
            )
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(paths[0], filter="data")
    environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))
    command = [sys.executable, "-P", "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def elsewhere(
    function: Callable[..., Any], settings: dict[str, Any], release: bool = True, **environment: str
) -> dict[str, Any]:
    """A case in a new process, after the `warm_up` of its module."""
    module = Path(function.__code__.co_filename).stem
    code = _CASE.format(module=module, name=function.__name__, settings=settings)
    return json.loads(python(code, release, **environment).splitlines()[-1])
