"""The unpenalised logit, for two classes or more."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import expit, log_expit, softmax

from ..core.families import BINOMIAL, LOGIT, assemble, fit_index
from ..core.inputs import Sample, read_offset
from ..core.numerics import Array, blocks
from ._base import LikelihoodClassifier, Whitening
from ._many_levels import ManyLevels

# With more classes, one large product is faster than one for each pair of them.
_FEW_CLASSES = 5
_QUASI_NEWTON_STEPS = 50


def _hessian(basis: Array, q: Array, weights: Array) -> Array:
    """The sum over rows of w (qq' - diag q) Kronecker xx'."""
    hessian = -block_diag(*(basis.T @ (basis * own[:, None]) for own in q * weights))
    for rows in blocks(len(basis), 8 * len(hessian)):
        both = (q[:, rows] * np.sqrt(weights[rows])).T[:, :, None] * basis[rows, None, :]
        both = both.reshape(len(both), -1)
        hessian += both.T @ both
    return hessian


class LogitRegression(LikelihoodClassifier):
    """Binary or multinomial logit by maximum likelihood: the tests' default classifier.

    Unlike ``LogisticRegression`` it has no penalty, reaches the maximum whatever the units of the
    columns, and encodes text columns.

    Parameters
    ----------
    fit_intercept : bool, default=True
    max_iter : int, default=100

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_columns) or (n_classes, n_columns)
        With more than two classes, the first class's coefficients are zero.
    intercept_ : ndarray of shape (1,) or (n_classes,)
    classes_ : ndarray
    log_likelihood_ : float

    Examples
    --------
    >>> from sklearn_gof.models import LogitRegression
    >>> LogitRegression().fit([[0], [0], [1], [1], [1]], [0, 1, 0, 1, 1]).coef_.round(3)
    array([[0.693]])
    """

    def __init__(self, fit_intercept: bool = True, max_iter: int = 100) -> None:
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
    ) -> "LogitRegression":
        """Maximise the likelihood. With two classes, ``offset`` is added to the log odds."""
        design, codes, weights = self._read_classes(X, y, sample_weight)
        shift = read_offset(offset, design.shape[0])
        if self._is_sparse:
            return self._fit_many_levels(design, codes, weights, shift)
        whitening = Whitening(design, weights, self.fit_intercept)
        basis, n_free = whitening.basis, self.classes_.size - 1
        if shift is not None and n_free > 1:
            raise ValueError("An offset needs two classes. With more, make it a column of X.")
        chosen = codes == np.arange(1, n_free + 1)[:, None]

        def likelihood(theta: Array) -> tuple[float, Array]:
            """The mean log-likelihood, and the free classes' probabilities (n_free, n_rows)."""
            index = theta.reshape(n_free, -1) @ basis.T + (0.0 if shift is None else shift)
            top = index.max(axis=0, initial=0.0)
            q = np.exp(index - top)
            total = np.exp(-top) + q.sum(axis=0)
            q /= total
            return ((index * chosen).sum(axis=0) - top - np.log(total)) @ weights, q

        def loss_and_gradient(theta: Array) -> tuple[float, Array]:
            value, q = likelihood(theta)
            return -value, ((weights * (q - chosen)) @ basis).ravel()

        def objective(theta: Array, _: Array) -> tuple[Array, Array, Array]:
            value, q = likelihood(theta)
            if n_free > _FEW_CLASSES:
                gradient = (weights * (chosen - q)) @ basis
                return np.array([value]), gradient.reshape(1, -1), _hessian(basis, q, weights)[None]
            second = {
                (a, b): (weights * q[a] * (q[b] - (a == b)))[None]
                for a, b in combinations_with_replacement(range(n_free), 2)
            }
            first = list((weights * (chosen - q))[:, None, :])
            return np.array([value]), *assemble([basis] * n_free, first, second)

        start = np.zeros(n_free * basis.shape[1])
        if n_free > _FEW_CLASSES:  # one Hessian costs many gradients, so Newton's method only ends
            options = {"maxiter": _QUASI_NEWTON_STEPS}
            start = minimize(
                loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options
            ).x
        theta = self._maximize(objective, start).reshape(n_free, -1)
        if n_free > 1:
            theta = np.vstack([np.zeros(basis.shape[1]), theta])
        self.intercept_, self.coef_ = whitening.coefficients(theta)
        return self

    def _can_be_sparse(self, sample: Sample) -> bool:
        return np.unique(sample.y).size == 2

    def _fit_many_levels(
        self, design: Any, codes: Array, weights: Array, shift: Array | None
    ) -> "LogitRegression":
        levels = ManyLevels(design, self.fit_intercept)
        offset = np.zeros(codes.size) if shift is None else shift
        (index,) = fit_index(BINOMIAL, LOGIT, levels.solve, codes[None] * 1.0, weights, offset)
        intercept, slopes = levels.regress(index - offset, weights)
        self.intercept_, self.coef_ = np.array([intercept]), slopes[None]
        self.log_likelihood_ = float(
            log_expit((2 * codes - 1) * index) @ weights * self._total_weight
        )
        return self

    def decision_function(self, X: Any) -> Array:
        """The linear index, or one for each class."""
        design = self._encode(X)
        slopes = (
            design @ self.coef_.T if self._is_sparse else np.einsum("ij,kj->ik", design, self.coef_)
        )
        index = slopes + self.intercept_
        return index[:, 0] if self.classes_.size == 2 else index

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        index = self.decision_function(X)
        return expit(np.column_stack([-index, index])) if index.ndim == 1 else softmax(index, 1)
