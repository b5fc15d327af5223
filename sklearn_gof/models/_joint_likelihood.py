"""The joint likelihood of outcomes and their missingness (Cheng, Xu, Tian and Li, 2026)."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..core.families import Maximum, assemble, maximize
from ..core.families.tilting import ETA, GAMMA, PHI, Expansion, Tilting, softplus
from ..core.numerics import Array


class Tallies(NamedTuple):
    """Sufficient statistics, each of shape (n_samples, n_cells)."""

    rows: Array
    observed: Array
    total: Array
    other: Array


@dataclass(frozen=True)
class JointLikelihood:
    """The model on given cells (rows of X), for many samples and parameter vectors at once.

    The parameters are those of the propensity design, those of the outcome design, gamma, and
    the log dispersion if the family has one.
    """

    family: Tilting
    propensity: Array
    outcome: Array

    @property
    def designs(self) -> list[Array]:
        """What each block of parameters multiplies."""
        ones = np.ones((len(self.outcome), 1))
        return [self.propensity, self.outcome, *[ones] * (1 + self.family.has_dispersion)]

    def collapse(self) -> tuple["JointLikelihood", Array]:
        """The model on distinct cells, and the cell of each row."""
        both = np.hstack([self.propensity, self.outcome]).round(10)
        _, first, cells = np.unique(both, axis=0, return_index=True, return_inverse=True)
        return replace(
            self, propensity=self.propensity[first], outcome=self.outcome[first]
        ), cells.ravel()

    def indices(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """alpha + beta'r(x), eta, gamma and phi."""
        a = self.propensity.shape[1]
        b = a + self.outcome.shape[1]
        offset, eta = theta[:, :a] @ self.propensity.T, theta[:, a:b] @ self.outcome.T
        return offset, eta, theta[:, b : b + 1], theta[:, -1:]

    def log_odds(self, theta: Array) -> Expansion:
        """The log-odds of being missing, given x alone: equation (3)."""
        offset, eta, gamma, phi = self.indices(theta)
        tilt = self.family.tilt(eta, gamma, phi)
        return Expansion(offset + tilt.value, {0: 1.0, **tilt.first}, tilt.second)

    def row_gradients(self, first: dict[int, Array]) -> Array:
        """For one parameter vector, derivatives by parameter from derivatives by index."""
        blocks = [np.reshape(first.get(a, 0.0), (-1, 1)) * D for a, D in enumerate(self.designs)]
        return np.hstack(blocks)

    def terms(self, theta: Array, tallies: Tallies) -> Expansion:
        """Each cell's log-likelihood, with derivatives by index."""
        offset, eta, gamma, phi = self.indices(theta)
        tilt = self.family.tilt(eta, gamma, phi)
        density = self.family.density(eta, phi, *tallies[1:])
        odds = offset + tilt.value
        normaliser, missing = softplus(odds)
        unseen, expected = tallies.rows - tallies.observed, tallies.rows * missing
        error, curvature = unseen - expected, expected * (missing - 1)

        first = {0: error, **{a: error * slope for a, slope in tilt.first.items()}}
        second = {(0, 0): curvature, **{(0, a): curvature * s for a, s in tilt.first.items()}}
        for a, b in combinations_with_replacement(sorted(tilt.first), 2):
            second[a, b] = second[0, a] * tilt.first[b]
        for pair, values in tilt.second.items():
            second[pair] += error * values
        for a, values in density.first.items():
            first[a] += values
        for pair, values in density.second.items():
            second[pair] += values
        return Expansion(density.value + unseen * odds - tallies.rows * normaliser, first, second)

    def maximize(self, tallies: Tallies, start: Array, max_iter: int) -> Maximum:
        """Fit each sample from its own start, or one sample from several."""
        n_rows = tallies.rows[0].sum()

        def objective(theta: Array, which: Array) -> tuple[Array, Array, Array]:
            whole = len(tallies.rows) in (1, which.size)
            own = tallies if whole else Tallies(*(part[which] for part in tallies))
            value, first, second = self.terms(theta, own)
            gradient, hessian = assemble(self.designs, [first[a] for a in sorted(first)], second)
            return value.sum(axis=1) / n_rows, gradient / n_rows, hessian / n_rows

        return maximize(objective, start, max_iter)

    def fit_outcome(self, tallies: Tallies, max_iter: int) -> Maximum:
        """The outcome model alone, on the observed rows: its coefficients, then phi."""
        p, family = self.outcome.shape[1], self.family
        designs = [self.outcome, *self.designs[PHI:]]
        block = {ETA: 0, PHI: 1}

        def objective(theta: Array, _: Array) -> tuple[Array, Array, Array]:
            eta = theta[:, :p] @ self.outcome.T
            value, first, second = family.density(eta, theta[:, -1:], *tallies[1:])
            by_block = {(block[a], block[b]): values for (a, b), values in second.items()}
            gradient, hessian = assemble(designs, list(first.values()), by_block)
            n = tallies.observed.sum()
            return value.sum(axis=1) / n, gradient / n, hessian / n

        seen = tallies.observed[0] > 0
        guess = family.first_guess(tallies.total[0, seen] / tallies.observed[0, seen])
        start = np.linalg.lstsq(self.outcome[seen], guess, rcond=None)[0]
        return maximize(objective, np.append(start, [0.0] * family.has_dispersion)[None], max_iter)

    def starts(self, outcome_fit: Array, tallies: Tallies) -> Array:
        """Several values of gamma, since the likelihood is flat in it and may have two peaks."""
        a, p = self.propensity.shape[1], self.outcome.shape[1]
        theta = np.tile(
            np.concatenate([np.zeros(a), outcome_fit[:p], [0], outcome_fit[p:]]), (5, 1)
        )
        theta[:, a + p] = [0.0, -0.3, 0.3, -1.5, 1.5]
        share = tallies.observed.sum() / tallies.rows.sum()
        with np.errstate(all="ignore"):
            theta[:, 0] = np.log((1 - share) / share) - np.median(
                self.log_odds(theta).value, axis=1
            )
        return theta

    def tally(self, cells: Array, observed: Array, y: Array) -> Tallies:
        """Add up samples given row by row, each argument of shape (n_samples, n_rows)."""
        n_samples, n_cells = len(cells), len(self.outcome)
        flat = cells + n_cells * np.arange(n_samples)[:, None]
        seen, y = flat[observed], y[observed]
        parts = [(flat.ravel(), None), (seen, None), (seen, y), (seen, self.family.statistic(y))]
        sums = [np.bincount(where, values, n_samples * n_cells) for where, values in parts]
        return Tallies(*(total.reshape(n_samples, n_cells).astype(float) for total in sums))

    def by_row(self, observed: Array, y: Array) -> Tallies:
        """One sample in which each cell is one row."""
        return self.tally(np.arange(y.size)[None], observed[None], y[None])

    def expected_information(self, theta: Array) -> Array:
        """The information of one parameter vector, with each cell as one row."""
        _, eta, _, phi = self.indices(theta)
        odds = self.log_odds(theta)
        seen = 1 - softplus(odds.value)[1]
        mean = self.family.tilt(eta, 0 * phi, phi).first[GAMMA]
        other = self.family.expected_statistic(eta, phi)
        _, first, second = self.terms(theta, Tallies(0 * seen + 1, seen, seen * mean, seen * other))
        return -assemble(self.designs, [first[a] for a in sorted(first)], second)[1][0]
