"""Statistics of dependent rows, written out literally."""

from itertools import combinations

import numpy as np
from scipy import linalg, signal


def covariance(polynomial, n):
    """That of an autoregression with innovations of variance one."""
    response = signal.lfilter([1.0], polynomial, np.eye(1, 5000)[0])
    return linalg.toeplitz([response[k:] @ response[: response.size - k] for k in range(n)])


def gls_sum(f, X, y, sigma):
    """A function's sum against the residuals of generalised least squares."""
    inverse, X = np.linalg.inv(sigma), np.column_stack([np.ones(len(X)), X])
    return f @ inverse @ (y - X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y))


def lagged_product(values, times, lag):
    pairs = combinations(zip(times, values, strict=True), 2)
    return sum(a * b for (s, a), (t, b) in pairs if abs(s - t) == lag)


def within_correlation(errors, labels):
    errors = errors - errors.mean()
    sizes = np.bincount(labels)
    pairs = combinations(zip(labels, errors, strict=True), 2)
    total = sum(2 * a * b / sizes[g] for (g, a), (h, b) in pairs if g == h)
    return total / (np.mean(errors**2) * np.sum(sizes - 1))


def periodogram_ratio(values, frequency, spacing):
    """An ordinate over the mean of those 2 to 32 spacings away on each side."""

    def ordinate(f):
        return abs(sum(v * np.exp(2j * np.pi * f * t) for t, v in enumerate(values))) ** 2

    around = [ordinate(frequency + sign * k * spacing) for k in range(2, 33) for sign in (-1, 1)]
    return ordinate(frequency) / np.mean(around)


def unwhitened_share(matrix, polynomial, errors, terms, even):
    """The largest x / (1 + x), for a filter given as a matrix."""
    correlations = covariance(polynomial, 500)[0]
    memory = (2 * np.abs(correlations).sum() - correlations[0]) / correlations[0]
    innovations, shares = matrix @ errors, []
    for f in terms.T:
        z = (matrix @ f) * innovations
        a, b = (
            abs(z @ v) / np.sqrt((z @ z) * (v @ v)) for v in (innovations, errors - innovations)
        )
        b = max(b - 2 / np.sqrt(len(errors)), 0) if even else b
        x = b**2 * (memory - 1) + 2 * a * b * np.sqrt(memory)
        shares.append(x / (1 + x))
    return max(shares)


def vecchia_innovations(points, earlier, covariance, nugget, errors):
    """Each error less its best linear prediction from its earlier neighbours, scaled so that its
    variance is the nugget.
    """
    innovations = []
    for i, near in enumerate(earlier):
        near = [j for j in near if j >= 0]
        rows = [i, *near]
        joint = np.array(
            [[covariance(np.linalg.norm(points[a] - points[b])) for b in rows] for a in rows]
        ) + nugget * np.eye(len(rows))
        slopes = np.linalg.solve(joint[1:, 1:], joint[1:, 0])
        variance = joint[0, 0] - slopes @ joint[1:, 0]
        innovations.append((errors[i] - slopes @ errors[near]) * np.sqrt(nugget / variance))
    return np.array(innovations)
