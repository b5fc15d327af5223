"""One output of a model, as a likelihood in an index to which terms can be added."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from ...core.families import BINOMIAL, FAMILIES, IDENTITY, NORMAL, Family, Link, by_element
from ...core.fitted import FittedModel, LinearForm, has_link_scale, working_scale
from ...core.numerics import Array, dense, orthonormalizer_of


@dataclass(frozen=True, eq=False)
class Response:
    """A generalised linear model of ``y``.

    Attributes
    ----------
    weights : ndarray
        What each row is worth in rows of a simple random sample.
    index : ndarray
        The model's own, on the scale of the link.
    own : ndarray of shape (n_rows, rank)
        Uncorrelated columns of mean square one, along which its parameters move that index.
    dispersion : float or None
        That of the family, or None if it must be estimated.
    """

    model: FittedModel
    y: Array
    weights: Array
    index: Array
    own: Array
    family: Family = NORMAL
    link: Link = IDENTITY
    dispersion: float | None = None

    @property
    def is_least_squares(self) -> bool:
        """Whether one scoring step reaches the best fit."""
        return self.family == NORMAL and self.link.name == IDENTITY.name

    def mean(self, index: Array) -> Array:
        """The predictions."""
        return by_element(self.link.mean, index)

    def deviances(self, index: Array) -> Array:
        """Each row's."""
        return self.family.deviance(self.y, self.mean(index))

    def working(self, index: Array) -> tuple[Array, Array]:
        """Each row's weighted score and information."""
        mean, slope = self.mean(index), by_element(self.link.slope, index)
        ratio = self.weights * slope / self.family.variance(mean)
        return ratio * (self.y - mean), ratio * slope

    def on(self, rows: Array) -> "Response":
        """With no weight on the other rows, for which a fit then predicts."""
        return replace(self, weights=self.weights * rows)


@dataclass(frozen=True, eq=False)
class _Quantile(Response):
    """The check loss, smoothed by a logistic kernel (Fernandes, Guerre and Horta, 2021)."""

    level: float = 0.5
    bandwidth: float = 1.0

    @property
    def is_least_squares(self) -> bool:
        return False

    def deviances(self, index: Array) -> Array:
        errors = self.y - index
        return 2 * (
            self.level * errors + self.bandwidth * np.logaddexp(0, -errors / self.bandwidth)
        )

    def working(self, index: Array) -> tuple[Array, Array]:
        below = expit((index - self.y) / self.bandwidth)
        density = np.average(below * (1 - below), weights=self.weights) / self.bandwidth
        return self.weights * (self.level - below), self.weights * density


def _weights(model: FittedModel) -> Array:
    """Sampling weights add up to the effective number of rows (Kish, 1965)."""
    weights, copies = model.sample.unit_weights, model.sample.copies
    return weights * weights.sum() / np.sum(weights**2 / copies)


def _uncorrelated(columns: Array) -> Array:
    rotation = orthonormalizer_of(lambda: [columns], *columns.shape)
    return columns @ rotation * np.sqrt(len(columns))


def _scores(model: FittedModel, output: int) -> Array:
    """The derivatives of the prediction. A black box has none, and may be off by a constant."""
    scores = (model.form.instruments or model.form.scores)[output][:]
    return scores if scores.size else np.ones((len(scores), 1))


def residual_response(model: FittedModel, output: int) -> Response:
    """Least squares on the scale of the residuals, with the model's form linearised."""
    index = working_scale(model)[0][output] if not has_link_scale(model) else model.fitted[output]
    own = _uncorrelated(_scores(model, output))
    return Response(model, index + model.residuals[output], _weights(model), index, own)


@np.errstate(all="ignore")
def response_of(model: FittedModel, output: int) -> Response:
    """On the scale of the model's link, or else its family's. A class stands against the rest."""
    form, family, fitted = model.form, model.family, model.fitted[output]
    design = None
    if isinstance(form, LinearForm) and (form.instruments is None or form.refittable):
        constant = form.intercept or model.claim.is_censored
        design = dense(form.design)
        design = np.hstack([np.ones((len(design), int(constant))), design - constant * design[0]])
    if form.is_linear and not form.refittable:
        return residual_response(model, output)
    if model.claim.predicts == "quantiles":
        y, own = model.target[0], _scores(model, output) if design is None else design
        spread = np.subtract(*np.percentile(y - fitted, [75, 25])) or np.std(y) or 1.0
        options: Any = dict(level=model.outputs[output], bandwidth=spread * y.size**-0.2 / 4)
        return _Quantile(model, y, _weights(model), fitted, _uncorrelated(own), **options)

    link: Any = family.link
    if has_link_scale(model) and not model.claim.is_censored:
        link, index = form.link, form.index[:, 0]  # type: ignore[attr-defined]
    else:
        link = form.link if model.claim.is_censored and isinstance(form, LinearForm) else link
        index = link.inverse(fitted.clip(1e-6, 1 - 1e-6) if family == BINOMIAL else fitted)
    y = model.target[output] if has_link_scale(model) else fitted + model.residuals[output]
    if model.claim.is_censored and family != BINOMIAL:
        family = FAMILIES["poisson"]
    y = y.clip(0, 1) if family == BINOMIAL else y
    if not np.isfinite(family.deviance(y, by_element(link.mean, index))).all():
        return residual_response(model, output)
    if design is None:
        slopes = by_element(link.slope, index).clip(min=1e-300) if model.parametric else np.ones(1)
        design = _scores(model, output) / slopes[:, None]
    dispersion = 1.0 if family == BINOMIAL or model.claim.is_censored else None
    return Response(
        model, y, _weights(model), index, _uncorrelated(design), family, link, dispersion
    )
