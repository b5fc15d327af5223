"""Generalised linear models with any of our links, and a ridge penalty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin

from ..core.families import BINOMIAL, FAMILIES, LINKS, Family, Link, by_element, fit_ridge
from ..core.inputs import read_offset
from ..core.numerics import Array
from ._base import TableModel, numeric_outcome, with_ones


def fit_standardised(
    family: Family,
    link: Link,
    design: Array,
    y: Array,
    weights: Array,
    offset: Array | float,
    penalties: Sequence[float],
    intercept: bool,
) -> list[tuple[float, Array]]:
    """The intercept and the slopes at each penalty, worth so many rows that say "no effect"."""
    origin = np.average(design, axis=0, weights=weights) * intercept
    scale = np.sqrt(np.average((design - origin) ** 2, axis=0, weights=weights))
    scale[scale <= 1e-10 * np.abs(origin)] = np.inf
    columns, mean = (
        with_ones((design - origin) / scale, intercept),
        np.array([np.average(y, weights=weights)]),
    )
    level = (link.inverse or family.link.inverse)(mean)  # type: ignore[misc]
    information = by_element(link.slope, level) ** 2 / family.variance(mean)
    ridges = np.outer(penalties, np.r_[[0.0] * intercept, np.full(design.shape[1], information[0])])
    start = np.r_[[level[0] - np.mean(offset)] * intercept, np.zeros(design.shape[1])]
    fits = fit_ridge(family, link, columns, y, weights, offset, ridges, start)
    each = ((theta[:intercept].sum(), theta[intercept:] / scale) for theta in fits)
    return [(float(constant - origin @ slopes), slopes) for constant, slopes in each]


@dataclass(eq=False, repr=False)
class LinkModel(TableModel):
    """What a repair fits when it changes the link, or adds a penalty.

    Parameters
    ----------
    link, family : str, or the object itself
    penalty : float, default=0
        A ridge on the standardised columns, worth this many rows.
    fit_intercept : bool, default=True
    """

    link: Any = "identity"
    _: KW_ONLY
    family: Any = "normal"
    penalty: float = 0.0
    fit_intercept: bool = True

    @property
    def form(self) -> tuple[Family, Link]:
        """The family and the link."""
        family: Any = BINOMIAL if isinstance(self, ClassifierMixin) else self.family
        return FAMILIES.get(family, family), LINKS.get(self.link, self.link)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Any:
        """Minimise the penalised deviance."""
        (sample, design), shift = self._read(X, y, sample_weight), read_offset(offset, len(y))
        rows: Any = (
            design,
            self._outcome(sample.y),
            sample.unit_weights,
            0.0 if shift is None else shift,
        )
        arguments: Any = *self.form, *rows, [self.penalty], self.fit_intercept
        self.intercept_, self.coef_ = fit_standardised(*arguments)[0]
        return self

    def _outcome(self, y: Array) -> Array:
        return numeric_outcome(y)

    def _mean(self, X: Any) -> Array:
        return by_element(self.form[1].mean, self._encode(X) @ self.coef_ + self.intercept_)


class LinkRegressor(RegressorMixin, LinkModel):
    """For a mean."""

    #: The floor on the mean of one that was stored in formats 1 to 4.
    _least = -np.inf

    def predict(self, X: Any) -> Array:
        """The mean, in the units of y."""
        return np.maximum(self._mean(X), self._least)


class LinkClassifier(ClassifierMixin, LinkModel):
    """For two classes."""

    def _outcome(self, y: Array) -> Array:
        self.classes_, codes = np.unique(y, return_inverse=True)
        return codes * 1.0

    def decision_function(self, X: Any) -> Array:
        """The linear index."""
        return self._encode(X) @ self.coef_ + self.intercept_

    def predict_log_proba(self, X: Any) -> Array:
        """The log of each class's probability."""
        return np.log(self.predict_proba(X))

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        return np.column_stack([1 - (chance := self._mean(X)), chance])

    def predict(self, X: Any) -> Array:
        """The likelier class."""
        return self.classes_[(self._mean(X) > 0.5) * 1]
