"""The scale and the memory of a model's errors, learnt from its residuals.

A fault in the mean would pass for both. So the search also hands this a model that has the
strongest terms added.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..dependence import Dependence, Filter
from ..numerics import Array, orthonormalizer
from ..terms import BinnedTable, simple_features
from .mean import precision_weighted
from .model import FittedModel, row_scale

# From this many rows, the model's columns take too little from the errors to bias their filter.
_LONG = 5000


class ErrorModel(NamedTuple):
    """The filter that whitens the standardised residuals times ``factor``, if they need one, and
    the dependence that is ``left`` in the result. ``deviance`` is that of the residuals under it.
    """

    filter: Filter | None
    factor: Array | float
    left: Dependence
    deviance: float
    #: If it was learnt with terms taken out, the dependence of what those leave, before any filter.
    without_terms: Dependence | None = None


class _FilterFit(NamedTuple):
    filter: Filter | None
    errors: Array
    deviance: float


def regressed(errors: Array, columns: Array, fitted: Filter | None) -> tuple[Array, Array]:
    """Errors (k, n_rows) less their generalised least-squares fit on the columns; and series whose
    products make up for the variance that this fit took.
    """
    filtered, innovations = (fitted(v) if fitted else v for v in (columns, errors.T))
    rotation = orthonormalizer([filtered], columns.shape[1])
    along = rotation.T @ (filtered.T @ innovations)
    left_over = np.sum((innovations - filtered @ (rotation @ along)) ** 2)
    basis = rotation.T @ columns.T
    return errors - along.T @ basis, basis * np.sqrt(left_over / max(len(columns) - len(basis), 1))


def _fit_filter(model: FittedModel, scale: Array) -> _FilterFit:
    """That of the residuals times ``scale``. The filter and the coefficients are fitted in turn,
    as in the EM algorithm for restricted likelihood, or slow columns would hide the errors' own
    slow part.
    """
    errors, precision = model.residuals * scale, model.precision
    single = scale.size < _LONG and len(errors) == 1 and model.form.instruments is None
    columns = model.form.scores[0][:] * scale[:, None] if single else np.empty((scale.size, 0))
    # A level of the scaled errors is a fault that follows their variance, and is no memory either.
    columns = np.column_stack([columns, scale, np.ones(scale.size)])
    fit = _FilterFit(None, errors, np.inf)
    # Rare events are nearly independent, and tell little, so rows count by their information.
    emphasis = (
        1.0
        if precision is None or len(errors) > 1
        else np.abs(model.slope[0]) * np.sqrt(precision[0])
    )
    for _ in range(1 if scale.size >= _LONG else 4):
        (errors, used_up), before = regressed(errors, columns, fit.filter), fit.deviance
        restored = np.vstack([errors, used_up]) * emphasis
        if fitted := model.dependence.filter(restored, precision is not None):
            deviance = fitted.deviance(errors * emphasis)
        else:
            deviance = errors.size * np.log(np.mean((errors * emphasis) ** 2) + 1e-300)
        fit = _FilterFit(fitted, errors, deviance)
        if fitted is None or fitted.forward or abs(before - deviance) < 0.5:
            break
    own = scale * emphasis
    jacobian = 2 * len(errors) * np.log(own[own > 0]).sum()
    return fit._replace(deviance=fit.deviance - jacobian)


def feature_scale(model: FittedModel, factor: Array | float) -> Array:
    """What a term is multiplied by, to meet the standardised residuals times ``factor``."""
    precision = model.sample.unweighted(row_scale(model) ** 2)
    return np.divide(row_scale(model) * factor, precision, out=0 * precision, where=precision > 0)


def _simple_terms(model: FittedModel, table: BinnedTable, scale: Array) -> Iterator[Array]:
    """The constant and the search's simplest terms, times ``scale``, in batches."""
    yield scale[:, None]
    for features in simple_features(table.with_indices(model.indices)):
        yield features * scale[:, None]


def deviance_under(model: FittedModel, factor: Array | float) -> float:
    """That of the model's best filter, for its standardised residuals times ``factor``."""
    return _fit_filter(model, row_scale(model) * factor).deviance


def has_filter(model: FittedModel) -> bool:
    """Absorbed effects are not filtered: their rows' dependence is left to the clusters."""
    return model.dependence.has_filter and not model.projection.needs_every_row


def less_terms(model: FittedModel, columns: Array) -> FittedModel:
    """With these columns regressed out of its residuals, on the residuals' own scale.

    A filter acts on that scale too. On the scale of a link, a curve in time would explain classes
    or counts that follow a hidden autoregression far better than any filter could.
    """
    form, scale = model.form, row_scale(model)
    scores = [np.hstack([own[:], columns]) for own in form.scores]
    pairs = zip(model.residuals * scale, scores, strict=True)
    errors = np.vstack([regressed(e[None], own * scale[:, None], None)[0] for e, own in pairs])
    residuals = np.divide(errors, scale, out=0 * errors, where=scale > 0)
    form = replace(form, scores=scores, instruments=None, refittable=False)
    return replace(model, form=form, residuals=residuals)


def fit_error_model(model: FittedModel, table: BinnedTable, seed: int) -> ErrorModel:
    """A variance that follows X may be that of the errors, or of their innovations. The errors are
    divided by it if that makes them likelier.
    """
    by_row, factor = model.dependence.of_innovations(), 1.0
    fit = _fit_filter(model, row_scale(model))
    learnt: Any = precision_weighted(replace(model, known_dependence=by_row), table, seed)
    if learnt.sample is not model.sample:
        weighted = replace(model, residuals=learnt.residuals, known_dependence=model.dependence)
        own = learnt.noisiness**-0.5
        if (rival := _fit_filter(weighted, row_scale(model) * own)).deviance < fit.deviance:
            fit, factor = rival, own
    if fit.filter is None:
        return ErrorModel(None, factor, by_row, fit.deviance)
    terms = _simple_terms(model, table, feature_scale(model, factor))
    even = model.precision is None and learnt.sample is model.sample
    left = model.dependence.left_by(fit.filter, fit.errors, terms, even)
    return ErrorModel(fit.filter, factor, left, fit.deviance)


def error_filter(model: FittedModel) -> Filter | None:
    """What whitens the standardised residuals, if generalised least squares is valid."""
    fitted = _fit_filter(model, row_scale(model)).filter if has_filter(model) else None
    return None if fitted is None or fitted.forward else fitted
