"""A variable of a `TableModel`, whose function is called on the rows that are asked for."""
