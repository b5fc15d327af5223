"""A fitted model as one weighted least-squares problem: the last step of Fisher scoring.

This is all that the engine knows of a model. It answers one question: what are the scores of these
features, in the data and in draws from a right model? A feature's *score* is its sum against the
residuals, once the effect of the model's estimates has been projected out.

Means, classes, quantiles, black boxes, absorbed effects and wide models differ only in their
projection, and weights, clusters, series and maps only in how they whiten and draw. A model of
hazards has its own regression, in ``hazards.py``.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..core.bootstrap import BlockSums, Bootstrap, Sums
from ..core.fitted import FittedModel, Innovations, has_independent_events
from ..core.kernels import FeatureMap
from ..core.numerics import Array, memory_budget
from .bayes_factors import ALREADY_MODELLED


class Scores(Protocol):
    """The scores of some features, for one output.

    Attributes
    ----------
    observed : ndarray of shape (n_features,)
        Their values in the data.
    """

    output: int
    observed: Array

    def covariances(self, features: slice, width: int) -> tuple[Array, Array]:
        """For consecutive terms of ``width`` features, the covariance of their scores under the
        model (n_terms, width, width), and the trace that it would have with no projection.
        """

    def standardised(self, features: slice, directions: Array) -> Array:
        """The z statistics along some directions of each term: (n_terms, width, 1 + n_draws).

        ``directions`` has the shape (n_terms, width, width). Each row combines a term's features
        so that the model gives the result a variance of one, or is zero. The data come first.
        """


class WorkingRegression(Protocol):
    """Gives the scores of features.

    Attributes
    ----------
    most_features : int
        How many features it should be given at a time.
    """

    n_draws: int
    most_features: int

    @property
    def model(self) -> FittedModel:
        """The model, with the weights and the whitening that the regression has."""

    def scores(self, features: FeatureMap, in_follow_up: str = "") -> Iterator[Scores]:
        """Those for each output, or for each function of follow-up time in the named family."""

    def scores_at(self, features: FeatureMap, output: int) -> Scores:
        """Those for one output."""

    def sums_of_squares(self, features: FeatureMap) -> Array:
        """The sum of the squared scores of all the features, in the data and each draw."""

    def within_labels(self, labels: Array) -> Array | None:
        """The sum of the products of residuals that share a label, in the data and each draw.

        It is None if the model has an effect for each label already, or has no such sum.
        """

    def by_row(self, output: int) -> tuple[Array, Array]:
        """Each row's weighted residual, and its variance under the model."""

    def in_cycles(self, output: int) -> Array:
        """The residuals whose periodogram is searched."""

    def workers(self, n_batches: int) -> int | None:
        """How many threads should share out so many batches of features."""


class RowRegression:
    """The working regression of a model that has a residual for each row.

    ``outputs`` lists the classes, quantiles or targets that are searched. ``typical`` gives a few
    features (n_rows, m), on which the design effect of dependent rows is measured. Covariances are
    estimated on the *pilot* rows, which are a sample of a large table and all of a small one.
    """

    def __init__(
        self, bootstrap: Bootstrap, outputs: list[int], typical: Callable[[], Array]
    ) -> None:
        self.outputs = outputs
        self.bootstrap, self.model, self.sums = bootstrap, bootstrap.model, bootstrap.sums
        self.n_draws = bootstrap.settings.n_bootstrap
        # A batch's features on the pilot rows, and its sums in every draw, stay near the cache.
        cells = min(2**21, memory_budget() / 64) * (1 if self._has_every_row else 4)
        self.most_features = max(1, int(cells / max(self.sums.n_pilot, self.n_draws)))
        variance, of_square = (
            values[:, self.sums.pilot] * self.sums.pilot_weights
            for values in bootstrap.null_variance
        )
        #: On the pilot rows, each residual's standard deviation, and its square's variance over
        #: the fourth power of that.
        self.deviations = np.sqrt(variance).astype(np.float32)
        ratio = np.divide(of_square, variance**2, out=0 * variance, where=variance > 1e-100)
        self.kurtoses = ratio.clip(0, 1e12).astype(np.float32)
        #: For each output, a typical sandwich variance over that for independent rows.
        self.design_effects = dict.fromkeys(outputs, 1.0)
        if not self.model.dependence.has_independent_rows and (features := typical()).size:
            for sums in self._summed(columns_as_features(features), whole=True):
                self.design_effects[sums.output] = RowScores(self, sums).design_effect()

    @property
    def _has_every_row(self) -> bool:
        return isinstance(self.sums.pilot, slice)

    def workers(self, n_batches: int) -> int | None:
        """Where the rows are very many, it is they that are shared out."""
        is_worthwhile = self._has_every_row and self.sums.n_pilot >= 500 and n_batches > 1
        return self.bootstrap.settings.n_jobs if is_worthwhile else 1

    def _summed(self, features: FeatureMap, whole: bool) -> Iterator[Sums]:
        n_jobs = 1 if self._has_every_row else self.bootstrap.settings.n_jobs
        return self.sums(features, self.outputs, n_jobs, whole=whole)

    def scores(self, features: FeatureMap, in_follow_up: str = "") -> Iterator[Scores]:
        return (RowScores(self, sums) for sums in self._summed(features, whole=True))

    def scores_at(self, features: FeatureMap, output: int) -> Scores:
        return RowScores(self, next(self.sums(features, [output], whole=True)))

    def sums_of_squares(self, features: FeatureMap) -> Array:
        return np.sum(
            [
                np.concatenate(
                    [np.square(part).sum(axis=1, dtype=float) for part in sums.batches()]
                )
                for sums in self._summed(features, whole=False)
            ],
            axis=0,
        )

    def within_labels(self, labels: Array) -> Array | None:
        if self.bootstrap.projection.absorbs(labels):
            return None
        total = np.zeros(1 + self.n_draws)
        for t, (variance, of_square) in enumerate(zip(*self.bootstrap.null_variance, strict=True)):
            # The typical square of a large residual is added, so that no one row decides a level.
            floor = of_square.sum() / max(variance.sum(), 1e-300) + 1e-300
            divisors = np.bincount(labels, variance) + floor
            total += self.sums.cross_products(t, labels, divisors, self.model.sample.copies)
        return total

    def by_row(self, output: int) -> tuple[Array, Array]:
        observed, variance = (
            self.bootstrap.observed[output],
            self.bootstrap.null_variance[0][output],
        )
        if isinstance(self.model, Innovations):  # the variance is that of the innovations
            variance = variance * self.model.feature_scale**2
            variance *= observed @ observed / variance.sum()
        return observed, variance

    def in_cycles(self, output: int) -> Array:
        """A series has its innovations searched, whose spectrum is flat."""
        is_filtered = self.bootstrap.projection.is_filtered
        return (self.model.weighted_residuals if is_filtered else self.bootstrap.observed)[output]


class RowScores:
    """The scores of some features in a ``RowRegression``."""

    def __init__(self, regression: RowRegression, sums: Sums) -> None:
        self.regression, self.sums = regression, sums
        self.output, self.observed = sums.output, sums.observed

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """What the model leaves of each feature (n_features, n_pilot_rows), times each row's
        standard deviation; and each feature's variance if nothing were projected out.
        """
        assert self.sums.features is not None
        raw, swept = self.sums.features
        # The projection of a feature f is f - right @ (left @ f), once absorbed effects are swept.
        left, right = self.regression.sums.pilot_factors(self.output)
        deviations = self.regression.deviations[self.output]
        loadings = left @ swept if self.sums.loadings is None else self.sums.loadings
        remainder = loadings.T @ right.T
        np.subtract(swept.T, remainder, out=remainder)
        remainder *= deviations
        return remainder, deviations**2 @ np.square(raw)

    def covariances(self, features: slice, width: int) -> tuple[Array, Array]:
        remainder, sizes = (_by_term(each[features], width) for each in self._whitened)
        if width == 1:
            return np.einsum("tin,tin->ti", remainder, remainder)[:, None], sizes[:, 0]
        return remainder @ remainder.transpose(0, 2, 1), sizes.sum(axis=1)

    def design_effect(self) -> float:
        """The median of the features' sandwich variances over the model's, and at least one."""
        variances, unprojected = self.covariances(slice(None), 1)
        is_new = variances[:, 0, 0] > ALREADY_MODELLED * unprojected
        ratios = np.sum(self.sums.matrix[:, is_new] ** 2, axis=0) / variances[is_new, 0, 0]
        return max(float(np.median(ratios)), 1.0) if is_new.any() else 1.0

    def standardised(self, features: slice, directions: Array) -> Array:
        """Outcomes that are drawn from the model have its variance. Draws that flip the residuals'
        signs have the sandwich variance, and the data a moderated one.
        """
        n_terms, width, _ = directions.shape
        directions = directions.astype(np.float32)
        observed = _rotated(directions, self.observed[features, None].astype(np.float32))[:, 0]
        # A draw's score is a sum of these parts, one for each row or block, times random numbers.
        parts = _rotated(directions, self.sums.matrix.T[features])
        z = np.empty((n_terms * width, 1 + self.regression.n_draws), dtype=np.float32)
        z[:, 0] = observed
        if isinstance(self.regression.sums, BlockSums):
            sandwich = np.einsum("ij,ij->i", parts, parts)
            is_used = sandwich > 1e-12
            variance = self._moderated(sandwich, features, directions)
            z[:, 0] *= is_used / np.sqrt(variance.clip(min=1e-12))
            parts *= (is_used / np.sqrt(sandwich.clip(min=1e-12)))[:, None]
        for draws in self.sums.draw_batches():
            z[:, 1:][:, draws] = parts @ self.sums.noise(draws).T
        return z.reshape(n_terms, width, -1)

    def _moderated(self, sandwich: Array, features: slice, directions: Array) -> Array:
        squares = np.square(_rotated(directions, self._whitened[0][features]))
        np.square(squares, out=squares)
        error = np.sqrt(squares @ self.regression.kurtoses[self.output])
        usual = self.regression.design_effects[self.output]
        return moderated(self.regression.model, sandwich, usual, error)


def moderated(model: FittedModel, sandwich: Array, usual: Array | float, error: Array) -> Array:
    """Sandwich variances, moved towards the model's variance, ``usual``, by at most two ``error``s.

    Under skewed noise a sum and its sandwich variance move together, which skews z one way. The
    model's variance skews it half as far the other way, so taking two thirds from the model cancels
    the skew. A variance that is itself estimated gets only half. The limit keeps the sandwich's
    validity where the model's variance is wrong.
    """
    share = 2 / 3 if has_independent_events(model) else 1 / 2
    return sandwich + np.clip(share * (usual - sandwich), -2 * error, 2 * error)


def _by_term(values: Array, width: int) -> Array:
    return values.reshape(-1, width, *values.shape[1:])


def _rotated(directions: Array, values: Array) -> Array:
    """Each term's rows of ``values`` (n_features, m), combined along its directions."""
    if directions.shape[1] == 1:
        return values * directions[:, 0]
    return (directions @ _by_term(values, directions.shape[1])).reshape(values.shape)


def columns_as_features(columns: Sequence[Array] | Array) -> FeatureMap:
    """Features that are given as a matrix of shape (n_rows, m)."""
    matrix = np.asarray(columns, dtype=np.float32)
    return FeatureMap(np.asarray, (matrix,), matrix.shape[1])
