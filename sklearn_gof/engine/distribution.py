"""The test of a model's whole conditional distribution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..adapters import unwrap
from ..bootstrap import bootstrap_pvalue, log_pvalue, smallest_pvalue
from ..inputs import Sample, generator
from ..kernels import Columns
from ..moments import (
    FamilyLaw,
    Law,
    Moments,
    is_too_costly,
    law_of,
)
from ..numerics import Array, Rows
from ..result import SpecificationResult
from .glm import dense, refit
from .law_inputs import family_of, outcome_of
from .problem import NothingToTest, Problem
from .settings import Settings
from .simulation import Simulation

# Each fault's share of the level. Where the law fixes the variance, its shape gets little: a
# fault in that shows in the dispersion or the zeros too.
_SHARES = {"dispersion": 0.45, "zeros": 0.2, "spread": 0.25, "skew": 0.25, "tails": 0.25}
_SHAPE_BESIDE_DISPERSION = 0.04
# A zero counts for more where it is unlikely, but for no more than at this chance.
_LEAST_ZERO_CHANCE = 0.02
_LEVELS = 8
# Skew and uneven spread both lengthen the tails, so those are named first only if far larger.
_TAILS = 0.6


def jump(law: Any, y: Array) -> tuple[Array, Array]:
    """The distribution function at y, and how far it jumps there."""
    return law.cdf(y), law.pmf(y) if hasattr(law, "pmf") else np.zeros(y.shape)


def legendre(upper: Array, mass: Array) -> tuple[Array, Array, Array]:
    """The polynomials of degree 2 to 4 in 2u - 1, averaged over u from upper - mass to upper."""
    x, d = 2 * upper - mass - 1, mass**2
    square = x * x
    fourth = (
        (35 * square * square - 30 * square + 3) / 8 + (8.75 * square - 1.25) * d + 0.875 * d * d
    )
    return (3 * square - 1 + d) / 2, x * (2.5 * (square + d) - 1.5), fourth


@dataclass(frozen=True)
class Fault:
    """One component. ``z`` has the sign of the excess, and ``column`` is for the spread."""

    kind: str
    z: float
    pvalue: float
    column: int | None = None
    table: Array | None = None


@dataclass(frozen=True, eq=False)
class LawProblem:
    """A problem at the best fit of its form, with the law that it claims and y on its scale."""

    problem: Problem
    settings: Settings
    family: str | None
    law: Law
    y: Array

    @classmethod
    def of(cls, problem: Problem, settings: Settings, family: str) -> "LawProblem":
        """Fit the law's parameters to the problem's rows."""
        name, chain = family_of(problem.estimator, family), unwrap(problem.estimator)
        moments, sample = problem.moments, problem.sample
        if moments.target is None or len(moments.target) > 1 or moments.instruments is not None:
            raise ValueError("A distribution is checked for one outcome, and with no instruments.")
        y = outcome_of(name, sample, moments.target[0])
        if name is None:
            return cls(problem, settings, name, Law(chain, sample.X), y)
        if not np.abs(moments.residuals).max() > 1e-9 * np.abs(moments.fitted).max():
            raise NothingToTest("The model fits y exactly.")
        if moments.form is not None and is_too_costly(*moments.form.design.shape):
            raise ValueError(
                "This model has too many columns for its estimates to be allowed for. Use fewer, "
                "or give it a predict_distribution, which is checked on held-out rows."
            )
        if 2 * moments.scores[0].shape[1] > len(sample):
            raise ValueError(
                f"Too few rows: {len(sample)} sample(s) for {moments.scores[0].shape[1]} "
                "parameters leave the residuals no shape of their own. Use twice as many rows as "
                "parameters."
            )
        moments = _refitted(moments, sample)
        law = law_of(name, moments, sample, chain, y)
        return cls(replace(problem, moments=moments), settings, name, law, y)

    @cached_property
    def mean(self) -> Array:
        """On the scale of y."""
        if not isinstance(self.law, FamilyLaw):
            return self.problem.moments.fitted[0]
        return self.law.mean * (1.0 if self.law.trials is None else self.law.trials)

    @cached_property
    def columns(self) -> Columns:
        """What the spread may change along."""
        along = {"the prediction": self.problem.moments.fitted[0]}
        return Columns.of(
            *self.problem.conditioning(self.settings), along, None, self.settings.n_jobs
        )

    @cached_property
    def _tables(self) -> list[tuple[int, Array]]:
        """A trend and a step at the median for each number, and each common level of a category."""
        tables, bins = [], np.arange(256)
        for j, variable in enumerate(self.columns.variables):
            sets = np.arange(_LEVELS)[:, None] == bins
            if variable.is_ordered:
                tables += [(j, variable.scores)] * (variable.n_bins > 2)
                sets = (
                    (bins >= max(1, int(np.sum(variable.ranks < 0.5)))) & (bins < variable.n_bins)
                )[None]
            tables += [(j, table) for table in variable.indicators(sets)]
        return tables

    @property
    def fixes_variance(self) -> bool:
        """Whether no estimated parameter sets the variance."""
        return "dispersion" not in self.law.designs

    def simulation(self) -> Simulation:
        """The same draws each time."""
        return Simulation(self.law, self.y, self.settings, len(self._tables))

    def _functions(self, law: Any, rows: Rows, y: Array) -> Iterator[Array]:
        second, third, fourth = legendre(*jump(law, y))
        yield from (second, third, fourth, second)
        chance = jump(law, np.zeros(y.shape[1]))[1]
        yield ((y == 0) - chance) * np.sqrt(_LEAST_ZERO_CHANCE / (chance + _LEAST_ZERO_CHANCE))
        if not isinstance(self.law, FamilyLaw):
            yield second
            return
        # The score against a mixture over means, weighted between its two usual forms.
        errors, variance = y - self.mean[rows], law.var()
        slope = 1 - 2 * self.law.mean[rows] * (self.law.trials is not None)
        yield (errors**2 - variance - slope * errors) / np.sqrt(variance + 1e-12)

    def test(self) -> SpecificationResult:
        """The smallest weighted p-value among the components, calibrated on the same draws."""
        which, tables = [j for j, _ in self._tables], [table for _, table in self._tables]
        simulation = self.simulation()

        def features(rows: Rows) -> Array:
            return self.columns.look_up(which, tables, rows).T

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
        if not simulation.is_direct:  # a normal law is too narrow for one or two rare zeros
            zeros[0] -= zeros[0].clip(-1, 1) / 2
        if not self.fixes_variance:
            # With the right variance, too many rows near the middle mean heavy tails.
            sums["tails"] = np.hstack([fourth, -second])
            del sums["dispersion"]
        if (
            "zeros" in self.law.designs
            or not ((self.y == 0).any() or (simulation.drawn == 0).any())
            or not hasattr(self.law.at(slice(0, 1)), "pmf")
        ):
            del sums["zeros"]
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
            "faults": sorted(
                faults, key=lambda f: -abs(f.z) * (_TAILS if f.kind == "tails" else 1)
            ),
            "parameters": self.parameters,
            "family": self.family,
            "quantile_residuals": self.quantile_residuals(),
        }
        return SpecificationResult.from_draws(combined, details=details)

    @property
    def parameters(self) -> dict[str, float]:
        """The law's further parameters, where they are the same for all rows."""
        own = self.law.parameters if isinstance(self.law, FamilyLaw) else {}
        return {name: float(value) for name, value in own.items() if not np.ndim(value)}

    def quantile_residuals(self) -> Array:
        """Dunn and Smyth's (1996): standard normal if the law is right. Only these use jitter."""
        upper, mass = jump(self.law.at(slice(None)), self.y)
        u = upper - mass * generator(self.settings.seed, "jitter").random(self.y.size)
        return ndtri(u.clip(1e-16, 1 - 1e-16))


def _refitted(moments: Moments, sample: Sample) -> Moments:
    """At the best fit for these rows, where the form is known."""
    if moments.form is None:
        return moments
    weighted = sample if sample.trials is None else replace(sample, weights=sample.trials)
    return refit(moments, weighted, dense(moments.form.design)) or moments
