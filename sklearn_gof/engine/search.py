"""The search for the column, pair or link along which the residuals are largest."""

from typing import NamedTuple

import numpy as np

from ..bootstrap import OutcomeDraws, bootstrap_pvalue, smallest_pvalue
from ..inputs import Sample
from ..kernels import Covariates, Directions, FeatureMap, RowGroups, Term, tied
from ..moments import Moments, QuantileMoments
from ..numerics import Array
from ..result import SpecificationResult
from .resampling import Resampling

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
        self,
        covariates: Covariates,
        moments: Moments,
        sample: Sample,
        resampling: Resampling,
        exact: bool,
    ) -> None:
        index = moments.index
        if moments.classes is not None and index.shape[1] > 1:  # defined up to a common shift
            index = index - index.mean(axis=1, keepdims=True)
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

        # Where a rare event happened not to occur, the residuals understate their variance, and
        # t is too large. A direction is marked down by the share of the model's variance it lacks.
        self._discount: Array | float = 1.0
        if not isinstance(draws, OutcomeDraws) and (implied := _variance(moments)) is not None:
            implied = (implied * sample.unit_weights**2)[:, rows]
            seen, expected = (_shares(v) @ squares for v in (variance, implied))
            self._discount = np.divide(
                seen, expected, out=np.ones(seen.shape), where=seen < expected
            )

        self._squares: list[Array] = []
        if exact:
            self._groups = RowGroups(np.hstack([covariates.columns, index]))
            self._matrix = self.directions.features.take(self._groups.first).matrix().astype(float)
            # Dividing each draw by its own standard error carries the residuals' skewness into
            # the null distribution. Outcome draws have it already, and a quantile's rare events
            # make that standard error too rough.
            helps = not isinstance(draws, OutcomeDraws) and not isinstance(moments, QuantileMoments)
            separate = projection and not (projection.joint and projection.n_levels > 1)
            independent = draws.units.max() + 1 == n_rows <= _STUDENTISE_UP_TO
            if projection and separate and independent and helps:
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
        return np.sqrt((squares * self._discount).max(axis=1))

    def result(self, values: Array, others: dict[str, Array]) -> SpecificationResult:
        """The smallest p-value among the columns, the pairs and other statistics of these draws."""
        statistics = self.statistics(values)
        pair = np.array([term.shape == "product" for term in self.directions.terms], dtype=bool)
        parts = {"columns": statistics[:, ~pair], "pairs": statistics[:, pair]}
        components = others | {name: part.max(axis=1) for name, part in parts.items() if part.any()}
        return SpecificationResult.from_draws(
            smallest_pvalue(np.column_stack(list(components.values()))),
            computation="exact" if self.features is None else "sketch",
            details={
                "component_pvalues": {
                    name: bootstrap_pvalue(each[0], each[1:]) for name, each in components.items()
                },
                "leads": self._leads(values, statistics),
                "search_complete": self.directions.complete,
            },
        )

    def _leads(self, values: Array, statistics: Array) -> list[Lead]:
        """The evidence about each place, strongest first, with p adjusted for the whole search."""
        terms = self.directions.terms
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


def _variance(moments: Moments) -> Array | None:
    """The residuals' variance, up to a constant, for the models that need the discount."""
    if isinstance(moments, QuantileMoments):
        return np.ones(moments.residuals.shape)
    if moments.classes is not None:  # these hold their size without it, and are conservative with
        return None
    return None if moments.precision is None else 1 / moments.precision


def _shares(values: Array) -> Array:
    return values / values.sum(axis=1, keepdims=True).clip(min=1e-300)
