"""Designs with a continuous outcome."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..core.numerics import Array
from ._shared import correlated_normals, start


def _departure(design: int, Z: Array) -> Array:
    terms = {
        1: 0 * Z,
        2: Z**2 / (5 * np.sqrt(2)),
        3: np.cos(2 * Z) / np.sqrt(2 * (1 - np.exp(-8))),
        4: np.exp(-(Z**2) / 3) - np.sqrt(3 / 5),
        5: (np.abs(Z) < -ndtri(0.25)) / 2,
    }
    return terms[design].sum(axis=1)


def make_icm_regression(
    dgp: int = 1, n_samples: int = 400, *, gamma: float = 1.0, random_state: Any = None
) -> tuple[Array, Array]:
    """Designs LS1 to LS4 of Jiang and Tsyawo (2025), section 4.1.

    Parameters
    ----------
    dgp : int, default=1
        1 is a true linear model in five columns. In 2 to 4, column 0 is endogenous and a sixth
        column is its instrument: fit ``IVRegression(endogenous=[0], instruments=[5])``.
    n_samples : int, default=400
    gamma : float, default=1
        The size of the departure from linearity in 2 to 4.
    random_state : int, RandomState, Generator or None

    Returns
    -------
    X, y : ndarray
    """
    rng = start(dgp, 4, n_samples, random_state)
    Z, (error, other) = correlated_normals(n_samples, rng), rng.standard_normal((2, n_samples))
    X = Z.copy()
    if dgp > 1:
        X[:, 0] = (1.5 * Z[:, 0] + 0.25 * error + np.sqrt(1 - 0.25**2) * other) / np.sqrt(3.25)
    y = 1 + X.sum(axis=1) + gamma * _departure(dgp, Z) + error / np.sqrt(1 + Z[:, 0] ** 2)
    return (X if dgp == 1 else np.column_stack([X, Z[:, 0]])), y


def make_mean_independence(
    dgp: int = 1, n_samples: int = 400, *, gamma: float = 1.0, random_state: Any = None
) -> tuple[Array, Array]:
    """The mean-independence designs of Jiang and Tsyawo (2025), section S.5.

    Parameters
    ----------
    dgp : int, default=1
        1 to 7 are MI 1 to MI 7. 8 and 9 are MI 6' and MI 6'', for the test of a zero mean.
    n_samples : int, default=400
    gamma : float, default=1
        The size of the departure from the null hypothesis.
    random_state : int, RandomState, Generator or None

    Returns
    -------
    Z : ndarray with five columns (designs 1 to 5) or one
    u : ndarray
    """
    rng = start(dgp, 9, n_samples, random_state)
    if dgp <= 5:
        Z = correlated_normals(n_samples, rng)
        error = rng.standard_normal(n_samples) / np.sqrt(1 + Z[:, 0] ** 2)
        return Z, 1 + gamma * _departure(dgp, Z) + error
    z = rng.standard_normal(n_samples)
    mean = {
        6: 1 + gamma / 0.233 * (np.exp(-(z**2) / 3) - np.sqrt(3 / 5)),
        7: 1 + gamma * z**2,
        8: 2 * gamma * np.sqrt(3 / 5),
        9: 2 * gamma * np.exp(-(z**2) / 3),
    }[dgp]
    return z[:, None], mean + rng.uniform(-np.sqrt(3), np.sqrt(3), n_samples)


def make_quantile_regression(
    dgp: int = 1,
    n_samples: int = 200,
    *,
    n_features: int = 2,
    delta: float = 0.05,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """The designs of Dai, Song and Yang (2024), section 5.2.

    Parameters
    ----------
    dgp : int, default=1
        The linear model is right at every level in 1 to 4, and wrong in 5 to 8.
    n_samples : int, default=200
    n_features : int, default=2
    delta : float, default=0.05
        The size of the quadratic term in design 8.
    random_state : int, RandomState, Generator or None

    Returns
    -------
    X, y : ndarray
    """
    rng = start(dgp, 8, n_samples, random_state)
    X = rng.uniform(0, np.pi, (n_samples, n_features))
    total = X.sum(axis=1)
    error = rng.exponential(size=n_samples) - 1 if dgp in (2, 4) else rng.standard_normal(n_samples)
    if dgp in (3, 4):
        error *= total + 0.5
    departure = {
        # Each cross product counts once, which is what gives the printed tables.
        5: 0.1 * n_features * (total**2 + (X**2).sum(axis=1)) / 2,
        6: 2 * n_features * np.exp(-(1 + total) / 2),
        7: 3 * n_features * np.log(1 + total),
        8: delta * total**2,
    }.get(dgp, 0.0)
    return X, 1 + total + departure + error
