"""The one table of families: each one's variance function, deviance, link and distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...storage import Stored
from ..numerics import Array
from . import distributions as d
from . import tilting
from .links import IDENTITY, LOG, LOGIT, Link
from .supports import COUNT, NON_NEGATIVE, POSITIVE, REAL, Support


@dataclass(frozen=True)
class Family(Stored):
    """The distribution of y given its mean.

    Attributes
    ----------
    name, words : str
        As the ``family`` argument has it, and as a sentence does.
    link : Link
        The usual one.
    distribution : callable or None
        ``distribution(mean, **parameters)`` gives an object like a frozen SciPy distribution.
    power, overdispersion : float
        The variance function is mean^power (1 + overdispersion mean).
    dispersion_power : float or None
        If the distribution has a dispersion, the power of the mean that it multiplies.
    inflated : bool
        Whether a share of the rows are certain zeros.
    tilting : type or None
        Its likelihood under nonignorable missingness.
    """

    name: str
    words: str
    support: Support
    link: Link
    distribution: Callable[..., Any] | None
    power: float = 0.0
    overdispersion: float = 0.0
    dispersion_power: float | None = None
    inflated: bool = False
    tilting: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("name", "words", "power", "overdispersion")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Its functions come from the table. One that is not there is of counts, and untestable."""
        known = FAMILIES.get(state["name"]) or replace(FAMILIES["poisson"], distribution=None)
        own = {name: state[name] for name in known.__getstate__()}
        super().__setstate__(vars(known) | own)

    @property
    def is_count(self) -> bool:
        """Whether y is a whole number."""
        return self.support == COUNT

    def variance(self, mean: Array) -> Array:
        """The variance function."""
        size = np.maximum(np.abs(mean), 1e-100)
        return size**self.power * (1 + self.overdispersion * size)

    def deviance(self, y: Array, mean: Array) -> Array:
        """Each row's unit deviance under that variance function."""
        power = self.power
        if power == 0:
            return (y - mean) ** 2
        if self.overdispersion:
            size = 1 / self.overdispersion
            return 2 * (special.rel_entr(y, mean) - special.rel_entr(y + size, mean + size))
        if power == 1:
            return 2 * special.kl_div(y, mean)
        if power == 2:
            return 2 * (np.log(mean / np.where(y > 0, y, 1.0)) + y / mean - 1)
        own = np.maximum(y, 0) ** (2 - power) / ((1 - power) * (2 - power))
        return 2 * (own - y * mean ** (1 - power) / (1 - power) + mean ** (2 - power) / (2 - power))

    def check_support(self, y: Array) -> None:
        """Raise if the distribution cannot give some y."""
        outside = ~self.support.contains(y)
        if outside.any():
            names = ("poisson", "gamma", "tweedie", "normal")
            fits = [name for name in names if FAMILIES[name].support.contains(y).all()]
            raise ValueError(
                f"y is outside the support of the {self.words} family, in which it is "
                f"{self.support.words}: {outside.sum():,} row(s) are not, such as "
                f"{y[outside][0]:g}. Correct them, or pass family={fits[0]!r}."
                + " For a rate, pass the counts, with the log of the exposure as offset."
                * self.is_count
            )


class _Binomial(Family):
    """The mean is the chance of success."""

    def variance(self, mean: Array) -> Array:
        return np.maximum(mean * (1 - mean), 1e-12)

    def deviance(self, y: Array, mean: Array) -> Array:
        mean = np.where(np.abs(mean - 0.5) <= 0.5, mean.clip(1e-15, 1 - 1e-15), np.nan)
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))


def _counts(name: str, words: str, distribution: Any, **others: Any) -> list[Family]:
    """A family of counts, and its zero-inflated form."""
    plain = Family(name, words, COUNT, LOG, distribution, power=1, **others)
    inflated = replace(
        plain,
        name=f"zero_inflated_{name}",
        words=f"zero-inflated {words}",
        distribution=distribution and partial(d.zero_inflated, distribution),
        inflated=True,
        tilting=None,
    )
    return [plain, inflated]


NORMAL = Family(
    "normal", "normal", REAL, IDENTITY, d.normal, dispersion_power=0, tilting=tilting.Normal
)
BINOMIAL = _Binomial("binomial", "binomial", COUNT, LOGIT, d.binomial, tilting=tilting.Binary)
GAMMA = Family("gamma", "gamma", POSITIVE, LOG, d.gamma, 2, 0, 2, tilting=tilting.Gamma)

#: A new family is one more entry.
FAMILIES = {
    family.name: family
    for family in (
        NORMAL,
        BINOMIAL,
        GAMMA,
        Family("inverse_gaussian", "inverse Gaussian", POSITIVE, LOG, d.inverse_gaussian, 3, 0, 3),
        Family("tweedie", "Tweedie", NON_NEGATIVE, LOG, d.Tweedie, 1.5, 0, 1.5),
        *_counts("poisson", "Poisson", d.poisson, tilting=tilting.Poisson),
        *_counts("negative_binomial", "negative binomial", d.negative_binomial, dispersion_power=2),
        *_counts("negative_binomial_1", "negative binomial (NB1)", d.nb1, dispersion_power=1),
        *_counts("generalized_poisson", "generalised Poisson", None),
    )
}
#: The names of those whose whole distribution can be tested.
DISTRIBUTIONS = tuple(name for name, family in FAMILIES.items() if family.distribution)


def tweedie_family(power: float) -> Family:
    """The family whose variance is this power of its mean."""
    name = {0.0: "normal", 1.0: "poisson", 2.0: "gamma", 3.0: "inverse_gaussian"}.get(power)
    return FAMILIES[name] if name else replace(FAMILIES["tweedie"], power=power)
