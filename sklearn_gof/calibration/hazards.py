"""A Cox model's t statistics: the sum over events of g(t) (f - the risk set's mean of f)."""

from typing import Any

import numpy as np
from scipy import sparse

from ..exceptions import NothingToTest
from ..fitted import CoxModel
from ..inputs import generator
from ..models import Whitening
from ..numerics import Array
from ..settings import Settings
from .studentise import ALREADY_MODELLED, largest_size, moderated

# Up to this many rows times events, each event's subject is drawn from its risk set.
_SIMULATED_UP_TO = 4e6


class HazardSums:
    """Sums of features in the data and in the draws, projected off the coefficients' scores.

    A large, weighted or clustered sample has multipliers on the rows' score residuals instead (Lin
    and Wei, 1989).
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
        self.steps = self._parts(self.basis, self.means, self.ones)

    def _parts(self, features: Array, means: Array, g: Array) -> Array:
        """The draws' sums, or the blocks' sums that the multipliers fall on."""
        if self.picks is None:
            return self.adder @ self.hazards.score_residuals(features, means, g)
        return self._picked(g := g * self.spread) @ features - g @ means

    def _picked(self, g: Array) -> Any:
        """(draws, rows): g at the events for which each row was drawn."""
        n_draws, n_events = self.picks.shape
        entries = np.tile(g, n_draws), np.ravel(self.picks), np.arange(n_draws + 1) * n_events
        return sparse.csr_matrix(entries, (n_draws, len(self.basis)))

    def _squares(self, features: Array, g: Array, loadings: Array) -> Array:
        """The features' squared distances from their means, scaled so that the events' are expected
        to add up to one.

        A row leaves the risk sets at its event, so a sum and its information move together, which
        no draw repeats. Scaling a third of the information by the events' total of these cancels
        the skew of t, with that or without.
        """
        weights, left = self.hazards.expected(g**2), features - self.basis @ loadings
        squares = (left - weights @ left / weights.sum()) ** 2
        return squares / (weights @ squares).clip(min=1e-300)

    def __call__(self, features: Array, functions: Array) -> tuple[Array, Array]:
        """The data's largest |t| for each feature over the functions of time (k, n_events), and
        each draw's largest over both.
        """
        features = np.ascontiguousarray(features, dtype=float)
        means = self.hazards.means(features)
        observed, drawn = zip(
            *(self._studentised(features, means, g) for g in functions), strict=True
        )
        return np.max(observed, axis=0), np.max(drawn, axis=0)

    def _studentised(self, features: Array, means: Array, g: Array) -> tuple[Array, Array]:
        hazards, mass = self.hazards, self.hazards.sets.mass
        loadings = (self.basis.T * hazards.expected(g)) @ features - (
            self.means.T * (mass * g)
        ) @ means
        whole = np.einsum("i,ij,ij->j", hazards.expected(g**2), features, features)
        left = (
            whole - np.einsum("i,ij,ij->j", mass * g**2, means, means) - np.sum(loadings**2, axis=0)
        )
        free, squares = left > ALREADY_MODELLED * whole, self._squares(features, g, loadings)
        of_data = left * (2 + (mass * g**2) @ squares[hazards.sets.events]) / 3
        sums = self._parts(features, means, g) - self.steps @ loadings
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
            of_draws = left * (2 + self._picked(g**2) @ squares) / 3
        of_draws, of_data = (np.where(free, v, np.inf) ** -0.5 for v in (of_draws, of_data))
        return np.abs(hazards.residuals(g) @ features) * of_data, largest_size(sums, of_draws)
