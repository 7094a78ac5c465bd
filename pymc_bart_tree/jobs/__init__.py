"""Chains as joblib jobs."""

from importlib.util import find_spec

if find_spec("joblib") is None:
    raise ImportError("sample_chains and kfold need joblib: pip install 'pymc-bart-tree[jobs]'")
