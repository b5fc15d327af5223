"""The model that a report or a picture is about, with the test that suits it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .._typing import Array
from ..base import BaseSpecificationTest
from ..inputs import Sample, is_missing, read_sample
from ..models import NonignorableLogisticModel
from ..moments import Moments, QuantileMoments, quantile_level, unwrap
from ..procedures import OmnibusTest, QuantileCvMTest
from ..procedures._best_fit import likelihood_projection
from ..procedures._calibration import Resampling


@dataclass(frozen=True)
class Subject:
    """A test whose estimator is fitted, with its moments on the rows to be tested."""

    test: Any
    moments: Moments
    sample: Sample

    @classmethod
    def of(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        **options: Any,
    ) -> "Subject":
        """Use a fitted estimator as it is, and fit a clone of any other."""
        if isinstance(estimator, BaseSpecificationTest):
            if not _is_fitted(estimator):
                raise TypeError("Pass the model itself, not an unfitted test around it.")
            estimator = estimator.estimator_
        model = unwrap(estimator).final
        if isinstance(model, NonignorableLogisticModel):
            if groups is not None or sample_weight is not None:
                raise ValueError("NonignorableLogisticModel cannot honour groups or sample_weight.")
            estimator = _Response(
                estimator if _is_fitted(estimator) else clone(estimator).fit(X, y)
            )
            y = ~is_missing(read_sample(X, y, missing_y=True).y)
        if _is_fitted(estimator) and not isinstance(estimator, FrozenEstimator):
            estimator = FrozenEstimator(estimator)
        level = quantile_level(model)
        if level is not None and np.ndim(level) == 0:
            options["quantile_range"] = (level, level)
        test = (OmnibusTest if level is None else QuantileCvMTest)(estimator, **options)
        return cls(test, *test._prepare(X, y, groups, sample_weight))

    @property
    def few_levels(self) -> Moments:
        """The moments to search and draw: a quantile model's at three of its levels."""
        moments = self.moments
        if not isinstance(moments, QuantileMoments):
            return moments
        return self.at_levels(np.unique((moments.levels.size * np.array([1, 4, 7])) // 8))

    def at_levels(self, chosen: Any) -> Moments:
        """A quantile model's moments at some levels, where it predicts the share of y below."""
        moments = self.moments
        assert isinstance(moments, QuantileMoments)
        return replace(
            moments,
            levels=moments.levels[chosen],
            fitted=np.repeat(moments.levels[chosen, None], len(self.sample), axis=1),
            residuals=moments.residuals[chosen],
            scores=[moments.scores[t] for t in chosen],
            instruments=moments.instruments and [moments.instruments[t] for t in chosen],
        )

    def resampling(self, moments: Moments, standardize: bool = True) -> Resampling:
        """The omnibus test's bootstrap for these moments."""
        shared = {name: getattr(self.test, name) for name in ("n_bootstrap", "n_jobs")}
        settings = OmnibusTest(standardize=standardize, **shared)
        settings._seed = self.test._seed
        projection = likelihood_projection(moments, self.sample)
        return Resampling.of(settings, moments, self.sample, projection, None, always_correct=True)


def _is_fitted(estimator: Any) -> bool:
    if not isinstance(estimator, BaseEstimator):
        return False
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


class _Response(ClassifierMixin, BaseEstimator):
    """A fitted nonignorable model as a classifier of whether y is observed."""

    classes_ = np.array([False, True])
    _subject = "the chance that y is observed,"

    def __init__(self, model: Any) -> None:
        self.model = model

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any) -> "_Response":
        return self

    def predict_proba(self, X: Any) -> Array:
        chain = unwrap(self.model)
        observed = chain.final.predict_response_proba(chain.transform(X))
        return np.column_stack([1 - observed, observed])

    def prediction_gradient(self, X: Any) -> Array:
        chain = unwrap(self.model)
        return chain.final.response_gradient(chain.transform(X))
