"""The residuals that a test sees, and the draws that it compares them with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..dependence import Draws, MultiplierDraws
from ..fitted import (
    FittedModel,
    Projection,
    has_free_variance,
    has_independent_events,
    has_leverage,
    scale_of,
)
from ..inputs import generator
from ..kernels import Kernel, SketchKernel
from ..numerics import Array
from ..settings import Settings
from .batches import over_draws
from .readers import KernelReader
from .running import running_statistics
from .sums import BlockSums, FeatureSums

#: Outcomes are simulated for up to this many rows, and this many residuals in all. Past that it
#: is far faster, and as good, to give one multiplier to each block of rows.
SIMULATED_UP_TO = 5_000, 2**15


@dataclass(frozen=True)
class Bootstrap:
    """The observed residuals (n_outputs, n_rows), and how to draw others like them.

    Attributes
    ----------
    unit : ndarray of shape (n_outputs, 1)
        What the weighted residuals were multiplied by.
    squares : ndarray
        Each row's estimate of its weighted residual's variance, before that.
    floor : callable
        Gives each row's least chance of being in a pilot sample.
    """

    model: FittedModel
    settings: Settings
    projection: Projection
    observed: Array
    draws: Draws
    unit: Array
    squares: Array
    floor: Callable[[], Array | float] = float

    @classmethod
    def of(
        cls,
        model: FittedModel,
        settings: Settings,
        projection: Projection,
        labels: Array | None,
        by_leverage: bool = False,
    ) -> "Bootstrap":
        """The bootstrap that the settings ask for, if there is anything to test."""
        observed = model.informative_residuals(projection, labels)
        return cls.around(model, settings, projection, observed, by_leverage)

    @classmethod
    def around(
        cls,
        model: FittedModel,
        settings: Settings,
        projection: Projection,
        observed: Array,
        by_leverage: bool = False,
    ) -> "Bootstrap":
        """The bootstrap of these projected residuals.

        Residuals are enlarged for ``variance_left``. With ``by_leverage``, which suits statistics
        that are studentised, that is plainly one less the leverage (HC2).
        """
        sample, dependence, seed = model.sample, model.dependence, settings.seed
        # For a linear model the projection is the least-squares refit, so starting from it makes
        # the draws independent of the estimate too, however strong its penalty.
        residuals = observed if model.form.is_linear else model.weighted_residuals
        draws = None

        def unshrunk(values: Array, is_simulated: bool = False) -> Array:
            if not (settings.is_corrected and has_leverage(model)):
                return values
            shares = _leverage_left(model, is_simulated) if by_leverage else variance_left(model)
            return dependence.undo_shrinkage(values, shares, model.projection.within)

        # A user who picked other multipliers keeps them.
        if settings.is_corrected and settings.multiplier == "mammen":
            few = len(sample) <= SIMULATED_UP_TO[0] and observed.size <= SIMULATED_UP_TO[1]
            if few and dependence.can_be_simulated:
                draws = model.simulated(unshrunk(np.ones(observed.shape), True), seed)
        residuals = unshrunk(residuals)
        draws = draws or dependence.multipliers(residuals, seed, multiplier_for(model, settings))
        # Statistics divide by the number of rows held, not the number that they stand for.
        unit = np.full((len(observed), 1), np.sqrt(sample.size / len(sample)))
        if settings.standardize:
            size = scale_of(model, observed)
            unit /= np.where(size > 0, size, np.inf)
        draws = replace(draws, scale=draws.scale * unit)
        return cls(
            model, settings, projection, observed * unit, draws, unit, residuals**2 / sample.copies
        )

    def shared(self, floor: Callable[[], Array]) -> "Bootstrap":
        """With draws that are the same whether they are read by row or summed by block."""
        draws = self.draws.by_block() if isinstance(self.draws, MultiplierDraws) else self.draws
        return replace(self, draws=draws, floor=floor)

    def with_model_variance(self) -> "Bootstrap":
        """Multipliers on rare events repeat the few that happened, so the draws take two thirds of
        their variance from the model. The omnibus test moderates each term's variance instead.
        """
        model, draws = self.model, self.draws
        suits = (
            has_independent_events(model) and len(self.observed) == 1 and self.settings.is_corrected
        )
        if not (suits and isinstance(draws, MultiplierDraws) and model.distance_from_maximum <= 1):
            return self
        signs = generator(draws.seed, "signs").choice([-1.0, 1.0], len(model.sample))
        variance = (2 * self.null_variance[0] + draws.scale**2) / 3
        return replace(self, draws=draws.of(np.sqrt(variance) * signs))

    @cached_property
    def sums(self) -> FeatureSums:
        """What sums these residuals and draws against features."""
        n_draws = self.settings.n_bootstrap
        if isinstance(self.draws, MultiplierDraws):
            return BlockSums(self.observed, self.draws, self.projection, n_draws, self.floor)
        return FeatureSums(self.observed, self.draws, self.projection, n_draws)

    @cached_property
    def null_variance(self) -> tuple[Array, Array]:
        """The model's variance of each residual and of its square, on the scale of the draws."""
        variance, of_square = self.model.null_variance(self.squares)
        return variance * self.unit**2, of_square * self.unit**4

    def run(self, readers: Sequence[KernelReader]) -> list[Array]:
        """Each reader's statistics on the same draws, with the data's first."""
        n_draws, n_jobs = self.settings.n_bootstrap, self.settings.n_jobs
        if readers[0].features is None:
            functional = partial(_read_all, readers)
            return over_draws(
                functional, self.observed, self.draws, self.projection, n_draws, n_jobs
            )
        return [
            reader.from_sums(self.sums(reader.features, reader.outputs, n_jobs))  # type: ignore[arg-type]
            for reader in readers
        ]

    def run_cumulative(self, reader: KernelReader) -> Array:
        """The same for one cumulative process of independent rows, faster when they are many."""
        labels, supremum, settings = reader.kernel.groups.labels, reader.supremum, self.settings
        work = settings.n_bootstrap, supremum, settings.n_jobs
        draws = running_statistics(labels, self.draws, self.projection, *work)
        draws /= np.sqrt(labels.size) if supremum else labels.size
        return np.append(reader.from_block(self.observed[:, None]), draws)

    def reader(self, kernel: Kernel, output_weights: Array) -> KernelReader:
        """The reader of a kernel statistic.

        With few rows for each parameter, most of the statistic is its diagonal, the sum of
        K_ii e_i^2. That is fixed in the data but varies among the draws, and fitting shrinks it.
        The correction rescales each draw to have the data's diagonal.
        """
        written_out = self.model.sample.size == len(self.model.sample)
        plain = isinstance(kernel, SketchKernel) or self.projection.is_filtered
        if plain or not (self.settings.is_corrected and written_out):
            return KernelReader(kernel, output_weights)
        diagonal = np.tile(kernel.diagonal(), (len(output_weights), 1))
        for t in range(len(diagonal)) if self.projection.rank else ():
            left, right = self.projection.factors(t, slice(None))
            smoothed = kernel.apply(left.T).T
            diagonal[t] += np.einsum("ij,ij->i", right @ (left.T @ smoothed) - 2 * smoothed, right)
        diagonal = np.abs(diagonal) * output_weights[:, None]
        total = np.sum(diagonal * self.observed**2)
        return KernelReader(kernel, output_weights, diagonal=diagonal / total if total else None)


def _leverage_left(model: FittedModel, is_simulated: bool) -> Array:
    """One less each row's leverage, or for simulated outcomes a power of that.

    Fitted probabilities are too extreme, and with many parameters their variance falls short by the
    whole leverage. With few, that correction is conservative, and simulations give about half.
    """
    n_params = model.leverage.sum(axis=1).mean()
    power = (n_params + 25) / (n_params + 50) if is_simulated else 1.0
    return (1 - model.leverage.clip(0, 0.95)) ** power


def variance_left(model: FittedModel) -> Array:
    """The share of each error's variance that is left in its residual: one less its leverage.

    Where the variance is free, a far row may be far noisier than the rest, and only the square of
    that share is then left. The power rises from 1 to 2 with the leverage (Cribari-Neto, 2004).
    """
    leverage = model.leverage
    if not has_free_variance(model):
        return 1 - leverage.clip(0, 0.75)
    powers = (leverage / (leverage.mean(axis=1, keepdims=True) + 1e-300)).clip(1, 2)
    return (1 - leverage.clip(0, 0.95)) ** powers


def variance_lost(model: FittedModel) -> float:
    """The variance of the clusters' sums of errors, over that of their sums of residuals.

    Fitting takes from it the share that the clusters' leverage stands for, which is large where
    they are few and the columns vary between them.
    """
    residuals, dependence = model.weighted_residuals, model.dependence
    within = model.projection.within
    unshrunk = dependence.undo_shrinkage(residuals, variance_left(model), within)
    after, before = (np.sum(dependence.unit_sums(each.T) ** 2) for each in (residuals, unshrunk))
    return float(max(before / after, 1.0)) if after > 0 else 1.0


def multiplier_for(model: FittedModel, settings: Settings) -> str:
    """Signs keep each residual's size, so a few large ones weigh the same in every draw.

    Independent events keep Mammen's, which have their skew, and so does a user who chose another.
    """
    stays = has_independent_events(model) or settings.multiplier != "mammen"
    return "rademacher" if settings.is_corrected and not stays else settings.multiplier


def computation(kernel: Kernel) -> str:
    """What a result records about its kernel."""
    return "sketch" if isinstance(kernel, SketchKernel) else "exact"


def _read_all(readers: Sequence[KernelReader], block: Array) -> list[Array]:
    return [reader.from_block(block) for reader in readers]
