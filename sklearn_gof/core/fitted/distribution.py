"""Each row's distribution, from a model's mean and a family with its further parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from ..adapters import Chain, unwrap
from ..families import FAMILIES, Family
from ..inputs import take_rows
from ..numerics import Array, Rows, RowSource, orthonormalizer
from .forms import LinearForm
from .model import FittedModel
from .scores import IndexScores

# Further parameters are estimated on at most so many rows. A scoring step does the rest.
_FIT_ROWS = 20_000
# The step of the numerical scores, on a scale on which each parameter is free.
_STEP = 1e-3
# A negative binomial with less extra variance than this share is a Poisson.
_LEAST_EXTRA = 2e-3


class Distribution:
    """Each row's distribution of y, as a model's own ``predict_distribution`` gives it.

    Attributes
    ----------
    designs : dict
        For each estimated quantity, its derivative with respect to its parameters.
    """

    words, designs = "its own", dict[str, RowSource]()

    def __init__(self, chain: Chain, X: Any) -> None:
        self.chain, self.X = chain, X

    def at(self, rows: Rows) -> Any:
        """The distribution of some rows."""
        return self.chain.adapter.distribution(self.chain.transform(take_rows(self.X, rows)))

    def scores(self, rows: Rows, y: Array) -> tuple[list[Array], Array]:
        """The log density's slopes, and the density's relative curvature in the mean."""
        return [], np.zeros(y.shape)


def _log_density(distribution: Any, y: Array) -> Array:
    return (distribution.logpdf if hasattr(distribution, "logpdf") else distribution.logpmf)(y)


@dataclass(frozen=True)
class FamilyDistribution(Distribution):
    """``free`` holds the further parameters on their free scales: the log of the dispersion, and
    the logits of the share of certain zeros and of the Tweedie power less one.

    ``holds_counts`` is whether that share moves with the counts' mean held, not the whole mean.
    ``exposure`` divides the dispersion. For a Poisson rate it multiplies the mean instead.
    """

    family: Family
    mean: Array
    free: Mapping[str, Any]
    trials: Array | None = None
    designs: dict[str, RowSource] = field(default_factory=dict)
    holds_counts: bool = False
    exposure: Array | None = None

    @property
    def words(self) -> str:  # type: ignore[override]
        """What comes before "distribution" in a sentence."""
        return f"the {self.family.words}"

    @property
    def parameters(self) -> dict[str, Any]:
        """The further parameters on their own scales."""
        return _natural(self.free)

    def unit(self, rows: Rows) -> Array:
        """The change in the mean that counts as a step of one."""
        mean = self.mean[rows]
        if self.family == FAMILIES["normal"]:
            return np.full(mean.size, np.exp(self.free["dispersion"] / 2))
        return mean if self.trials is None else mean * (1 - mean)

    def at(self, rows: Rows, name: str = "", step: float = 0.0) -> Any:
        """The distribution of some rows, with one quantity moved by a step."""
        mean = self.mean[rows]
        free = {k: v[rows] if np.ndim(v) else v for k, v in self.free.items()}
        if name == "mean":
            mean = mean + step * self.unit(rows)
        elif name:
            free[name] = (before := free[name]) + step
            if name == "zeros" and self.holds_counts:
                mean = mean * special.expit(-free[name]) / special.expit(-before)
        trials = {} if self.trials is None else {"trials": self.trials[rows]}
        assert self.family.distribution is not None
        if self.exposure is not None and "dispersion" in free:
            free["dispersion"] = free["dispersion"] - np.log(self.exposure[rows])
        elif self.exposure is not None:
            mean = mean * self.exposure[rows]
        return self.family.distribution(mean, **_natural(free), **trials)

    def scores(self, rows: Rows, y: Array) -> tuple[list[Array], Array]:
        """By central differences."""
        slopes, curvature = [], np.zeros(y.shape)
        for name in self.designs:
            down, up = (_log_density(self.at(rows, name, step), y) for step in (-_STEP, _STEP))
            slopes.append((up - down) / (2 * _STEP))
            if name == "mean":
                curvature = (up + down - 2 * _log_density(self.at(rows), y)) / _STEP**2 + slopes[
                    -1
                ] ** 2
        return slopes, curvature

    def estimated(
        self, y: Array, weights: Array, names: list[str], design: RowSource | None
    ) -> "FamilyDistribution":
        """With these further parameters at their maximum likelihood.

        So is the mean, if its log has this ``design`` and the rows are so few that it matters.
        """
        rows, basis = slice(None, None, y.size // _FIT_ROWS + 1), np.empty((y.size, 0))
        if design is not None and y.size < _FIT_ROWS:
            basis = design[:] @ orthonormalizer([design[:]], design.shape[1]) * np.sqrt(y.size)
        moving = dict.fromkeys([*names, *["mean"] * bool(basis.size)], basis)

        def moved(values: Array) -> FamilyDistribution:
            free = {**self.free, **dict(zip(names, values, strict=False))}
            return replace(self, free=free, mean=self.mean * np.exp(basis @ values[len(names) :]))

        @np.errstate(all="ignore")
        def loss(values: Array) -> tuple[float, Array]:
            distribution = replace(moved(values), designs=moving)  # type: ignore[arg-type]
            slopes = [s * weights[rows] for s in distribution.scores(rows, y[rows])[0]]
            along = slopes.pop() @ basis if basis.size else np.empty(0)
            gradient = np.append([s.sum() for s in slopes], along) / y[rows].size
            value = np.mean(_log_density(distribution.at(rows), y[rows]) * weights[rows])
            return -float(np.nan_to_num(value, nan=-1e100, neginf=-1e100)), -np.nan_to_num(gradient)

        start, least = [self.free[name] for name in names], -np.inf
        if self.family.is_count and self.family.dispersion_power:
            least = np.log(_LEAST_EXTRA / np.mean(self.mean ** (self.family.dispersion_power - 1)))
        limits = {"zeros": (-7.0, 7.0), "power": (-3.0, 3.0)}
        bounds = [
            limits.get(name) or (max(least, value - 12), value + 12)
            for name, value in zip(names, start, strict=True)
        ]
        more = basis.shape[1]
        best = optimize.minimize(
            loss,
            [*start, *[0.0] * more],
            jac=True,
            bounds=bounds + [(-3, 3)] * more,
            options={"ftol": 1e-8, "maxiter": 60},
        ).x
        # At the edge of its range a parameter cannot follow the data, so it counts as known.
        inside = {
            name: np.ones((y.size, 1))
            for name, value, (low, high) in zip(names, best, bounds, strict=False)
            if low + 0.5 < value < high
        }
        return replace(moved(best), designs={**self.designs, **inside})


def _natural(free: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: np.exp(value) if name == "dispersion" else special.expit(value) + (name == "power")
        for name, value in free.items()
    }


@dataclass(frozen=True)
class _Scaled:
    """Each row of a matrix divided by a number."""

    matrix: RowSource
    divisors: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def __getitem__(self, rows: Rows) -> Array:
        return self.matrix[rows] / self.divisors[rows, None]


def fit_distribution(
    name: str, model: FittedModel, y: Array, dispersion: float | None = None
) -> FamilyDistribution:
    """The family around the model's mean. ``y`` is the outcome in counts or amounts.

    The ``dispersion`` is estimated unless it is given.
    """
    family, mean, free = FAMILIES[name], model.fitted[0], dict[str, Any]()
    sample, chain, form = model.sample, unwrap(model.estimator), model.form
    if name == "binomial":
        mean = mean.clip(1e-12, 1 - 1e-12)
    elif name != "normal" and mean.min() <= 0:
        raise ValueError(
            f"The model predicts {mean.min():g} for some rows, and the {family.words} family needs "
            "a positive mean. Use a model with a log link, such as PoissonRegressor."
        )
    power, names = family.dispersion_power, []
    if name == "tweedie":
        own = chain.claim.family.power if chain.claim.family else 0
        power = own if (claimed := 1 < own < 2) else 1.5
        free["power"], names = special.logit(power - 1), ["power"] * (not claimed)
    if power is not None and dispersion is not None:
        free["dispersion"] = np.log(dispersion)
    elif power is not None:
        excess = np.average(
            (y - mean) ** 2 / mean**power * (1 if sample.exposure is None else sample.exposure)
        )
        if family.is_count:
            excess = max(
                np.sum((y - mean) ** 2 - mean) / np.sum(mean**power),
                0.1 / np.mean(mean ** (power - 1)),
            )
        free["dispersion"], names = np.log(excess), [*names, "dispersion"]
    distribution = FamilyDistribution(
        family,
        mean,
        free,
        None if sample.trials is None else sample.trials.round(),
        exposure=sample.exposure,
    )
    inner = chain.transform(sample.X) if family.inflated else None
    if family.inflated and (inflation := chain.adapter.inflation(inner)) is not None:
        share, columns = inflation
        counts = IndexScores(
            np.ones((y.size, 1)), chain.adapter.design(inner), chain.claim.intercept
        )
        free["zeros"] = special.logit(share.clip(1e-9, 1 - 1e-9))
        distribution = replace(
            distribution, designs={"mean": counts.centred(), "zeros": columns}, holds_counts=True
        )
    elif family.inflated:
        free["zeros"], names = -2.0, [*names, "zeros"]
    design = None
    if model.parametric and "mean" not in distribution.designs:
        design = distribution.designs["mean"] = _Scaled(
            form.scores[0], distribution.unit(slice(None))
        )
    # Where the model's own fit is the family's, the mean is at its best already.
    logged = isinstance(form, LinearForm) and form.link.name == "log"
    foreign = family.is_count or (
        name != "normal" and ("power" in names or model.family.power != power)
    )
    return (
        distribution.estimated(
            y, sample.unit_weights, names, design if logged and foreign else None
        )
        if names
        else distribution
    )
