"""Sizes beyond which the library refuses to work. The docstring of `BART` states them for users."""

MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000  # A column gives at most 3 axes, and a stored axis is a uint16.
MAX_LEVELS = 4096
MAX_TREES = 10_000
MAX_OUTPUTS = 1000
MAX_LEAVES = 512  # Part of the prior: a tree is conditioned on having no more.
MAX_NODES = 2 * MAX_LEAVES - 1
MAX_CUTS = 4096
MAX_CURVE_CELLS = 25_000  # Every draw stores a value for each. A place among them is a uint16.
