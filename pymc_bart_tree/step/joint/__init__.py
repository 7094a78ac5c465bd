"""Exact moves of a model's other variables, made where they would mix badly against trees."""
