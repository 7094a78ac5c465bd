"""scikit-learn estimators over the PyMC model."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("This needs scikit-learn: install pymc-bart-tree with its `sklearn` extra.")
