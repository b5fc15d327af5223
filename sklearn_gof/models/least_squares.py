"""Ordinary and two-stage least squares."""

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from ..core.inputs import Sample, column_positions
from ..core.numerics import Array
from ..exceptions import warn
from ._base import TableModel, Whitening, numeric_outcome
from ._many_levels import ManyLevels


class LeastSquares(MultiOutputMixin, RegressorMixin, TableModel):
    """Ordinary least squares: the tests' default regressor.

    Unlike ``LinearRegression`` it keeps every column whatever its units, and encodes text.

    Parameters
    ----------
    fit_intercept : bool, default=True

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,) or (n_targets, n_columns)
    intercept_ : float or ndarray of shape (n_targets,)

    Examples
    --------
    >>> from sklearn_gof.models import LeastSquares
    >>> LeastSquares().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6)
    array([2.])
    """

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LeastSquares":
        """Minimise the weighted sum of squares."""
        sample, design = self._read(X, y, sample_weight, multi_output=True)
        weights = sample.unit_weights / len(sample)
        outcome = numeric_outcome(sample.y)
        if self._is_sparse:
            levels = ManyLevels(design, self.fit_intercept)
            self.intercept_, self.coef_ = levels.regress(outcome, weights)
        else:
            regressors = self._regressors(sample.X, design, weights)
            whitening = Whitening(regressors, weights, self.fit_intercept)
            self.intercept_, self.coef_ = _regress(whitening, outcome, weights)
        if np.asarray(y).ndim == 2 and self.coef_.ndim == 1:
            self.intercept_, self.coef_ = self.intercept_[None], self.coef_[None]
        return self

    def _can_be_sparse(self, sample: Sample) -> bool:
        return True

    def _regressors(self, X: Any, design: Array, weights: Array) -> Array:
        return design

    def predict(self, X: Any) -> Array:
        """The fitted values."""
        return self.design_matrix(X) @ self.coef_.T + self.intercept_


def _regress(whitening: Whitening, y: Array, weights: Array) -> tuple[Array, Array]:
    basis = whitening.basis
    theta = (y.T * weights) @ basis
    theta += ((y.T - theta @ basis.T) * weights) @ basis  # the basis is orthonormal only nearly
    return whitening.coefficients(theta)


class IVRegression(LeastSquares):
    """Two-stage least squares.

    X holds the regressors and the instruments together. Tests condition on every column that is
    not endogenous.

    Parameters
    ----------
    endogenous : list of names or positions, default=None
        The regressors that are correlated with the error.
    instruments : list of names or positions, default=None
        The columns that move them, and are left out of the equation for y.
    fit_intercept : bool, default=True

    Attributes
    ----------
    coef_ : ndarray
        For the columns that are not instruments, in their order in X.
    intercept_ : float
    exogenous_columns_ : list of int
    first_stage_f_ : ndarray
        The instruments' F statistic for each endogenous column.

    Examples
    --------
    >>> from sklearn_gof.datasets import make_icm_regression
    >>> from sklearn_gof.models import IVRegression
    >>> X, y = make_icm_regression(2, 50_000, gamma=0, random_state=0)
    >>> IVRegression(endogenous=[0], instruments=[5]).fit(X, y).coef_.round(1)
    array([1., 1., 1., 1., 1.])
    """

    def __init__(
        self, endogenous: Any = None, instruments: Any = None, fit_intercept: bool = True
    ) -> None:
        self.endogenous = endogenous
        self.instruments = instruments
        super().__init__(fit_intercept)

    def _can_be_sparse(self, sample: Sample) -> bool:
        return False

    def _regressors(self, X: Any, design: Array, weights: Array) -> Array:
        endogenous, instruments = (
            [] if columns is None else column_positions(X, columns, name)
            for name, columns in (
                ("endogenous", self.endogenous),
                ("instruments", self.instruments),
            )
        )
        if set(endogenous) & set(instruments):
            raise ValueError("A column cannot be both endogenous and an instrument. Pick one.")
        self.exogenous_columns_ = [j for j in range(X.shape[1]) if j not in endogenous]
        self._inner = np.isin(self.encoder_.sources_, endogenous)
        self._outer = np.isin(self.encoder_.sources_, instruments)

        full, short = (
            Whitening(design[:, columns], weights, self.fit_intercept)
            for columns in (~self._inner, ~self._inner & ~self._outer)
        )
        n_instruments = full.basis.shape[1] - short.basis.shape[1]
        if n_instruments < self._inner.sum():
            raise ValueError(
                f"There are {self._inner.sum()} endogenous column(s) but {n_instruments} usable "
                "instrument(s). Name at least as many columns in instruments=."
            )
        targets = design[:, self._inner]
        self._first_stage = _regress(full, targets, weights)
        regressors = self._replace_endogenous(design)

        long_error = weights @ (targets - regressors[:, self._inner[~self._outer]]) ** 2
        constant, slopes = _regress(short, targets, weights)
        gain = (
            weights @ (targets - design[:, ~self._inner & ~self._outer] @ slopes.T - constant) ** 2
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (gain - long_error) / long_error / n_instruments
        self.first_stage_f_ = ratio * (len(design) - full.basis.shape[1])
        if (self.first_stage_f_ < 10).any():
            warn(
                f"The instruments are weak (first-stage F = {self.first_stage_f_.min():.1f}, below "
                "10), so estimates and p-values are unreliable. Find stronger instruments."
            )
        return regressors

    def _replace_endogenous(self, design: Array) -> Array:
        constant, slopes = self._first_stage
        fitted = design.copy()
        fitted[:, self._inner] = design[:, ~self._inner] @ slopes.T + constant
        return fitted[:, ~self._outer]

    def design_matrix(self, X: Any) -> Array:
        """The encoded columns to which ``coef_`` applies: all but the instruments."""
        return self._encode(X)[:, ~self._outer]

    def first_stage(self, X: Any) -> Array:
        """The design matrix with the endogenous columns replaced by their fitted values."""
        return self._replace_endogenous(self._encode(X))
