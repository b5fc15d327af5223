"""Sums of functions of y under a fitted distribution, with the effect of its estimates taken out.

For a function h with mean zero, the scores s and the information I, the sum of h - E[hs'] I^-1 s
does not move with the estimates, to first order. So outcomes are drawn and nothing is refitted.

Under sampling weights w or clusters, the draws stay independent and are weighted by the root of w.
Their sums are then stretched by the root of the design effect (Rao and Scott, 1981).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..core.dependence import Blocks, Dependence
from ..core.fitted import Distribution
from ..core.inputs import generator
from ..core.numerics import Array, Rows, blocks, memory_budget, orthonormalizer_of, row_blocks
from ..core.settings import Settings

# Up to this many rows every draw is simulated, so many at a time. Past it the sums are near normal,
# and their covariance is learnt from one outcome for each of so many random rows.
_SIMULATED_UP_TO, _BATCH, _PILOT_ROWS = 2100, 999, 100_000

#: Takes the distribution of some rows, those rows, and outcomes (m, n_rows). Yields such arrays.
Functions = Callable[[Any, Rows, Array], Iterable[Array]]
#: For each function, None to add it up, or what gives the features (n_rows, k) to add it against.
Features = Callable[[Rows], Array] | None


class Simulation:
    """Outcomes drawn from a distribution, and their scores."""

    def __init__(
        self,
        distribution: Distribution,
        y: Array,
        dependence: Dependence,
        settings: Settings,
        width: int = 1,
    ) -> None:
        """``width`` is the most features that will be asked for."""
        self.distribution, self.y, self.n_draws = distribution, y, settings.n_bootstrap
        self.seed, rng = settings.seed, generator(settings.seed, "outcomes")
        self.dependence, self.roots = dependence, np.sqrt(dependence.sample.unit_weights)[:, None]
        self.is_direct = y.size <= _SIMULATED_UP_TO
        self.rows: Rows = slice(None)
        shape = min(self.n_draws, _BATCH), y.size
        if not self.is_direct:
            width += sum(design.shape[1] for design in distribution.designs.values())
            shape = 1, int(np.clip(memory_budget() / 64 / width, 10_000, _PILOT_ROWS))
            self.rows = np.resize(rng.permutation(y.size), shape[1])
        self.drawn = np.asarray(
            distribution.at(self.rows).rvs(size=shape, random_state=rng), dtype=float
        )
        self.stretch = y.size / self.drawn.size  # turns a sum over the draws into an expected sum
        *self.scores, self.curvature = self._evaluate(self._scores, self.rows, self.drawn)
        self.maps = [
            orthonormalizer_of(lambda d=d: (d[rows] for rows in row_blocks(*d.shape)), *d.shape)  # type: ignore[misc]
            for d in distribution.designs.values()
        ]
        self.bases = [basis * self.roots[self.rows] for basis in self._bases(self.rows)]
        size = sum(basis.shape[1] for basis in self.bases)
        information = np.vstack(
            [
                np.empty((0, size)),
                *(self._cross(s, b).T for s, b in zip(self.scores, self.bases, strict=True)),
            ]
        )
        norms = np.sqrt(information.diagonal()) + 1e-150
        self.inverse = (
            np.linalg.pinv(information / norms / norms[:, None], 1e-8) / norms / norms[:, None]
            if size
            else information
        )

    def _scores(self, distribution: Any, rows: Rows, y: Array) -> list[Array]:
        slopes, curvature = self.distribution.scores(rows, y)
        return [*slopes, curvature]

    def _bases(self, rows: Rows) -> list[Array]:
        return [
            d[rows] @ m for d, m in zip(self.distribution.designs.values(), self.maps, strict=True)
        ]

    def _evaluate(self, functions: Functions, rows: Rows, y: Array) -> Iterator[Array]:
        """Counts take few values, so each row's functions are tabulated."""
        if y.min() >= 0 and y.max() < len(y) / 2 and (y == y.round()).all():
            grid = np.minimum(np.arange(y.max() + 1)[:, None], y.max(axis=0))
            cells = y.astype(np.intp) * y.shape[1] + np.arange(y.shape[1])
            return (
                table.take(cells) for table in functions(self.distribution.at(rows), rows, grid)
            )
        return iter(functions(self.distribution.at(rows), rows, y))

    def _cross(self, values: Array, features: Array) -> Array:
        """The expected sum of score x values x features, of shape (n_params, k)."""
        parts = [
            basis.T @ (features * np.einsum("ri,ri->i", score, values)[:, None])
            for score, basis in zip(self.scores, self.bases, strict=True)
        ]
        return self.stretch * np.vstack([np.empty((0, features.shape[1])), *parts])

    def _bend(self) -> Array:
        """Each drawn outcome's weight in the second-order effect of estimating the mean.

        That effect is what takes one degree of freedom off Pearson's statistic for each parameter.
        """
        if "mean" not in self.distribution.designs:
            return self.curvature
        k = list(self.distribution.designs).index("mean")
        low, basis = sum(b.shape[1] for b in self.bases[:k]), self.bases[k]
        own = slice(low, low + basis.shape[1])
        return (
            -0.5
            * self.stretch
            * self.curvature
            * np.einsum("ij,ij->i", basis @ self.inverse[own, own], basis)
            / self.roots[self.rows, 0].clip(min=1e-150)  # the features bring one root too many
        )

    def sums(self, functions: Functions, features: list[Features]) -> list[Array]:
        """For each function, its sums (1 + n_draws, k) in the data and then in the draws.

        They have mean zero if the distribution is right.
        """
        n_cells, bend = self.drawn.shape[1], self._bend()
        dealt = Blocks(np.arange(n_cells), self.seed)
        noise = generator(self.seed, "normal sums").standard_normal(
            (self.n_draws, 0 if self.is_direct else dealt.size)
        )

        def drawn(values: Array, matrix: Array) -> Array:
            """Each draw's sums, and last their second-order bias."""
            if self.is_direct:
                sums = values @ matrix
            else:
                by_block = dealt.adder(values[0]) @ matrix
                sums = np.sqrt(self.stretch) * noise @ (by_block - by_block.mean(axis=0))
            return np.vstack([sums, np.einsum("ri,ri->i", values, bend) @ matrix])

        steps = np.hstack(
            [
                np.empty((1 + len(self.drawn if self.is_direct else noise), 0)),
                *map(drawn, self.scores, self.bases),
            ]
        )
        roots = self.roots[self.rows]
        matrices = [roots if make is None else make(self.rows) * roots for make in features]
        results, loadings = [], []
        for values, matrix in zip(
            self._evaluate(functions, self.rows, self.drawn), matrices, strict=True
        ):
            loadings.append(self.inverse @ self._cross(values, matrix))
            sums = drawn(values, matrix) - steps @ loadings[-1]
            results.append([sums[-1], sums[:-1]])
        for start in range(_BATCH, self.n_draws * self.is_direct, _BATCH):  # only the sums are kept
            shape = (min(_BATCH, self.n_draws - start), n_cells)
            rng = generator(self.seed, "outcomes", start)
            y = np.asarray(
                self.distribution.at(self.rows).rvs(size=shape, random_state=rng), dtype=float
            )
            scores = map(np.matmul, self._evaluate(self._scores, self.rows, y), self.bases)
            steps = np.hstack([np.empty((len(y), 0)), *scores])
            later = self._evaluate(functions, self.rows, y)
            for result, values, matrix, own in zip(results, later, matrices, loadings, strict=True):
                result.append(values @ matrix - steps @ own)
        observed = self._observed(functions, features, loadings, [bias for bias, *_ in results])
        return [
            np.vstack([total, np.vstack(draws) * stretch])
            for (total, stretch), (_, *draws) in zip(observed, results, strict=True)
        ]

    def _observed(
        self,
        functions: Functions,
        features: list[Features],
        loadings: list[Array],
        biases: list[Array],
    ) -> list[tuple[Array, Any]]:
        """The data's sums, free of the estimates, each with the root of its design effect."""
        plain, weights = self.dependence.is_random_sample, self.roots**2
        terms: list[list[Array]] = [[] for _ in features]
        scores = []
        for rows in blocks(self.y.size, 8, 2**18):
            y = self.y[None, rows]
            slopes = np.nan_to_num(self.distribution.scores(rows, y)[0], posinf=0, neginf=0)
            by_row = (s.T * basis for s, basis in zip(slopes, self._bases(rows), strict=True))
            step = np.hstack([np.empty((y.size, 0)), *by_row])
            scores.append(step.sum(axis=0, keepdims=True) if plain else step)
            values = functions(self.distribution.at(rows), rows, y)
            for kept, value, make in zip(terms, values, features, strict=True):
                matrix = np.ones((y.size, 1)) if make is None else make(rows)
                kept.append(value @ matrix if plain else value.T * matrix)
        step = np.vstack(scores)
        free = (
            np.vstack(own) - step @ loading for own, loading in zip(terms, loadings, strict=True)
        )
        if plain:
            return [(own.sum(axis=0) - bias, 1.0) for own, bias in zip(free, biases, strict=True)]
        # The estimates' second-order effect grows with their variance.
        growth = self._design_effect(step).mean() if step.size else 0.0
        return [
            ((own * weights).sum(axis=0) - growth * bias, np.sqrt(self._design_effect(own)))
            for own, bias in zip(free, biases, strict=True)
        ]

    def _design_effect(self, terms: Array) -> Array:
        """The variance of each weighted sum, over that in a random sample of the population.

        Both are estimated from the same terms, so a few large ones do not sway their ratio.
        """
        actual = np.sum(self.dependence.unit_sums(terms * self.roots**2) ** 2, axis=0)
        return (actual + 1e-150) / (np.sum((terms * self.roots) ** 2, axis=0) + 1e-150)
