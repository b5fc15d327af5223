"""Inverse-probability weights: their means and influence, their overlap, and their balance.

An *estimand* says whom the arms are made to look like: everyone ("ate"), the treated ("att"), or
those who could have been in any arm ("ato"; Li, Morgan and Zaslavsky, 2018). Each row counts in
that target by its *tilt*, and its weight is its tilt over the probability of its own arm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..storage import stored_tuple
from .fitted import FittedModel
from .inputs import check_choice, check_real
from .numerics import Array

ESTIMANDS = {"ate": "everyone", "att": "the treated", "ato": "the overlap"}
# A row has no counterpart in an arm where one such row would hold this share of the arm's weight,
# and so many times the usual weight. An estimand is refused if that share of its target has none.
_MOST_SHARE, _MOST_RATIO = 0.2, 20.0


@stored_tuple
class Arm(NamedTuple):
    """An arm's rows; their worth in equal rows (Kish, 1965); and the largest weight's share."""

    n_rows: int
    effective_rows: float
    largest_share: float


def arm_of(weights: Array, copies: Array | float = 1.0) -> Arm:
    """That of the rows with these weights, among all."""
    total = weights.sum() + 1e-300
    n_rows, effective = np.sum(copies * (weights > 0)), total**2 / np.sum(weights**2 / copies)
    return Arm(int(n_rows), float(effective), float(np.max(weights / copies) / total))


@dataclass(frozen=True, eq=False)
class Weights:
    """Each arm's probabilities and indicators (n_arms, n_rows), with the control first.

    ``mass`` holds the sampling weights, and zero for a row that is trimmed. ``treated`` lists the
    arms that are the target of "att"; by default, all but the control.
    """

    probabilities: Array
    chosen: Array
    mass: Array
    estimand: str = "ate"
    treated: tuple[int, ...] = ()
    copies: Array | float = 1.0
    is_truncated: bool = False

    @property
    def _is_treated(self) -> Array:
        arms = np.arange(len(self.chosen))
        return np.isin(arms, self.treated or arms[1:])[:, None]

    @cached_property
    def tilt(self) -> tuple[Array, Array]:
        """Each row's, and its derivative in each probability."""
        check_choice("estimand", self.estimand, ESTIMANDS)
        q = self.probabilities.clip(min=1e-150)
        if self.estimand == "ato":
            return (tilt := 1 / np.sum(1 / q, axis=0)), (tilt / q) ** 2
        if self.estimand == "att":
            return np.sum(q * self._is_treated, axis=0), self._is_treated + 0 * q
        return np.ones(q.shape[1]), 0 * q

    @cached_property
    def counts(self) -> Array:
        """Each row's weight in the target: its tilt, moved one step towards its own arm."""
        tilt, slopes = self.tilt
        return self.mass * (tilt + np.sum(slopes * (self.chosen - self.probabilities), axis=0))

    @property
    def share(self) -> Array:
        """The same, adding up to one."""
        return self.counts / self.counts.sum()

    @cached_property
    def ratios(self) -> Array:
        """The weight that each row would have in each arm."""
        return self.tilt[0] / self.probabilities.clip(min=1e-150)

    @property
    def uncovered(self) -> float:
        """The share of the target that has no counterpart in some arm."""
        size = np.sum(self.copies * (self.mass > 0))
        limit = np.average(self.tilt[0], weights=self.mass) * max(_MOST_SHARE * size, _MOST_RATIO)
        return float(self.share @ (self.ratios > limit).any(axis=0))

    @property
    def _limits(self) -> Array:
        """In an arm of n rows, sqrt(n) log(n) / 5 usual weights (Gruber and others, 2022)."""
        sizes = np.sum(self.chosen * self.copies, axis=1, keepdims=True)
        usual = self.mass @ self.tilt[0] / (self.chosen @ self.mass)[:, None]
        return usual * np.maximum(np.sqrt(sizes) * np.log(sizes) / 5, 2)

    @property
    def unscaled(self) -> Array:
        """The weights (n_arms, n_rows). If they are truncated, none is over those limits."""
        limits = self._limits if self.is_truncated else np.inf
        return self.chosen * np.minimum(self.ratios, limits) * self.mass

    def unseen_variance(self, arm: int, deviations: Array) -> float:
        """What the rows past the limit add to the variance of an arm's weighted mean, if their
        outcomes there would differ from it by so much. They are too seldom in that arm for the
        sample's own variance to show it.
        """
        ratios, tilt = self.ratios[arm], self.tilt[0]
        each = self.mass**2 / self.copies * tilt * ratios * deviations**2
        return float(each[ratios > self._limits[arm]].sum() / (self.mass @ tilt) ** 2)

    @cached_property
    def by_arm(self) -> Array:
        """The same, adding up to one in each arm."""
        weights = self.unscaled
        if not weights.any(axis=1).all():
            raise ValueError("A class has no rows left to weight. Lower trim, or use more rows.")
        return weights / weights.sum(axis=1, keepdims=True)

    def arms(self) -> list[Arm]:
        """What each arm is worth under these weights."""
        return [arm_of(own, self.copies) for own in self.by_arm]

    def require_overlap(self, remedy: str = "") -> None:
        """Raise if these rows cannot give the estimand, and name those that they can."""
        if self.uncovered <= _MOST_SHARE:
            return
        others = (replace(self, estimand=name) for name in ESTIMANDS)
        able = [
            f'estimand="{own.estimand}", for {ESTIMANDS[own.estimand]}'
            for own in others
            if own.uncovered <= _MOST_SHARE and min(a.effective_rows for a in own.arms()) >= 10
        ]
        advice = f"They can give {'; or '.join(able)}." if able else "The arms hardly overlap."
        raise ValueError(
            f"These rows cannot give the effect on {ESTIMANDS[self.estimand]}: {self.uncovered:.0%}"
            f" of those rows have no counterpart in another arm. {advice}{remedy}"
        )

    def differences(self, columns: Array) -> tuple[Array, Array]:
        """Each arm's means of the columns less the control's, before the weights and with them,
        in standard deviations within the arms. Both have the shape (n_arms - 1, n_columns).
        """
        plain = self.chosen * self.mass / (self.chosen @ self.mass)[:, None]
        means, columns = plain @ columns, columns - self.mass @ columns / self.mass.sum()
        spread = np.sqrt(np.mean(plain @ columns**2 - (plain @ columns) ** 2, axis=0).clip(min=0))
        spread[spread == 0] = np.inf
        before, after = ((own[1:] - own[0]) / spread for own in (means, self.by_arm @ columns))
        return before, after


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of a fitted classifier. ``order`` gives each arm's position among its classes."""

    model: FittedModel
    weights: Weights
    order: Array

    @classmethod
    def of(cls, model: Any, trim: Any = 0, order: Any = None, **target: Any) -> "Weighting":
        """Keep the rows in which every class has a probability of at least ``trim``."""
        q, chosen = (
            np.vstack([1 - own, own]) if len(own) == 1 else own
            for own in (model.fitted, model.target)
        )
        if trim:
            check_real("trim", trim, 0, 1 / len(q))
        kept, order = q.min(axis=0) >= (trim or 0.0), np.arange(len(q)) if order is None else order
        if (q[(chosen > 0) & kept] < 1e-12).any():
            raise ValueError(
                "A row's own class has a fitted probability of zero, so its weight is infinite. "
                "Pass trim=0.01, say."
            )
        sample = model.sample
        mass = kept * sample.unit_weights
        return cls(
            model, Weights(q[order], chosen[order], mass, copies=sample.copies, **target), order
        )

    @property
    def n_trimmed(self) -> int:
        """The number of rows that were left out."""
        return int(np.sum((self.weights.mass == 0) & (self.model.sample.unit_weights > 0)))

    def mean(self, values: Array, arm: int) -> tuple[Array, Array, Array]:
        """The normalised weighted mean of ``values`` (m, n_rows) in one arm.

        Returns
        -------
        The means (m,); the influence of each row on them (m, n_rows), allowing for the estimated
        probabilities; and how they would move in one scoring step (m,).
        """
        weights, (tilt, of_tilt) = self.weights.by_arm[arm], self.weights.tilt
        means = values @ weights
        terms = (values - means[:, None]) * weights
        # The derivative of the means with respect to each probability, per unit of weight.
        of_log = of_tilt / tilt.clip(min=1e-150)
        of_log[arm] -= 1 / self.weights.probabilities[arm].clip(min=1e-150)
        slopes = of_log[np.argsort(self.order), None] * self.model.sample.unweighted(terms)
        if len(self.model.fitted) == 1:
            slopes = slopes[1:] - slopes[:1]
        through_fit = slopes - self.model.projection.adjoint(slopes.copy())
        estimated = np.einsum("tmi,ti->mi", through_fit, self.model.weighted_residuals)
        return means, terms + estimated, estimated.sum(axis=1)

    def covariance(self, influence: Array) -> Array:
        """The variance of estimates with these influences, robust to clusters."""
        sample = self.model.sample
        shares = sample.copies / sample.size
        terms = self.model.dependence.unit_sums(
            (influence - influence.sum(axis=1, keepdims=True) * shares).T
        )
        return terms.T @ terms


def balance_frame(names: list[str], before: Array, after: Array, levels: Any) -> Any:
    """From differences of shape (n_levels, n_names)."""
    import pandas

    table = dict(before=before.ravel(), after=after.ravel())
    table |= {"level": np.repeat(levels, len(names))} if len(levels) > 1 else {}
    return pandas.DataFrame(table, pandas.Index(names * len(before), name="column"))
