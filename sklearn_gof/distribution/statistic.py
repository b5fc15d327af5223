"""The test of a model's whole conditional distribution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..core.adapters import unwrap
from ..core.bootstrap import bootstrap_pvalue, log_pvalue, smallest_pvalue
from ..core.fitted import (
    Distribution,
    FamilyDistribution,
    FittedModel,
    LinearForm,
    binned_columns,
    family_of,
    fit_distribution,
    is_too_costly,
    outcome_of,
)
from ..core.inputs import generator
from ..core.numerics import Array, Rows, dense
from ..core.result import SpecificationResult
from ..core.settings import Settings
from ..core.terms import BinnedTable, spread_contrasts
from ..exceptions import NothingToTest
from .simulation import Simulation

# Each fault's share of alpha. Where the distribution fixes the variance, its shape gets little: a
# fault in that shows in the dispersion or the zeros too.
_SHARES = {"dispersion": 0.45, "zeros": 0.2, "spread": 0.25, "skew": 0.25, "tails": 0.25}
_SHAPE_BESIDE_DISPERSION = 0.04
# A zero counts for more where it is unlikely, but for no more than at this chance.
_LEAST_ZERO_CHANCE = 0.02
# Skew and uneven spread both lengthen the tails, so those are named first only if far larger.
_TAILS = 0.6


def jump(distribution: Any, y: Array) -> tuple[Array, Array]:
    """The distribution function at y, and how far it jumps there."""
    return distribution.cdf(y), distribution.pmf(y) if hasattr(distribution, "pmf") else np.zeros(
        y.shape
    )


def legendre(upper: Array, mass: Array) -> tuple[Array, Array, Array]:
    """The polynomials of degree 2 to 4 in 2u - 1, averaged over u from upper - mass to upper."""
    x, d = 2 * upper - mass - 1, mass**2
    square = x * x
    fourth = (
        (35 * square * square - 30 * square + 3) / 8 + (8.75 * square - 1.25) * d + 0.875 * d * d
    )
    return (3 * square - 1 + d) / 2, x * (2.5 * (square + d) - 1.5), fourth


def _tied_without_zeros(sums: Array, y: Array, drawn: Array) -> Array:
    """The sums of the data and the draws, with one value for all samples that have no zero.

    Those differ only by the corrections for the estimates and the design, which are no evidence.
    """
    without = sums[1 : 1 + len(drawn)][drawn.all(axis=1)]
    sums = np.maximum(sums, without.max(initial=-np.inf))
    if y.all():  # the draws may have been stretched to below the data's sum
        sums[0] = min(sums[0, 0], np.median(sums[1:]))
    return sums


@dataclass(frozen=True)
class Fault:
    """One component. ``z`` has the sign of the excess, and ``column`` is for the spread."""

    kind: str
    z: float
    pvalue: float
    column: int | None = None
    table: Array | None = None


@dataclass(frozen=True, eq=False)
class DistributionCheck:
    """A model at the best fit of its form, with its distribution, and y on that scale."""

    model: FittedModel
    settings: Settings
    family: str | None
    distribution: Distribution
    y: Array

    @classmethod
    def of(cls, model: FittedModel, settings: Settings, family: str) -> "DistributionCheck":
        """Fit the distribution's parameters to the model's rows."""
        name, chain = family_of(model.estimator, family), unwrap(model.estimator)
        form, sample = model.form, model.sample
        if len(model.target) > 1 or form.instruments is not None:
            raise ValueError("A distribution is checked for one outcome, and with no instruments.")
        y = outcome_of(name, sample, model.target[0])
        if name is None:
            return cls(model, settings, name, Distribution(chain, sample.X), y)
        if not np.abs(model.residuals).max() > 1e-9 * np.abs(model.fitted).max():
            raise NothingToTest("The model fits y exactly.")
        if isinstance(form, LinearForm) and is_too_costly(*form.design.shape):
            raise ValueError(
                "This model has too many columns for its estimates to be allowed for. Use fewer, "
                "or give it a predict_distribution, which is checked on held-out rows."
            )
        if 2 * form.n_params > len(sample):
            raise ValueError(
                f"Too few rows: {len(sample)} sample(s) for {form.n_params} "
                "parameters leave the residuals no shape of their own. Use twice as many rows as "
                "parameters."
            )
        if isinstance(form, LinearForm):
            sizes = sample.exposure if sample.trials is None else sample.trials
            weighted = sample if sizes is None else sample.reweighted(sizes)
            model = replace(
                replace(model, sample=weighted).refit(dense(form.design)) or model, sample=sample
            )
        fixed = chain.claim.dispersion if family == "auto" else None
        return cls(model, settings, name, fit_distribution(name, model, y, fixed), y)

    @cached_property
    def mean(self) -> Array:
        """On the scale of y."""
        if not isinstance(self.distribution, FamilyDistribution):
            return self.model.fitted[0]
        own = self.distribution
        sizes = own.exposure if self.family == "poisson" else own.trials
        return own.mean * (1.0 if sizes is None else sizes)

    @cached_property
    def table(self) -> BinnedTable:
        """What the spread may change along."""
        return binned_columns(self.model, self.settings).with_derived(
            {"the prediction": self.model.fitted[0]}
        )

    @cached_property
    def _tables(self) -> list[tuple[int, Array]]:
        return [
            (j, own)
            for j, column in enumerate(self.table.columns)
            for own in spread_contrasts(column)
        ]

    @property
    def fixes_variance(self) -> bool:
        """Whether no estimated parameter sets the variance."""
        return "dispersion" not in self.distribution.designs

    def simulation(self) -> Simulation:
        """The same draws each time."""
        dependence, width = self.model.dependence, len(self._tables)
        return Simulation(self.distribution, self.y, dependence, self.settings, width)

    @property
    def weights(self) -> Array:
        """The rows' sampling weights, with mean one."""
        return self.model.sample.unit_weights

    def _functions(self, distribution: Any, rows: Rows, y: Array) -> Iterator[Array]:
        second, third, fourth = legendre(*jump(distribution, y))
        yield from (second, third, fourth, second)
        chance = jump(distribution, np.zeros(y.shape[1]))[1]
        yield ((y == 0) - chance) * np.sqrt(_LEAST_ZERO_CHANCE / (chance + _LEAST_ZERO_CHANCE))
        if not isinstance(self.distribution, FamilyDistribution):
            yield second
            return
        # The score against a mixture over means, weighted between its two usual forms.
        errors, variance = y - self.mean[rows], distribution.var()
        slope = 1 - 2 * self.distribution.mean[rows] * (self.distribution.trials is not None)
        if "dispersion" in self.distribution.free:  # the variance's slope, by differences
            up, down = (self.distribution.at(rows, "mean", step) for step in (1e-3, -1e-3))
            slope = (up.var() - down.var()) / (2e-3 * self.distribution.unit(rows))
        yield (errors**2 - variance - slope * errors) / np.sqrt(variance + 1e-12)

    def test(self) -> tuple[SpecificationResult, list[Fault]]:
        """The smallest weighted p-value among the components, calibrated on the same draws.

        The components come too, the largest first.
        """
        which, tables = [j for j, _ in self._tables], [table for _, table in self._tables]
        simulation = self.simulation()

        def features(rows: Rows) -> Array:
            return self.table.look_up(which, tables, rows).T

        second, third, fourth, spread, zeros, dispersion = simulation.sums(
            self._functions, [None, None, None, features, None, None]
        )
        sums = {
            "dispersion": dispersion,
            "zeros": zeros,
            "skew": third,
            "tails": fourth,
            "spread": spread,
        }
        if not self.fixes_variance:
            # With the right variance, too many rows near the middle mean heavy tails.
            sums["tails"] = np.hstack([fourth, -second])
            del sums["dispersion"]
        if (
            "zeros" in self.distribution.designs
            or not ((self.y == 0).any() or (simulation.drawn == 0).any())
            or not hasattr(self.distribution.at(slice(0, 1)), "pmf")
        ):
            del sums["zeros"]
        elif simulation.is_direct:
            sums["zeros"] = _tied_without_zeros(zeros, self.y, simulation.drawn)
        else:  # a normal distribution is too narrow for one or two rare zeros
            zeros[0] -= zeros[0].clip(-1, 1) / 2
        scores = {
            k: v / np.sqrt(np.mean(v[1:] ** 2, axis=0) + 1e-12) for k, v in sums.items() if v.size
        }
        statistics = {
            k: smallest_pvalue(np.column_stack([z.max(axis=1), -z.min(axis=1)]))
            for k, z in scores.items()
        }
        shape = (
            dict.fromkeys(("skew", "tails"), _SHAPE_BESIDE_DISPERSION)
            if self.fixes_variance
            else {}
        )
        shares = [(_SHARES | shape)[kind] for kind in statistics]
        combined = smallest_pvalue(np.column_stack(list(statistics.values())), shares)
        faults = []
        for (kind, values), share in zip(statistics.items(), shares, strict=True):
            own = log_pvalue(values[0], values[1:]) - np.log(share)
            k = int(np.abs(scores[kind][0]).argmax())
            fault = Fault(
                kind, float(scores[kind][0, k]), bootstrap_pvalue(-own + 1e-4, combined[1:])
            )
            faults.append(
                replace(fault, column=which[k], table=tables[k]) if kind == "spread" else fault
            )
        details = {
            "component_pvalues": {k: bootstrap_pvalue(v[0], v[1:]) for k, v in statistics.items()},
            "parameters": self.parameters,
            "family": self.family,
            "quantile_residuals": self.quantile_residuals(),
        }
        faults.sort(key=lambda f: -abs(f.z) * (_TAILS if f.kind == "tails" else 1))
        return SpecificationResult.from_draws(combined, details=details), faults

    @property
    def parameters(self) -> dict[str, float]:
        """The distribution's further parameters, where they are the same for all rows."""
        own = (
            self.distribution.parameters
            if isinstance(self.distribution, FamilyDistribution)
            else {}
        )
        return {name: float(value) for name, value in own.items() if not np.ndim(value)}

    def quantile_residuals(self) -> Array:
        """Dunn and Smyth's (1996): standard normal if the model is right. Only these use jitter."""
        upper, mass = jump(self.distribution.at(slice(None)), self.y)
        u = upper - mass * generator(self.settings.seed, "jitter").random(self.y.size)
        return ndtri(u.clip(1e-16, 1 - 1e-16))
