"""Joins moments, kernels and the bootstrap: the computation behind every multiplier test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..bootstrap import (
    Draws,
    MultiplierDraws,
    OutcomeDraws,
    Projection,
    QuantileDraws,
    feature_sums,
    over_draws,
    running_statistics,
)
from ..exceptions import warn
from ..inputs import Sample
from ..kernels import FeatureMap, Kernel, SketchKernel, stack_features
from ..moments import Moments, QuantileMoments
from ..numerics import Array
from ..result import SpecificationResult
from .best_fit import distance_from_maximum, likelihood_projection
from .problem import NothingToTest
from .settings import Settings

# Where small_sample="auto" starts to correct, and where a warning is given, in rows
# and in events (rows of the rarest class) for each parameter. They come
# from the small-sample table in docs/validation.md.
_CORRECT_BELOW = {"rows": 15, "events": 2.5}
_WARN_BELOW = {"rows": 5, "events": 1}


def orthogonal_projection(moments: Moments, sample: Sample) -> Projection:
    """The papers' projection of each level's residuals off its own scores."""
    return Projection(moments.scores, sample.unit_weights, instruments=moments.instruments)


def informative_residuals(
    moments: Moments, sample: Sample, projection: Projection, labels: Array | None
) -> Array:
    """The weighted, projected residuals, unless they hold nothing but rounding noise.

    ``labels`` says which rows the test cannot tell apart.
    """
    if labels is not None and projection.absorbs(labels):
        raise NothingToTest(
            "The model is saturated: it has a parameter for every distinct row, or every distinct "
            "prediction, that the test conditions on."
        )
    residuals = projection.project(moments.residuals * sample.unit_weights)
    if moments.classes is not None:
        largest = np.abs(moments.residuals).max()
        if largest < 1e-6:
            raise NothingToTest("The classes are separated: every row is predicted with certainty.")
        if largest < 0.5 and moments.parametric:
            warn(
                "The classes are separated: the model classifies every row correctly, so its "
                "unpenalised fit does not exist and the p-value is unreliable. Use fewer columns "
                "or more rows."
            )
        return residuals
    noise = 1e-14 * np.abs(moments.fitted).max(axis=1) + 1e-9 * moments.fitted.std(axis=1)
    residuals[np.sqrt(np.mean(residuals**2, axis=1)) <= noise] = 0.0
    if not residuals.any():
        raise NothingToTest("The model fits y exactly: the residuals are rounding noise.")
    return residuals


def is_small(moments: Moments, sample: Sample, n_params: int) -> bool:
    """Whether rows or events are few for the parameters. Warns if they are very few."""
    repeats = np.ones(len(sample)) if sample.counts is None else sample.counts
    counts = {"rows": float(repeats @ (sample.unit_weights > 0))}
    if moments.classes is not None:
        present = [count for label in moments.classes if (count := repeats @ (sample.y == label))]
        counts["events"] = min(present) if len(present) > 1 else 0
        n_params //= max(1, moments.classes.size - 1)
    n_params = max(n_params, 1)
    for kind, count in counts.items():
        if count < max(_WARN_BELOW[kind] * n_params, 10 if kind == "events" else 20):
            where = "rows in the rarest class" if kind == "events" else "rows"
            warn(
                f"There are only {count:.0f} {where} for {n_params} parameter(s), and the test's "
                "size is known to drift with so few. Treat the p-value as rough, or use a smaller "
                "model."
            )
            return True
    return any(count < _CORRECT_BELOW[kind] * max(n_params, 8) for kind, count in counts.items())


class Reader(Protocol):
    """Turns residual vectors into statistics, directly or from their sums against features."""

    @property
    def features(self) -> FeatureMap | None:
        """The features, for a sketch."""

    def from_block(self, block: Array) -> Array:
        """From (n_levels, n_vectors, n_rows) to an array of length n_vectors."""

    def from_sums(self, sums: Array) -> Array:
        """From (n_levels, n_vectors, n_features) to an array of length n_vectors."""


@dataclass(frozen=True)
class KernelReader:
    """The weighted sum over levels of v'Kv / n, or with ``supremum`` the process's largest size."""

    kernel: Any
    level_weights: Array
    supremum: bool = False
    #: Row weights d, scaled so that the data's sum of d v^2 is one. Each vector's statistic is
    #: divided by its own such sum.
    diagonal: Array | None = None

    @property
    def features(self) -> FeatureMap | None:
        """The features, for a sketch."""
        return self.kernel.features if isinstance(self.kernel, SketchKernel) else None

    def from_block(self, block: Array) -> Array:
        """The statistic of each vector."""
        if self.supremum:
            return self._combine(block, lambda level: _largest(self.kernel.process(level)))
        values = self._combine(block, self.kernel.quadratic)
        if self.diagonal is None:
            return values
        return values / np.einsum("tbi,tbi,ti->b", block, block, self.diagonal).clip(min=1e-300)

    def from_sums(self, sums: Array) -> Array:
        """The statistic of each vector."""
        if self.supremum:
            return self._combine(sums, _largest)
        return self._combine(sums, lambda level: np.square(self.kernel.mix(level)).sum(axis=1))

    def _combine(self, levels: Array, measure: Any) -> Array:
        n_rows = self.kernel.groups.labels.size
        pairs = zip(self.level_weights / n_rows, levels, strict=True)
        if self.supremum:
            return np.max([np.sqrt(a) * measure(level) for a, level in pairs if a], axis=0)
        return np.sum([a * measure(level) for a, level in pairs if a], axis=0)


def _largest(process: Array) -> Array:
    return np.maximum(process.max(axis=1), -process.min(axis=1))


@dataclass(frozen=True)
class Resampling:
    """The observed residuals (n_levels, n_rows), and how to draw others like them."""

    observed: Array
    draws: Draws
    projection: Projection | None
    n_draws: int
    n_jobs: int | None
    verbose: bool
    corrected: bool = False

    @classmethod
    def of(
        cls,
        settings: Settings,
        moments: Moments,
        sample: Sample,
        projection: Projection,
        labels: Array | None,
        always_correct: bool = False,
    ) -> "Resampling":
        """The bootstrap that the settings ask for."""
        observed = informative_residuals(moments, sample, projection, labels)
        # For a linear model the projection is the least-squares refit, so starting from it makes
        # the draws independent of the estimate too, however strong its penalty.
        scale = observed if moments.linear else moments.residuals * sample.unit_weights
        small = is_small(moments, sample, projection.rank)
        multipliers = MultiplierDraws(scale, sample.units, settings.seed, settings.multiplier)
        corrected = bool(
            small or always_correct if settings.small_sample == "auto" else settings.small_sample
        )
        draws = _corrected(multipliers, moments, sample, projection) if corrected else multipliers
        repeats: Array | float = 1.0
        if sample.counts is not None:
            # Statistics divide by the number of rows held, and a sum of many multipliers is normal.
            repeats, root = sample.counts, np.sqrt(sample.counts.mean())
            observed, scale = observed * root, scale * root / np.sqrt(sample.copies)
            name = "normal" if sample.groups is None else settings.multiplier
            draws, corrected = replace(multipliers, scale=scale, multiplier=name), False
        if moments.classes is None and settings.standardize:
            size = np.sqrt(np.mean(observed**2 / repeats, axis=1, keepdims=True))
            size[size == 0] = np.inf
            observed, draws = observed / size, replace(draws, scale=draws.scale / size)
        work = settings.n_bootstrap, settings.n_jobs, settings.verbose
        return cls(observed, draws, projection, *work, corrected)

    def run(self, readers: Sequence[Reader]) -> list[Array]:
        """Each reader's statistics on the same draws, with the data's first."""
        settings = (
            self.observed,
            self.draws,
            self.projection,
            self.n_draws,
            self.n_jobs,
            self.verbose,
        )
        maps = [reader.features for reader in readers if reader.features is not None]
        if maps:
            sums = feature_sums(stack_features(maps), *settings)
            parts = np.split(sums, np.cumsum([part.n_features for part in maps])[:-1], axis=2)
            return [reader.from_sums(part) for reader, part in zip(readers, parts, strict=True)]
        return over_draws(partial(_read_all, readers), *settings)

    def run_cumulative(self, reader: KernelReader) -> Array:
        """The same for one cumulative process of independent rows, faster when they are many."""
        assert self.projection is not None
        labels, supremum = reader.kernel.groups.labels, reader.supremum
        draws = running_statistics(
            labels, self.draws, self.projection, self.n_draws, supremum, self.n_jobs, self.verbose
        )
        draws /= np.sqrt(labels.size) if supremum else labels.size
        return np.append(reader.from_block(self.observed[:, None]), draws)

    def reader(self, kernel: Kernel, level_weights: Array) -> KernelReader:
        """The reader of a kernel statistic.

        With few rows for each parameter, most of the statistic is its diagonal, the sum of
        K_ii e_i^2. That is fixed in the data but varies among the draws, and fitting shrinks it.
        The correction rescales each draw to have the data's diagonal.
        """
        if not self.corrected or self.projection is None or isinstance(kernel, SketchKernel):
            return KernelReader(kernel, level_weights)
        diagonal = np.tile(kernel.diagonal(), (len(level_weights), 1))
        for t in range(len(diagonal)) if self.projection.rank else ():
            left, right = self.projection.factors(t, slice(None))
            smoothed = kernel.apply(left.T).T
            diagonal[t] += np.einsum("ij,ij->i", right @ (left.T @ smoothed) - 2 * smoothed, right)
        diagonal = np.abs(diagonal) * level_weights[:, None]
        total = np.sum(diagonal * self.observed**2)
        return KernelReader(kernel, level_weights, diagonal=diagonal / total if total else None)

    def result(self, kernel: Kernel, level_weights: Array) -> SpecificationResult:
        """The test with one kernel."""
        (values,) = self.run([self.reader(kernel, level_weights)])
        return SpecificationResult.from_draws(values, computation=computation(kernel))


def computation(kernel: Kernel) -> str:
    """What a result records about its kernel."""
    return "sketch" if isinstance(kernel, SketchKernel) else "exact"


def _read_all(readers: Sequence[Reader], block: Array) -> list[Array]:
    return [reader.from_block(block) for reader in readers]


def _corrected(
    draws: MultiplierDraws, moments: Moments, sample: Sample, projection: Projection
) -> Draws:
    """Draws for small samples.

    Fitting shrinks a residual's variance by one minus its leverage, which is undone here. A
    classifier's outcomes are redrawn where its probabilities can describe the sample: rows are
    independent and unweighted, and the estimate is within sampling error of the maximum. So are
    a quantile model's residuals. A user who picked another multiplier keeps it.
    """
    plain = sample.groups is None and sample.weights is None and draws.multiplier == "mammen"
    if isinstance(moments, QuantileMoments) and plain:
        levels = np.broadcast_to(moments.levels[:, None], draws.scale.shape)
        return QuantileDraws(np.ones(levels.shape), draws.units, draws.seed, levels)
    if moments.instruments is not None:
        return draws
    efficient = projection
    if moments.precision is not None and not projection.joint:
        efficient = likelihood_projection(moments, sample)
    leverage = efficient.leverage()
    if moments.classes is not None:
        leverage = leverage.sum(axis=0, keepdims=True) / (moments.classes.size - 1)
    inflation = np.broadcast_to(1 / np.sqrt(1 - leverage.clip(0, 0.75)), draws.scale.shape)
    if (
        moments.classes is not None
        and plain
        and distance_from_maximum(moments, sample, efficient) <= 1
    ):
        return OutcomeDraws(inflation, draws.units, draws.seed, moments.fitted)
    return replace(draws, scale=draws.scale * inflation)
