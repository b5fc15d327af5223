"""Cox's proportional hazards model."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from ..core.families import Hazards, RiskSets, fit_hazards
from ..core.inputs import (
    Sample,
    TableEncoder,
    as_table,
    as_text,
    check_choice,
    column_positions,
    is_censored,
    read_column,
    read_sample,
    take_columns,
)
from ..core.numerics import Array
from ._base import TableModel, Whitening, report_convergence


class CoxRegression(TableModel):
    """Unpenalised Cox regression: the default model for a censored y.

    y is a structured array of the event and the time, as in scikit-survival. For late entry, or
    start-stop rows, it has the start as a third field.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default="efron"
    strata : name, position or list of them, default=None
        The columns of X whose levels each have a baseline hazard, and no coefficient.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        The log hazard ratios.
    log_likelihood_ : float
        That of the partial likelihood.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof.models import CoxRegression
    >>> y = np.rec.fromarrays([[True, True, True], [1.0, 2.0, 3.0]], names="event,time")
    >>> CoxRegression().fit([[1], [0], [1]], y).coef_.round(3)
    array([-0.347])
    """

    def __init__(self, ties: str = "efron", strata: Any = None) -> None:
        self.ties = ties
        self.strata = strata

    def _rows(self, X: Any, y: Any, weights: Any, offset: Any) -> tuple[Sample, Array]:
        if not is_censored(y):
            raise ValueError("CoxRegression needs y as a structured array of the event and time.")
        sample = read_sample(X, y, None, weights, offset=offset)
        return sample, np.ones(len(sample)) if sample.weights is None else sample.weights

    def _sets(self, sample: Sample, weights: Array) -> RiskSets:
        spells = np.column_stack([np.asarray(sample.spells)[:, :2], self.stratum_of(sample.X)])
        return RiskSets(sample.y, spells, weights, self.ties)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> "CoxRegression":
        """Maximise the partial likelihood."""
        check_choice("ties", self.ties, ("efron", "breslow"))
        sample, weights = self._rows(X, y, sample_weight, offset)
        validate_data(self, X := sample.X, skip_check_array=True)
        self._strata = column_positions(X, [] if self.strata is None else self.strata, "strata")
        self._others = [j for j in range(X.shape[1]) if j not in self._strata]
        self._levels = np.unique(self._labels(X))
        self.encoder_ = TableEncoder().fit(take_columns(X, self._others))
        design, sets = self.design_matrix(X), self._sets(sample, weights)
        whitening, shift = (
            Whitening(design, weights, True),
            0.0 if sample.offset is None else sample.offset,
        )
        maximum = fit_hazards(sets, whitening.basis[:, 1:], shift)
        cause = "some column orders the events perfectly. Drop it, or merge its levels."
        report_convergence("CoxRegression", maximum, cause)
        self.coef_, self._origin = whitening.rotation @ maximum.theta[0], whitening.origin
        index = (design - self._origin) @ self.coef_ + shift
        hazards = Hazards(sets, index)
        self.log_likelihood_ = hazards.log_likelihood
        self._baseline = (
            self.stratum_of(X)[sets.events],
            sets.times,
            sets.mass / hazards.sizes / np.exp(index.max()),
        )
        return self

    def _labels(self, X: Any) -> Array:
        labels = np.full(X.shape[0], "")
        for j in self._strata:
            labels = np.char.add(np.char.add(labels, as_text(read_column(X, j).values)), "|")
        return labels

    def stratum_of(self, X: Any) -> Array:
        """Each row's stratum, numbered from 0."""
        labels = self._labels(as_table(X))
        codes = np.searchsorted(self._levels, labels).clip(max=self._levels.size - 1)
        if (self._levels[codes] != labels).any():
            raise ValueError("X has a stratum that was not seen at fit. Merge the rare strata.")
        return codes

    def design_matrix(self, X: Any) -> Array:
        """The encoded columns, to which ``coef_`` applies."""
        check_is_fitted(self, "encoder_")
        validate_data(self, X := as_table(X), skip_check_array=True, reset=False)
        return self.encoder_.transform_dense(take_columns(X, self._others))

    def predict(self, X: Any) -> Array:
        """The log of each row's hazard over the baseline."""
        return self.design_matrix(X) @ self.coef_

    def predict_survival(self, X: Any, times: Any) -> Array:
        """The chances of surviving past each of these times, of shape (n_rows, n_times)."""
        (strata, own, steps), times = self._baseline, np.ravel(times)
        baseline = np.zeros((self._levels.size, times.size))
        for k, time in enumerate(times):
            baseline[:, k] = np.bincount(strata, steps * (own <= time), self._levels.size)
        risks = np.exp(self.predict(X) - self._origin @ self.coef_)
        return np.exp(-baseline[self.stratum_of(X)] * risks[:, None])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The log partial likelihood of these rows, for each event."""
        sets = self._sets(*self._rows(X, y, sample_weight, None))
        return Hazards(sets, self.predict(X)).log_likelihood / float(sets.mass.sum())
