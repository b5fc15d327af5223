"""Removing the effect of estimated parameters from residuals."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..numerics import (
    RANK_TOLERANCE,
    Array,
    Rows,
    RowSource,
    memory_budget,
    orthonormalizer_of,
    row_blocks,
)


class SomeLevels(NamedTuple):
    """The ``rows`` of some levels of the largest absorbed effect.

    ``sweep`` takes the effects from features on those rows, and gives too their coefficients on
    the ``others``, which are the smaller effects' columns on every row.
    """

    rows: Array
    sweep: Callable[[Array], tuple[Array, Array]]
    others: Any


class Projection:
    """The map u -> u - wG (W'wG)^-1 W'u, on weighted residuals u = we.

    G holds the scores, w the sampling weights, and W is G (or the instruments) times the
    precision. With W = G this is the papers' orthogonal projection; with the precision set to
    one over the variance, it is one scoring step of maximum likelihood. The map is stored as
    I - left right', whose factors are kept if they are small and rebuilt by blocks otherwise.

    Parameters
    ----------
    scores : sequence of matrices of shape (n_rows, n_params)
        One for each output.
    weights : ndarray of shape (n_rows,)
    precision : ndarray of shape (n_outputs, n_rows), optional
    instruments : sequence of matrices, optional
        Needed where the scores are not functions of the covariates.
    joint : bool, default=False
        Whether the outputs share one step in the parameters, rather than taking one each.
    share : int, default=1
        How many such projections share the memory.
    """

    #: The number of effects that are projected out beside the scores.
    n_absorbed = 0
    #: Whether ``prepared`` needs a feature on every row, and whether ``apply`` filters the rows.
    needs_every_row = is_filtered = False

    def __init__(
        self,
        scores: Sequence[RowSource],
        weights: Array,
        precision: Array | None = None,
        instruments: Sequence[RowSource] | None = None,
        joint: bool = False,
        share: int = 1,
    ) -> None:
        self.n_outputs, (self.n_rows, self.n_params) = len(scores), scores[0].shape
        self.joint = joint
        self._scores, self._instruments = scores, instruments
        self._weights, self._precision = weights, precision
        self._unweighted = bool((weights == 1).all())
        self._blocks = row_blocks(self.n_rows, self.n_params)
        self._held: list[tuple[Array, Array]] = []

        outputs = list(range(self.n_outputs))
        maps = (
            [self._solve(outputs)] * self.n_outputs
            if joint
            else [self._solve([t]) for t in outputs]
        )
        self._maps = maps
        self.rank = max(right.shape[1] for _, right in maps)
        if 16 * share * self.n_outputs * self.n_rows * self.rank <= min(2**28, memory_budget() / 4):
            self._held = [self.factors(t, slice(None)) for t in outputs]
            self._blocks = [slice(0, self.n_rows)]

    @property
    def is_coupled(self) -> bool:
        """Whether one output's residuals move another's."""
        return self.joint and self.n_outputs > 1

    def _basis(self, output: int, rows: Rows) -> Array:
        return (self._instruments or self._scores)[output][rows]

    def _solve(self, outputs: list[int]) -> tuple[Array, Array]:
        """The matrices that turn scores into ``left`` and instruments into ``right``."""

        def parts() -> Iterator[Array]:
            for t, rows in product(outputs, self._blocks):
                root = np.sqrt(self._weights[rows] * self._precision_of(t, rows))
                yield root[:, None] * self._basis(t, rows)

        right = orthonormalizer_of(parts, self.n_rows, self.n_params)
        if self._instruments is None or not right.size:
            return right, right
        cross = sum(
            self._right(t, rows, right).T @ self._left(t, rows, right)
            for t in outputs
            for rows in self._blocks
        )
        return right @ np.linalg.pinv(cross, RANK_TOLERANCE), right

    def _precision_of(self, output: int, rows: Rows) -> Array:
        return np.ones(1) if self._precision is None else self._precision[output, rows]

    def _left(self, output: int, rows: Rows, to_left: Array) -> Array:
        return self._weights[rows, None] * (self._scores[output][rows] @ to_left)

    def _right(self, output: int, rows: Rows, to_right: Array) -> Array:
        return self._precision_of(output, rows)[:, None] * (self._basis(output, rows) @ to_right)

    def factors(self, output: int, rows: Rows) -> tuple[Array, Array]:
        """Some rows of ``left`` and ``right``."""
        if self._held:
            left, right = self._held[output]
            return left[rows], right[rows]
        to_left, to_right = self._maps[output]
        if self._instruments is None:
            basis = self._scores[output][rows] @ to_right
            left = basis if self._unweighted else self._weights[rows, None] * basis
            return left, basis if self._precision is None else self._precision[
                output, rows, None
            ] * basis
        return self._left(output, rows, to_left), self._right(output, rows, to_right)

    def pool(self, steps: list[Array]) -> list[Array]:
        """Each output's step in the parameters, from each output's own contribution to it."""
        return [np.sum(steps, axis=0)] * self.n_outputs if self.joint else steps

    def _subtract(self, block: Array, read: int, write: int) -> Array:
        steps = [
            np.sum([block[t, :, r] @ self.factors(t, r)[read] for r in self._blocks], axis=0)
            for t in range(self.n_outputs)
        ]
        for t, step in enumerate(self.pool(steps)):
            for rows in self._blocks:
                block[t, :, rows] -= step @ self.factors(t, rows)[write].T
        return block

    def apply(self, block: Array) -> Array:
        """Project, in place, residual vectors of shape (n_outputs, n_vectors, n_rows)."""
        return self._subtract(block, 1, 0) if self.rank else block

    def adjoint(self, block: Array) -> Array:
        """Turn, in place, weight functions f into those with f'(Pu) = (P'f)'u."""
        return self._subtract(block, 0, 1) if self.rank else block

    def project(self, residuals: Array) -> Array:
        """The projection of one set of residuals, of shape (n_outputs, n_rows)."""
        return self.apply(residuals[:, None, :].copy())[:, 0]

    def fitted_part(self, output: int, residuals: Array) -> Array:
        """What the projection removes from one output alone, free of the residuals' rounding."""
        step = sum(residuals[rows] @ self.factors(output, rows)[1] for rows in self._blocks)
        return np.concatenate([self.factors(output, rows)[0] @ step for rows in self._blocks])

    def prepared(self, features: Array) -> tuple[Array, Array]:
        """Functions (n_rows, m) as the draws meet them, before and after absorbed effects go."""
        return features, features

    def on_some_levels(
        self, blocks: Array, rows_each: int, least: int, rng: np.random.Generator
    ) -> SomeLevels | None:
        """A pilot with so many rows for each smaller effect, if no level of the largest spans two
        of the rows' ``blocks``. Residuals add up to zero in a level, so a block's sum is then the
        same whether or not that effect is swept out.
        """
        return None

    def block_sums(self, adder: Any, features: Any) -> Any:
        """The sums of sparse features by block, where ``adder`` adds up the draws' rows."""
        return adder @ features

    def loadings(self, output: int, features: Any) -> Any:
        """The product of sparse features with ``left``."""
        return sum(features[rows].T @ self.factors(output, rows)[0] for rows in self._blocks)

    def own_factor(self, output: int, rows: Rows) -> Array:
        """The matrix R for which f - R left'f is what one output's residual is summed against.

        It is ``right``, unless classes share their parameters. Their residuals add up to zero, so
        what the projection takes from the other classes comes back to this one, over 1 - q.
        """
        right = self.factors(output, rows)[1]
        if not self.is_coupled:
            return right
        return right / np.maximum(1 - 1 / self._precision_of(output, rows), 1e-12)[:, None]

    def within(self, residuals: Array, units: Array) -> Array:
        """Each output's residuals times the diagonal blocks of left right', one for each unit."""
        adder = sparse.csr_matrix((np.ones(units.size), (units, np.arange(units.size))))
        factors = (self.factors(t, slice(None)) for t in range(self.n_outputs))
        return np.array(
            [
                np.einsum("ij,ij->i", left, (adder @ (right * u[:, None]))[units])
                for u, (left, right) in zip(residuals, factors, strict=True)
            ]
        )

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of left right', of shape (n_outputs, n_rows). Classes share one."""
        own = np.array(
            [
                np.concatenate([np.einsum("ij,ij->i", *self.factors(t, r)) for r in self._blocks])
                for t in range(self.n_outputs)
            ]
        )
        return (
            np.broadcast_to(own.sum(axis=0) / (len(own) - 1), own.shape) if self.is_coupled else own
        )

    def absorbs(self, labels: Array) -> bool:
        """Whether the model fits each group of rows exactly, leaving nothing to test."""
        used = self._weights > 0
        if np.count_nonzero(np.bincount(labels[used])) > self.rank + self.n_absorbed:
            return False
        # A random function of the groups is in the span only if every such function is.
        probe = np.random.default_rng(0).standard_normal((self.n_outputs, labels.max() + 1))
        left_over = self.adjoint(probe[:, None, labels])
        if self.is_coupled:  # class residuals sum to zero in each row
            left_over -= left_over.mean(axis=0)
        return bool(np.abs(left_over[..., used]).max() < 1e-5)
