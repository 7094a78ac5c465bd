"""Any variable of a model, at the rows of a table, draw for draw with the posterior."""
