"""The logistic and normal distributions, as the likelihoods need them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..numerics import Array

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    """A symmetric distribution. ``log_slope`` is the derivative of its log density."""

    cdf: Function
    log_cdf: Function
    quantile: Function
    log_pdf: Function
    log_slope: Function

    def pdf(self, z: Array) -> Array:
        """The density."""
        return np.exp(self.log_pdf(z))

    def binary_terms(self, index: Array, sign: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, and two derivatives, for outcomes coded -1 and 1."""
        z = sign * index
        value = self.log_cdf(z)
        ratio = np.exp(self.log_pdf(z) - value)
        return value, sign * ratio, ratio * (self.log_slope(z) - ratio)


LINKS = {
    "logit": Link(
        special.expit,
        special.log_expit,
        special.logit,
        lambda z: special.log_expit(z) + special.log_expit(-z),
        lambda z: -np.tanh(z / 2),
    ),
    "probit": Link(
        special.ndtr,
        special.log_ndtr,
        special.ndtri,
        lambda z: -0.5 * (z * z + np.log(2 * np.pi)),
        np.negative,
    ),
}
