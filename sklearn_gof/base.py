"""What every test class shares."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .core.adapters import EstimatorWrapper, HeldOut, as_estimator, unwrap
from .core.coefficients import coefficient_evidence
from .core.conclusion import conclude
from .core.door import Call, Needs, read_call
from .core.fitted import (
    FittedModel,
    fit_model,
    predict,
    read_model,
    score_array,
    split_rows,
)
from .core.inputs import Sample, as_table, check_choice, draw_seed, read_offset
from .core.numerics import Array, with_progress
from .core.result import SpecificationResult
from .core.settings import Settings
from .diagnosis.dependent_rows import warn_of_undeclared
from .exceptions import warn

__all__ = ["BaseSpecificationTest", "ResidualsMixin", "ScoresMixin", "SpecificationResult"]

# Larger scores are built when they are asked for, and not at fit.
_EAGER_SCORES = 2**24
#: The score of rows that cannot be tested: the mean log p-value of a right model, with a last
#: digit by which a refit rule can know it.
NO_EVIDENCE = -1.000000001


def _by_row(outputs: Array) -> Array:
    return outputs[0].copy() if len(outputs) == 1 else outputs.T.copy()


def has_method(method: str) -> Any:
    """For ``available_if``: whether a wrapper's estimator has the method."""

    def check(test: Any) -> bool:
        fitted = hasattr(test, "estimator_")
        return hasattr(test.estimator_ if fitted else test._unfitted(), method)

    return check


def follow_tags(tags: Any, estimator: Any, multi_output: bool = False) -> Any:
    """A wrapper's tags, made to follow those of its estimator."""
    tags.target_tags.required = True
    if not hasattr(estimator, "__sklearn_tags__"):
        return tags  # fit says what is wrong
    inner = get_tags(estimator)
    tags.estimator_type = inner.estimator_type
    tags.classifier_tags = inner.classifier_tags and replace(
        inner.classifier_tags, multi_label=False
    )
    tags.regressor_tags = inner.regressor_tags and replace(inner.regressor_tags)
    tags.input_tags.sparse = inner.input_tags.sparse
    tags.input_tags.allow_nan = inner.input_tags.allow_nan
    tags.target_tags.positive_only = inner.target_tags.positive_only
    several = multi_output and inner.regressor_tags is not None
    tags.target_tags.multi_output = several and inner.target_tags.multi_output
    return tags


def forget_fit(estimator: Any) -> None:
    """A fit that fails must not leave an earlier p-value behind."""
    for name in [name for name in vars(estimator) if name.endswith("_") and name[0] != "_"]:
        delattr(estimator, name)


class ResidualsMixin:
    """Gives a test's residuals on any data."""

    def compute_residuals(self: Any, X: Any, y: Any, *, offset: Any = None) -> Array:
        """The residuals of the fitted estimator, before any projection.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, k) with k residuals a row
        """
        check_is_fitted(self)
        given = self._read(X, y, False, offset=offset).given
        return _by_row(self._read_model(self.estimator_, given).residuals)


class ScoresMixin:
    """Gives a test's scores on any data."""

    def compute_scores(self: Any, X: Any, *, offset: Any = None) -> Any:
        """The derivative of each prediction with respect to the estimator's parameters.

        Returns
        -------
        ndarray of shape (n_rows, n_params), or (n_rows, k, n_params) with k residuals a row
            A model with no fixed set of parameters has none.
        """
        X = self._table(X)
        return score_array(self._gradients(X, read_offset(offset, X.shape[0])))

    @property
    def scores_(self: Any) -> Any:
        """The scores of the rows that were tested."""
        return score_array(self._scores) if isinstance(self._scores, list) else self._scores


class BaseSpecificationTest(
    ResidualsMixin, ScoresMixin, EstimatorWrapper, MetaEstimatorMixin, BaseEstimator
):
    """Fits an estimator and tests its form.

    A subclass takes its arguments in ``__init__``, sets ``_name``, and defines
    ``_default_estimator`` and ``_run``.
    """

    estimator: Any

    is_test = True
    _name = ""
    #: What the residuals are conditioned on, for the null hypothesis.
    _given: Any = "X"
    #: Keys of ``result_.details`` that become attributes.
    _details: tuple[str, ...] = ()
    #: Whether the test vouches that its estimator has a fixed set of parameters.
    _parametric = False

    def _default_estimator(self, sample: Sample | None) -> Any:
        """The natural unpenalised model for these data."""
        raise NotImplementedError

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        """The statistic and its calibration. May raise ``NothingToTest``."""
        raise NotImplementedError

    def _solve(self, model: FittedModel) -> SpecificationResult:
        result = self._run(model, model.sample)
        result.details.setdefault("refitted", False)
        return result

    @property
    def _settings(self) -> Settings:
        """The shared options, with the seed that the fit drew."""
        options = {name: value for name, value in vars(self).items() if name != "random_state"}
        seeded = getattr(self, "random_state", None) is not None
        return Settings.of(**options, seed=getattr(self, "_seed", 0), seeded=seeded)

    def _check_options(self) -> None:
        check_choice("project", getattr(self, "project", True), (True, False))
        _ = self._settings

    def _check_estimator(self, estimator: Any) -> None:
        """Raise if this test does not suit the estimator."""

    def _read_model(self, estimator: Any, sample: Sample) -> FittedModel:
        return read_model(estimator, sample)

    def _gradients(self, X: Any, offset: Array | None = None) -> Any:
        return predict(self.estimator_, X, offset).form.gradients

    def _unfitted(self) -> Any:
        """The estimator, or the default as far as that is known before y is seen."""
        if self.estimator is None:
            return self._default_estimator(None)
        return as_estimator(self.estimator)

    def _adapted(self, estimator: Any) -> Any:
        """The estimator as this test fits it."""
        return estimator

    def __sklearn_tags__(self) -> Any:
        estimator = self.estimator_ if hasattr(self, "estimator_") else self._unfitted()
        tags = follow_tags(super().__sklearn_tags__(), estimator, self._needs.several_outcomes)
        # The score is a log p-value, so it is "poor" by the standard of an accuracy.
        for own in filter(None, (tags.classifier_tags, tags.regressor_tags)):
            own.poor_score = True
        return tags

    def _table(self, X: Any) -> Any:
        check_is_fitted(self)
        X = as_table(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        return X

    @property
    def _needs(self) -> Needs:
        """How this test reads its input. A subclass changes what differs."""
        return Needs(name=type(self).__name__, default=self._default_estimator, keeps_fit=False)

    def _read(self, X: Any, y: Any, reset: bool, **about_rows: Any) -> Call:
        """The rows to fit to if ``reset``, and otherwise rows for the fitted estimator."""
        if reset:
            estimator = None if self.estimator is None else self._unfitted()
        else:
            estimator = HeldOut(self.estimator_)  # it is ours already, and needs no snapshot
        if y is None and unwrap(estimator).adapter.outcome_in(X) is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        if X is not None:
            validate_data(self, as_table(X), skip_check_array=True, reset=reset)
        covariates = getattr(self, "covariates", None)
        call = read_call(estimator, X, y, self._needs, covariates, **about_rows)
        if X is None:
            validate_data(self, call.given.X, skip_check_array=True, reset=reset)
        return call

    @with_progress
    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
    ) -> Any:
        """Fit a clone of the estimator, and test it.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
        groups : array-like of shape (n_rows,) or (n_rows, 2), or str, default=None
            Cluster labels, or the name of that column of X. Rows of one cluster may be dependent.
            Two columns give two-way clusters.
        sample_weight : array-like of shape (n_rows,), default=None
            Sampling weights: one over the chance of being sampled, up to a constant. They are
            not counts of repeated rows.
        offset : array-like of shape (n_rows,), default=None
            A known term on the scale of the model's link, such as the log of an exposure.
        freq_weight : array-like of shape (n_rows,), default=None
            Counts of repeated rows. The statistic is that of the rows written out.
        time : array-like of shape (n_rows,) or str, default=None
            Each row's place in time, as numbers, dates or periods, or the name of that column of X.
            With ``groups``, each is a series of its own.
        coords : array-like of shape (n_rows, 2), or two names, default=None
            Each row's place in space, in the same unit both ways. Nearby rows may be dependent.

        Returns
        -------
        self
        """
        metadata = dict(offset=offset, freq_weight=freq_weight, time=time, coords=coords)
        model = self._fit(X, y, groups=groups, sample_weight=sample_weight, **metadata)
        warn_of_undeclared(model, self.result_.pvalue, self._settings)
        return self

    def fit_and_score(self, X: Any, y: Any, **metadata: Any) -> float:
        # What the scorer calls, with a frozen estimator: ``score``, without testing twice.
        return self._score(self._fit(X, y, **metadata), self.result_)

    def _fit(self, X: Any, y: Any, **metadata: Any) -> FittedModel:
        forget_fit(self)
        self._check_options()
        estimator, given, sample = self._read(X, y, True, **metadata)
        estimator = self._adapted(estimator)
        self._check_estimator(estimator)
        self._seed = draw_seed(getattr(self, "random_state", None))
        self._fitted_with = {name: value is not None for name, value in metadata.items()}
        model = fit_model(estimator, sample, self._settings, self._read_model, self._parametric)
        self.estimator_, self.holdout_indices_ = model.estimator, model.held_out
        if model.held_out is not None:
            self._fingerprint, self._test_size = given.fingerprint(), self._settings.test_size
        result = self._evaluate(model)
        self.statistic_, self.pvalue_ = result.statistic, result.pvalue
        self.null_distribution_, self.method_ = result.null_distribution, result.computation
        for name in self._details:
            setattr(self, f"{name}_", result.details.get(name))
        self.result_ = result
        self._keep_residuals_and_scores(model, given)
        return model

    def _keep_residuals_and_scores(self, model: FittedModel, given: Sample) -> None:
        """They are for each of the user's rows, unless only some were held out to be tested."""
        if model.sample.origin is not given.origin and model.held_out is None:
            # A row of no weight may have a level or a class that the model has never seen.
            with suppress(ValueError):
                model = self._read_model(self.estimator_, given)
        self.residuals_ = _by_row(model.residuals)
        self._scores = list(model.form.gradients)
        if model.residuals.size * model.form.n_params <= _EAGER_SCORES:
            self._scores = score_array(model.form.gradients)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def of_model(self, model: FittedModel, seed: int) -> SpecificationResult:
        # What ``check_effect`` calls, with a model that it has read already.
        self._seed = seed
        return conclude(model, lambda: self._solve(model), self._name, self._given)

    def _evaluate(self, model: FittedModel) -> SpecificationResult:
        self._check_estimator(model.estimator)
        return conclude(model, lambda: self._solve(model), self._name, self._given)

    def _score(self, model: FittedModel, result: SpecificationResult) -> float:
        if not result.is_tested:
            return NO_EVIDENCE
        return result.log_pvalue + coefficient_evidence(model)

    @with_progress
    def test(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
    ) -> SpecificationResult:
        """Run the test on these data with the fitted estimator. The arguments are those of ``fit``.

        Returns
        -------
        SpecificationResult
        """
        metadata = dict(offset=offset, freq_weight=freq_weight, time=time, coords=coords)
        model = self._on_rows(X, y, groups=groups, sample_weight=sample_weight, **metadata)
        result = self._evaluate(model)
        warn_of_undeclared(model, result.pvalue, self._settings)
        return result

    def _on_rows(self, X: Any, y: Any, **metadata: Any) -> FittedModel:
        check_is_fitted(self)
        self._check_options()
        _, given, sample = self._read(X, y, False, **metadata)
        for name, value in metadata.items():
            if self._fitted_with.get(name) and value is None:
                message = (
                    f"The test was fitted with {name} but is now run without. Pass it here too; in "
                    f"a search, use metadata routing and set_score_request({name}=True)."
                )
                if name == "offset" and given.offset is None:
                    raise ValueError(message)
                warn(message)
        if self.holdout_indices_ is not None and given.fingerprint() == self._fingerprint:
            # The rest of these rows trained the estimator.
            if sample is given:
                sample = sample.take(self.holdout_indices_)
            else:
                sample = split_rows(sample, self._test_size, is_classifier(self), self._seed)[1]
        return self._read_model(self.estimator_, sample)

    def score(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
    ) -> float:
        """The log p-value on these data: higher is better.

        Below the bootstrap's floor it continues along a fitted tail, so rejected models still rank.
        It is lower still if the coefficients are clearly off on these rows, as under too strong a
        penalty, which no test of the form can see. Rows that cannot be tested score -1, which is
        what a right model scores on average.
        """
        metadata = dict(offset=offset, freq_weight=freq_weight, time=time, coords=coords)
        model = self._on_rows(X, y, groups=groups, sample_weight=sample_weight, **metadata)
        return self._score(model, self._evaluate(model))

    def predict(self, X: Any) -> Array:
        """The fitted estimator's predictions."""
        X = self._table(X)
        return self.estimator_.predict(X)

    @available_if(has_method("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        """The fitted estimator's probabilities."""
        X = self._table(X)
        return self.estimator_.predict_proba(X)

    @property
    def classes_(self) -> Array:
        """The fitted classifier's labels."""
        return self.estimator_.classes_
