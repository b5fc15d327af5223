"""A model with hundreds of indicators. Projecting on them is a sparse least-squares problem."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ...models import Whitening
from ..dependence import Dependence
from ..families import Solver
from ..inputs import cluster_codes
from ..numerics import Array, Effects, last_result
from .forms import LinearForm
from .model import FittedModel
from .projection import Projection, SomeLevels
from .scores import IndexScores
from .selection import ALIASED


def sweep_effects(effects: Effects, root: Array, weighted: Array, drop: bool = False) -> Array:
    """Columns times ``root``, less their fit. With ``drop``, a basis of what is really left."""
    within = weighted - root[:, None] * effects.fit(root[:, None] * weighted)
    if not drop:
        return within
    within /= np.linalg.norm(weighted, axis=0) + 1e-300
    values, vectors = np.linalg.eigh(within.T @ within)
    return within @ vectors[:, values > ALIASED]


def _swept(effects: Effects, inward: Array, outward: Array, features: Array) -> tuple[Array, Array]:
    """Features less their fit, in their own precision, and the smaller effects' coefficients."""
    features, kind = np.ascontiguousarray(features), features.dtype
    coefficients = effects.solve(features * outward[:, None].astype(kind)).astype(kind, copy=False)
    fit = effects.columns_as(kind) @ coefficients
    fit *= inward[:, None].astype(kind)
    return np.subtract(features, fit, out=fit), coefficients[effects.split :]


class AbsorbedProjection(Projection):
    """The projection off the effects, and then off what they leave of the other scores."""

    needs_every_row = True

    def __init__(self, form: "AbsorbedForm", weights: Array, precision: Array | None) -> None:
        scores: Any = form.scores[0]
        slope = scores.slopes[:, 0]
        self._in, self._out = slope * (1.0 if precision is None else precision[0]), weights * slope
        root = np.sqrt(self._in * self._out)
        self._effects = Effects(form.indicators, root**2, form.n_largest)
        within = sweep_effects(
            self._effects, root, replace(scores, slopes=root[:, None])[:], drop=True
        )
        within = np.divide(
            within, root[:, None], out=np.zeros(within.shape), where=root[:, None] > 0
        )
        super().__init__([IndexScores(slope[:, None], within, False)], weights, precision)
        self.n_absorbed, self._levels = form.indicators.shape[1], form.levels.astype(np.intp)

    def _effect(self, vectors: Array, inward: Array, outward: Array) -> Array:
        return self._effects.fit((vectors * inward).T).T * outward

    def apply(self, block: Array) -> Array:
        block[0] -= self._effect(block[0], self._in, self._out)
        return super().apply(block)

    def adjoint(self, block: Array) -> Array:
        block[0] = self.prepared(block[0].T)[1].T
        return super().adjoint(block)

    def prepared(self, features: Array) -> tuple[Array, Array]:
        return features, _swept(self._effects, self._in, self._out, features)[0]

    def on_some_levels(
        self, blocks: Array, rows_each: int, least: int, rng: np.random.Generator
    ) -> "SomeLevels | None":
        effects, block_of = self._effects, np.zeros(self._levels.max() + 1, blocks.dtype)
        share = max(least, rows_each * effects.rest.shape[0]) / blocks.size
        block_of[self._levels] = blocks
        if share > 0.5 or (block_of[self._levels] != blocks).any():
            return None
        rows = np.flatnonzero((rng.random(block_of.size) < share)[self._levels])
        columns, inward, outward = effects.columns[rows], self._in[rows], self._out[rows]
        present = np.flatnonzero(columns[:, : effects.split].getnnz(axis=0))
        columns = sparse.hstack([columns[:, present], columns[:, effects.split :]])
        sweep = partial(_swept, Effects(columns, inward * outward, present.size), inward, outward)
        return SomeLevels(
            rows, sweep, effects.columns[:, effects.split :].multiply(self._in[:, None])
        )

    def fitted_part(self, output: int, residuals: Array) -> Array:
        return super().fitted_part(output, residuals) + self._effect(residuals, self._in, self._out)

    @cached_property
    def leverage(self) -> Array:
        # Exact for one category, and nearly so for several that cross.
        own = self._in * self._out * (self._effects.columns @ (1 / self._effects.totals))
        return super().leverage + own


@dataclass(frozen=True, kw_only=True, eq=False)
class AbsorbedForm(LinearForm):
    """``design`` holds the other columns, and ``levels`` each row's in the largest category.

    That category's ``n_largest`` indicators come first.
    """

    indicators: Any
    levels: Array
    n_largest: int

    caution = "was not made for a model with thousands of indicator columns"

    @property
    def n_absorbed(self) -> int:
        return int(np.count_nonzero(self.indicators.getnnz(axis=0)))

    def take(self, rows: Array) -> Any:
        return replace(
            super().take(rows), indicators=self.indicators[rows], levels=self.levels[rows]
        )

    def projection(self, weights: Array, precision: Array | None, joint: bool) -> Projection:
        return AbsorbedProjection(self, weights, precision)

    def sweep(self, information: Array) -> Any:
        return partial(
            sweep_effects,
            Effects(self.indicators, information, self.n_largest),
            np.sqrt(information),
        )

    @property
    def small_effects(self) -> Effects | None:
        n_rows, n_levels = self.indicators.shape
        if n_levels**2 <= n_rows:
            return None
        ones = np.ones((n_rows, 1))
        return Effects(sparse.hstack([self.indicators, ones]), ones[:, 0], self.n_largest)

    def for_subsample(self, dependence: Dependence) -> Dependence:
        return dependence.keeping_together(cluster_codes(self.levels))

    def solver(self, design: Array, weights: Array) -> Solver:
        basis = Whitening(design, weights, self.intercept).basis

        @last_result
        def factorised(working: Array) -> tuple[Effects, Array]:
            """The effects, and an orthonormal basis of what they leave of the other columns."""
            effects = Effects(self.indicators, working, self.n_largest)
            within = basis - effects.fit(working[:, None] * basis)
            sizes = np.sqrt(np.einsum("i,ij,ij->j", working, basis, basis)) + 1e-300
            values, vectors = np.linalg.eigh((within.T * working) @ within / sizes / sizes[:, None])
            kept = values > ALIASED
            return effects, within @ (vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None])

        def solve(scores: Array, working: Array) -> Array:
            effects, within = factorised(working[0])
            return (effects.fit(scores[0]) + within @ (scores[0] @ within))[None]

        return solve


def with_effects_absorbed(model: FittedModel, form: LinearForm, runs: list[slice]) -> FittedModel:
    """The unpenalised fit, with these runs of columns absorbed."""
    design, runs = sparse.csc_matrix(form.design), sorted(runs, key=lambda r: r.start - r.stop)
    absorbed = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    others = design[:, np.setdiff1d(np.arange(design.shape[1]), absorbed)].toarray()
    largest = design[:, runs[0]]
    levels = largest @ np.arange(1, largest.shape[1] + 1)
    narrow = AbsorbedForm(
        **vars(form),
        indicators=design[:, absorbed].tocsr(),
        levels=levels,
        n_largest=largest.shape[1],
    )
    return replace(model, form=narrow).refit(others) or model
