"""Run a case in a new process, for its start-up, its memory, or other settings of Numba."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

_CASE = """
import json, logging, warnings
from benchmarks.{module} import {name}, warm_up
logging.getLogger("pymc").setLevel(logging.CRITICAL)
warnings.simplefilter("ignore")
warm_up()
print(json.dumps({name}(**{settings!r}), default=float))
"""


def python(code: str, **environment: str) -> str:
    """Return the output of a new process."""
    command, root = [sys.executable, "-c", code], Path(__file__).parents[1]
    return subprocess.check_output(command, cwd=root, env=os.environ | environment, text=True)


def elsewhere(
    function: Callable[..., Any], settings: dict[str, Any], **environment: str
) -> dict[str, Any]:
    """Return a case from a new process, after the `warm_up` of its module."""
    module = Path(function.__code__.co_filename).stem
    code = _CASE.format(module=module, name=function.__name__, settings=settings)
    return json.loads(python(code, **environment).splitlines()[-1])
