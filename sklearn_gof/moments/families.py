"""The laws of y given its mean. Each is an object with the methods of a frozen SciPy
distribution.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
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


def _normal(mean: Array, dispersion: float) -> Any:
    return stats.norm(mean, np.sqrt(dispersion))


def _binomial(mean: Array, trials: Array) -> Any:
    return stats.binom(trials.astype(np.int64), mean)


def _negative_binomial(mean: Array, dispersion: float) -> Any:
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def _negative_binomial_1(mean: Array, dispersion: float) -> Any:
    return stats.nbinom(mean / dispersion, 1 / (1 + dispersion))


def _gamma(mean: Array, dispersion: float) -> Any:
    return stats.gamma(1 / dispersion, scale=mean * dispersion)


def _inverse_gaussian(mean: Array, dispersion: float) -> Any:
    return stats.invgauss(mean * dispersion, scale=1 / dispersion)


def _poisson(mean: Array) -> Any:
    return stats.poisson(mean)


def _inflated(base: Callable[..., Any], mean: Array, zeros: Any, **others: Any) -> ZeroInflated:
    return ZeroInflated(base(mean / (1 - zeros), **others), zeros)


_SUPPORTS: dict[str, Callable[[Array], Array]] = {
    "any number": np.isfinite,
    "a whole number, 0 or more": lambda y: (y >= 0) & (np.abs(y - y.round()) <= 1e-6),
    "a positive number": lambda y: y > 0,
    "0 or a positive number": lambda y: y >= 0,
}
_REAL, _COUNT, _POSITIVE, _AMOUNT = _SUPPORTS


@dataclass(frozen=True)
class LawFamily:
    """``make(mean, **parameters)`` gives the law. ``power`` is that of the mean which multiplies
    the dispersion in the variance, if there is a dispersion.
    """

    words: str
    make: Callable[..., Any]
    support: str
    power: float | None = None
    inflated: bool = False

    @property
    def is_count(self) -> bool:
        """Whether y is a whole number."""
        return self.support == _COUNT

    def check_support(self, y: Array) -> None:
        """Raise if the law cannot give some y."""
        outside = ~_SUPPORTS[self.support](y)
        if outside.any():
            fits = [
                name
                for name in ("poisson", "gamma", "tweedie", "normal")
                if _SUPPORTS[LAWS[name].support](y).all()
            ]
            raise ValueError(
                f"y is outside the support of the {self.words} family, in which it is "
                f"{self.support}: {outside.sum():,} row(s) are not, such as {y[outside][0]:g}. "
                f"Correct them, or pass family={fits[0]!r}."
                + " For a rate, pass the counts, with the log of the exposure as offset."
                * self.is_count
            )


#: A new family is one more entry.
LAWS = {
    "normal": LawFamily("normal", _normal, _REAL, 0),
    "poisson": LawFamily("Poisson", _poisson, _COUNT),
    "binomial": LawFamily("binomial", _binomial, _COUNT),
    "negative_binomial": LawFamily("negative binomial", _negative_binomial, _COUNT, 2),
    "negative_binomial_1": LawFamily("negative binomial (NB1)", _negative_binomial_1, _COUNT, 1),
    "gamma": LawFamily("gamma", _gamma, _POSITIVE, 2),
    "inverse_gaussian": LawFamily("inverse Gaussian", _inverse_gaussian, _POSITIVE, 3),
    "tweedie": LawFamily("Tweedie", Tweedie, _AMOUNT, 1.5),
}
LAWS |= {
    f"zero_inflated_{name}": LawFamily(
        f"zero-inflated {own.words}", partial(_inflated, own.make), _COUNT, own.power, True
    )
    for name, own in LAWS.items()
    if own.is_count and name != "binomial"
}
