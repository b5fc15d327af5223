"""Designs with a binary or multi-valued treatment."""

from typing import Any

import numpy as np
from scipy.special import softmax

from ..core.numerics import Array
from ._shared import correlated_normals, start


def _covariates(n_samples: int, n_features: int, rng: np.random.Generator) -> Array:
    X = rng.standard_normal((n_samples, n_features))
    X[:, 1] = (X[:, 0] + X[:, 1]) / np.sqrt(2)
    return X


def _ten_column_index(design: int, X: Array) -> Array:
    total = X.sum(axis=1)
    return {
        1: lambda: -total / 6,
        2: lambda: -1 - total / 10 + X[:, 0] * X[:, 1] / 2,
        3: lambda: -1 - total / 10 + X[:, 0] * X[:, 1:5].sum(axis=1) / 4,
        4: lambda: -1.5 - total / 6 + (X**2).sum(axis=1) / 10,
        5: lambda: (-0.1 + 0.1 * X[:, :5].sum(axis=1)) / np.exp(-0.2 * total),
    }[design]()


def _binary(X: Array, index: Array, noise: float, rng: np.random.Generator) -> tuple[Array, ...]:
    treatment = (index > rng.standard_normal(len(X))).astype(int)
    outcome = (1 + treatment) * (1 + X.sum(axis=1)) + noise * rng.standard_normal(len(X))
    return X, treatment, outcome


def _multinomial(design: int, n: int, rng: np.random.Generator) -> tuple[Array, ...]:
    root = np.linalg.cholesky(np.array([[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]]))
    others = rng.uniform(-3, 3, n), rng.chisquare(1, n), rng.integers(2, size=n)
    X = np.column_stack([rng.standard_normal((n, 3)) @ root.T, *others])
    x1, _, _, x4, x5, x6 = X.T
    total, first = X.sum(axis=1), X[:, :3].sum(axis=1)
    indices = {
        6: (-1 + 0.4 * total, -1 + 0.2 * total),
        7: (-0.2 * total + x1 * x6, -0.1 * total + x1 * x4),
        8: (0.3 * total, -0.5 + 0.1 * (X**2).sum(axis=1)),
        9: (-0.1 + total / 5 + x6 * first / 2, -0.3 * total - x6 * (x4 + x5) / 2),
        10: (np.sin(total) + first, 2 * np.sin(total) + first / 2),
    }[design]
    q = softmax(np.column_stack([np.zeros(n), *indices]), axis=1)
    treatment = (rng.random((n, 1)) > q.cumsum(axis=1)[:, :2]).sum(axis=1)
    contrast = 6 * (total - 2 * first)
    outcome = np.choose(treatment, [1 + contrast, 20 - contrast, 6 + 4 * total])
    return X, treatment, outcome + rng.standard_normal(n)


def make_double_projection(
    dgp: int = 1, n_samples: int = 200, *, return_outcome: bool = False, random_state: Any = None
) -> tuple[Array, ...]:
    """The designs of Escanciano, Sant'Anna and Song (2025), section 6.

    Parameters
    ----------
    dgp : int, default=1
        1 to 5 have a binary treatment and ten columns; the probit is right in 1. 6 to 10 have
        three levels and six columns; the multinomial logit is right in 6.
    n_samples : int, default=200
    return_outcome : bool, default=False
    random_state : int, RandomState, Generator or None

    Returns
    -------
    X, treatment : ndarray
    outcome : ndarray
        Only with ``return_outcome``. The average effect of level t against level 0 is t.
    """
    rng = start(dgp, 10, n_samples, random_state)
    if dgp > 5:
        data = _multinomial(dgp, n_samples, rng)
    else:
        X = _covariates(n_samples, 10, rng)
        data = _binary(X, _ten_column_index(dgp, X), 1.0, rng)
    return data[: 2 + return_outcome]


def make_propensity_score(
    dgp: int = 1, n_samples: int = 200, *, return_outcome: bool = False, random_state: Any = None
) -> tuple[Array, ...]:
    """The designs of Sant'Anna and Song (2019), section 4.

    Parameters
    ----------
    dgp : int, default=1
        1 to 5 have two columns, and 6 to 10 have ten. The probit is right in 1 and 6.
    n_samples : int, default=200
    return_outcome : bool, default=False
    random_state : int, RandomState, Generator or None

    Returns
    -------
    X, treatment : ndarray
    outcome : ndarray
        Only with ``return_outcome``. The average treatment effect is 1.
    """
    rng = start(dgp, 10, n_samples, random_state)
    X = _covariates(n_samples, 2 if dgp <= 5 else 10, rng)
    x1, x2 = X.T[:2]
    if dgp > 5:
        index = _ten_column_index(dgp - 5, X)
    else:
        index = {
            1: (x1 + x2) / 3,
            2: -1 + (x1 + x2 + x1 * x2) / 3,
            3: -0.2 + (x1**2 - x2**2) / 2,
            4: (0.1 + x1 / 3) / np.exp((x1 + x2) / 3),
            5: (-0.8 + (x1 + x2 + x1 * x2) / 3) / np.exp(0.2 + (x1 + x2) / 3),
        }[dgp]
    return _binary(X, index, np.sqrt(0.1), rng)[: 2 + return_outcome]


def make_icm_logit(
    n_samples: int = 400, *, gamma: float = 0.0, random_state: Any = None
) -> tuple[Array, Array]:
    """Design NLM of Jiang and Tsyawo (2025), section S.6.

    Parameters
    ----------
    n_samples : int, default=400
    gamma : float, default=0
        The coefficient of the squares that a linear logit leaves out.
    random_state : int, RandomState, Generator or None

    Returns
    -------
    X, y : ndarray
    """
    rng = start(1, 1, n_samples, random_state)
    X = correlated_normals(n_samples, rng)
    index = 1 + (X + gamma * (X**2 - 1)).sum(axis=1)
    return X, (index >= rng.logistic(size=n_samples)).astype(int)
