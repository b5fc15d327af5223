"""From a fitted classifier or regressor to residuals and scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..adapters import Adapter, Chain, predictions, supplies_gradient, unwrap
from ..families import BINOMIAL
from ..inputs import Sample, as_table, take_rows
from ..numerics import Array, RowSource
from .forms import LinearForm, is_too_costly, linear_form
from .scores import IndexScores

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
    power, overdispersion : float
        A regressor's variance is taken as proportional to mean^power (1 + overdispersion mean).
    shares : bool
        Whether it is instead mean (1 - mean), for a regressor of shares.
    separate : bool
        Whether, among very many classes, each one's scores are for its own coefficients only.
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
    overdispersion: float = 0.0
    shares: bool = False
    separate: bool = False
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
        if self.classes is not None or self.shares:
            q = self.fitted
            return 1 / np.maximum(q * (1 - q) if len(q) == 1 or self.separate else q, _TINY)
        if self.power == 0:
            return None
        size = np.abs(self.fitted)
        return np.maximum(size / size.mean(), _TINY) ** -self.power / (
            1 + self.overdispersion * size
        )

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

    def take(self, rows: Array) -> Any:
        """The moments on some of the rows."""

        def some(levels: Sequence[RowSource]) -> list[RowSource]:
            return [s.take(rows) if isinstance(s, IndexScores) else s[rows] for s in levels]

        form, exogenous = self.form, self.exogenous
        if form is not None:
            form = replace(
                form, design=form.design[rows], index=form.index[rows], scores=[], fitted=None
            )
        by_level = {
            name: values[:, rows]
            for name in ("fitted", "residuals", "target", "density")
            if (values := getattr(self, name, None)) is not None
        }
        return replace(
            self,
            index=self.index[rows],
            gradients=some(self.gradients),
            scores=some(self.scores),
            instruments=self.instruments and some(self.instruments),
            exogenous=exogenous and (take_rows(exogenous[0], rows), exogenous[1]),
            form=form,
            refitted=None,
            **by_level,
        )


def predict(estimator: Any, X: Any, offset: Array | None = None) -> Prediction:
    """Evaluate a fitted estimator. Where its form is not certain, it gets no scores."""
    chain = unwrap(estimator)
    adapter, claim, inner = chain.adapter, chain.claim, chain.transform(X)
    fitted = predictions(adapter, inner)
    # A wrapper that changes the predictions has the last word, but y is tested as transformed.
    if not chain.target_steps and chain.may_alter_predictions:
        own, fitted = fitted, predictions(Adapter(estimator), X)
        if own.shape != fitted.shape or not np.allclose(own, fitted):
            claim = replace(claim, form="free")
    form = linear_form(adapter, inner, fitted, offset) if claim.form == "linear" else None
    stretch: Array | float = 1.0
    if offset is not None and form is not None:
        assert form.fitted is not None
        fitted = form.fitted
    elif offset is not None:
        fitted, stretch = with_offset(adapter, fitted, offset)
    classes = adapter.classes if claim.predicts == "probabilities" else None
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
        power=claim.working_family.power,
        overdispersion=claim.working_family.overdispersion,
        shares=claim.family == BINOMIAL and classes is None,
    )
    if claim.form == "constant":
        ones = [np.ones((len(fitted), 1))] * fitted.shape[1]
        return replace(result, gradients=ones, scores=ones, linear=True)
    if form is not None:
        scores = form.scores
        if classes is not None and len(scores) > 1 and is_too_costly(*scores[0].shape, len(scores)):
            # At the best fit, each class's own coefficients are enough to project on. The draws
            # then keep a little variance that the other classes' would remove.
            slopes = (fitted * (1 - fitted)).T[:, :, None]
            scores = [replace(level, slopes=own) for level, own in zip(scores, slopes, strict=True)]
        result = replace(
            result,
            gradients=form.scores,
            scores=[level.centred() for level in scores],
            separate=scores is not form.scores,
            index=form.index,
            linear=form.link == "identity",
            form=form,
        )
        return _with_instruments(result, adapter, inner)
    if claim.form == "smooth" or (claim.form == "linear" and supplies_gradient(chain.final)):
        gradient = adapter.gradient(inner, fitted.shape)
        return replace(
            result,
            gradients=list(gradient.values.transpose(1, 0, 2) * stretch),
            scores=list(gradient.conditioned.transpose(1, 0, 2) * stretch),
            index=index if gradient.index is None else np.reshape(gradient.index, (len(index), -1)),
        )
    return result


def with_offset(adapter: Adapter, fitted: Array, offset: Array) -> tuple[Array, Array]:
    """Predictions (n, k) moved on the link's scale, and the factor (k, n, 1) on their gradient."""
    claim = adapter.claim
    link = claim.links[0] if claim.links else None
    if (
        link is None
        or link.inverse is None
        or (claim.predicts == "probabilities" and fitted.shape[1] > 1)
    ):
        raise ValueError(
            f"{claim.name} has no known link on which an offset could be added. Add it to the "
            "predictions yourself and use check_predictions, or make it a column of X."
        )
    with np.errstate(divide="ignore"):
        before = link.inverse(fitted)
    after = before + offset[:, None] - adapter.offset_origin()
    stretch = link.slope(after) / np.maximum(link.slope(before), 1e-300)
    return link.mean(after), stretch.T[:, :, None]


def _with_instruments(result: Prediction, adapter: Adapter, X: Any) -> Prediction:
    """Two-stage least squares: the first-stage fit stands in for the endogenous columns."""
    first_stage, scores = adapter.first_stage(X), result.scores[0]
    if first_stage is None:
        return result
    assert isinstance(scores, IndexScores)
    coef, intercept = adapter.coefficients()
    return replace(
        result,
        instruments=[replace(scores, design=first_stage.design)] * len(result.scores),
        index=first_stage.design @ coef.T + intercept,
        exogenous=(as_table(X), first_stage.exogenous),
    )


def compute_moments(estimator: Any, sample: Sample) -> Moments:
    """Residuals and scores of a fitted classifier or regressor on these rows."""
    prediction, chain = predict(estimator, sample.X, sample.offset), unwrap(estimator)
    if sample.trials is not None:
        target, subject = sample.y[None], "the chance of success"
    elif prediction.classes is not None:
        target, subject = _indicators(sample.y, prediction.classes), "the class probabilities"
    else:
        target, subject = _target(chain, sample.y), "the mean of y"
    if target.shape != prediction.fitted.shape:
        raise ValueError(
            f"y has {len(target)} column(s), and the estimator predicts {len(prediction.fitted)}. "
            "Pass the outcome that it was fitted to."
        )
    claim = chain.claim
    subject = (claim.subject or subject) + claim.scale
    moments = replace(prediction.with_residuals(target - prediction.fitted, subject), target=target)
    return (
        moments
        if claim.influence is None
        else _robust(moments, *claim.influence(moments.residuals))
    )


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


def _robust(moments: Moments, influence: Array, slopes: Array) -> Moments:
    """A robust fit sets the residuals' influence to zero, and rows move it by its slope."""
    if isinstance(scores := moments.scores[0], IndexScores):
        moments = replace(moments, scores=[replace(scores, slopes=slopes.T)], instruments=[scores])
    return replace(moments, residuals=influence, linear=False)
