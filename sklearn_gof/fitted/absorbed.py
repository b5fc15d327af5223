"""A model with hundreds of indicators. Projecting on them is a sparse least-squares problem."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..dependence import Dependence
from ..families import Solver
from ..inputs import cluster_codes
from ..models import Whitening
from ..numerics import Array
from .forms import LinearForm
from .model import FittedModel
from .projection import Projection
from .scores import IndexScores
from .selection import ALIASED


class _Effects:
    """Weighted least squares on sparse columns Z: ``fit(b)`` is Z (Z'WZ)^- Z'b."""

    def __init__(self, columns: Any, weights: Array) -> None:
        gram = (columns.T @ columns.multiply(weights[:, None])).tocsc()
        self.columns, self.totals = columns, gram.diagonal() + 1e-300
        self.gram = gram + sparse.diags(1e-10 * self.totals)

    @cached_property
    def _factors(self) -> Any:
        return splu(self.gram.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def fit(self, values: Array) -> Array:
        sums = self.columns.T @ values
        one_way = self.gram.nnz == self.totals.size
        return self.columns @ ((sums.T / self.totals).T if one_way else self._factors.solve(sums))


def _sweep(effects: _Effects, root: Array, weighted: Array, drop: bool = False) -> Array:
    """Columns times ``root``, less their fit. With ``drop``, a basis of what is really left."""
    within = weighted - root[:, None] * effects.fit(root[:, None] * weighted)
    if not drop:
        return within
    within /= np.linalg.norm(weighted, axis=0) + 1e-300
    values, vectors = np.linalg.eigh(within.T @ within)
    return within @ vectors[:, values > ALIASED]


class AbsorbedProjection(Projection):
    """The projection off the effects, and then off what they leave of the other scores."""

    def __init__(self, form: "AbsorbedForm", weights: Array, precision: Array | None) -> None:
        scores: Any = form.scores[0]
        slope = scores.slopes[:, 0]
        self._in, self._out = slope * (1.0 if precision is None else precision[0]), weights * slope
        root = np.sqrt(self._in * self._out)
        self._effects = _Effects(form.indicators, root**2)
        within = _sweep(self._effects, root, replace(scores, slopes=root[:, None])[:], drop=True)
        within = np.divide(
            within, root[:, None], out=np.zeros(within.shape), where=root[:, None] > 0
        )
        super().__init__([IndexScores(slope[:, None], within, False)], weights, precision)
        self.n_absorbed = form.indicators.shape[1]

    def _effect(self, vectors: Array, inward: Array, outward: Array) -> Array:
        return self._effects.fit((vectors * inward).T).T * outward

    def apply(self, block: Array) -> Array:
        block[0] -= self._effect(block[0], self._in, self._out)
        return super().apply(block)

    def adjoint(self, block: Array) -> Array:
        block[0] = self.swept(block[0].T).T
        return super().adjoint(block)

    def swept(self, features: Array) -> Array:
        fit = self._in[:, None] * self._effects.fit(features * self._out[:, None])
        return np.subtract(features, fit, out=fit).astype(features.dtype, copy=False)

    def fitted_part(self, output: int, residuals: Array) -> Array:
        return super().fitted_part(output, residuals) + self._effect(residuals, self._in, self._out)

    @cached_property
    def leverage(self) -> Array:
        # Exact for one category, and nearly so for several that cross.
        own = self._in * self._out * (self._effects.columns @ (1 / self._effects.totals))
        return super().leverage + own


@dataclass(frozen=True, kw_only=True, eq=False)
class AbsorbedForm(LinearForm):
    """``design`` holds the other columns, and ``levels`` each row's in the largest category."""

    indicators: Any
    levels: Array

    caution = "was not made for a model with thousands of indicator columns"

    def take(self, rows: Array) -> Any:
        return replace(
            super().take(rows), indicators=self.indicators[rows], levels=self.levels[rows]
        )

    def projection(self, weights: Array, precision: Array | None, joint: bool) -> Projection:
        return AbsorbedProjection(self, weights, precision)

    def sweep(self, information: Array) -> Any:
        return partial(_sweep, _Effects(self.indicators, information), np.sqrt(information))

    def for_subsample(self, dependence: Dependence) -> Dependence:
        return dependence.keeping_together(cluster_codes(self.levels))

    def solver(self, design: Array, weights: Array) -> Solver:
        basis = sparse.csr_matrix(Whitening(design, weights, self.intercept).basis)
        columns = sparse.hstack([self.indicators, basis], format="csr")
        return lambda scores, working: _Effects(columns, working[0]).fit(scores[0])[None]


def with_effects_absorbed(model: FittedModel, form: LinearForm, runs: list[slice]) -> FittedModel:
    """The unpenalised fit, with these runs of columns absorbed."""
    design = sparse.csc_matrix(form.design)
    absorbed = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    others = design[:, np.setdiff1d(np.arange(design.shape[1]), absorbed)].toarray()
    largest = design[:, max(runs, key=lambda run: run.stop - run.start)]
    levels = largest @ np.arange(1, largest.shape[1] + 1)
    narrow = AbsorbedForm(**vars(form), indicators=design[:, absorbed].tocsr(), levels=levels)
    return replace(model, form=narrow).refit(others) or model
