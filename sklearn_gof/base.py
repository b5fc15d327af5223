"""What every test class shares."""

from dataclasses import replace
from typing import Any

import joblib
import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ._fitting import check_outcome, fit_estimator, split_rows
from ._typing import Array
from .bootstrap import MULTIPLIERS
from .exceptions import warn
from .inputs import (
    Sample,
    as_table,
    check_choice,
    check_integer,
    check_real,
    draw_seed,
    read_sample,
)
from .moments import (
    Moments,
    StatsmodelsAdapter,
    compute_moments,
    is_statsmodels_result,
    may_be_parametric,
    predict,
    score_array,
    unwrap,
    warn_about_target,
)
from .result import SpecificationResult

__all__ = ["BaseSpecificationTest", "ResidualsMixin", "ScoresMixin", "SpecificationResult"]

_MIN_ROWS = 5
_FEW_CLUSTERS = 30
# Larger scores are built when they are asked for, and not at fit.
_EAGER_SCORES = 2**24

#: Checks for the arguments that several tests have.
_SHARED_OPTIONS: dict[str, Any] = {
    "n_bootstrap": lambda name, value: check_integer(name, value, 1),
    "sketch_size": lambda name, value: check_integer(name, value, 1),
    "test_size": lambda name, value: check_real(name, value, 0, 1),
    "multiplier": lambda name, value: check_choice(name, value, MULTIPLIERS),
    "method": lambda name, value: check_choice(name, value, ("auto", "exact", "sketch")),
    "small_sample": lambda name, value: check_choice(name, value, ("auto", True, False)),
    "standardize": lambda name, value: check_choice(name, value, (True, False)),
    "project": lambda name, value: check_choice(name, value, (True, False)),
}


class NothingToTest(Exception):
    """The data leave a test no information. The message says why."""


def _by_row(levels: Array) -> Array:
    return levels[0].copy() if len(levels) == 1 else levels.T.copy()


def _has(method: str) -> Any:
    def check(test: "BaseSpecificationTest") -> bool:
        fitted = hasattr(test, "estimator_")
        return hasattr(test.estimator_ if fitted else test._unfitted(None), method)

    return check


class ResidualsMixin:
    """Gives a test's residuals on any data."""

    def compute_residuals(self: Any, X: Any, y: Any) -> Array:
        """The residuals of the fitted estimator, before any projection.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, k) with k residuals a row
        """
        check_is_fitted(self)
        return _by_row(self._moments(self._read(X, y, None, None, reset=False)).residuals)


class ScoresMixin:
    """Gives a test's scores on any data."""

    def compute_scores(self: Any, X: Any) -> Any:
        """The derivative of each prediction with respect to the estimator's parameters.

        Returns
        -------
        ndarray of shape (n_rows, n_params), or (n_rows, k, n_params) with k residuals a row
            A model with no fixed set of parameters has none.
        """
        return score_array(self._gradients(self._table(X)))

    @property
    def scores_(self: Any) -> Any:
        """The scores of the rows that were tested."""
        return score_array(self._scores) if isinstance(self._scores, list) else self._scores


class BaseSpecificationTest(ResidualsMixin, ScoresMixin, MetaEstimatorMixin, BaseEstimator):
    """Fits an estimator and tests its form.

    A subclass takes its arguments in ``__init__``, sets ``_name``, and defines
    ``_default_estimator`` and ``_run``.
    """

    estimator: Any

    _name = ""
    #: What the residuals are conditioned on, for the null hypothesis.
    _given: Any = "X"
    #: Keys of ``result_.details`` that become attributes.
    _details: tuple[str, ...] = ()
    #: Which of ``groups`` and ``sample_weight`` the test cannot honour.
    _refuses: tuple[str, ...] = ()
    #: Options for reading y.
    _outcome: dict[str, bool] = {}
    _wraps_estimator = True
    #: Set by a caller who knows that a frozen estimator has not seen the rows.
    _rows_are_new = False

    def _default_estimator(self, sample: Sample | None) -> Any:
        """The natural unpenalised model for these data."""
        raise NotImplementedError

    def _run(self, moments: Any, sample: Sample) -> SpecificationResult:
        """The statistic and its calibration. May raise ``NothingToTest``."""
        raise NotImplementedError

    def _check_options(self) -> None:
        for name, check in _SHARED_OPTIONS.items():
            if hasattr(self, name):
                check(name, getattr(self, name))

    def _check_estimator(self, estimator: Any) -> None:
        """Raise if this test does not suit the estimator."""

    def _moments(self, sample: Sample) -> Moments:
        return compute_moments(self.estimator_, sample.X, sample.y)

    def _at_best_fit(self, moments: Moments, sample: Sample) -> Moments:
        """The moments to test, where the estimator's own would mislead."""
        return moments

    def _gradients(self, X: Any) -> Any:
        return predict(self.estimator_, X).gradients

    def _may_be_parametric(self, estimator: Any) -> bool:
        return may_be_parametric(unwrap(estimator))

    def _unfitted(self, sample: Sample | None) -> Any:
        if self.estimator is None:
            return self._default_estimator(sample)
        if is_statsmodels_result(inner := getattr(self.estimator, "estimator", self.estimator)):
            return StatsmodelsAdapter(inner)
        return self.estimator

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        estimator = self.estimator_ if hasattr(self, "estimator_") else self._unfitted(None)
        if not hasattr(estimator, "__sklearn_tags__"):
            return tags  # fit says what is wrong
        inner = get_tags(estimator)
        tags.estimator_type = inner.estimator_type
        # The score is a log p-value, so it is "poor" by the standard of an accuracy.
        if inner.classifier_tags:
            tags.classifier_tags = replace(
                inner.classifier_tags, poor_score=True, multi_label=False
            )
        if inner.regressor_tags:
            tags.regressor_tags = replace(inner.regressor_tags, poor_score=True)
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        tags.target_tags.positive_only = inner.target_tags.positive_only
        several = self._outcome.get("multi_output", False) and inner.regressor_tags is not None
        tags.target_tags.multi_output = several and inner.target_tags.multi_output
        return tags

    def _table(self, X: Any) -> Any:
        check_is_fitted(self)
        X = as_table(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        return X

    def _read(self, X: Any, y: Any, groups: Any, sample_weight: Any, reset: bool) -> Sample:
        for name, value in (("groups", groups), ("sample_weight", sample_weight)):
            if value is not None and name in self._refuses:
                raise ValueError(
                    f"{type(self).__name__} cannot honour {name}: its null distribution assumes "
                    "independent rows of equal weight. OmnibusTest can, for a fully observed y."
                )
        options = dict(self._outcome)
        if options.get("multi_output") and self.estimator is not None:
            options["multi_output"] = get_tags(self).target_tags.multi_output
        sample = read_sample(X, y, groups, sample_weight, **options)
        validate_data(self, sample.X, skip_check_array=True, reset=reset)
        return sample

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Any:
        """Fit a clone of the estimator, and test it.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
        groups : array-like of shape (n_rows,), default=None
            Cluster labels. Rows of one cluster may be dependent.
        sample_weight : array-like of shape (n_rows,), default=None
            Sampling weights: one over the chance of being sampled, up to a constant. They are
            not counts of repeated rows.

        Returns
        -------
        self
        """
        moments, sample = self._prepare(X, y, groups, sample_weight)
        result = self._evaluate(moments, sample)
        self.statistic_, self.pvalue_ = result.statistic, result.pvalue
        self.null_distribution_, self.method_ = result.null_distribution, result.computation
        for name in self._details:
            setattr(self, f"{name}_", result.details.get(name))
        self.residuals_ = _by_row(moments.residuals)
        self._scores = list(moments.gradients)
        if moments.residuals.size * moments.gradients[0].shape[1] <= _EAGER_SCORES:
            self._scores = score_array(moments.gradients)
        self.result_ = result
        return self

    def _prepare(self, X: Any, y: Any, groups: Any, sample_weight: Any) -> tuple[Any, Sample]:
        """Fit the estimator. Return its moments on the rows to be tested, and those rows."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)  # a fit that fails must not leave an earlier p-value behind
        self._check_options()
        sample = self._read(X, y, groups, sample_weight, reset=True)
        _check_size(sample)
        estimator = self._unfitted(sample)
        if not hasattr(estimator, "__sklearn_tags__") or isinstance(estimator, type):
            raise TypeError(
                f"estimator must be a scikit-learn estimator or a fitted statsmodels result; got "
                f"{estimator!r}. Derive your own models from sklearn.base.BaseEstimator."
            )
        self._check_estimator(estimator)
        check_outcome(estimator, sample.y)
        self._seed = draw_seed(getattr(self, "random_state", None))
        self._fitted_with = {
            "groups": groups is not None,
            "sample_weight": sample.weights is not None,
        }
        return self._fit_and_read(estimator, sample)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _fit_and_read(self, estimator: Any, sample: Sample) -> tuple[Moments, Sample]:
        """Fit to every row if the model proves parametric, and otherwise hold some out."""
        seed = None if getattr(self, "random_state", None) is None else self._seed
        chose_columns = getattr(self, "covariates", None) is not None
        self.holdout_indices_: Array | None = None
        if self._may_be_parametric(estimator) or unwrap(estimator).frozen:
            self.estimator_ = fit_estimator(estimator, sample, seed, chose_columns)
            moments = self._moments(sample)
            if moments.parametric or self._rows_are_new:
                return moments, sample
            if unwrap(estimator).frozen:
                warn(
                    f"{type(unwrap(estimator).final).__name__} is already fitted and has no fixed "
                    "set of parameters, so the p-value is valid only if these rows are new to it. "
                    "Pass rows that it was not trained on, or pass it unfitted."
                )
                return moments, sample
        test_size = getattr(self, "test_size", 0.5)
        train, held = split_rows(sample, test_size, is_classifier(estimator), self._seed)
        self.estimator_ = fit_estimator(estimator, sample.take(train), seed, chose_columns)
        self.holdout_indices_, self._fingerprint = held, _fingerprint(sample)
        sample = sample.take(held)
        try:
            return self._moments(sample), sample
        except IndexError as error:
            raise ValueError(
                "The estimator could not predict the held-out rows, most likely for a category "
                "that its training rows lacked. Merge rare categories, or tell it of them all "
                "(with min_categories, say)."
            ) from error

    def _evaluate(self, moments: Moments, sample: Sample) -> SpecificationResult:
        self._check_estimator(self.estimator_)
        warn_about_target(unwrap(self.estimator_))
        if sample.groups is not None and (n_groups := sample.groups.max() + 1) < _FEW_CLUSTERS:
            warn(f"There are only {n_groups} clusters; the p-value is reliable from about 50.")
        try:
            tested = self._at_best_fit(moments, sample)
            result = self._run(tested, sample)
            result.details["refitted"] = tested is not moments
        except NothingToTest as reason:
            warn(f"{reason} There is nothing to test, so the statistic is 0 and the p-value is 1.")
            result = SpecificationResult(0.0, 1.0, 0.0)
        given = "the exogenous columns" if moments.exogenous is not None else self._given
        if moments.parametric:
            name, null = self._name, "for some value of its parameters, the model gives {}"
        else:
            name, null = f"{self._name} (held-out rows)", "this fitted predictor gives {}"
        null = null.format(f"{moments.subject} given {given}")
        return replace(result, n_samples=len(sample), method=name, null_hypothesis=null)

    def test(
        self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None
    ) -> SpecificationResult:
        """Run the test on these data with the fitted estimator. The arguments are those of ``fit``.

        Returns
        -------
        SpecificationResult
        """
        check_is_fitted(self)
        self._check_options()
        sample = self._read(X, y, groups, sample_weight, reset=False)
        for name, value in (("groups", groups), ("sample_weight", sample_weight)):
            if self._fitted_with[name] and value is None:
                warn(
                    f"The test was fitted with {name} but is now run without. Pass it here too; in "
                    f"a search, use metadata routing and set_score_request({name}=True)."
                )
        if self.holdout_indices_ is not None and _fingerprint(sample) == self._fingerprint:
            sample = sample.take(self.holdout_indices_)  # the rest trained the estimator
        _check_size(sample)
        return self._evaluate(self._moments(sample), sample)

    def score(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> float:
        """The log p-value on these data: higher is better.

        Below the bootstrap's floor it continues along a fitted tail, so rejected models still rank.
        """
        return self.test(X, y, groups, sample_weight).log_pvalue

    def predict(self, X: Any) -> Array:
        """The fitted estimator's predictions."""
        X = self._table(X)
        return self.estimator_.predict(X)

    @available_if(_has("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        """The fitted estimator's probabilities."""
        X = self._table(X)
        return self.estimator_.predict_proba(X)

    @property
    def classes_(self) -> Array:
        """The fitted classifier's labels."""
        return self.estimator_.classes_


def _check_size(sample: Sample) -> None:
    if len(sample) < _MIN_ROWS:
        raise ValueError(
            f"Too few rows: got {len(sample)} sample(s), and a test needs at least {_MIN_ROWS}."
        )
    if sample.groups is not None and sample.groups.max() < 1:
        raise ValueError("groups has only one cluster. A test needs many independent ones.")


def _fingerprint(sample: Sample) -> str:
    """Enough of the data to know them again."""
    rows = np.linspace(0, len(sample) - 1, 200).astype(int)
    X = sample.take(rows).X
    cells = (X.indices, X.data) if sparse.issparse(X) else np.asarray(X).astype(str)
    return joblib.hash((len(sample), cells, sample.y[rows].astype(str)))
