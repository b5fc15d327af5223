"""A term's Bayes factor against a least-squares fit, from two normal densities."""

import numpy as np
from scipy import stats

SIZES = 3, 10, 40


def left_by(X, features):
    return features - X @ np.linalg.pinv(X) @ features


def by_densities(X, y, features, variance):
    """With a known variance: the density of y with the term, over that without it.

    The coefficients of the ``features`` are independent and normal, with the variance that gives
    each noncentrality in turn. The model's own coefficients are projected out.
    """
    G, e = left_by(X, features), left_by(X, y)
    noise = variance * np.eye(len(y))
    without = stats.multivariate_normal(cov=noise).logpdf(e)
    priors = (size * variance * G @ G.T / np.sum(G**2) for size in SIZES)
    logs = [stats.multivariate_normal(cov=noise + prior).logpdf(e) for prior in priors]
    return np.mean(np.exp(np.array(logs) - without))


def z_statistics(X, e, g, signs):
    """For a feature g that X leaves: z in the data, and in draws that flip the residuals' signs."""
    unshrunk = e / np.sqrt(1 - np.diag(X @ np.linalg.pinv(X)))
    sandwich, model = np.sum(g**2 * unshrunk**2), np.sum(g**2) * np.mean(unshrunk**2)
    kurtosis = max(np.mean(unshrunk**4) / np.mean(unshrunk**2) ** 2, 3)
    error = np.mean(unshrunk**2) * np.sqrt(np.sum(g**4) * (kurtosis - 1))
    variance = sandwich + np.clip((model - sandwich) / 2, -2 * error, 2 * error)
    return np.append(g @ e / np.sqrt(variance), signs @ (g * unshrunk) / np.sqrt(sandwich))


def of_a_term(X, e, features, signs):
    """With estimated variances, in the data and in each draw, one principal direction at a time."""
    directions, singular, _ = np.linalg.svd(left_by(X, features), full_matrices=False)
    is_used = singular**2 > 1e-3 * singular[0] ** 2
    shares, total = singular[is_used] ** 2 / np.sum(singular[is_used] ** 2), 0
    for size in SIZES:
        factor = 1
        for g, share in zip(directions.T[is_used], shares, strict=True):
            z, spread = z_statistics(X, e, g, signs), np.sqrt(1 + size * share)
            factor = factor * stats.norm.pdf(z, scale=spread) / stats.norm.pdf(z)
        total = total + factor / len(SIZES)
    return total
