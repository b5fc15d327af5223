"""Probit models of a binary outcome."""

from typing import Any

import numpy as np

from ..core.families import PROBIT, assemble, maximize
from ..core.inputs import as_table, column_positions
from ..core.numerics import Array
from ._base import GradientMixin, LikelihoodClassifier, Whitening, with_ones


class ProbitRegression(LikelihoodClassifier, GradientMixin):
    """The probit model P(y = 1 | x) = Phi(a + x'b), by maximum likelihood.

    Parameters
    ----------
    fit_intercept : bool, default=True
    max_iter : int, default=100

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_columns)
    intercept_ : ndarray of shape (1,)
    classes_ : ndarray of shape (2,)
    log_likelihood_ : float

    Examples
    --------
    >>> from sklearn_gof.models import ProbitRegression
    >>> ProbitRegression().fit([[0], [0], [1], [1], [1]], [0, 1, 0, 1, 1]).coef_.round(3)
    array([[0.431]])
    """

    def __init__(self, fit_intercept: bool = True, max_iter: int = 100) -> None:
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ProbitRegression":
        """Maximise the likelihood."""
        design, codes, weights = self._read_classes(X, y, sample_weight)
        if self.classes_.size > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {self.classes_.size} classes: "
                "use OrdinalRegression or LogitRegression."
            )
        whitening = Whitening(design, weights, self.fit_intercept)
        self._origin = whitening.origin
        theta = self._fit_index(X, design, whitening.basis, 2.0 * codes - 1, weights)
        self.intercept_, self.coef_ = whitening.coefficients(theta[None])
        return self

    def _fit_index(self, X: Any, design: Array, basis: Array, sign: Array, weights: Array) -> Array:
        return self._maximize(_probit_objective(basis, sign, weights), np.zeros(basis.shape[1]))

    def _index(self, design: Array) -> Array:
        return np.einsum("ij,j->i", design, self.coef_[0]) + self.intercept_

    def decision_function(self, X: Any) -> Array:
        """The argument of Phi."""
        return self._index(self._encode(X))

    linear_index = decision_function

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        index = self.decision_function(X)
        return PROBIT.mean(np.column_stack([-index, index]))

    def _gradient(self, design: Array, shifted: Array) -> Array:
        return PROBIT.slope(self._index(design))[:, None] * with_ones(shifted, self.fit_intercept)


def _probit_objective(basis: Array, sign: Array, weights: Array) -> Any:
    def objective(theta: Array, _: Array) -> tuple[Array, Array, Array]:
        value, first, second = PROBIT.binary_terms(theta @ basis.T, sign)
        return value @ weights, *assemble([basis], [weights * first], {(0, 0): weights * second})

    return objective


class HeteroskedasticProbit(ProbitRegression):
    """The model P(y = 1 | x) = Phi((a + x'b) / exp((z - m)'g)), where z is some columns of x.

    Centring z at its mean m only rescales a and b, and keeps them finite for any origin of z.

    Parameters
    ----------
    scale_columns : list of names or positions, default=None
        The columns z. By default, all.
    fit_intercept : bool, default=True
    max_iter : int, default=100

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_columns)
    intercept_ : ndarray of shape (1,)
    scale_coef_ : ndarray
        The coefficients g.
    scale_mean_ : ndarray
        The centre m.
    classes_ : ndarray of shape (2,)
    log_likelihood_ : float

    Examples
    --------
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> from sklearn_gof.models import HeteroskedasticProbit
    >>> X, y = make_propensity_score(4, 5000, random_state=0)
    >>> HeteroskedasticProbit(scale_columns=[1]).fit(X, y).scale_coef_.shape
    (1,)
    """

    def __init__(
        self, scale_columns: Any = None, fit_intercept: bool = True, max_iter: int = 100
    ) -> None:
        self.scale_columns = scale_columns
        super().__init__(fit_intercept, max_iter)

    def _fit_index(self, X: Any, design: Array, basis: Array, sign: Array, weights: Array) -> Array:
        self._in_scale = np.ones(design.shape[1], dtype=bool)
        if self.scale_columns is not None:
            positions = column_positions(as_table(X), self.scale_columns, "scale_columns")
            self._in_scale = np.isin(self.encoder_.sources_, positions)
        scale = Whitening(design[:, self._in_scale], weights, intercept=True)
        spread, p = scale.basis[:, 1:], basis.shape[1]

        def objective(theta: Array, _: Array) -> tuple[Array, Array, Array]:
            shrink = np.exp(-theta[:, p:] @ spread.T)
            index = (theta[:, :p] @ basis.T) * shrink
            value, first, second = PROBIT.binary_terms(index, sign)
            first, second = weights * first, weights * second
            mixed = second * index + first
            curvature = {(0, 0): second * shrink**2, (0, 1): -mixed * shrink, (1, 1): mixed * index}
            slopes = [first * shrink, -first * index]
            return value @ weights, *assemble([basis, spread], slopes, curvature)

        plain = maximize(_probit_objective(basis, sign, weights), np.zeros((1, p)), 10).theta[0]
        theta = self._maximize(objective, np.concatenate([plain, np.zeros(spread.shape[1])]))
        self.scale_coef_, self.scale_mean_ = scale.rotation @ theta[p:], scale.origin
        return theta[:p]

    def _shrink(self, design: Array) -> Array:
        spread = design[:, self._in_scale] - self.scale_mean_
        return np.exp(-np.einsum("ij,j->i", spread, self.scale_coef_).clip(-100, 100))

    def _index(self, design: Array) -> Array:
        return super()._index(design) * self._shrink(design)

    def _gradient(self, design: Array, shifted: Array) -> Array:
        index = self._index(design)[:, None]
        location = self._shrink(design)[:, None] * with_ones(shifted, self.fit_intercept)
        scale = -index * (design[:, self._in_scale] - self.scale_mean_)
        return PROBIT.slope(index) * np.hstack([location, scale])
