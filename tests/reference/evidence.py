"""The marginal likelihood of a ridge regression, from the covariance matrix of all the rows."""

import numpy as np
from scipy.linalg import null_space
from scipy.stats import multivariate_normal


def log_likelihood(z, own, blocks, variances):
    """That of the contrasts which the model's own columns leave, at a dispersion of one."""
    covariance = np.eye(z.size)
    for block, v in zip(blocks, variances, strict=True):
        covariance += v * block @ block.T
    contrasts = null_space(own.T)
    return multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(z @ contrasts)
