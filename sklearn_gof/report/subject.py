"""The model that a report or a picture is about, with the test that suits it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from ..adapters import (
    GivenPredictions,
    ResponseModel,
    as_estimator,
    is_fitted,
    models_missingness,
    unwrap,
)
from ..base import BaseSpecificationTest
from ..engine import (
    Problem,
    Resampling,
    Settings,
    arrange,
    arrange_for_law,
    as_shares,
    at_quantiles,
    best_of_form,
    check_estimator,
    check_predicts_mean,
    conclude,
    default_for,
    default_model,
    has_labels,
    law_moments,
    likelihood_projection,
    omnibus,
    pose,
    quantile_omnibus,
    read_rows,
)
from ..families import DISTRIBUTIONS
from ..inputs import Sample, check_choice, generator, is_missing, read_sample
from ..moments import Moments, QuantileMoments, quantile_moments
from ..procedures import DistributionTest
from ..result import SpecificationResult
from .coverage import Coverage
from .regions import Audit

# For a black box the regions are the findings, so they get most of the level.
_REGIONS_WEIGHT = 16.0


def inner_model(estimator: Any) -> Any:
    """The model, or that of a fitted test."""
    if not isinstance(estimator, BaseSpecificationTest):
        return estimator
    if not is_fitted(estimator):
        raise TypeError("Pass the model itself, not an unfitted test around it.")
    return estimator.estimator_


def frozen_if_fitted(estimator: Any) -> Any:
    """A check never refits a model that the user has fitted."""
    thawed = is_fitted(estimator) and not unwrap(estimator).frozen
    return FrozenEstimator(estimator) if thawed else estimator


@dataclass(frozen=True)
class Subject:
    """A problem and the settings under which it is tested."""

    problem: Problem
    settings: Settings

    @classmethod
    def of(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        settings: Settings,
        several: bool = True,
        **metadata: Any,
    ) -> "Subject":
        """Use a fitted estimator as it is, and fit a clone of any other.

        ``several`` is whether y may have several columns.
        """
        estimator = as_estimator(inner_model(estimator))
        if models_missingness(estimator):
            if given := [name for name, value in metadata.items() if value is not None]:
                raise ValueError(f"NonignorableLogisticModel cannot honour {' or '.join(given)}.")
            estimator = ResponseModel(
                estimator if is_fitted(estimator) else clone(estimator).fit(X, y)
            )
            y = ~is_missing(read_sample(X, y, missing_y=True).y)
        if estimator is not None:
            check_estimator(estimator)
        several &= estimator is None or (
            get_tags(estimator).target_tags.multi_output and is_regressor(estimator)
        )
        sample = read_rows(estimator, X, y, multi_output=several, **metadata)
        sample = arrange(
            sample, "A quantile model's report", unwrap(estimator).claim.predicts == "quantiles"
        )
        if estimator is None:
            estimator = default_model(has_labels(sample), sample)
        estimator = frozen_if_fitted(estimator)
        claim = unwrap(estimator).claim
        if claim.predicts == "quantiles":
            estimator = at_quantiles(estimator, claim.levels)
            return cls(pose(estimator, sample, settings, quantile_moments), settings)
        check_predicts_mean(estimator)
        return cls(pose(estimator, sample, settings), settings)

    @property
    def sample(self) -> Sample:
        """The rows that are tested."""
        return self.problem.sample

    @property
    def moments(self) -> Moments:
        """The model's moments on them."""
        return self.problem.moments

    @property
    def few_levels(self) -> Moments:
        """The moments to search and draw: a quantile model's at three of its levels."""
        moments = self.moments
        return moments.at_few_levels() if isinstance(moments, QuantileMoments) else moments

    @cached_property
    def best(self) -> Problem:
        """The problem that is searched: at its form's best fit, or at a few quantiles."""
        if isinstance(self.moments, QuantileMoments):
            return replace(self.problem, moments=self.few_levels)
        return best_of_form(self.problem, eager=True)

    @property
    def intervals(self) -> GivenPredictions | None:
        """The predictions, if they are intervals."""
        model = self.problem.estimator
        return model if isinstance(model, GivenPredictions) and model.bounds is not None else None

    @property
    def is_black_box(self) -> bool:
        """Whether the predictions are judged as they stand, with no form behind them."""
        return not self.moments.parametric or self.intervals is not None

    @cached_property
    def audit(self) -> Audit:
        """The search for regions."""
        return Audit(replace(self.problem, moments=self.few_levels), self.settings)

    def judge(self) -> SpecificationResult:
        """The test behind a report."""
        if self.intervals is not None:
            return self._judge_intervals(self.intervals)
        more = (
            {"regions": (self.audit.search.statistics, _REGIONS_WEIGHT)}
            if self.is_black_box
            else {}
        )
        if isinstance(self.moments, QuantileMoments):
            run = partial(quantile_omnibus, settings=self.settings, more=more)
            return conclude(self.problem, run, "Omnibus test of quantiles")
        result = conclude(
            self.problem, lambda _: omnibus(self.best, self.settings, more), "Omnibus test"
        )
        result.details["refitted"] = self.best.moments is not self.moments
        return result

    def _judge_intervals(self, model: GivenPredictions) -> SpecificationResult:
        overall = Coverage.of(model, self.sample, 0.05).statistic
        chance = np.abs(
            generator(self.settings.seed, "coverage").standard_normal(self.settings.n_bootstrap)
        )
        values = np.append(overall, chance)

        def run(problem: Problem) -> SpecificationResult:
            if np.ptp(self.sample.y * 1) == 0:  # nothing varies with X
                return SpecificationResult.from_draws(values)
            regions = self.audit.search.statistics, _REGIONS_WEIGHT
            return omnibus(problem, self.settings, {"regions": regions, "overall": (values, 1.0)})

        null = (
            f"the intervals cover y equally often whatever X is, and near "
            f"{100 * model.claim.levels:.4g}% of the time"
        )
        return replace(
            conclude(self.problem, run, "Omnibus test of coverage"), null_hypothesis=null
        )

    def resampling(self, moments: Moments) -> Resampling:
        """The omnibus test's bootstrap for these moments, in their own units."""
        settings = replace(self.settings, standardize=False)
        projection = likelihood_projection(moments, self.sample)
        return Resampling.of(settings, moments, self.sample, projection, None, for_omnibus=True)


def pose_law(
    estimator: Any, X: Any, y: Any, family: str, settings: Settings, **metadata: Any
) -> Problem:
    """Use a fitted estimator as it is, and fit a clone of any other."""
    check_choice("family", family, ("auto", *DISTRIBUTIONS))
    estimator = as_estimator(inner_model(estimator))
    y, trials = as_shares(estimator, y, family)
    sample = read_rows(estimator, X, y, **metadata)
    sample = sample if trials is None else replace(sample, trials=trials)
    estimator = default_for(family, sample) if estimator is None else frozen_if_fitted(estimator)
    sample = arrange_for_law(estimator, sample, family)
    return pose(estimator, sample, settings, partial(law_moments, family=family))


def asked_family(estimator: Any, family: str) -> str:
    """A fitted test of the distribution brings its own family."""
    own = family == "auto" and isinstance(estimator, DistributionTest)
    return estimator.family if own else family
