"""Exponentially tilted likelihoods, for outcomes that are missing not at random.

A family depends on a linear index ``eta`` and perhaps a log dispersion ``phi``. Derivatives come
back in dictionaries keyed by the arguments' numbers, which are those of the likelihood's indices.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, polygamma

from ...storage import Stored
from ..numerics import Array

ETA, GAMMA, PHI = 1, 2, 3


class Expansion(NamedTuple):
    """A value with its first and second derivatives. Those left out are zero."""

    value: Any
    first: dict[int, Any]
    second: dict[tuple[int, int], Any]


def softplus(z: Array) -> tuple[Array, Array]:
    """log(1 + exp(z)) and its derivative."""
    small = np.exp(-np.abs(z))
    return np.maximum(z, 0) + np.log1p(small), np.where(z > 0, 1.0, small) / (1 + small)


class Tilting(Stored):
    """``density`` takes, for each row of X, the count of outcomes and two sums over them."""

    name: str
    has_dispersion = False

    def standardization(self, y: Array) -> tuple[float, float]:
        """An origin and a unit for y that the family is closed under."""
        return 0.0, 1.0

    def statistic(self, y: Array) -> Array:
        """The second sufficient statistic, beside y."""
        return np.zeros(y.shape)

    def expected_statistic(self, eta: Array, phi: Array) -> Array:
        """The mean of that statistic."""
        return np.zeros(eta.shape)

    def constant(self, y: Array) -> float:
        """The part of the log-likelihood that has no parameters."""
        return 0.0

    def first_guess(self, y: Array) -> Array:
        """A rough eta for each outcome."""
        return y

    def density(
        self, eta: Array, phi: Array, count: Array, total: Array, other: Array
    ) -> Expansion:
        """The log-likelihood of the observed outcomes."""
        raise NotImplementedError

    def tilt(self, eta: Array, gamma: Array, phi: Array) -> Expansion:
        """c(x), the log of the moment-generating function at gamma."""
        raise NotImplementedError

    def draw(self, eta: Array, phi: float, rng: np.random.Generator) -> Array:
        """Random outcomes."""
        raise NotImplementedError


class Binary(Tilting):
    """Bernoulli, with eta the log-odds."""

    name = "binary"

    def first_guess(self, y: Array) -> Array:
        return 0 * y

    def density(
        self, eta: Array, phi: Array, count: Array, total: Array, other: Array
    ) -> Expansion:
        normaliser, p = softplus(eta)
        value = total * eta - count * normaliser
        return Expansion(value, {ETA: total - count * p}, {(ETA, ETA): -count * p * (1 - p)})

    def tilt(self, eta: Array, gamma: Array, phi: Array) -> Expansion:
        (plain, p), (tilted, s) = softplus(eta), softplus(eta + gamma)
        spread = s * (1 - s)
        second = {(ETA, ETA): spread - p * (1 - p), (ETA, GAMMA): spread, (GAMMA, GAMMA): spread}
        return Expansion(tilted - plain, {ETA: s - p, GAMMA: s}, second)

    def draw(self, eta: Array, phi: float, rng: np.random.Generator) -> Array:
        return (rng.random(eta.shape) < expit(eta)).astype(float)


class Normal(Tilting):
    """Normal, with mean eta and variance exp(phi)."""

    name, has_dispersion = "normal", True

    def standardization(self, y: Array) -> tuple[float, float]:
        return float(y.mean()), float(y.std())

    def statistic(self, y: Array) -> Array:
        return y * y

    def expected_statistic(self, eta: Array, phi: Array) -> Array:
        return eta**2 + np.exp(phi)

    def constant(self, y: Array) -> float:
        return -0.5 * np.log(2 * np.pi) * y.size

    def density(
        self, eta: Array, phi: Array, count: Array, total: Array, other: Array
    ) -> Expansion:
        precision = np.exp(-phi)
        error = (total - count * eta) * precision
        half_square = 0.5 * (other - eta * (2 * total - count * eta)) * precision
        return Expansion(
            -0.5 * count * phi - half_square,
            {ETA: error, PHI: half_square - 0.5 * count},
            {(ETA, ETA): -count * precision, (ETA, PHI): -error, (PHI, PHI): -half_square},
        )

    def tilt(self, eta: Array, gamma: Array, phi: Array) -> Expansion:
        variance = np.exp(phi)
        half = 0.5 * gamma**2 * variance
        return Expansion(
            gamma * eta + half,
            {ETA: gamma, GAMMA: eta + gamma * variance, PHI: half},
            {
                (ETA, GAMMA): 1.0,
                (GAMMA, GAMMA): variance,
                (GAMMA, PHI): gamma * variance,
                (PHI, PHI): half,
            },
        )

    def draw(self, eta: Array, phi: float, rng: np.random.Generator) -> Array:
        return eta + np.exp(phi / 2) * rng.standard_normal(eta.shape)


class Gamma(Tilting):
    """Gamma, with mean exp(eta) and shape exp(phi)."""

    name, has_dispersion = "gamma", True

    def standardization(self, y: Array) -> tuple[float, float]:
        return 0.0, float(np.median(y))

    def statistic(self, y: Array) -> Array:
        return np.log(y)

    first_guess = statistic

    def expected_statistic(self, eta: Array, phi: Array) -> Array:
        return eta - phi + digamma(np.exp(phi))

    def constant(self, y: Array) -> float:
        return float(-np.log(y).sum())

    def density(
        self, eta: Array, phi: Array, count: Array, total: Array, other: Array
    ) -> Expansion:
        shape = np.exp(phi)
        ratio = shape * total * np.exp(-eta)
        core = shape * (other - count * eta) - ratio
        by_phi = core + count * (shape * (phi + 1 - digamma(shape)))
        by_eta = ratio - shape * count
        return Expansion(
            core + count * (shape * phi - gammaln(shape)),
            {ETA: by_eta, PHI: by_phi},
            {
                (ETA, ETA): -ratio,
                (ETA, PHI): by_eta,
                (PHI, PHI): by_phi + count * (shape - shape**2 * polygamma(1, shape)),
            },
        )

    def tilt(self, eta: Array, gamma: Array, phi: Array) -> Expansion:
        shape, mean = np.exp(phi), np.exp(eta)
        u = mean * (gamma / shape)
        value = -shape * np.log1p(-u)  # NaN where the function does not exist: such steps fail
        inverse = 1 / (1 - u)
        tilted_mean = mean * inverse
        by_eta, mixed = gamma * tilted_mean, tilted_mean * inverse
        curvature = gamma * mixed
        return Expansion(
            value,
            {ETA: by_eta, GAMMA: tilted_mean, PHI: value - by_eta},
            {
                (ETA, ETA): curvature,
                (ETA, GAMMA): mixed,
                (ETA, PHI): by_eta - curvature,
                (GAMMA, GAMMA): tilted_mean**2 / shape,
                (GAMMA, PHI): tilted_mean - mixed,
                (PHI, PHI): value - 2 * by_eta + curvature,
            },
        )

    def draw(self, eta: Array, phi: float, rng: np.random.Generator) -> Array:
        values = rng.standard_gamma(np.exp(phi), eta.shape) * np.exp(eta - phi)
        return np.maximum(values, 1e-300)


class Poisson(Tilting):
    """Poisson, with mean exp(eta)."""

    name = "Poisson"

    def constant(self, y: Array) -> float:
        return float(-gammaln(y + 1).sum())

    def first_guess(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def density(
        self, eta: Array, phi: Array, count: Array, total: Array, other: Array
    ) -> Expansion:
        expected = count * np.exp(eta)
        return Expansion(total * eta - expected, {ETA: total - expected}, {(ETA, ETA): -expected})

    def tilt(self, eta: Array, gamma: Array, phi: Array) -> Expansion:
        mean = np.exp(eta)
        value, tilted = mean * np.expm1(gamma), mean * np.exp(gamma)
        second = {(ETA, ETA): value, (ETA, GAMMA): tilted, (GAMMA, GAMMA): tilted}
        return Expansion(value, {ETA: value, GAMMA: tilted}, second)

    def draw(self, eta: Array, phi: float, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(eta)).astype(float)
