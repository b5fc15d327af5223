"""Which estimators a test takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..adapters import unwrap
from ..base import BaseSpecificationTest
from ..engine import Problem, check_predicts_mean, default_model, has_labels, of_form
from ..exceptions import warn
from ..inputs import Sample, check_choice
from ..moments import Moments
from ..numerics import Array
from ..result import SpecificationResult


class _FormTest(BaseSpecificationTest):
    def _solve(self, problem: Problem) -> SpecificationResult:
        return of_form(self._solve_best, problem)

    def _solve_best(self, problem: Problem) -> SpecificationResult:
        if problem.absorbed:
            warn(
                f"{type(self).__name__} was not made for a model with thousands of indicator "
                "columns, and may not hold its size. OmnibusTest does."
            )
        return super()._solve(problem)


class MeanTest(_FormTest):
    """A test of any classifier's probabilities or regressor's mean."""

    _outcome = {"multi_output": True}

    def _default_estimator(self, sample: Sample | None) -> Any:
        classify = sample is not None and has_labels(sample)
        return default_model(classify, sample)

    def _check_estimator(self, estimator: Any) -> None:
        check_predicts_mean(estimator)


class ClassifierTest(_FormTest):
    """A test of a classifier's probabilities."""

    #: Whether the test is defined for more than two classes.
    _multiclass = True

    def _default_estimator(self, sample: Sample | None) -> Any:
        return default_model(True, sample)

    def _check_estimator(self, estimator: Any) -> None:
        if not is_classifier(estimator) and unwrap(estimator).claim.predicts != "probabilities":
            raise ValueError(
                f"{type(self).__name__} needs a classifier, and got "
                f"{unwrap(estimator).claim.name}. For a regressor use ProjectedICMTest, "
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
        shares = [np.average(sample.y == label, weights=sample.fit_weights) for label in labels]
        weights = np.ones(len(labels)) if option is None else np.array(shares)
    # The two residuals of a binary outcome differ only in sign, so weights have nothing to weigh.
    return np.ones(1) if len(labels) == 2 else weights
