"""Which estimators a test takes, and what it conditions on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier, is_regressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from .._typing import Array
from ..base import BaseSpecificationTest
from ..inputs import Sample, check_choice, column_positions
from ..kernels import Covariates, encode_covariates
from ..models import LeastSquares, LogitRegression
from ..moments import Moments, quantile_level, unwrap
from ._best_fit import at_best_fit

_MAX_CLASSES = 5


class KernelMixin:
    """For tests that condition on columns of X."""

    covariates: Any
    standardize: bool

    def _covariates(self, moments: Moments, sample: Sample) -> Covariates:
        table, columns = sample.X, self.covariates
        if moments.exogenous is not None and columns is None:
            table, columns = moments.exogenous
        elif moments.exogenous is not None and moments.exogenous[0] is table:
            endogenous = set(range(table.shape[1])) - set(moments.exogenous[1])
            if endogenous & set(column_positions(table, columns, "covariates")):
                raise ValueError(
                    "covariates names an endogenous column, on which even a right model would be "
                    "rejected. Leave it out."
                )
        return encode_covariates(table, columns, self.standardize)


def default_model(classify: bool, sample: Sample | None) -> Any:
    """The unpenalised logit or least squares, in a form that leaves large sparse data sparse."""
    if sample is not None and sparse.issparse(sample.X) and np.prod(sample.X.shape) > 2**24:
        return LogisticRegression(C=1e8, max_iter=1000) if classify else LinearRegression()
    return LogitRegression() if classify else LeastSquares()


def has_labels(sample: Sample) -> bool:
    """Whether an outcome is taken to be classes when no estimator says."""
    y = sample.y
    if y.ndim > 1 or sample.categorical or y.dtype.kind not in "iuf":
        return y.ndim == 1
    values = np.unique(y)
    return 2 <= values.size <= _MAX_CLASSES and bool((values == values.round()).all())


class _FormTest(BaseSpecificationTest):
    def _at_best_fit(self, moments: Moments, sample: Sample) -> Moments:
        return at_best_fit(moments, sample)


class MeanTest(_FormTest):
    """A test of any classifier's probabilities or regressor's mean."""

    _outcome = {"multi_output": True}

    def _default_estimator(self, sample: Sample | None) -> Any:
        classify = sample is not None and has_labels(sample)
        return default_model(classify, sample)

    def _check_estimator(self, estimator: Any) -> None:
        final = unwrap(estimator).final
        if not (is_classifier(estimator) or is_regressor(estimator)):
            raise ValueError(
                f"{type(final).__name__} is neither a classifier nor a regressor. Pass one that "
                "is; your own model needs ClassifierMixin or RegressorMixin."
            )
        if quantile_level(final) is not None:
            raise ValueError(
                f"This {type(final).__name__} estimates a quantile, not the mean. Test it with "
                "QuantileCvMTest or check_specification."
            )


class ClassifierTest(_FormTest):
    """A test of a classifier's probabilities."""

    #: Whether the test is defined for more than two classes.
    _multiclass = True

    def _default_estimator(self, sample: Sample | None) -> Any:
        return default_model(True, sample)

    def _check_estimator(self, estimator: Any) -> None:
        if not is_classifier(estimator):
            raise ValueError(
                f"{type(self).__name__} needs a classifier, and got "
                f"{type(unwrap(estimator).final).__name__}. For a regressor use ProjectedICMTest, "
                "ICMChiSquareTest or OmnibusTest."
            )
        if not self._multiclass and len(getattr(estimator, "classes_", ())) > 2:
            raise ValueError(
                f"Only binary classification is supported by {type(self).__name__}. For more "
                "classes use PropensityScoreTest."
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if tags.classifier_tags and not self._multiclass:
            tags.classifier_tags.multi_class = False
        return tags


def read_level_weights(option: Any, moments: Moments, sample: Sample) -> Array:
    """The weight a(t) of each level's residual."""
    assert moments.classes is not None
    labels = moments.classes.tolist()
    if isinstance(option, Mapping):
        if unknown := [label for label in option if label not in labels]:
            raise ValueError(f"level_weights names {unknown}, but the classes are {labels}.")
        weights = np.array([option.get(label, 1.0) for label in labels], dtype=float)
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise ValueError("level_weights must be finite, non-negative, and not all zero.")
    else:
        check_choice("level_weights, if not a dict,", option, (None, "frequency"))
        shares = [np.average(sample.y == label, weights=sample.weights) for label in labels]
        weights = np.ones(len(labels)) if option is None else np.array(shares)
    # The two residuals of a binary outcome differ only in sign, so weights have nothing to weigh.
    return np.ones(1) if len(labels) == 2 else weights
