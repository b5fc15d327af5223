"""A model whose errors are correlated, seen through the filter that leaves them uncorrelated.

With the filter L, the sum of a term f is (Lf)'(Le), as in generalised least squares, and the
multipliers fall on the innovations Le.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..dependence import Filter
from ..families import NORMAL, Family
from ..numerics import Array
from .error_model import ErrorModel, feature_scale, regressed
from .mean import MeanModel
from .model import FittedModel, row_scale
from .projection import Projection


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

    @property
    def indices(self) -> Array:
        return self.source.indices

    def _without_rounding(self, residuals: Array) -> Array:
        if self.filter.forward or not self.dependence.has_independent_rows:
            return residuals / np.sqrt(self.dependence.shortfall)
        return residuals / np.sqrt(self.filter.excess(self.residuals))

    def warn_if_small(self, n_params: int) -> None:
        self.source.informative_residuals(self.source.projection, None)


def whitened(model: FittedModel, error_model: ErrorModel) -> FittedModel:
    """The model's innovations, or the model itself if its errors need no filter."""
    fitted, factor, dependence = error_model[:3]
    if fitted is None:
        return replace(model, known_dependence=dependence)
    dependence.warn_if_wandering(fitted)
    form, errors = model.form, model.residuals * (scale := row_scale(model) * factor)
    scaled = [own[:] * scale[:, None] for own in form.scores]
    instruments = form.instruments and [own[:] * scale[:, None] for own in form.instruments]
    if fitted.forward:
        instruments = instruments or scaled
    elif instruments:
        instruments = list(map(fitted, instruments))
    elif form.is_linear:  # only these fitted values are uncorrelated with the innovations
        left = np.vstack(
            [regressed(e[None], s, fitted)[0] for e, s in zip(errors, scaled, strict=True)]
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
        feature_scale=feature_scale(model, factor),
    )
