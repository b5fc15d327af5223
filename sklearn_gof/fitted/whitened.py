"""A model whose errors are correlated, seen through the filter that leaves them uncorrelated.

With the filter L, the sum of a term f is (Lf)'(Le), as in generalised least squares, and the
multipliers fall on the innovations Le.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..dependence import Dependence, Filter
from ..families import NORMAL, Family
from ..numerics import Array
from ..terms import BinnedTable, SearchSpace, simple_features, strongest_terms
from .filter_fit import (
    BEYOND_CHANCE,
    LONG,
    MOST_TERMS,
    FilterFit,
    has_filter,
    less_fit,
    own_fit,
    pass_on_terms_in_time,
    rescaled_fit,
)
from .mean import MeanModel
from .model import FittedModel
from .projection import Projection
from .selection import Regression, select_columns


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


class _Whitening(NamedTuple):
    """A fit to the standardised residuals times ``factor``, and the dependence that it leaves."""

    fit: FilterFit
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
    by_row, fit, factor = model.dependence.of_innovations(), own_fit(model), 1.0
    learnt: Any = replace(model, known_dependence=by_row).for_search(table, seed)
    if learnt.sample is not model.sample:
        steady = replace(model, residuals=learnt.residuals, known_dependence=model.dependence)
        own = learnt.noisiness**-0.5
        if (rival := rescaled_fit(model, steady, model.row_scale * own)) is not None:
            fit, factor = rival, own
    if fit.filter is None:
        return _Whitening(fit, factor, by_row)
    terms = _simple_terms(model, table, _feature_scale(model, factor))
    even = model.precision is None and learnt.sample is model.sample
    return _Whitening(fit, factor, model.dependence.left_by(fit.filter, fit.errors, terms, even))


def _clear_terms(model: FittedModel, table: BinnedTable) -> Array:
    """The few terms of the search that are beyond chance in the model's own innovations."""
    fit, scale = own_fit(model), model.row_scale
    fitted: Any = fit.filter or (lambda values, transposed=False: values)
    innovations, roots = fitted(fit.errors.T), model.slope * scale
    terms = strongest_terms(model.search_space(table), fitted(innovations, True).T * roots)
    threshold, chosen = BEYOND_CHANCE + 2 * np.log1p(terms.shape[1]), set[int]()
    for own, root, scores in zip(innovations.T, roots, model.form.scores, strict=True):
        basis = np.linalg.qr(fitted(scores[:] * scale[:, None]))[0]
        start = replace(Regression.of(own - basis @ (own @ basis), own.var()), bases=[basis])
        candidates = fitted(terms * root[:, None])
        chosen.update(select_columns(start, candidates, threshold, MOST_TERMS)[0])
    return terms[:, sorted(chosen)]


def _steady_whitening(model: FittedModel, table: BinnedTable, seed: int) -> _Whitening:
    """A large fault passes for a variance that follows X, and would hide in the few runs that
    this calls for. So they are worked out again from what the clearest terms leave.
    """
    first = _whitening(model, table, seed)
    has_runs = first.left.n_units < model.dependence.of_innovations().n_units
    if not has_runs or len(model.sample) >= LONG or not table.columns:
        return first
    if not (terms := _clear_terms(model, table)).size:
        return first
    pass_on_terms_in_time(model, larger := model.with_columns(terms))
    return _whitening(larger, table, seed)


def whitened(model: FittedModel, table: BinnedTable, seed: int) -> FittedModel:
    """The model's innovations, or the model itself if its dependence has no filter."""
    if not has_filter(model):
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
            [less_fit(e[None], s, fitted) for e, s in zip(errors, scaled, strict=True)]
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
