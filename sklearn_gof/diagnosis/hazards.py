"""The working regression of a Cox model.

The score of a feature f, times a function g of follow-up time, is the sum over the events of
g(t) (f - the risk set's mean of f).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

from ..core.fitted import CoxModel
from ..core.inputs import generator
from ..core.kernels import FeatureMap
from ..core.numerics import Array, blocks
from ..core.settings import Settings
from ..exceptions import NothingToTest
from ..models import Whitening
from .regression import Scores, moderated

# Up to this many rows times events, each event's subject is drawn from its risk set.
_SIMULATED_UP_TO = 4e6


class _InTime(NamedTuple):
    """What the sums of all features share, for one function g of time.

    ``on_rows`` gives a feature's sum, and then, less ``on_means``, its loadings on the scores.
    ``weights`` are each row's expected and observed integrals of g squared. ``parts`` gives the
    draws' sums, or the blocks' sums that the multipliers fall on.
    """

    g: Array
    on_rows: Array
    on_means: Array
    weights: Array
    parts: Callable[[Array, Array], Array]


class HazardRegression:
    """Scores of features in the data and in the draws, projected off those of the coefficients.

    In a small random sample each event's subject is drawn from its risk set. A large, weighted or
    clustered one has signs on the rows' score residuals instead (Lin and Wei, 1989).
    """

    def __init__(self, model: CoxModel, settings: Settings) -> None:
        self.model, self.hazards, sets = model, model.hazards, model.hazards.sets
        if sets.events.size < 2:
            raise NothingToTest("There is only one event.")
        basis = Whitening(model.design, model.sample.unit_weights, True).basis[:, 1:]
        values, vectors = np.linalg.eigh(self.hazards.information(basis, basis))
        kept = values > 1e-9 * sets.mass.sum()
        self.basis = basis @ (vectors[:, kept] / np.sqrt(values[kept]))  # of unit information
        self.means, self.ones = self.hazards.means(self.basis), np.ones(sets.events.size)
        model.warn_if_small(int(kept.sum()))
        self.n_draws = settings.n_bootstrap
        self.most_features = max(4, 2**21 // max(len(basis), self.n_draws))
        self.n_jobs = settings.n_jobs if len(basis) > 2000 else 1
        u = stats.rankdata(sets.times) / sets.times.size - 0.5
        steps = [u > cut for cut in (-0.25, 0, 0.25)]
        spells = [np.abs(u - middle) < 0.2 for middle in (-0.15, 0, 0.15)]
        #: The functions of the events' ranks in time: none, a steady drift, and any other change.
        self.functions = {
            "": [self.ones],
            "drift": [u - u.mean()],
            "changes": [g - g.mean() for g in (u**2, *steps, *spells)],
        }
        self.picks: Any = None
        if model.dependence.can_be_simulated and len(basis) * sets.events.size <= _SIMULATED_UP_TO:
            chances, rng = self.hazards.chances, generator(settings.seed, "risk sets")
            uniforms = rng.random((len(chances), settings.n_bootstrap))
            self.picks = np.column_stack(
                [
                    np.searchsorted(c, c[-1] * u)
                    for c, u in zip(chances.cumsum(1), uniforms, strict=True)
                ]
            )
            # Tied events are different rows, which Breslow's rule ignores. As in the log-rank
            # test, their sum then varies less than that of independent picks.
            others = (sets.counts - 1) * (not sets.gone.any())
            self.spread = np.sqrt((1 - others * np.sum(chances**2, axis=1)).clip(min=0))
        else:
            self.draws = model.dependence.multipliers(
                np.ones((1, len(basis))), settings.seed, "rademacher"
            )
            self.adder = self.draws.blocks.adder(np.ones(len(basis)))
            # The fit shrinks a block's residuals by about the sum of its rows' leverages.
            weights = self.hazards.expected()
            centred = self.basis - weights @ self.basis / weights.sum()
            leverage = self.adder @ (weights * np.sum(centred**2, axis=1))
            self.inflation = (1 - leverage.clip(0, 0.9))[:, None] ** -0.5
            self.noise = self.draws.bare(slice(0, settings.n_bootstrap))
        self._prepared: dict[bytes, _InTime] = {}
        self.steps = self._in_time(self.ones).parts(self.basis, self.means)

    def _in_time(self, g: Array) -> _InTime:
        if (key := g.tobytes()) not in self._prepared:
            hazards, sets = self.hazards, self.hazards.sets
            if self.picks is None:
                parts = hazards.score_residuals(g, self.adder)
            else:
                picked = self.picked(spread := g * self.spread)

                def parts(features: Array, means: Array) -> Array:
                    return picked @ features - spread @ means

            at_events = np.bincount(sets.events, sets.mass * g**2, len(self.basis))
            self._prepared[key] = _InTime(
                g,
                np.vstack([hazards.residuals(g), self.basis.T * hazards.expected(g)]),
                self.means.T * (sets.mass * g),
                np.array([hazards.expected(g**2), at_events]),
                parts,
            )
        return self._prepared[key]

    def picked(self, g: Array) -> Any:
        """(draws, rows): g at the events for which each row was drawn."""
        n_draws, n_events = self.picks.shape
        entries = np.tile(g, n_draws), np.ravel(self.picks), np.arange(n_draws + 1) * n_events
        return sparse.csr_matrix(entries, (n_draws, len(self.basis)))

    def workers(self, n_batches: int) -> int | None:
        return self.n_jobs

    def scores(self, features: FeatureMap, in_follow_up: str = "") -> Iterator[Scores]:
        matrix = np.ascontiguousarray(features.matrix(), dtype=float)
        means = self.hazards.means(matrix)
        for g in self.functions[in_follow_up]:
            yield HazardScores(self, matrix, means, self._in_time(g))

    def scores_at(self, features: FeatureMap, output: int) -> Scores:
        return next(self.scores(features))

    def sums_of_squares(self, features: FeatureMap) -> Array:
        total = np.zeros(1 + self.n_draws)
        for some in blocks(features.n_features, 1, self.most_features):
            part = (
                features if some.stop - some.start == features.n_features else features.part(some)
            )
            matrix = np.ascontiguousarray(part.matrix(), dtype=float)
            scores = HazardScores(
                self, matrix, self.hazards.means(matrix), self._in_time(self.ones)
            )
            parts = scores.parts(matrix, scores.means, scores.loadings)
            drawn = parts if self.picks is not None else self.noise @ parts
            total += np.append(scores.observed @ scores.observed, np.sum(drawn**2, axis=1))
        return total

    def within_labels(self, labels: Array) -> Array | None:
        """A category's commonest levels are tested as its curve."""
        return None

    def by_row(self, output: int) -> tuple[Array, Array]:
        return self.hazards.residuals(), self.hazards.expected()

    def in_cycles(self, output: int) -> Array:
        return self.hazards.residuals()


class HazardScores:
    """The scores of ``features`` (n_rows, m), with ``means`` (n_events, m) in the risk sets."""

    output = 0

    def __init__(
        self, regression: HazardRegression, features: Array, means: Array, in_time: _InTime
    ) -> None:
        self.regression, self.in_time = regression, in_time
        self.features, self.means = features, means
        products = in_time.on_rows @ features
        self.observed, self.loadings = products[0], products[1:] - in_time.on_means @ means

    def parts(self, features: Array, means: Array, loadings: Array) -> Array:
        """The projected scores of each draw of subjects, or those of each block of rows."""
        regression = self.regression
        parts = self.in_time.parts(features, means) - regression.steps @ loadings
        if regression.picks is None:
            parts *= regression.inflation
            regression.draws.blocks.calibrate(parts)
        return parts

    def covariances(self, features: slice, width: int) -> tuple[Array, Array]:
        """The information within the risk sets, less what the coefficients take."""

        def products(columns: Array, weights: Array | float) -> Array:
            by_term = columns[:, features].T.reshape(-1, width, len(columns))
            return (by_term * weights) @ by_term.transpose(0, 2, 1)

        mass = self.regression.hazards.sets.mass
        whole = products(self.features, self.in_time.weights[0])
        between = products(self.means, mass * self.in_time.g**2)
        return whole - between - products(self.loadings, 1.0), np.trace(whole, axis1=1, axis2=2)

    def standardised(self, features: slice, directions: Array) -> Array:
        """A row leaves the risk sets at its event, so a score and its information move together,
        which no draw repeats. Scaling a third of the information by the events' total of squares
        over its expectation cancels the skew of z, with that or without.
        """
        regression, weights = self.regression, self.in_time.weights
        n_terms, width, _ = directions.shape

        def rotated(columns: Array) -> Array:
            by_term = columns[:, features].T.reshape(n_terms, width, len(columns))
            return (directions @ by_term).reshape(n_terms * width, len(columns)).T

        columns, means, loadings = map(rotated, (self.features, self.means, self.loadings))
        squares = columns - regression.basis @ loadings
        squares -= weights[0] @ squares / weights[0].sum()
        usual, at_events = weights @ np.square(squares, out=squares)
        usual = usual.clip(min=1e-300)
        variance = (2 + at_events / usual) / 3
        parts = self.parts(columns, means, loadings)
        if regression.picks is None:
            mass = regression.hazards.sets.mass
            variance *= mass @ mass / mass.sum()  # the design effect of the weights
            sandwich = np.sum(parts**2, axis=0).clip(min=1e-12)
            error = np.sqrt(np.sum(parts**4, axis=0))
            ratio = sandwich / variance
            # The information is for independent rows, so among clusters it may only add.
            floor = 1.0 if regression.model.dependence.has_independent_rows else ratio.clip(min=1)
            variance *= moderated(regression.model, ratio, floor, error / variance)
            drawn = regression.noise @ (parts / np.sqrt(sandwich)).astype(np.float32)
        else:
            at_picks = regression.picked(self.in_time.g**2) @ squares
            drawn = parts / np.sqrt((2 + at_picks / usual) / 3)
        z = np.vstack([rotated(self.observed[None]) / np.sqrt(variance), drawn])
        return z.T.astype(np.float32).reshape(n_terms, width, -1)
