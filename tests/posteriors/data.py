"""Observations and covariates for the nine rows of `weighting.CELL`."""

import numpy as np

Y = np.array([-0.9, 0.2, -0.4, 0.6, 0.1, 1.3, 1.1, 0.5, 1.6])
T = np.array([0, 1, 0, 1, 1, 0, 1, 1, 1.0])
COUNTS, BINARY = np.array([0, 1, 0, 2, 1, 3, 4, 2, 5]), np.array([0, 1, 0, 1, 0, 1, 1, 1, 1])
POSITIVE, GROUP, INDEX = np.exp(Y), np.arange(9) % 3, np.array([0, 0, 1, 3, 3, 3, 6, 8, 8])
COVARIANCE = 0.5 * 0.8 ** np.abs(np.subtract.outer(range(9), range(9))) + 0.2 * np.eye(9)
