"""The residuals that a test sees, and the draws that it compares them with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..bootstrap import (
    ROW_DRAWS_UP_TO,
    BlockSummer,
    Draws,
    MultiplierDraws,
    Projection,
    RowSummer,
    Summer,
    over_draws,
    running_statistics,
)
from ..exceptions import warn
from ..inputs import Sample
from ..kernels import Kernel, SketchKernel
from ..moments import Moments
from ..numerics import Array, memory_budget
from ..result import SpecificationResult
from .problem import NothingToTest
from .readers import KernelReader
from .settings import Settings
from .small_samples import for_skewed_events, for_small_samples, is_small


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


@dataclass(frozen=True)
class Resampling:
    """The observed residuals (n_levels, n_rows), and how to draw others like them.

    ``multipliers`` are the draws that serve blocks of rows. ``unit`` is what each level's weighted
    residuals were multiplied by.
    """

    observed: Array
    draws: Draws
    multipliers: MultiplierDraws
    projection: Projection | None
    settings: Settings
    corrected: bool = False
    unit: Array | float = 1.0
    _made: list[Summer] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        settings: Settings,
        moments: Moments,
        sample: Sample,
        projection: Projection,
        labels: Array | None,
        for_omnibus: bool = False,
    ) -> "Resampling":
        """The bootstrap that the settings ask for."""
        observed = informative_residuals(moments, sample, projection, labels)
        # For a linear model the projection is the least-squares refit, so starting from it makes
        # the draws independent of the estimate too, however strong its penalty.
        scale = observed if moments.linear else moments.residuals * sample.unit_weights
        small = is_small(moments, sample, projection.rank, for_omnibus)
        wanted = small or for_omnibus if settings.small_sample == "auto" else settings.small_sample
        corrected, name = bool(wanted) and sample.counts is None, settings.multiplier
        # Statistics divide by the number of rows held, not the number that they stand for.
        unit = np.full((len(observed), 1), np.sqrt(sample.size / len(sample)))
        if sample.counts is not None and sample.groups is None:  # many multipliers sum to a normal
            scale, name = scale / np.sqrt(sample.counts), "normal"
        if moments.classes is None and settings.standardize:
            squares = (observed * unit) ** 2 / (1 if sample.counts is None else sample.counts)
            size = np.sqrt(np.mean(squares, axis=1, keepdims=True))
            unit = unit / np.where(size > 0, size, np.inf)
        multipliers = MultiplierDraws(scale, sample.units, settings.seed, name)
        draws: Draws = multipliers
        if corrected:
            multipliers, draws = for_small_samples(multipliers, moments, sample, projection)
        # The omnibus test's search allows for skew in its own way.
        if settings.small_sample is not False and not for_omnibus:
            steadied = for_skewed_events(multipliers, moments, sample)
            multipliers, draws = steadied, steadied if draws is multipliers else draws
        draws, multipliers = (replace(d, scale=d.scale * unit) for d in (draws, multipliers))  # type: ignore[assignment]
        return cls(observed * unit, draws, multipliers, projection, settings, corrected, unit[:, 0])

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return self.settings.n_bootstrap

    @property
    def n_jobs(self) -> int | None:
        """The number of workers."""
        return self.settings.n_jobs

    def with_signs(self) -> "Resampling":
        """The same random numbers as signs, in place of Mammen's multipliers.

        A t statistic is divided by its own residuals' size, so a few large ones cannot make it
        large. That holds for signs too, but not for multipliers of unequal size.
        """
        if not isinstance(self.draws, MultiplierDraws) or self.draws.multiplier != "mammen":
            return self
        signs = replace(self.draws, multiplier="rademacher")
        return replace(self, draws=signs, multipliers=signs, _made=[])

    def summer(self, rarity: Callable[[], Array] | None = None) -> Summer:
        """What sums these residuals and draws against features. It is made once."""
        if not self._made:
            n_levels, n_rows = self.observed.shape
            # Draws that are not kept are remade for each level.
            few = n_levels <= 3 or RowSummer.fits(self.observed, self.n_draws)
            roomy = 4 * n_rows * self.settings.sketch_size <= memory_budget() / 4
            if n_rows <= ROW_DRAWS_UP_TO and few and roomy:
                summer: Summer = RowSummer(self.observed, self.draws, self.projection, self.n_draws)
            else:
                chances = rarity() if rarity else 0.0
                summer = BlockSummer(
                    self.observed, self.multipliers, self.projection, self.n_draws, chances
                )
            self._made.append(summer)
        return self._made[0]

    def run(self, readers: Sequence[KernelReader]) -> list[Array]:
        """Each reader's statistics on the same draws, with the data's first."""
        work = self.n_jobs, self.settings.verbose
        if readers[0].features is None:
            functional = partial(_read_all, readers)
            return over_draws(
                functional, self.observed, self.draws, self.projection, self.n_draws, *work
            )
        values = []
        for reader in readers:
            assert reader.features is not None
            levels = np.flatnonzero(reader.level_weights).tolist()
            values.append(reader.from_sums(self.summer()(reader.features, levels, *work)))
        return values

    def run_cumulative(self, reader: KernelReader) -> Array:
        """The same for one cumulative process of independent rows, faster when they are many."""
        assert self.projection is not None
        labels, supremum = reader.kernel.groups.labels, reader.supremum
        draws = running_statistics(
            labels,
            self.draws,
            self.projection,
            self.n_draws,
            supremum,
            self.n_jobs,
            self.settings.verbose,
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


def _read_all(readers: Sequence[KernelReader], block: Array) -> list[Array]:
    return [reader.from_block(block) for reader in readers]
