"""Linear quantile regression at many levels."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score

from ..core.numerics import Array
from ._base import TableModel, Whitening, numeric_outcome, with_ones
from ._simplex import solve_quantiles


class QuantileRegressorBase(RegressorMixin, TableModel):
    """A model of one quantile or several."""

    quantiles: Any

    def _levels(self) -> Array:
        try:
            levels = np.atleast_1d(np.asarray(self.quantiles, dtype=float))
        except (TypeError, ValueError):
            levels = np.empty(0)
        if levels.ndim != 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(
                f"quantiles must be levels strictly between 0 and 1; got {self.quantiles!r}."
            )
        return levels

    def _by_level(self, values: Array, axis: int = 0) -> Array:
        """Drop the axis of levels if ``quantiles`` is a single number."""
        return values if np.ndim(self.quantiles) else values.take(0, axis)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the check loss that the model explains, averaged over the levels."""
        fitted = self.predict(X).reshape(len(y), -1).T
        pairs = zip(fitted, self.quantiles_, strict=True)
        shares = [d2_pinball_score(y, q, sample_weight=sample_weight, alpha=t) for q, t in pairs]
        return float(np.mean(shares))


class LinearQuantileProcess(QuantileRegressorBase):
    """The exact linear quantile regression at each of many levels.

    Parameters
    ----------
    quantiles : float or sequence of floats, default=0.5
        With a single number, the attributes and predictions have no axis for levels.
    fit_intercept : bool, default=True
    alpha : float, default=0
        An L1 penalty, as in ``QuantileRegressor``.

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_levels,)
    coef_ : ndarray of shape (n_levels, n_columns)
    intercept_ : ndarray of shape (n_levels,)
    rank_scores_ : ndarray of shape (n_rows, n_levels)
        The dual solution: 1 above the fit, 0 below, and in between on it.

    Examples
    --------
    >>> from sklearn_gof.datasets import make_quantile_regression
    >>> from sklearn_gof.models import LinearQuantileProcess
    >>> X, y = make_quantile_regression(1, 1000, random_state=0)
    >>> LinearQuantileProcess([0.1, 0.5, 0.9]).fit(X, y).predict(X).shape
    (1000, 3)
    """

    def __init__(
        self, quantiles: Any = 0.5, fit_intercept: bool = True, alpha: float = 0.0
    ) -> None:
        self.quantiles = quantiles
        self.fit_intercept = fit_intercept
        self.alpha = alpha

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the check loss is explained less than the squared
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LinearQuantileProcess":
        """Minimise the check loss at every level."""
        levels = self._levels()
        if not self.alpha >= 0:
            raise ValueError(f"alpha must be zero or positive; got {self.alpha!r}.")
        sample, design = self._read(X, y, sample_weight)
        y, weights = numeric_outcome(sample.y), sample.unit_weights
        shift = np.median(y) if self.fit_intercept else 0.0
        penalty = self.alpha * len(y) * np.eye(design.shape[1]) if self.alpha else None
        intercept, coef, scores = fit_linear(
            design, y - shift, weights, levels, self.fit_intercept, penalty
        )
        self.quantiles_ = levels
        self.intercept_, self.coef_ = self._by_level(intercept + shift), self._by_level(coef)
        self.rank_scores_ = self._by_level(scores.T, axis=1)
        return self

    def predict(self, X: Any) -> Array:
        """The fitted quantiles, of shape (n_rows, n_levels)."""
        return self._encode(X) @ self.coef_.T + self.intercept_


def fit_linear(
    design: Array,
    y: Array,
    weights: Array,
    levels: Array,
    intercept: bool,
    penalty: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Intercepts, coefficients and rank scores, for a design of any scale and rank."""
    whitening = Whitening(design, weights, intercept)
    to_design = whitening.matrix()
    rows, outcome = whitening.basis * weights[:, None], y * weights
    if penalty is not None:
        # The check losses of c and -c add to |c|, so the penalty is two more rows a column.
        extra = np.column_stack([np.zeros((len(penalty), int(intercept))), penalty])
        centred = with_ones(design - whitening.origin, intercept) * weights[:, None]
        stacked = np.vstack([centred, extra, -extra])
        both = Whitening(stacked, np.ones(len(stacked)), intercept=False)
        rows, outcome = both.basis, np.concatenate([outcome, np.zeros(2 * len(extra))])
        slopes = both.rotation[int(intercept) :]
        to_design = np.vstack([intercept * both.rotation[0] - whitening.origin @ slopes, slopes])
    theta, scores = solve_quantiles(rows, outcome, levels)
    parameters = theta @ to_design.T
    return parameters[:, 0], parameters[:, 1:], scores[:, : len(y)]
