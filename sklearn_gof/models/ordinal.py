"""Ordered logit and probit."""

from typing import Any

import numpy as np

from ..core.families import LINKS, assemble
from ..core.inputs import check_choice
from ..core.numerics import Array
from ._base import GradientMixin, LikelihoodClassifier, Whitening


class OrdinalRegression(LikelihoodClassifier, GradientMixin):
    """The model P(y <= class t | x) = F(c_t - x'b), by maximum likelihood.

    Parameters
    ----------
    link : {"logit", "probit"}, default="logit"
    order : list of labels, default=None
        The classes from lowest to highest. By default, the order of an ordered pandas
        categorical or a polars enum, and otherwise sorted order.
    max_iter : int, default=100

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
    thresholds_ : ndarray of shape (n_classes - 1,)
    classes_ : ndarray
        The labels, sorted, as the columns of ``predict_proba`` are.
    order_ : ndarray
        The labels from lowest to highest.
    log_likelihood_ : float

    Examples
    --------
    >>> from sklearn_gof.models import OrdinalRegression
    >>> X, y = [[0], [1], [2], [3], [4], [5]], ["low", "mid", "low", "high", "mid", "high"]
    >>> OrdinalRegression(order=["low", "mid", "high"]).fit(X, y).predict([[0], [9]]).tolist()
    ['low', 'high']
    """

    def __init__(self, link: str = "logit", order: Any = None, max_iter: int = 100) -> None:
        self.link = link
        self.order = order
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "OrdinalRegression":
        """Maximise the likelihood."""
        check_choice("link", self.link, ("logit", "probit"))
        design, codes, weights = self._read_classes(X, y, sample_weight)
        labels = self.classes_.tolist()
        order = list(self._declared_order or labels if self.order is None else self.order)
        if not set(labels) <= set(order):
            raise ValueError(f"order must list every class in y, {labels}; got {order}.")
        self._ranks = np.argsort(np.argsort([order.index(label) for label in labels]))
        self.order_ = self.classes_[np.argsort(self._ranks)]
        ranks, n_cuts = self._ranks[codes], len(labels) - 1
        link: Any = LINKS[self.link]

        whitening = Whitening(design, weights, intercept=True)
        cuts = np.eye(n_cuts + 2)[:, 1:-1]  # the outermost two are infinite, not parameters
        upper, lower = (np.hstack([cuts[ranks + s], -whitening.basis[:, 1:]]) for s in (1, 0))
        top, bottom, p = ranks == n_cuts, ranks == 0, upper.shape[1]

        def objective(theta: Array, _: Array) -> tuple[Array, Array, Array]:
            high, low = theta @ upper.T, theta @ lower.T
            mass = _interval(link, np.where(bottom, -np.inf, low), np.where(top, np.inf, high))
            mass = np.where(weights > 0, mass, 1.0)
            up, down = link.slope(high) * ~top / mass, -link.slope(low) * ~bottom / mass
            second = {
                (0, 0): weights * up * (link.log_density_slope(high) - up),
                (0, 1): -weights * up * down,
                (1, 1): weights * down * (link.log_density_slope(low) - down),
            }
            gradient, hessian = assemble([upper, lower], [weights * up, weights * down], second)
            # Both indices depend on the same parameters, so their blocks add.
            folded = hessian.reshape(1, 2, p, 2, p).sum(axis=(1, 3))
            return np.log(mass) @ weights, gradient.reshape(1, 2, p).sum(axis=1), folded

        shares = np.bincount(ranks, weights) + 1e-9
        start = link.inverse(np.cumsum(shares)[:-1] / shares.sum())
        theta = self._maximize(objective, np.concatenate([start, np.zeros(p - n_cuts)]))
        self.coef_, self._origin = whitening.rotation @ theta[n_cuts:], whitening.origin
        self.thresholds_ = theta[:n_cuts] + self._origin @ self.coef_
        return self

    def linear_index(self, X: Any) -> Array:
        """x'b."""
        return np.einsum("ij,j->i", self._encode(X), self.coef_)

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        index = self.linear_index(X)
        edges = np.concatenate([[-np.inf], self.thresholds_, [np.inf]]) - index[:, None]
        return _interval(LINKS[self.link], edges[:, :-1], edges[:, 1:])[:, self._ranks]

    def _gradient(self, design: Array, shifted: Array) -> Array:
        """With respect to the thresholds, then the coefficients."""
        n_cuts = self.thresholds_.size
        density = LINKS[self.link].slope(self.thresholds_ - (design @ self.coef_)[:, None])
        by_cut = (np.eye(n_cuts + 1, n_cuts) - np.eye(n_cuts + 1, n_cuts, -1)) * density[:, None, :]
        by_coef = -by_cut.sum(axis=2, keepdims=True) * shifted[:, None, :]
        return np.concatenate([by_cut, by_coef], axis=2)[:, self._ranks]


def _interval(link: Any, low: Array, high: Array) -> Array:
    """F(high) - F(low), taken in whichever tail keeps its digits."""
    flip = np.where(low > 0, -1.0, 1.0)
    return flip * (link.mean(flip * high) - link.mean(flip * low))
