"""The likelihood and statistic of Cheng, Xu, Tian and Li (2026), as printed."""

import numpy as np
from scipy import stats
from scipy.special import expit


def response_probability(family, theta, X):
    """Equation (3), for theta = (alpha, beta, gamma, xi) and an instrument in the last column."""
    d = X.shape[1]
    gamma, eta = theta[d], theta[d + 1] + X @ theta[d + 2 : 2 * d + 2]
    c = {
        "binary": lambda: np.log(1 - expit(eta) + expit(eta) * np.exp(gamma)),
        "normal": lambda: gamma * eta + gamma**2 * theta[-1] / 2,
        "gamma": lambda: -theta[-1] * np.log(1 - gamma * np.exp(eta) / theta[-1]),
        "Poisson": lambda: np.exp(eta) * (np.exp(gamma) - 1),
    }[family]()
    return 1 / (1 + np.exp(theta[0] + X[:, :-1] @ theta[1:d] + c))


def log_likelihoods(family, theta, X, y):
    d, pi, seen = X.shape[1], response_probability(family, theta, X), ~np.isnan(y)
    eta, y = theta[d + 1] + X @ theta[d + 2 : 2 * d + 2], np.where(seen, y, 1)
    density = {
        "binary": lambda: stats.bernoulli.logpmf(y, expit(eta)),
        "normal": lambda: stats.norm.logpdf(y, eta, np.sqrt(theta[-1])),
        "gamma": lambda: stats.gamma.logpdf(y, theta[-1], scale=np.exp(eta) / theta[-1]),
        "Poisson": lambda: stats.poisson.logpmf(y, np.exp(eta)),
    }[family]()
    return np.where(seen, density + np.log(pi), np.log(1 - pi))


def statistic_terms(family, theta, X, y):
    pi = response_probability(family, theta, X)
    return (~np.isnan(y) - pi) ** 2 - pi * (1 - pi)


def derivative(function, theta, step=1e-5):
    steps = step * np.eye(len(theta))
    return np.stack([(function(theta + s) - function(theta - s)) / (2 * step) for s in steps], -1)


def outer_product_variance(family, theta, X, y):
    """Equation (14), with J the outer product of the scores."""
    psi = derivative(lambda t: log_likelihoods(family, t, X, y), theta)
    h = derivative(lambda t: statistic_terms(family, t, X, y).mean(), theta)
    return np.var(
        statistic_terms(family, theta, X, y) + psi @ np.linalg.solve(psi.T @ psi / len(y), h)
    )
