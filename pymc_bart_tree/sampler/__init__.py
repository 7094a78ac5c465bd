"""The backfitting sampler. It knows NumPy and Numba, and nothing of PyMC."""
