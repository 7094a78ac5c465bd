"""scikit-learn estimators over the PyMC model."""
