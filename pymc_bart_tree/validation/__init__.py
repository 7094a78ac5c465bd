"""Cross-validation of any PyMC model."""
