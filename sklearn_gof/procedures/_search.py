"""The search for the column, pair or link along which the residuals are largest."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..bootstrap import OutcomeDraws, bootstrap_pvalue
from ..kernels import Covariates, Directions, FeatureMap, RowGroups, Term, tied
from ._calibration import Resampling

# A direction with less than this share of its variance left after projection is in the model.
_ALREADY_MODELLED = 0.01
# With more rows than this, a draw's own variance is too steady to be worth computing.
_STUDENTISE_UP_TO = 20_000


class Lead(NamedTuple):
    """The strongest evidence about one column, pair or the link."""

    term: Term
    statistic: float
    pvalue: float


class Search:
    """A t statistic for each direction, calibrated as a whole on the bootstrap's draws."""

    def __init__(
        self, covariates: Covariates, index: Array, resampling: Resampling, exact: bool
    ) -> None:
        index = tied(index)
        self.directions = Directions(covariates, index)
        self.features: FeatureMap | None = None if exact else self.directions.features
        draws, projection = resampling.draws, resampling.projection
        n_rows = draws.units.size

        rows = covariates.groups.spread(20_000)
        variance = draws.scale[:, rows] ** 2
        if isinstance(draws, OutcomeDraws):
            variance = variance * (draws.probabilities * (1 - draws.probabilities))[:, rows]
        squares = self.directions.features.take(rows).matrix() ** 2
        self._unprojected = variance @ squares * (n_rows / rows.size)
        self._sizes = squares.sum(axis=0)

        self._squares: list[Array] = []
        if exact:
            self._groups = RowGroups(np.hstack([covariates.columns, index]))
            self._matrix = self.directions.features.take(self._groups.first).matrix().astype(float)
            # Dividing each draw by its own standard error carries the residuals' skewness into
            # the null distribution. Outcome draws have it already.
            separate = projection and not (projection.joint and projection.n_levels > 1)
            independent = draws.units.max() + 1 == n_rows <= _STUDENTISE_UP_TO
            if projection and separate and independent and not isinstance(draws, OutcomeDraws):
                for t in range(projection.n_levels):
                    left, right = projection.factors(t, slice(None))
                    loadings = self._groups.collapse(left.T) @ self._matrix
                    self._squares.append((self._matrix - right[self._groups.first] @ loadings) ** 2)

    def from_block(self, block: Array) -> Array:
        """For each vector, level and direction, the sum and the square of its divisor."""
        values = self.from_sums(self._groups.collapse(block) @ self._matrix)
        for t, squares in enumerate(self._squares):
            values[:, 1, t] = self._groups.collapse(block[t] ** 2) @ squares
        return values

    def from_sums(self, sums: Array) -> Array:
        """The same, of shape (n_vectors, 2, n_levels, n_directions), with divisors of one."""
        return np.stack([sums, np.ones(sums.shape)]).transpose(2, 0, 1, 3)

    def _free(self, squared_sums: Array) -> Array:
        """For each level, the directions that the model does not already contain."""
        return squared_sums[1:].mean(axis=0) > _ALREADY_MODELLED * self._unprojected

    def statistics(self, values: Array) -> Array:
        """For the data and each draw, the largest |t| over the levels, for each direction."""
        sums, divisors = values[:, 0] ** 2, values[:, 1]
        free = self._free(sums)
        squares = np.divide(sums, divisors, out=np.zeros(sums.shape), where=free & (divisors > 0))
        # Each is measured against all the others, so the data and the draws are treated alike.
        others = (squares.sum(axis=0) - squares) / (len(squares) - 1)
        np.divide(squares, others, out=squares, where=others > 0)
        return np.sqrt(squares.max(axis=1))

    def components(self, statistics: Array) -> dict[str, Array]:
        """The largest |t| among single columns and the link, and among pairs."""
        pair = np.array([term.shape == "product" for term in self.directions.terms], dtype=bool)
        parts = {"columns": statistics[:, ~pair], "pairs": statistics[:, pair]}
        return {name: part.max(axis=1) for name, part in parts.items() if part.any()}

    def leads(self, values: Array) -> list[Lead]:
        """The evidence about each place, strongest first, with p adjusted for the whole search."""
        statistics, terms = self.statistics(values), self.directions.terms
        largest = statistics[1:].max(axis=1, initial=0.0)
        # A fault inflates its own standard error, so its shape is told by the share of the
        # residuals that each direction explains, as if their variance were constant.
        sums = values[:, 0] ** 2
        left_over = sums[1:].mean(axis=0) * self._sizes
        plain = sums[0] * self._unprojected / np.where(self._free(sums), left_over, np.inf)
        plain = plain.max(axis=0)
        places: dict[frozenset[str], list[int]] = {}
        for j in np.flatnonzero(statistics[0]):
            places.setdefault(frozenset(terms[j].features), []).append(int(j))
        leads = []
        for own in places.values():
            size = float(statistics[0, own].max())
            leads.append(
                Lead(terms[own[plain[own].argmax()]], size, bootstrap_pvalue(size, largest))
            )
        return sorted(leads, key=lambda lead: -lead.statistic)
