"""The filter of a model's errors, fitted with its coefficients and with plain terms in time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..dependence import Filter
from ..numerics import Array, orthonormalizer
from ..terms import MIN_ROWS, Feature, Periodogram
from .model import FittedModel

# An autoregression can mimic a large break or a season, and would then filter it away. Such a term
# is taken out before the filter is fitted if it gains this much, which the best break in a
# true autoregression, even one near a random walk, does in about one sample in a hundred.
BEYOND_CHANCE, MOST_TERMS = 16.0, 4
# From this many rows, the model's columns take too little from the errors to bias their filter.
LONG = 5000


class FilterFit(NamedTuple):
    """A filter, its errors, their deviance under it, and the terms in time that were taken out."""

    filter: Filter | None
    errors: Array
    deviance: float
    terms: tuple[Array, ...] = ()


def _regressed(errors: Array, columns: Array, fitted: Filter | None) -> tuple[Array, Array]:
    """Errors (k, n_rows) less their generalised least-squares fit on the columns; and series whose
    products make up for the variance that this fit took.
    """
    filtered, innovations = (fitted(v) if fitted else v for v in (columns, errors.T))
    rotation = orthonormalizer([filtered], columns.shape[1])
    along = rotation.T @ (filtered.T @ innovations)
    left_over = np.sum((innovations - filtered @ (rotation @ along)) ** 2)
    basis = rotation.T @ columns.T
    return errors - along.T @ basis, basis * np.sqrt(left_over / max(len(columns) - len(basis), 1))


def less_fit(errors: Array, columns: Array, fitted: Filter | None) -> Array:
    """Errors (k, n_rows) less their generalised least-squares fit."""
    return _regressed(errors, columns, fitted)[0]


def _plain(errors: Array) -> float:
    """The deviance with no filter."""
    return float(errors.size * np.log(np.mean(errors**2) + 1e-300))


def _fit(model: FittedModel, errors: Array, columns: Array, restricted: bool = True) -> FilterFit:
    """The filter and the coefficients in turn, as in the EM algorithm for restricted likelihood.

    Without the variance that their fit took, slow columns would hide the errors' own slow part. The
    plain likelihood leaves that out, and is much faster.
    """
    fit, precision = FilterFit(None, errors, np.inf), model.precision
    # Rare events are nearly independent, and tell little, so rows count by their information.
    emphasis = (
        1.0
        if precision is None or len(errors) > 1
        else np.abs(model.slope[0]) * np.sqrt(precision[0])
    )
    for _ in range(1 if errors.shape[1] >= LONG else 4 if restricted else 2):
        (errors, used_up), before = _regressed(errors, columns, fit.filter), fit.deviance
        restored = [errors, used_up] if restricted else [errors]
        fitted = model.dependence.filter(np.vstack(restored) * emphasis, precision is not None)
        fit = FilterFit(fitted, errors, (fitted.deviance if fitted else _plain)(errors * emphasis))
        if fitted is None or fitted.forward or abs(before - fit.deviance) < 0.5:
            break
    return fit


def _terms_in_time(errors: Array, time: Array, scale: Array) -> Iterator[tuple[Array, float]]:
    """A trend, the likeliest break and the likeliest cycles, with what each pays for its choice."""
    order = np.argsort(time, kind="stable")
    # An autoregression predicts whatever smooth part a trend leaves, so steep ones are tried too.
    powers = np.polynomial.legendre.legvander(2 * (time - time.min()) / np.ptp(time) - 1, 10)
    yield from ((powers[:, 1 : degree + 1], 4.0 * degree - 6) for degree in (2, 5, 10))
    mass = np.cumsum(scale[order] ** 2)
    sums = np.cumsum((errors * scale)[:, order], axis=1)
    gains = np.sum((sums - sums[:, -1:] * mass / mass[-1]) ** 2, axis=0)[:-1]
    gains *= (np.diff(time[order]) > 0) / (mass * (mass[-1] - mass) + 1e-300)[:-1]
    if (inner := gains[MIN_ROWS - 1 : -MIN_ROWS]).any():
        yield (time > time[order[MIN_ROWS - 1 + inner.argmax()]])[:, None], 0.0
    if periodogram := Periodogram.of(Feature("time", None, role="time"), time):
        cycles = [
            (c.matrix(time), 4.0 * c.harmonics + np.log(time.size))
            for c in periodogram.cycles(errors * scale)
        ]
        sizes = [_plain(less_fit(errors, c * scale[:, None], None)) + paid for c, paid in cycles]
        yield from (cycles[k] for k in sorted({0, int(np.argmin(sizes))}))


def _best_fit(model: FittedModel, scale: Array, terms: tuple[Array, ...], n_more: int) -> FilterFit:
    """The filter of the residuals times ``scale``, once these terms in time are out of them, and
    up to ``n_more`` others that are plain to see.
    """
    errors, time = model.residuals * scale, model.sample.time
    single = scale.size < LONG and len(errors) == 1 and model.form.instruments is None
    columns = model.form.scores[0][:] * scale[:, None] if single else np.empty((scale.size, 0))
    columns = np.column_stack([columns, scale, *(term * scale[:, None] for term in terms)])
    fit, plain = _fit(model, errors, columns), None
    for _ in range(n_more):
        if fit.filter is None or time is None:
            break
        # The plain likelihood picks the term, and the restricted one must then agree.
        plain, trials = plain or _fit(model, errors, columns, False), []
        for term, penalty in _terms_in_time(less_fit(errors, columns, None), time, scale):
            wider = np.column_stack([columns, term * scale[:, None]])
            trials.append((_fit(model, errors, wider, False), penalty, wider, term))
        picked, penalty, wider, term = min(trials, key=lambda each: each[0].deviance + each[1])
        if plain.deviance - picked.deviance - penalty < BEYOND_CHANCE:
            break
        if fit.deviance - (trial := _fit(model, errors, wider)).deviance - penalty < BEYOND_CHANCE:
            break
        fit, plain, columns, terms = trial, picked, wider, (*terms, term)
    jacobian = 2 * len(errors) * np.log(scale[scale > 0]).sum()
    return fit._replace(deviance=fit.deviance - jacobian, terms=terms)


def own_fit(model: FittedModel) -> FilterFit:
    """That of the standardised residuals. A scan and the scoring of terms both need it."""
    known = model.in_time
    if known.fit is None:
        known.fit = _best_fit(model, model.row_scale, known.terms, MOST_TERMS)
        known.terms = known.fit.terms
    return known.fit


def rescaled_fit(model: FittedModel, steady: FittedModel, scale: Array) -> FilterFit | None:
    """That of the ``steady`` fit's residuals times ``scale``, if it beats the model's own."""
    own = own_fit(model)
    # With the same terms, the two deviances differ by the scale alone.
    if (fit := _best_fit(steady, scale, own.terms, n_more=0)).deviance >= own.deviance:
        return None
    if own.terms:  # the noisiest stretch of the series may have passed for a break
        fit = _best_fit(steady, scale, model.in_time.rescaled_terms, MOST_TERMS)
        model.in_time.rescaled_terms = fit.terms
    return fit


def pass_on_terms_in_time(earlier: FittedModel, later: FittedModel) -> None:
    """Spare a larger model of the same rows the search for those that are known already."""
    if later.sample is earlier.sample:
        known = earlier.in_time
        later.in_time.terms, later.in_time.rescaled_terms = known.terms, known.rescaled_terms


def has_filter(model: FittedModel) -> bool:
    """Absorbed effects are not filtered: their rows' dependence is left to the clusters."""
    return model.dependence.has_filter and not model.projection.needs_every_row


def error_filter(model: FittedModel) -> Filter | None:
    """What whitens the standardised residuals, if generalised least squares is valid."""
    fitted = own_fit(model).filter if has_filter(model) else None
    return None if fitted is None or fitted.forward else fitted
