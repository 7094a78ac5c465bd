"""Exact updates, one a file. Each is `update(state, target, settings) -> Info`.

It changes `state` in place, leaves `target` invariant whatever the `settings` are, and returns what
it saw. It knows nothing of tuning, nor of PyMC.
"""
