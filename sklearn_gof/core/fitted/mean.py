"""A model of the mean."""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ...exceptions import NothingToTest
from ..adapters import Chain, unwrap
from ..dependence import Dependence
from ..families import BINOMIAL, NORMAL
from ..inputs import Sample
from ..numerics import Array
from ..terms import BinnedTable
from .forms import Form, LinearForm, Prediction, predict
from .heteroskedasticity import relative_variance
from .model import FittedModel, Kind
from .scores import IndexScores

# A row weighs at most this many times the median one, or a few quiet rows would decide the test.
_MOST_PRECISION = 8.0
# The weights are settled once the refit leaves the residuals at this share of their size. That is
# by their geometric mean, in which the quiet rows count as much as the rest.
_SETTLED, _MOST_REWEIGHTINGS = 0.8, 5

_M = TypeVar("_M", bound=FittedModel)


@dataclass(frozen=True, kw_only=True, eq=False)
class MeanModel(FittedModel):
    """``heteroskedasticity`` is each row's variance over what the variance function says.

    Once it has been learnt, it has a line for each output.
    """

    heteroskedasticity: Array

    kind = Kind(is_scaled=True)
    _by_row = (*FittedModel._by_row, "heteroskedasticity")

    @classmethod
    def read(
        cls, estimator: Any, sample: Sample, prediction: Prediction | None = None
    ) -> "MeanModel":
        """A fitted regressor on these rows."""
        chain = unwrap(estimator)
        claim = chain.claim
        fitted, form = prediction or predict(estimator, sample.X, sample.offset)
        target = numeric_target(chain, sample.y)
        if target.shape != fitted.shape:
            raise ValueError(
                f"y has {len(target)} column(s), and the estimator predicts {len(fitted)}. Pass "
                "the outcome that it was fitted to."
            )
        residuals = target - fitted
        if claim.influence is not None:
            # A robust fit sets the residuals' influence to zero, and a row moves it by its slope.
            residuals, slopes = claim.influence(residuals)
            form = replace(form, is_linear=False, refittable=False)
            if isinstance(scores := form.scores[0], IndexScores):
                form = replace(
                    form, scores=[replace(scores, slopes=slopes.T)], instruments=[scores]
                )
        return cls(
            estimator=estimator,
            claim=claim,
            sample=sample,
            form=form,
            fitted=fitted,
            target=target,
            residuals=residuals,
            subject=(claim.subject or "the mean of y") + claim.scale,
            heteroskedasticity=np.broadcast_to(1.0, len(sample)),
        )

    @cached_property
    def precision(self) -> Array | None:
        family, size = self.family, np.abs(self.fitted)
        if family == BINOMIAL:
            return 1 / family.variance(size)
        if family.power == 0:
            return None
        return family.variance(size.mean()) / family.variance(size.clip(min=1e-12 * size.mean()))

    def _without_rounding(self, residuals: Array) -> Array:
        noise = 1e-14 * np.abs(self.target).max(axis=1) + 1e-9 * self.target.std(axis=1)
        errors = self.sample.unweighted(residuals)  # precision weights make any residual small
        residuals[np.sqrt(np.mean(errors**2, axis=1)) <= noise] = 0.0
        if not residuals.any():
            raise NothingToTest("The model fits y exactly: the residuals are rounding noise.")
        return residuals

    def null_variance(self, squares: Array) -> tuple[Array, Array]:
        copies = self.sample.copies
        shape = (
            self.sample.unit_weights**2 / copies * self.heteroskedasticity / self.working_precision
        )
        variance = shape * (squares.sum(axis=1) / shape.sum(axis=1))[:, None]
        seen, normal = (np.sum(v**2 / copies, axis=1, keepdims=True) for v in (squares, variance))
        kurtosis = np.maximum(seen / normal.clip(min=1e-300), 3.0)
        return variance, variance**2 / copies * (kurtosis - 1)

    @property
    def noisiness(self) -> Array:
        """Each row's heteroskedasticity, in the output where that is largest."""
        return np.atleast_2d(self.heteroskedasticity).max(axis=0)

    def _at_least_squares(self) -> "MeanModel":
        """A linear model with the least-squares fitted values, whatever its own are.

        Those alone are uncorrelated with the residuals, and so can be searched along.
        """
        if not self.form.is_linear or self.form.instruments is not None:
            return self
        parts = [self.projection.fitted_part(t, u) for t, u in enumerate(self.weighted_residuals)]
        steps = self.sample.unweighted(np.array(parts))
        fitted = self.fitted + steps
        form = replace(self.form, index=fitted.T)
        stepped = replace(self, fitted=fitted, residuals=self.residuals - steps, form=form)
        vars(stepped).update(projection=self.projection, precision=self.precision)
        return stepped

    def with_variance(self, variance: Prediction | float) -> "MeanModel":
        """The joint model of the mean and the variance."""
        fitted, form = with_variance(
            Prediction(self.fitted, self.form), self.family.power, variance
        )
        return replace(
            self,
            claim=replace(self.claim, family=NORMAL),
            form=form,
            fitted=fitted,
            residuals=np.vstack([self.residuals, self.residuals**2 - fitted[1]]),
            subject="the mean and the variance of y",
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _OnLinkScale(MeanModel):
    """Its weights hold the slope of its link over its variance function."""

    @cached_property
    def working_precision(self) -> Array:  # type: ignore[override]
        precision = MeanModel.precision.func(self)  # type: ignore[attr-defined]
        return np.ones(self.residuals.shape) if precision is None else precision

    @cached_property
    def precision(self) -> Array:
        return np.mean(np.abs(self.slope)) / np.abs(self.slope).clip(min=1e-300)


def on_link_scale(model: _M) -> _M:
    """With the rows so weighted that a feature's sum against the residuals is the score of adding
    it to the index. Under a canonical link that is so already.
    """
    form = model.form
    if type(model) is not MeanModel or type(form) is not LinearForm or not form.refittable:
        return model
    factors = np.abs(model.slope[0]) * model.working_precision[0]
    if len(model.fitted) > 1 or np.ptp(factors) <= 1e-6 * factors.max():
        return model
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    sample, dependence = model.sample.reweighted(factors / factors.mean()), model.dependence
    fields.update(sample=sample, known_dependence=dependence)
    return _OnLinkScale(**fields)  # type: ignore[return-value]


def has_free_variance(model: FittedModel) -> bool:
    """Whether it leaves open how the variance follows X, so that this can be learnt."""
    is_plain = len(model.residuals) == 1 or model.claim.predicts == "mean"
    return isinstance(model, MeanModel) and is_plain


def with_variance_model(model: _M, table: BinnedTable, seed: int) -> _M:
    """With any heteroskedasticity along these columns learnt."""
    if not (isinstance(model, MeanModel) and has_free_variance(model)):
        return model
    # The fit passes through the farthest rows, so each is judged as if it had been left out.
    left = np.maximum(1 - model.leverage, 0.01)
    squares = (model.residuals / left) ** 2 * model.working_precision
    learnt = [relative_variance(each, model.dependence, table, seed) for each in squares]
    if all(own is None for own in learnt):
        return model
    each = np.array([np.ones(len(model.sample)) if own is None else own for own in learnt])
    return replace(model, heteroskedasticity=each)


def precision_weighted(model: _M, table: BinnedTable, seed: int) -> _M:
    """With the residuals and weights that give a search its best size and power.

    Quiet rows say more about a mean, so each is weighted by its precision. A few noisy rows can
    pull the fit so far that the others' residuals are mostly its error. The weighted fit then
    shows their variance better, so that is learnt again.
    """
    if not isinstance(model, MeanModel):
        return model
    fit: Any = model._at_least_squares()
    table = table.with_indices(fit.indices)
    for _ in range(_MOST_REWEIGHTINGS):
        if (learnt := with_variance_model(fit, table, seed)) is fit:
            break
        weights = np.minimum(1 / learnt.noisiness, _MOST_PRECISION)
        fit = replace(learnt, sample=model.sample.reweighted(weights))._at_least_squares()
        if fit.residuals is learnt.residuals:
            break
        before, after = (np.exp(np.log(np.abs(m.residuals) + 1e-300).mean()) for m in (learnt, fit))
        if after >= _SETTLED * before:
            break
    return fit


def relative_precision(squares: Array, dependence: Dependence, table: BinnedTable) -> Array | None:
    """The weight of each row in a fit, from its squared residual; or None for even weights.

    It is the root of the learnt precision. That variance is itself an estimate, and a fit is judged
    by its errors in the noisy rows too.
    """
    variance = relative_variance(squares, dependence, table.without_lags(), 0)
    return None if variance is None else np.sqrt(np.minimum(1 / variance, _MOST_PRECISION))


def better_scale(model: FittedModel, share_left: float) -> str | None:
    """A transformation of y that fits better than the model would with so much of its loss.

    That is by the normal likelihood with its Jacobian (Box and Cox, 1964), and by 10 in deviance.
    """
    if not isinstance(model, MeanModel):
        return None
    y, weights, sample = model.target, model.sample.unit_weights, model.sample
    plain = model.form.refittable and model.form.is_linear and not model.claim.scale
    if not plain or len(y) > 1 or sample.offset is not None or y.min() <= 0:
        return None

    def deviance(values: Array, slopes: Array) -> float:
        errors = sample.unweighted(model.projection.project(values * weights))
        return sample.size * np.mean(
            weights * (np.log(np.mean(weights * errors**2) + 1e-300) - 2 * np.log(slopes))
        )

    own = deviance(y, 1 + 0 * y) + sample.size * np.log(max(share_left, 1e-12)) - 10
    scales = {"log": deviance(np.log(y), 1 / y), "sqrt": deviance(np.sqrt(y), 0.5 / np.sqrt(y))}
    return best if scales[best := min(scales, key=scales.__getitem__)] < own else None


def numeric_target(chain: Chain, y: Array) -> Array:
    """y as a regressor sees it, of shape (n_targets, n_rows)."""
    try:
        y = y.astype(float)
    except (TypeError, ValueError):
        raise ValueError("A regressor needs a numeric y. For labels, pass a classifier.") from None
    return chain.transform_target(y).reshape(len(y), -1).T


def with_variance(mean: Prediction, power: float, variance: Prediction | float) -> Prediction:
    """The variance as a second output: Remark 2.1 of Escanciano, Sant'Anna and Song (2025).

    ``variance`` is a fitted model, or the factor in front of mean^power. The mean's parameters do
    not move E[e^2 | X] to first order, so they enter the new scores only through that power.
    """
    fitted, form = mean.fitted[0], mean.form
    if isinstance(variance, Prediction):
        modelled, slope = variance.fitted[0], np.zeros(fitted.size)
        own = variance.form.gradients[0][:], variance.form.scores[0][:]
    else:
        shape = np.abs(fitted) ** power
        modelled, own = variance * shape, (shape[:, None], shape[:, None])
        slope = power * modelled / fitted if power else np.zeros(fitted.size)
    gradients, scores = (
        [np.hstack([first[:], 0 * second]), np.hstack([slope[:, None] * first[:], second])]
        for first, second in zip((form.gradients[0], form.scores[0]), own, strict=True)
    )
    both = Form(index=form.index, gradients=gradients, scores=scores)
    return Prediction(np.vstack([fitted, modelled]), both)
