"""Which estimators a test takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..base import BaseSpecificationTest
from ..core.adapters import unwrap
from ..core.bootstrap import Bootstrap, computation
from ..core.door import Needs
from ..core.fitted import (
    FittedModel,
    Projection,
    at_best_fit,
    check_predicts_mean,
    default_model,
    has_few_effective_rows,
    has_free_variance,
    has_labels,
    standardised_residuals,
    suits_plain_multipliers,
)
from ..core.inputs import Sample, check_choice
from ..core.kernels import Kernel
from ..core.numerics import Array
from ..core.result import SpecificationResult
from ..exceptions import warn


def _rests_on_few_rows(model: FittedModel) -> bool:
    """Whether residuals have a skewness over 1.5, and under ten effective rows a parameter."""
    errors = model.weighted_residuals / model.sample.copies
    second, third = (np.sum(model.sample.copies * errors**k, axis=1) for k in (2, 3))
    skewed = third**2 * model.sample.size > 1.5**2 * second**3
    return bool(np.any(skewed & has_few_effective_rows(model, errors**2)))


def _noise_is_far(model: FittedModel) -> bool:
    """Whether there are under ten effective rows a parameter, and the variance lies at over twice
    the mean leverage, which is the usual mark of a far row (Hoaglin and Welsch, 1978).
    """
    copies = model.sample.copies
    squares = standardised_residuals(model) ** 2 / copies
    if not (has_free_variance(model) and (few := has_few_effective_rows(model, squares)).any()):
        return False
    leverage = model.leverage
    typical = np.sum(copies * leverage, axis=1, keepdims=True) / model.sample.size
    variances = copies * squares / np.maximum(1 - leverage, 0.01)
    return bool(np.any(few & (np.sum(variances * (leverage - 2 * typical), axis=1) > 0)))


class _FormTest(BaseSpecificationTest):
    #: Whether the stress study found it off level under skewed residuals, or noise at far rows.
    _drifts_under_skew = False

    def _solve(self, model: Any) -> SpecificationResult:
        best = at_best_fit(model)
        doubts = self._doubts(best)
        for doubt in doubts:
            warn(doubt)
        result = self._run(best, best.sample)
        result.details["refitted"] = best is not model
        return replace(result, doubt=" ".join(doubts))

    def _doubts(self, model: FittedModel) -> list[str]:
        """Why this test may not hold its level for this model."""
        name, cautions = type(self).__name__, (model.form.caution, model.dependence.caution)
        remedy = "and may not hold its size. OmnibusTest does."
        doubts = [f"{name} {caution}, {remedy}" for caution in cautions if caution]
        if self._drifts_under_skew and _rests_on_few_rows(model):
            doubts.append(
                f"The residuals are so skewed that a few rows decide {name}, which can then reject "
                "a right model twice as often as it should. Use OmnibusTest."
            )
        elif self._drifts_under_skew and _noise_is_far(model):
            doubts.append(
                "The residuals are largest where the columns are most extreme, so a few rows "
                "decide the fit, and a right model is rejected too often. Use OmnibusTest, which "
                "weights the rows by their precision."
            )
        return doubts

    def _bootstrap(self, model: FittedModel, projection: Projection, labels: Array) -> Bootstrap:
        """With ``small_sample="auto"``, the papers' own where that holds its size."""
        settings = self._settings
        if settings.small_sample == "auto" and suits_plain_multipliers(model):
            settings = replace(settings, small_sample=False)
        return Bootstrap.of(model, settings, projection, labels)


def kernel_result(bootstrap: Bootstrap, kernel: Kernel, weights: Array) -> SpecificationResult:
    """The test with one kernel, and these weights for the outputs."""
    reader = bootstrap.reader(kernel, weights)
    # Both corrections are for a few large residuals, and together they make the test liberal.
    (values,) = (bootstrap.with_model_variance() if reader.diagonal is None else bootstrap).run(
        [reader]
    )
    return SpecificationResult.from_draws(values, computation=computation(kernel))


class MeanTest(_FormTest):
    """A test of any classifier's probabilities or regressor's mean."""

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, several_outcomes=True)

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


def read_level_weights(option: Any, model: Any, sample: Sample) -> Array:
    """The weight a(t) of each level's residual."""
    labels = model.classes.tolist()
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
