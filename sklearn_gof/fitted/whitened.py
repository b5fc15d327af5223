"""A model whose errors are correlated, seen through the filter that leaves them uncorrelated.

With the filter L, the sum of a term f is (Lf)'(Le), as in generalised least squares, and the
multipliers fall on the innovations Le.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..dependence import Dependence, Filter
from ..families import NORMAL, Family
from ..numerics import Array, orthonormalizer
from ..terms import (
    MIN_ROWS,
    BinnedTable,
    Feature,
    Periodogram,
    SearchSpace,
    simple_features,
    strongest_terms,
)
from .mean import MeanModel
from .model import FittedModel
from .projection import Projection
from .selection import Regression, select_columns

# An autoregression can mimic a large break or a season, and would then filter it away. Such a term
# is taken out before the filter is fitted if it gains this much, which the best break in a
# true autoregression, even one near a random walk, does in about one sample in a hundred.
_BEYOND_CHANCE, _MOST_TERMS = 16.0, 4
# From this many rows, the model's columns take too little from the errors to bias their filter.
_LONG = 5000


class FilteredProjection(Projection):
    """Innovations are projected, and then carried back by T', where T f = L(scale f)."""

    needs_every_row = is_filtered = True

    def __init__(self, model: "Innovations") -> None:
        form, self.scale = model.form, model.feature_scale
        # Forward innovations are unrelated to a row's own columns, but not to later rows'.
        self.filter = None if model.filter.forward else model.filter
        super().__init__(form.scores, model.sample.unit_weights, None, form.instruments)

    def _filtered(self, values: Array, transposed: bool = False) -> Array:
        return self.filter(values, transposed) if self.filter else values

    def apply(self, block: Array) -> Array:
        for own in super().apply(block):
            own[:] = self._filtered(own.T, True).T * self.scale
        return block

    def adjoint(self, block: Array) -> Array:
        return super().adjoint(np.array([self.prepared(own.T)[0].T for own in block]))

    def prepared(self, features: Array) -> tuple[Array, Array]:
        filtered = self._filtered(features * self.scale[:, None].astype(features.dtype))
        return filtered, filtered

    def block_sums(self, adder: Any, features: Any) -> Any:
        scaled = features.multiply(self.scale[:, None]).tocsr()
        return self.filter.between(adder, scaled) if self.filter else adder @ scaled

    def loadings(self, output: int, features: Any) -> Any:
        left = self._filtered(self.factors(output, slice(None))[0], True)
        return features.T @ (left * self.scale[:, None])


@dataclass(frozen=True, kw_only=True, eq=False)
class Innovations(MeanModel):
    """The residuals and scores of ``source``, standardised and filtered."""

    source: FittedModel
    filter: Filter
    feature_scale: Array

    @property
    def family(self) -> Family:
        return NORMAL

    @cached_property
    def projection(self) -> Projection:
        return FilteredProjection(self)

    def search_space(self, table: BinnedTable) -> SearchSpace:
        return self.source.search_space(table)

    def _without_rounding(self, residuals: Array) -> Array:
        if self.filter.forward or not self.dependence.has_independent_rows:
            return residuals
        return residuals / np.sqrt(self.filter.excess(self.residuals))

    def warn_if_small(self, n_params: int) -> None:
        self.source.informative_residuals(self.source.projection, None)


class _Fit(NamedTuple):
    """A filter, its errors, their deviance under it, and the terms in time that were taken out."""

    filter: Filter | None
    errors: Array
    deviance: float
    terms: tuple[Array, ...] = ()


_own_fits = WeakKeyDictionary[FittedModel, _Fit]()
_known_terms = WeakKeyDictionary[FittedModel, tuple[Array, ...]]()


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


def _less_fit(errors: Array, columns: Array, fitted: Filter | None) -> Array:
    """Errors (k, n_rows) less their generalised least-squares fit."""
    return _regressed(errors, columns, fitted)[0]


def _plain(errors: Array) -> float:
    """The deviance with no filter."""
    return float(errors.size * np.log(np.mean(errors**2) + 1e-300))


def _fit(model: FittedModel, errors: Array, columns: Array, restricted: bool = True) -> _Fit:
    """The filter and the coefficients in turn, as in the EM algorithm for restricted likelihood.

    Without the variance that their fit took, slow columns would hide the errors' own slow part. The
    plain likelihood leaves that out, and is much faster.
    """
    fit, precision = _Fit(None, errors, np.inf), model.precision
    # Rare events are nearly independent, and tell little, so rows count by their information.
    emphasis = (
        1.0
        if precision is None or len(errors) > 1
        else np.abs(model.slope[0]) * np.sqrt(precision[0])
    )
    for _ in range(1 if errors.shape[1] >= _LONG else 4 if restricted else 2):
        (errors, used_up), before = _regressed(errors, columns, fit.filter), fit.deviance
        restored = [errors, used_up] if restricted else [errors]
        fitted = model.dependence.filter(np.vstack(restored) * emphasis, precision is not None)
        fit = _Fit(fitted, errors, (fitted.deviance if fitted else _plain)(errors * emphasis))
        if fitted is None or fitted.forward or abs(before - fit.deviance) < 0.5:
            break
    return fit


def _terms_in_time(errors: Array, time: Array, scale: Array) -> Iterator[tuple[Array, float]]:
    """A trend, the likeliest break and the likeliest cycles, with what each pays for its choice."""
    line, order = (time - time.mean()) / time.std(), np.argsort(time, kind="stable")
    yield np.column_stack([line, line**2]), 2.0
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
        sizes = [_plain(_less_fit(errors, c * scale[:, None], None)) + paid for c, paid in cycles]
        yield from (cycles[k] for k in sorted({0, int(np.argmin(sizes))}))


def _best_fit(model: FittedModel, scale: Array, terms: tuple[Array, ...], n_more: int) -> _Fit:
    """The filter of the residuals times ``scale``, once these terms in time are out of them, and
    up to ``n_more`` others that are plain to see.
    """
    errors, time = model.residuals * scale, model.sample.time
    single = scale.size < _LONG and len(errors) == 1 and model.form.instruments is None
    columns = model.form.scores[0][:] * scale[:, None] if single else np.empty((scale.size, 0))
    columns = np.column_stack([columns, scale, *(term * scale[:, None] for term in terms)])
    fit, plain = _fit(model, errors, columns), None
    for _ in range(n_more):
        if fit.filter is None or time is None:
            break
        # The plain likelihood picks the term, and the restricted one must then agree.
        plain, trials = plain or _fit(model, errors, columns, False), []
        for term, penalty in _terms_in_time(_less_fit(errors, columns, None), time, scale):
            wider = np.column_stack([columns, term * scale[:, None]])
            trials.append((_fit(model, errors, wider, False), penalty, wider, term))
        picked, penalty, wider, term = min(trials, key=lambda each: each[0].deviance + each[1])
        if plain.deviance - picked.deviance - penalty < _BEYOND_CHANCE:
            break
        if fit.deviance - (trial := _fit(model, errors, wider)).deviance - penalty < _BEYOND_CHANCE:
            break
        fit, plain, columns, terms = trial, picked, wider, (*terms, term)
    jacobian = 2 * len(errors) * np.log(scale[scale > 0]).sum()
    return fit._replace(deviance=fit.deviance - jacobian, terms=terms)


def _own_fit(model: FittedModel) -> _Fit:
    """That of the standardised residuals. A scan and the scoring of terms both need it."""
    if model not in _own_fits:
        fit = _best_fit(model, model.row_scale, _known_terms.get(model, ()), _MOST_TERMS)
        _own_fits[model], _known_terms[model] = fit, fit.terms
    return _own_fits[model]


def pass_on_terms_in_time(earlier: FittedModel, later: FittedModel) -> None:
    """Spare a larger model of the same rows the search for those that are known already."""
    if earlier in _known_terms and later.sample is earlier.sample:
        _known_terms[later] = _known_terms[earlier]


def _has_filter(model: FittedModel) -> bool:
    """Absorbed effects are not filtered: their rows' dependence is left to the clusters."""
    return model.dependence.has_filter and not model.projection.needs_every_row


def error_filter(model: FittedModel) -> Filter | None:
    """What whitens the standardised residuals, if generalised least squares is valid."""
    fitted = _own_fit(model).filter if _has_filter(model) else None
    return None if fitted is None or fitted.forward else fitted


class _Whitening(NamedTuple):
    """A fit to the standardised residuals times ``factor``, and the dependence that it leaves."""

    fit: _Fit
    factor: Array | float
    left: Dependence


def _feature_scale(model: FittedModel, factor: Array | float) -> Array:
    precision = model.sample.unweighted(model.row_scale**2)
    return np.divide(model.row_scale * factor, precision, out=0 * precision, where=precision > 0)


def _simple_terms(model: FittedModel, table: BinnedTable, scale: Array) -> Iterator[Array]:
    """The constant and the search's simplest terms, times ``scale``, in batches."""
    yield scale[:, None]
    for features in simple_features(model.search_space(table), max(1, 2**21 // scale.size)):
        yield features.matrix() * scale[:, None]


def _whitening(model: FittedModel, table: BinnedTable, seed: int) -> _Whitening:
    """A variance that follows X may be that of the errors, or of their innovations."""
    by_row, fit, factor = model.dependence.of_innovations(), _own_fit(model), 1.0
    learnt: Any = replace(model, known_dependence=by_row).for_search(table, seed)
    if learnt.sample is not model.sample:
        steady = replace(model, residuals=learnt.residuals, known_dependence=model.dependence)
        scale = model.row_scale * (own := learnt.noisiness**-0.5)
        # With the same terms, the two deviances differ by the scale alone.
        if (rival := _best_fit(steady, scale, fit.terms, n_more=0)).deviance < fit.deviance:
            # The noisiest stretch of the series may have passed for a break.
            fit, factor = _best_fit(steady, scale, (), _MOST_TERMS) if fit.terms else rival, own
    if fit.filter is None:
        return _Whitening(fit, factor, by_row)
    terms = _simple_terms(model, table, _feature_scale(model, factor))
    return _Whitening(fit, factor, model.dependence.left_by(fit.filter, fit.errors, terms))


def _clear_terms(model: FittedModel, table: BinnedTable) -> Array:
    """The few terms of the search that are beyond chance in the model's own innovations."""
    fit, scale = _own_fit(model), model.row_scale
    fitted = fit.filter or (lambda values, transposed=False: values)
    innovations, roots = fitted(fit.errors.T), model.slope * scale
    terms = strongest_terms(model.search_space(table), fitted(innovations, True).T * roots)
    threshold, chosen = _BEYOND_CHANCE + 2 * np.log1p(terms.shape[1]), set[int]()
    for own, root, scores in zip(innovations.T, roots, model.form.scores, strict=True):
        basis = np.linalg.qr(fitted(scores[:] * scale[:, None]))[0]
        start = replace(Regression.of(own - basis @ (own @ basis), own.var()), bases=[basis])
        candidates = fitted(terms * root[:, None])
        chosen.update(select_columns(start, candidates, threshold, _MOST_TERMS)[0])
    return terms[:, sorted(chosen)]


def _steady_whitening(model: FittedModel, table: BinnedTable, seed: int) -> _Whitening:
    """A large fault passes for a variance that follows X, and would hide in the few runs that
    this calls for. So they are worked out again from what the clearest terms leave.
    """
    first = _whitening(model, table, seed)
    has_runs = first.left.n_units < model.dependence.of_innovations().n_units
    if not has_runs or len(model.sample) >= _LONG or not table.columns:
        return first
    if not (terms := _clear_terms(model, table)).size:
        return first
    pass_on_terms_in_time(model, larger := model.with_columns(terms))
    return _whitening(larger, table, seed)


def whitened(model: FittedModel, table: BinnedTable, seed: int) -> FittedModel:
    """The model's innovations, or the model itself if its dependence has no filter."""
    if not _has_filter(model):
        return model
    fit, factor, dependence = _steady_whitening(model, table, seed)
    if (fitted := fit.filter) is None:
        return replace(model, known_dependence=dependence)
    model.dependence.warn_if_wandering(fitted)
    form, errors = model.form, model.residuals * (scale := model.row_scale * factor)
    scaled = [own[:] * scale[:, None] for own in form.scores]
    instruments = form.instruments and [own[:] * scale[:, None] for own in form.instruments]
    if fitted.forward:
        instruments = instruments or scaled
    elif instruments:
        instruments = list(map(fitted, instruments))
    elif form.is_linear:  # only these fitted values are uncorrelated with the innovations
        left = np.vstack(
            [_less_fit(e[None], s, fitted) for e, s in zip(errors, scaled, strict=True)]
        )
        values = model.fitted + np.divide(errors - left, scale, out=0 * left, where=scale > 0)
        index = (
            values.T
            if form.index.shape == values.T.shape and model.claim.form == "linear"
            else form.index
        )
        model, errors = replace(model, fitted=values, form=replace(form, index=index)), left
    changes: Any = dict(
        sample=replace(model.sample, weights=None),
        form=replace(
            model.form, scores=list(map(fitted, scaled)), instruments=instruments, is_linear=False
        ),
        residuals=fitted(errors.T).T,
        known_dependence=dependence,
        heteroskedasticity=np.broadcast_to(1.0, scale.size),
    )
    shared = {field.name: getattr(model, field.name) for field in fields(FittedModel)}
    return Innovations(
        **{**shared, **changes},
        source=model,
        filter=fitted,
        feature_scale=_feature_scale(model, factor),
    )
