"""One output of a model, as a likelihood in an index to which terms can be added."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from ...core.families import BINOMIAL, FAMILIES, IDENTITY, NORMAL, Family, Link, by_element
from ...core.fitted import FittedModel, LinearForm, has_constant, has_link_scale, working_scale
from ...core.numerics import Array, dense, orthonormalizer_of

# A fit of separated classes would leave no information to start from, so its index is scaled down.
_LARGEST_INDEX = 10.0
# Rows that are held out keep this share of their weight, so that absorbed effects extend to them.
_HELD_OUT_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """A generalised linear model of ``y``.

    Attributes
    ----------
    weights : ndarray of shape (n_rows,)
        What each row is worth in rows of a simple random sample.
    precision : ndarray or float
        What a learnt variance multiplies them by.
    start, index : ndarray of shape (n_rows,)
        The model's own index, on the scale of the link; and the first iterate of Fisher scoring.
    base : ndarray of shape (n_rows,)
        The offset: the index at coefficients of zero.
    level : float
        The constant that ``on_columns`` has put in it.
    free, shrunken : ndarray of shape (n_rows, m)
        The model's own columns, with mean squares of one. The first have a flat prior.
    dispersion : float or None
        That of the family, or None if it must be estimated.
    is_whole : bool
        Whether no row is held out.
    """

    model: FittedModel
    y: Array
    weights: Array
    start: Array
    index: Array
    base: Array
    free: Array
    shrunken: Array
    level: float = 0.0
    precision: Array | float = 1.0
    family: Family = NORMAL
    link: Link = IDENTITY
    dispersion: float | None = None
    is_whole: bool = True

    @property
    def is_least_squares(self) -> bool:
        """Whether one scoring step reaches the best fit."""
        return self.family == NORMAL and self.link.name == IDENTITY.name

    @property
    def has_constant(self) -> bool:
        """Whether a constant is among the model's own columns."""
        return has_constant(self.model)

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return float(self.weights.sum())

    @property
    def unexplained(self) -> float:
        """The variance of the working response about its base, on the scale of the index.

        Where the family fixes the dispersion, that scale has a unit of its own.
        """
        if self.dispersion is not None:
            return 1.0
        scores, information = self.working(self.index)
        moved = self.index - self.base
        squares = np.sum(scores**2 / (information + 1e-300)) + information @ moved**2
        return max(float(squares / information.sum()), 1e-200)

    def mean(self, index: Array) -> Array:
        """The predictions."""
        return by_element(self.link.mean, index)

    def deviances(self, index: Array) -> Array:
        """Each row's."""
        return self.family.deviance(self.y, self.mean(index))

    def deviance(self, index: Array) -> float:
        """Their weighted sum."""
        return float(np.sum(self.weights * self.precision * self.deviances(index)))

    def working(self, index: Array) -> tuple[Array, Array]:
        """Each row's weighted score and information."""
        mean, slope = self.mean(index), by_element(self.link.slope, index)
        ratio = self.weights * self.precision * slope / self.family.variance(mean)
        return ratio * (self.y - mean), ratio * slope

    def on(self, rows: Array) -> "Response":
        """With the other rows held out. A fit then predicts for them."""
        weights = self.weights * np.where(rows, 1.0, _HELD_OUT_WEIGHT)
        return replace(self, weights=weights, is_whole=False)

    def on_columns(self, columns: Array, offset: Array, is_shrunken: bool) -> "Response":
        """With an index of this offset, a constant and these columns (n_rows, m).

        The columns are standardised as ``standardising`` says, and the base holds the mean index.
        """
        means, sizes = self.standardising(columns)
        columns, ones = (columns - means) / sizes, np.ones((len(columns), int(self.has_constant)))
        level = np.average(self.index - offset, weights=self.weights) * self.has_constant
        n_free = 0 if is_shrunken else columns.shape[1]
        free, shrunken = np.hstack([ones, columns[:, :n_free]]), columns[:, n_free:]
        return replace(self, base=offset + level, level=float(level), free=free, shrunken=shrunken)

    def from_level(self, offset: Array) -> "Response":
        """With Fisher scoring started from the mean of y, and not from a separated fit."""
        mean = np.average(self.y, weights=self.weights)
        level = float(by_element(self.link.inverse, np.array([mean]))[0]) * self.has_constant  # type: ignore[arg-type]
        return replace(self, index=offset + level, base=offset + level, level=level)

    def standardising(self, columns: Array) -> tuple[Array, Array]:
        """What is taken from each column, and what it is then divided by."""
        means = np.average(columns, axis=0, weights=self.weights) * self.has_constant
        sizes = np.sqrt(np.average((columns - means) ** 2, axis=0, weights=self.weights))
        return means, np.where(sizes > 1e-12 * np.abs(means), sizes, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Quantile(Response):
    """The check loss, smoothed by a logistic kernel (Fernandes, Guerre and Horta, 2021)."""

    quantile: float = 0.5
    bandwidth: float = 1.0

    @property
    def is_least_squares(self) -> bool:
        return False

    def deviances(self, index: Array) -> Array:
        errors = self.y - index
        return 2 * (
            self.quantile * errors + self.bandwidth * np.logaddexp(0, -errors / self.bandwidth)
        )

    def working(self, index: Array) -> tuple[Array, Array]:
        below = expit((index - self.y) / self.bandwidth)
        density = np.average(below * (1 - below), weights=self.weights) / self.bandwidth
        # Far from the fit no row is near its quantile, and the spread of the errors must stand in.
        of_spread = (
            self.quantile
            * (1 - self.quantile)
            / np.average(self.deviances(index), weights=self.weights)
        )
        density = max(density, of_spread / 2)
        return self.weights * (self.quantile - below), self.weights * density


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


def _fields(model: FittedModel, y: Array, index: Array, columns: Array) -> dict[str, Any]:
    """Those of a response whose coefficients are changes from the model's own."""
    free = _uncorrelated(columns)
    rows = dict(y=y, weights=_weights(model), start=index, index=index, base=index)
    return dict(model=model, free=free, shrunken=free[:, :0], **rows)


def residual_response(model: FittedModel, output: int) -> Response:
    """Least squares on the scale of the residuals, with the model's form linearised."""
    index = working_scale(model)[0][output] if not has_link_scale(model) else model.fitted[output]
    return Response(
        **_fields(model, index + model.residuals[output], index, _scores(model, output))
    )


@np.errstate(all="ignore")
def response_of(model: FittedModel, output: int, linearise: bool = True) -> Response:
    """On the scale of the model's link, or else its family's. A class stands against the rest.

    With ``linearise``, a form that cannot be refitted and is linear is taken by least squares.
    """
    form, family, fitted = model.form, model.family, model.fitted[output]
    design = None
    if isinstance(form, LinearForm) and (form.instruments is None or form.refittable):
        constant = form.intercept or model.claim.is_censored
        design = dense(form.design)
        design = np.hstack([np.ones((len(design), int(constant))), design - constant * design[0]])
    if linearise and form.is_linear and not form.refittable:
        return residual_response(model, output)
    if model.claim.predicts == "quantiles":
        y, columns = model.target[0], _scores(model, output) if design is None else design
        spread = np.subtract(*np.percentile(y - fitted, [75, 25])) or np.std(y) or 1.0
        options: Any = dict(quantile=model.outputs[output], bandwidth=spread * y.size**-0.2 / 4)
        return _Quantile(**_fields(model, y, fitted, columns), **options)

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
    response = Response(
        **_fields(model, y, index, design), family=family, link=link, dispersion=dispersion
    )
    if family == BINOMIAL and has_link_scale(model) and np.abs(model.residuals).max() < 0.5:
        offset = 0.0 if model.sample.offset is None else model.sample.offset
        index = offset + (index - offset) * min(_LARGEST_INDEX / np.abs(index - offset).max(), 1)
    return replace(response, index=index, base=index)
