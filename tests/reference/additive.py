"""A ridge regression written as the Gaussian process that it is."""

import numpy as np


def posterior(design, variances, dispersion, y):
    """The coefficients' mean and covariance, for a design (n_rows, m) and independent priors."""
    prior = np.diag(variances)
    of_y = design @ prior @ design.T + dispersion * np.eye(len(y))
    gain = prior @ design.T @ np.linalg.inv(of_y)
    return gain @ y, prior - gain @ design @ prior


def log_likelihood(design, variances, dispersion, y):
    """The marginal one, less a constant."""
    of_y = design * variances @ design.T + dispersion * np.eye(len(y))
    return -(np.linalg.slogdet(of_y)[1] + y @ np.linalg.solve(of_y, y)) / 2
