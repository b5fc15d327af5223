"""Distributions by their mean. Each has the methods of a frozen SciPy distribution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ..numerics import Array


@dataclass(frozen=True)
class ZeroInflated:
    """Zero with chance ``share``, and otherwise a count from ``base``."""

    base: Any
    share: Any

    def pmf(self, y: Array) -> Array:
        return (y == 0) * self.share + (1 - self.share) * self.base.pmf(y)

    def logpmf(self, y: Array) -> Array:
        counted = np.log1p(-self.share) + self.base.logpmf(y)
        return np.where(y == 0, np.logaddexp(np.log(self.share), counted), counted)

    def cdf(self, y: Array) -> Array:
        return (y >= 0) * self.share + (1 - self.share) * self.base.cdf(y)

    def var(self) -> Array:
        return (1 - self.share) * (self.base.var() + self.share * self.base.mean() ** 2)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        counts = self.base.rvs(size=size, random_state=random_state)
        return counts * (random_state.random(size) >= self.share)


class Tweedie:
    """A Poisson number of gamma amounts, added up. Its series are those of Dunn and Smyth
    (2005).
    """

    def __init__(self, mean: Array, dispersion: float, power: float) -> None:
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape = (2 - power) / (power - 1)
        self.scale = mean / (self.rate * self.shape)

    def pmf(self, y: Array) -> Array:
        return (y == 0) * np.exp(-self.rate)

    def var(self) -> Array:
        return self.rate * self.shape * (1 + self.shape) * self.scale**2

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return random_state.gamma(self.shape * random_state.poisson(self.rate, size), self.scale)

    def _positive(self, y: Array) -> tuple[Array, Array, Array, Array]:
        y, rate, scale = np.broadcast_arrays(y, self.rate, self.scale)
        return y > 0, y[y > 0], rate[y > 0], scale[y > 0]

    def _numbers(self, centre: Array, width: Array) -> Iterator[tuple[Array, Array]]:
        """The numbers of amounts that matter, and how many each stands for where they are many."""
        stride = np.maximum(1, np.floor(0.7 * np.sqrt(centre / (1 + self.shape))))
        first = np.maximum(1, np.floor(centre - 6 * width))
        for step in range(int(np.max((centre + 6 * width + 4 - first) / stride, initial=0)) + 1):
            yield first + step * stride, stride

    def cdf(self, y: Array) -> Array:
        positive, amount, rate, scale = self._positive(y)
        values = np.exp(-self.rate) * (y >= 0)
        for k, stride in self._numbers(rate, np.sqrt(rate)):
            chance = stride * np.exp(k * np.log(rate) - rate - special.gammaln(k + 1))
            values[positive] += chance * special.gammainc(k * self.shape, amount / scale)
        return values

    def logpdf(self, y: Array) -> Array:
        positive, amount, rate, scale = self._positive(y)
        slope = np.log(rate) + self.shape * np.log(amount / scale)
        centre = np.exp((slope - self.shape * np.log(self.shape)) / (1 + self.shape))
        total = np.full(amount.size, -np.inf)
        for k, stride in self._numbers(centre, np.sqrt(centre / (1 + self.shape))):
            term = k * slope - special.gammaln(k + 1) - special.gammaln(k * self.shape)
            total = np.logaddexp(total, term + np.log(stride))
        values = -self.rate * np.ones(positive.shape)
        values[positive] += total - amount / scale - np.log(amount)
        return values


def normal(mean: Array, dispersion: float) -> Any:
    return stats.norm(mean, np.sqrt(dispersion))


def binomial(mean: Array, trials: Array) -> Any:
    return stats.binom(trials.astype(np.int64), mean)


def negative_binomial(mean: Array, dispersion: float) -> Any:
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def nb1(mean: Array, dispersion: float) -> Any:
    return stats.nbinom(mean / dispersion, 1 / (1 + dispersion))


def gamma(mean: Array, dispersion: float) -> Any:
    return stats.gamma(1 / dispersion, scale=mean * dispersion)


def inverse_gaussian(mean: Array, dispersion: float) -> Any:
    return stats.invgauss(mean * dispersion, scale=1 / dispersion)


def poisson(mean: Array) -> Any:
    return stats.poisson(mean)


def zero_inflated(base: Callable[..., Any], mean: Array, zeros: Any, **others: Any) -> ZeroInflated:
    return ZeroInflated(base(mean / (1 - zeros), **others), zeros)
