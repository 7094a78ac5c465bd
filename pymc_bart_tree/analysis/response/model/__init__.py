"""Any Deterministic of a model, at the rows of a table, draw for draw with the posterior."""
