"""A Cox model's t statistics: the sum over events of g(t) (f - the risk set's mean of f)."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse, stats

from ...exceptions import NothingToTest
from ...models import Whitening
from ..fitted import CoxModel
from ..inputs import generator
from ..numerics import Array
from ..settings import Settings
from ..terms import Batch
from .studentise import ALREADY_MODELLED, TermSums, moderated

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


class HazardSums:
    """Sums of features in the data and in the draws, projected off the coefficients' scores.

    A large, weighted or clustered sample has multipliers on the rows' score residuals instead (Lin
    and Wei, 1989).
    """

    #: The families in which each column is multiplied by functions of the events' ranks in time,
    #: with their shares of alpha: a steady drift, and any other change.
    in_time: ClassVar[dict[str, float]] = {"drift": 1.5, "changes": 0.75}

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
        self.width = max(4, 2**21 // max(len(basis), settings.n_bootstrap))
        self.n_jobs = settings.n_jobs if len(basis) > 2000 else 1
        u = stats.rankdata(sets.times) / sets.times.size - 0.5
        steps = [u > cut for cut in (-0.25, 0, 0.25)]
        spells = [np.abs(u - middle) < 0.2 for middle in (-0.15, 0, 0.15)]
        self.functions = {
            name: [g - g.mean() for g in each]
            for name, each in zip(self.in_time, ([u], [u**2, *steps, *spells]), strict=True)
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
                picked = self._picked(spread := g * self.spread)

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

    def _picked(self, g: Array) -> Any:
        """(draws, rows): g at the events for which each row was drawn."""
        n_draws, n_events = self.picks.shape
        entries = np.tile(g, n_draws), np.ravel(self.picks), np.arange(n_draws + 1) * n_events
        return sparse.csr_matrix(entries, (n_draws, len(self.basis)))

    def workers(self, n_batches: int) -> tuple[int | None, int | None]:
        """How many share out the batches, and how many the rows of each."""
        return self.n_jobs, 1

    def __call__(self, batch: Batch, n_jobs: int | None) -> Iterator[TermSums]:
        """A batch's sums for each of its family's functions of time."""
        features = np.ascontiguousarray(batch.features.matrix(), dtype=float)
        means = self.hazards.means(features)
        for g in self.functions.get(batch.family, [self.ones]):
            yield self.with_variances(features, means, g)

    def with_variances(self, features: Array, means: Array, g: Array) -> TermSums:
        """A row leaves the risk sets at its event, so a sum and its information move together,
        which no draw repeats. Scaling a third of the information by the events' total of squares
        over its expectation cancels the skew of t, with that or without.
        """
        own = self._in_time(g)
        mass, weights, products = self.hazards.sets.mass, own.weights[0], own.on_rows @ features
        loadings = products[1:] - own.on_means @ means
        whole = np.einsum("i,ij,ij->j", weights, features, features)
        between = np.einsum("i,ij,ij->j", mass * own.g**2, means, means)
        left = whole - between - np.sum(loadings**2, axis=0)
        free, squares = left > ALREADY_MODELLED * whole, self.basis @ loadings
        np.subtract(features, squares, out=squares)
        squares -= weights @ squares / weights.sum()
        usual, at_events = own.weights @ np.square(squares, out=squares)
        usual = usual.clip(min=1e-300)
        of_data = left * (2 + at_events / usual) / 3
        sums = own.parts(features, means) - self.steps @ loadings
        if self.picks is None:
            sums *= self.inflation
            self.draws.blocks.calibrate(sums)
            of_draws = np.sum(sums**2, axis=0)
            expected = of_data * (mass @ mass / mass.sum())  # for the weights' design effect
            of_data = moderated(
                self.model, of_draws, expected * free, np.sqrt(np.sum(sums**4, axis=0))
            )
            free &= (of_draws > 0) & (of_data > 0)
            sums = self.noise @ sums.astype(np.float32)
        else:
            of_draws = left * (2 + self._picked(own.g**2) @ squares / usual) / 3
        return TermSums(products[0], [sums], of_data, of_draws, free)
