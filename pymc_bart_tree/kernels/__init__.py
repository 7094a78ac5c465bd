"""Compiling, vector lanes and atomics. Nothing here knows about trees."""
