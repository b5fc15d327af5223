"""From a fitted classifier or regressor to residuals and scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.linear_model import HuberRegressor

from .._typing import Array, RowSource
from ..inputs import as_table
from .forms import LinearForm, is_constant, linear_form, variance_power
from .protocol import as_levels, gradient_of, supplies_gradient
from .scores import IndexScores
from .unwrap import Chain, unwrap

_TINY = 1e-12


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """All that a fitted model says about some rows, before their outcomes are seen.

    A *level* is one residual a row: a class, or a target. Two classes make one level.

    Attributes
    ----------
    fitted : ndarray of shape (n_levels, n_rows)
    gradients : sequence of matrices of shape (n_rows, n_params)
        For each level, the derivative of its prediction. No columns for a black box.
    scores : sequence of matrices
        What is projected out: the gradients, or better conditioned columns with their span.
    instruments : sequence of matrices, or None
        Functions of the covariates, where the scores are not.
    index : ndarray of shape (n_rows, n_indices)
        The linear index, or one for each level.
    classes : ndarray or None
        The labels, for a classifier.
    power : float
        A regressor's variance is taken as proportional to this power of its mean.
    linear : bool
        Whether predictions are linear in the parameters, so that projecting is refitting.
    exogenous : (table, positions) or None
        The columns to condition on, where the model rules some out.
    form : LinearForm or None
        For a linear model that we recognise.
    """

    fitted: Array
    gradients: Sequence[RowSource]
    scores: Sequence[RowSource]
    index: Array
    instruments: Sequence[RowSource] | None = None
    classes: Array | None = None
    power: float = 0.0
    linear: bool = False
    exogenous: Any = None
    form: LinearForm | None = None

    @property
    def parametric(self) -> bool:
        """Whether the model has a fixed set of parameters."""
        return self.scores[0].shape[1] > 0

    @property
    def precision(self) -> Array | None:
        """One over the variance function: the weights in the model's own likelihood."""
        if self.classes is not None:
            q = self.fitted
            return 1 / np.maximum(q * (1 - q) if len(q) == 1 else q, _TINY)
        if self.power == 0:
            return None
        size = np.abs(self.fitted)
        return np.maximum(size / size.mean(), _TINY) ** -self.power

    def with_residuals(self, residuals: Array, subject: str) -> "Moments":
        """The moments that these residuals make."""
        return Moments(**{**vars(self), "residuals": residuals, "subject": subject})


@dataclass(frozen=True, kw_only=True)
class Moments(Prediction):
    """A prediction with its ``residuals``, of shape (n_levels, n_rows).

    ``subject`` names what the model claims to be, for the null hypothesis. ``target`` is y as
    the model sees it. ``refitted`` is the model and its input, if it is not the user's own fit.
    """

    residuals: Array
    subject: str
    target: Array | None = None
    refitted: tuple[Any, Any] | None = None


def _predictions(model: Any, X: Any) -> Array:
    """Probabilities or means, of shape (n_rows, n_levels)."""
    name = type(unwrap(model).final).__name__
    if is_classifier(model):
        if not hasattr(model, "predict_proba"):
            raise ValueError(
                f"{name} has no predict_proba, and the test is about probabilities. Wrap it in "
                "sklearn.calibration.CalibratedClassifierCV, or use a loss that gives them."
            )
        values = np.asarray(model.predict_proba(X), dtype=float)
        values = values[:, 1:] if values.shape[1] == 2 else values
    else:
        values = np.asarray(model.predict(X), dtype=float)
        values = values.reshape(len(values), -1)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} predicts NaN or infinity for some rows. Check its fit and its settings (a "
            "radius that leaves a row with no neighbours, say)."
        )
    return values


def predict(estimator: Any, X: Any) -> Prediction:
    """Evaluate a fitted estimator. Where its form is not certain, it gets no scores."""
    chain = unwrap(estimator)
    model, inner = chain.final, chain.transform(X)
    # The outer estimator has the last word, except that y is tested on the transformed scale.
    direct = chain.target_steps or estimator is model
    fitted = _predictions(model, inner) if direct else _predictions(estimator, X)
    classes = np.asarray(estimator.classes_) if is_classifier(estimator) else None
    none = [np.empty((len(fitted), 0))] * fitted.shape[1]
    index = fitted
    if classes is not None:
        index = np.log(np.maximum(fitted, _TINY))
        index = index - np.log(np.maximum(1 - fitted, _TINY)) if classes.size == 2 else index
    result = Prediction(
        fitted=np.ascontiguousarray(fitted.T),
        gradients=none,
        scores=none,
        index=index,
        classes=classes,
        power=variance_power(model),
    )
    if chain.learns_features_from_y:
        return result
    if is_constant(model):
        ones = [np.ones((len(fitted), 1))] * fitted.shape[1]
        return replace(result, gradients=ones, scores=ones, linear=True)
    if form := linear_form(model, inner, fitted):
        result = replace(
            result,
            gradients=form.scores,
            scores=[level.centred() for level in form.scores],
            index=form.index,
            linear=form.link == "identity",
            form=form,
        )
        return _with_instruments(result, model, inner) if hasattr(model, "first_stage") else result
    if supplies_gradient(model) and (direct or np.allclose(_predictions(model, inner), fitted)):
        return _with_gradient(result, model, inner)
    return result


def _with_gradient(result: Prediction, model: Any, X: Any) -> Prediction:
    shape = result.fitted.T.shape
    gradient = scores = gradient_of(model, X, lambda trial: _predictions(trial, X), shape)
    if hasattr(model, "_centred_gradient"):
        scores = as_levels(model._centred_gradient(X), shape, type(model).__name__)
    index = model.linear_index(X) if hasattr(model, "linear_index") else result.index
    return replace(
        result,
        gradients=list(gradient.transpose(1, 0, 2)),
        scores=list(scores.transpose(1, 0, 2)),
        index=np.reshape(index, (shape[0], -1)),
    )


def _with_instruments(result: Prediction, model: Any, X: Any) -> Prediction:
    """Two-stage least squares: the first-stage fit stands in for the endogenous columns."""
    first_stage, scores = model.first_stage(X), result.scores[0]
    assert isinstance(scores, IndexScores)
    return replace(
        result,
        instruments=[replace(scores, design=first_stage)] * len(result.scores),
        index=first_stage @ np.atleast_2d(model.coef_).T + model.intercept_,
        exogenous=(as_table(X), model.exogenous_columns_),
    )


def compute_moments(estimator: Any, X: Any, y: Array) -> Moments:
    """Residuals and scores of a fitted classifier or regressor on these rows."""
    prediction, chain = predict(estimator, X), unwrap(estimator)
    if prediction.classes is not None:
        target, subject = _indicators(y, prediction.classes), "the class probabilities"
        subject = getattr(chain.final, "_subject", subject)
    else:
        target, subject = _target(chain, y), "the mean of y"
        subject += ", on its transformed scale," if chain.target_steps else ""
    if target.shape != prediction.fitted.shape:
        raise ValueError(
            f"y has {len(target)} column(s), and the estimator predicts {len(prediction.fitted)}. "
            "Pass the outcome that it was fitted to."
        )
    moments = replace(prediction.with_residuals(target - prediction.fitted, subject), target=target)
    return _huber(moments, chain.final) if isinstance(chain.final, HuberRegressor) else moments


def _indicators(y: Array, classes: Array) -> Array:
    target = np.array([y == label for label in classes]).reshape(classes.size, -1)
    if (unseen := ~target.any(axis=0)).any():
        raise ValueError(
            f"y holds the class {y[unseen].tolist()[0]!r}, which the estimator never saw (it knows "
            f"{classes.tolist()}). Use stratified folds, or merge rare classes."
        )
    return (target[1:] if classes.size == 2 else target).astype(float)


def _target(chain: Chain, y: Array) -> Array:
    try:
        y = y.astype(float)
    except (TypeError, ValueError):
        raise ValueError("A regressor needs a numeric y. For labels, pass a classifier.") from None
    return chain.transform_target(y).reshape(len(y), -1).T


def _huber(moments: Moments, model: Any) -> Moments:
    """Huber's estimator sets the clipped residual to zero, and only unclipped rows move it."""
    limit = model.epsilon * model.scale_
    moments = replace(moments, subject="the Huber centre of y", linear=False)
    if isinstance(scores := moments.scores[0], IndexScores):
        moving = replace(scores, slopes=(np.abs(moments.residuals.T) < limit).astype(float))
        moments = replace(moments, scores=[moving], instruments=[scores])
    return replace(moments, residuals=moments.residuals.clip(-limit, limit))
