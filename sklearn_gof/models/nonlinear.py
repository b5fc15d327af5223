"""Regression on a function that the user writes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning

from ..core.inputs import check_integer
from ..core.numerics import Array, jacobian
from ..exceptions import warn
from ._base import TableModel, numeric_outcome
from .quantile import QuantileRegressorBase, fit_linear

Function = Callable[[Array, Array], Array]


class _UserFunction:
    """Evaluates and differentiates ``function(X, theta)``."""

    function: Function
    gradient: Function | None
    theta0: Any
    max_iter: int

    def _start(self, design: Array) -> Array:
        check_integer("max_iter", self.max_iter, 1)
        theta = np.array(self.theta0, dtype=float, ndmin=1)
        if not np.isfinite(self._values(design, theta)).all():
            raise ValueError("function(X, theta0) is NaN or infinite. Choose another theta0.")
        return theta

    def _values(self, design: Array, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(design, theta), dtype=float)
        if values.shape != (len(design),):
            raise ValueError(
                f"function(X, theta) must return one value a row, shape ({len(design)},); got "
                f"shape {values.shape}."
            )
        return values

    def _slopes(self, design: Array, theta: Array) -> Array:
        if self.gradient is not None:
            return np.asarray(self.gradient(design, theta), dtype=float)
        return jacobian(lambda trial: self._values(design, trial), theta)

    def _warn_unfinished(self) -> None:
        warn(
            f"{type(self).__name__} did not converge. Try another theta0, or raise max_iter.",
            ConvergenceWarning,
        )


class NonlinearRegression(RegressorMixin, _UserFunction, TableModel):
    """Least squares for the model E[y | x] = function(x, theta).

    Parameters
    ----------
    function : callable
        ``function(X, theta)``, with X an array, gives one value a row.
    theta0 : array-like
        Starting values.
    gradient : callable, default=None
        ``gradient(X, theta)``, of shape (n_rows, n_params). By default it is numerical.
    max_iter : int, default=200

    Attributes
    ----------
    theta_ : ndarray of shape (n_params,)

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof.models import NonlinearRegression
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> model = NonlinearRegression(lambda X, t: t[0] * np.exp(t[1] * X[:, 0]), [1, 1])
    >>> model.fit(X, 3 * np.exp(-2 * X[:, 0])).theta_.round(6)
    array([ 3., -2.])
    """

    def __init__(
        self, function: Function, theta0: Any, gradient: Function | None = None, max_iter: int = 200
    ) -> None:
        self.function = function
        self.theta0 = theta0
        self.gradient = gradient
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "NonlinearRegression":
        """Minimise the weighted sum of squares."""
        sample, design = self._read(X, y, sample_weight)
        y = numeric_outcome(sample.y)
        root = np.sqrt(sample.unit_weights) / (y.std() or 1.0)
        solution = least_squares(
            lambda theta: root * (self._values(design, theta) - y),
            self._start(design),
            lambda theta: root[:, None] * self._slopes(design, theta),
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-14,
            max_nfev=self.max_iter,
        )
        if not solution.success:
            self._warn_unfinished()
        self.theta_, self.n_iter_ = solution.x, solution.nfev
        return self

    def predict(self, X: Any) -> Array:
        """The fitted values."""
        return self._values(self._encode(X), self.theta_)

    def prediction_gradient(self, X: Any) -> Array:
        """The derivative of the predictions with respect to theta."""
        return self._slopes(self._encode(X), self.theta_)


class NonlinearQuantileProcess(_UserFunction, QuantileRegressorBase):
    """Quantile regression for the model function(x, theta), with a theta for each level.

    Each step solves the linearised problem exactly, and is halved until the check loss falls.

    Parameters
    ----------
    function : callable
        ``function(X, theta)``, with X an array, gives one value a row.
    theta0 : array-like
        Starting values, for the level nearest the median. Others start from their neighbour.
    quantiles : float or sequence of floats, default=0.5
    gradient : callable, default=None
        ``gradient(X, theta)``, of shape (n_rows, n_params). By default it is numerical.
    max_iter : int, default=200

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_levels,)
    theta_ : ndarray of shape (n_levels, n_params)

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof.models import NonlinearQuantileProcess
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> model = NonlinearQuantileProcess(lambda X, t: t[0] * np.exp(t[1] * X[:, 0]), [1, 1])
    >>> model.fit(X, 3 * np.exp(-2 * X[:, 0])).theta_.round(6)
    array([ 3., -2.])
    """

    def __init__(
        self,
        function: Function,
        theta0: Any,
        quantiles: Any = 0.5,
        gradient: Function | None = None,
        max_iter: int = 200,
    ) -> None:
        self.function = function
        self.theta0 = theta0
        self.quantiles = quantiles
        self.gradient = gradient
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "NonlinearQuantileProcess":
        """Minimise the check loss at every level."""
        levels = self._levels()
        sample, design = self._read(X, y, sample_weight)
        y, start = numeric_outcome(sample.y), self._start(design)
        thetas = np.empty((levels.size, start.size))
        solved: list[int] = []
        self.n_iter_ = 0
        for t in np.argsort(np.abs(levels - 0.5), kind="stable"):
            if solved:
                start = thetas[solved[np.abs(levels[solved] - levels[t]).argmin()]]
            thetas[t] = self._fit_level(design, y, sample.unit_weights, levels[t], start)
            solved.append(t)
        self.quantiles_, self.theta_ = levels, self._by_level(thetas)
        return self

    def _fit_level(
        self, design: Array, y: Array, weights: Array, level: float, theta: Array
    ) -> Array:
        def loss(trial: Array) -> float:
            errors = y - self._values(design, trial)
            return float(weights @ (errors * (level - (errors < 0))))

        current = loss(theta)
        for iteration in range(1, self.max_iter + 1):
            self.n_iter_ = max(self.n_iter_, iteration)
            errors, slopes = y - self._values(design, theta), self._slopes(design, theta)
            step = fit_linear(slopes, errors, weights, np.array([level]), False)[1][0]
            for _ in range(30):
                if (new := loss(theta + step)) < current:
                    break
                step /= 2
            else:
                return theta
            theta, gain, current = theta + step, current - new, new
            if gain <= 1e-11 * current:
                return theta
        self._warn_unfinished()
        return theta

    def predict(self, X: Any) -> Array:
        """The fitted quantiles, of shape (n_rows, n_levels)."""
        design = self._encode(X)
        values = [self._values(design, theta) for theta in np.atleast_2d(self.theta_)]
        return self._by_level(np.column_stack(values), axis=1)

    def prediction_gradient(self, X: Any) -> Array:
        """The derivative of each level's prediction with respect to its own theta."""
        design = self._encode(X)
        slopes = [self._slopes(design, theta) for theta in np.atleast_2d(self.theta_)]
        return self._by_level(np.stack(slopes, axis=1), axis=1)
