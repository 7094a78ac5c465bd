"""Draw what `analysis` returns."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError("Plots need matplotlib: install pymc-bart-tree with its `plots` extra.")
