"""Draw what `analysis` returns."""
