"""A variable of a plain `pm.Model`, whose containers are fed from a table by name."""
