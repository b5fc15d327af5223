"""The papers' formulas, as printed: slow, literal, and sharing no code with the package."""

import numpy as np
from scipy.optimize import linprog
from scipy.stats import norm


def angle_kernel(X):
    """Lemma 2.1 of Escanciano, Sant'Anna and Song (2025), with total mass one on the sphere."""
    n = len(X)
    A = np.zeros((n, n))
    for i in range(n):
        for j in range(n):
            for r in range(n):
                a, b = X[i] - X[r], X[j] - X[r]
                if not a.any() and not b.any():
                    A[i, j] += 2 * np.pi
                elif not a.any() or not b.any() or (X[i] == X[j]).all():
                    A[i, j] += np.pi
                else:
                    cosine = a @ b / np.sqrt((a @ a) * (b @ b))
                    A[i, j] += np.pi - np.arccos(min(1.0, max(-1.0, cosine)))
    return A / (2 * np.pi * n)


def kernel(name, X, bandwidth=1.0):
    if name == "projection":
        return angle_kernel(X)
    if name == "indicator":
        below = np.array([[(a <= b).all() for b in X] for a in X], dtype=float)
        return below @ below.T / len(X)
    d = np.array([[np.linalg.norm(a - b) for b in X] for a in X])
    return {
        "gaussian": np.exp(-0.5 * (d / bandwidth) ** 2),
        "laplace": 1 / (1 + (d / bandwidth) ** 2),
        "euclidean": -d,
    }[name]


def projected(e, G):
    """Equation (12)."""
    return e - G @ np.linalg.pinv(G.T @ G, 1e-12) @ G.T @ e


def quadratic_statistic(residuals, scores, K, weights=None):
    """Equation (11), for residuals (n, k) and scores (n, k, p)."""
    n, k = residuals.shape
    levels = [projected(residuals[:, t], scores[:, t]) for t in range(k)]
    return sum(a * e @ K @ e / n for a, e in zip(weights or [1] * k, levels, strict=True))


def multinomial_scores(X, q):
    """The derivative of each probability with respect to every class's coefficients."""
    n, k = q.shape
    return np.array(
        [
            [
                np.concatenate([q[i, t] * ((s == t) - q[i, s]) * np.r_[1, X[i]] for s in range(k)])
                for t in range(k)
            ]
            for i in range(n)
        ]
    )


WEIGHTS = {
    "indicator": lambda q, u: np.all(q <= u),
    "exp": lambda q, u: np.exp(q * u),
    "logistic": lambda q, u: 1 / (1 + np.exp(1 - q * u)),
    "sin": lambda q, u: np.sin(q * u),
    "sincos": lambda q, u: np.sin(q * u) + np.cos(q * u),
}


def score_process(e, q, weight="indicator"):
    """The process of Sant'Anna and Song (2019), at each fitted value."""
    w = WEIGHTS[weight]
    return np.array([sum(ei * w(qi, u) for ei, qi in zip(e, q, strict=True)) for u in q]) / np.sqrt(
        len(e)
    )


def icm_chi_square(U, G, W, K, H, zero_mean=None):
    """Equations (10) and (15) of Jiang and Tsyawo (2025), with h uncentred.

    ``zero_mean`` is the variable before centring, for the form of section S.3.
    """
    n = len(U)
    K = K - np.diag(np.diag(K))
    V = np.column_stack([H[:, 0], U - H[:, 0], H[:, 1:]])
    delta = sum(K[i, j] * U[i] * V[j] for i in range(n) for j in range(n)) / (n * (n - 1))
    theta = np.linalg.solve(W.T @ G / n, (W * U[:, None]).T).T
    by_h = [
        (U * (K @ h) + h * (K @ U)) / (n - 1)
        - 2 * (U @ K @ h) / (n * (n - 1))
        - theta @ (G.T @ K @ h) / (n * (n - 1))
        for h in H.T
    ]
    by_u = 2 * (U * (K @ U) / (n - 1) - (U @ K @ U + theta @ (G.T @ K @ U)) / (n * (n - 1)))
    xi = np.column_stack([by_h[0], by_u - by_h[0], *by_h[1:]])
    if zero_mean is not None:
        u, h, size = zero_mean.mean(), H[:, 0], np.abs(K).sum(axis=1) / (n - 1)
        means = np.array([h.mean(), u - h.mean()])
        delta = delta + size.mean() * u * means
        xi += np.outer(2 * u * (size - size.mean()) + size.mean() * U, means)
        xi += size.mean() * u * np.column_stack([h - h.mean(), U - (h - h.mean())])
    values, vectors = np.linalg.eigh(xi.T @ xi / (n - 1))
    inverse = np.where(values > values.max() * n ** (-1 / 3), 1 / values, 0)
    return n * delta @ vectors @ np.diag(inverse) @ vectors.T @ delta


def check_loss(errors, level):
    return np.sum(errors * (level - (errors < 0)))


def best_check_loss(D, y, level):
    """The minimum of the check loss, by HiGHS on the primal program."""
    n, p = D.shape
    cost = np.r_[np.zeros(p), np.full(n, level), np.full(n, 1 - level)]
    bounds = [(None, None)] * p + [(0, None)] * (2 * n)
    return linprog(cost, A_eq=np.hstack([D, np.eye(n), -np.eye(n)]), b_eq=y, bounds=bounds).fun


def quantile_density(fitted, levels, h):
    """Equation (15) of Dai, Song and Yang (2024), for fitted quantiles (n, m)."""
    total = norm.pdf((fitted[:, :, None] - fitted[:, None, :]) / h).sum(axis=1)
    return np.ptp(levels) / (len(levels) * h) * total


def quantile_matrix(residuals, density, D, A, K, V=None, project=True):
    """Equations (20), (21) and (60), for gradients D and gradient weights A, over n."""
    (n, m), total = residuals.shape, 0
    for r in range(m):
        psi = A * (residuals[:, r] * (1 if V is None else V))[:, None]
        g = [density[i, r] * np.outer(D[i], A[i]) for i in range(n)]
        if project:
            step = np.linalg.solve(
                sum(x @ x.T for x in g), sum(x @ v for x, v in zip(g, psi, strict=True))
            )
        else:
            step = np.linalg.solve(
                (D.T * density[:, r]) @ D, D.T @ (residuals[:, r] * (1 if V is None else V))
            )
        xi = psi - np.array([x.T @ step for x in g])
        total = total + xi.T @ K @ xi
    return total / (m * n)


def shaikh(e, q, h):
    n, pairs = len(e), [(i, j) for i in range(len(e)) for j in range(len(e)) if i != j]
    K = norm.pdf(np.subtract.outer(q, q) / h)
    V = sum(K[i, j] * e[i] * e[j] / h for i, j in pairs) / (n * (n - 1))
    S = 2 * sum((K[i, j] * e[i] * e[j]) ** 2 / h for i, j in pairs) / (n * (n - 1))
    return np.sqrt((n - 1) / n) * n * np.sqrt(h) * V / np.sqrt(S)


def hosmer_lemeshow(y, q, risk, n_bins):
    """For distinct risks, and a number of rows that the bins divide."""
    total = 0
    for rows in np.split(np.argsort(risk), n_bins):
        for t in range(q.shape[1]):
            total += (np.sum(y[rows] == t) - q[rows, t].sum()) ** 2 / q[rows, t].sum()
    return total


def sandwich(equations, theta):
    """The covariance of the root of mean(equations(theta)) = 0, by numerical derivatives."""
    steps = 1e-6 * np.eye(len(theta))
    J = np.column_stack(
        [(equations(theta + s) - equations(theta - s)).sum(axis=0) / 2e-6 for s in steps]
    )
    influence = np.linalg.solve(J, equations(theta).T)
    return influence @ influence.T
