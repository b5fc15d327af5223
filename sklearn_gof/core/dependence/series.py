"""Rows in time or in space, and clusters that share an effect. All can whiten their errors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...exceptions import warn
from ..inputs import Sample
from ..numerics import Array
from .autoregression import fit_autoregression, mean_lag, unwhitened_share
from .evidence import Evidence, nearness, serial_correlation
from .kinds import FEW_CLUSTERS, Clusters, Dependence, RepeatedRows, TwoWayClusters
from .places import Places
from .timeline import Filter, Timeline

# However long the memory, there are this many runs or blocks, or no sign draws could reject.
_LEAST_RUNS = 16
_LONG = 5000
# The share of a sum's variance that runs may miss.
_MISSED = 0.1


@dataclass(frozen=True)
class Series(Clusters):
    """One series, or one for each group.

    Many groups are the units. Otherwise each series is cut into runs, long beside the errors'
    memory, which pass for clusters.

    Attributes
    ----------
    memory : float or None
        The mean lag of the errors' correlations, once they have been seen.
    predictable : float
        The share of their variance that their past explains.
    """

    memory: float | None = None
    predictable: float = 1.0

    @property
    def has_filter(self) -> bool:  # type: ignore[override]
        """Filtering every term is slow, and gains a long series with a weak memory nothing."""
        return len(self.sample) <= _LONG or self.predictable > 0.2 or self.n_units < 100

    @cached_property
    def timeline(self) -> Timeline:
        """The rows in their order."""
        return Timeline(np.asarray(self.sample.time), self.sample.groups)

    @property
    def _is_panel(self) -> bool:
        return self.sample.groups is not None and self.sample.groups.max() + 1 >= FEW_CLUSTERS

    @property
    def shortfall(self) -> float:
        """Runs of m rows miss about memory / (memory + m) of it, of which a tenth is let pass."""
        run = self.timeline.depth.size / self.n_units
        factor = (1 - _MISSED) * (1 + (self.memory or 0.0) / run)
        return 1.0 if self._is_panel else max(factor, 1.0)

    @property
    def has_shocks(self) -> bool:
        return self.sample.groups is None

    @property
    def description(self) -> str:
        return "in time" + ("" if self.sample.groups is None else f" and {super().description}")

    @property
    def _wanted_run(self) -> float:
        return self.timeline.depth.size**0.5 if self.memory is None else self.memory / _MISSED

    @cached_property
    def units(self) -> Array:  # type: ignore[override]
        if self._is_panel:
            return np.asarray(self.sample.groups)
        depth = self.timeline.depth
        run = int(max(min(self._wanted_run, depth.size / _LEAST_RUNS), 1))
        return (np.cumsum(depth % run == 0) - 1)[self.timeline.labels]

    @property
    def has_independent_rows(self) -> bool:
        return self.n_units == self.sample.size

    def evidence(self, errors: Array) -> tuple[str, str | None, Evidence] | None:
        return "serial", self.sample.time_name, serial_correlation(errors, self.timeline)

    def given(self, errors: Callable[[], Array]) -> Dependence:
        if (horizon := self.sample.horizon) is not None:
            return replace(self, memory=(horizon - 1 / horizon) / 3)  # that of a moving sum
        own = (own := errors()) - own.mean(axis=1, keepdims=True)
        if (fitted := self.filter(own)) is None:
            return replace(self, memory=0.0, predictable=0.0)
        predictable = 1 - np.sum(fitted(own.T) ** 2) / np.sum(own**2)
        return replace(self, memory=mean_lag(fitted.polynomial), predictable=predictable)

    def filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        """A forecast's columns may depend on its earlier errors, though not on its later ones. So
        overlapping errors are filtered forward (Hayashi and Sims, 1983).
        """
        if self.sample.horizon == 1:
            return None
        return fit_autoregression(self.timeline, errors, self.sample.horizon is not None, noisy)

    def working_filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        return Dependence.working_filter(self, errors, noisy)

    def of_innovations(self) -> Dependence:
        return replace(self, memory=0.0)

    def left_by(
        self, fitted: Filter, errors: Array, terms: Iterable[Array], even: bool
    ) -> Dependence:
        """A share of a sum's variance keeps the errors' memory. Runs of m rows miss about
        lag / (lag + m) of that share, so single rows do where it is small enough to be missed.

        Sampling weights scale the errors without regard to their variance, so the filter is then
        given no credit.
        """
        if self._is_panel:
            return self
        is_weighted = np.ptp(self.sample.unit_weights) > 0
        share = 1.0 if is_weighted else unwhitened_share(fitted, errors, terms, even)
        return replace(self, memory=max(share - _MISSED, 0.0) * mean_lag(fitted.polynomial))

    def folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """Stretches of time, or runs at random if the time is only the order of the rows. Tables
        are often sorted by their columns, and a stretch would then lie beyond the others' range.
        """
        if self._is_panel or np.all(self.sample.time == self.sample.positions):
            return super().folds(n_folds, rng)
        return (self._share_before * n_folds).astype(int)

    @property
    def _share_before(self) -> Array:
        """For each row, the share of the rows that are earlier."""
        time = np.asarray(self.sample.time)
        return np.searchsorted(np.sort(time), time) / time.size

    def subsample(self, size: int, rng: np.random.Generator) -> Array:
        """Long stretches, so that neighbours stay together."""
        if self._is_panel:
            return super().subsample(size, rng)
        stretches = (
            self.timeline.labels * min(1000, self.timeline.depth.size) // self.timeline.depth.size
        )
        return Clusters(replace(self.sample, groups=stretches)).subsample(size, rng)

    def split(self, test_size: float, seed: int, strata: Array | None) -> tuple[Sample, Sample]:
        """The latest rows are held out."""
        before = self._share_before
        held = before >= min(1 - test_size, before.max())
        if strata is not None and (unseen := np.setdiff1d(strata[held], strata[~held])).size:
            raise ValueError(
                f"With time=, the latest rows are held out, and the class {unseen.tolist()[0]!r} "
                "occurs only among them. Merge it with another, or lower test_size."
            )
        return self.sample.take(np.flatnonzero(~held)), self.sample.take(np.flatnonzero(held))

    def check(self) -> None:
        if self.timeline.depth.size < 2:
            raise ValueError("The rows that are tested have only one time. A series needs many.")

    @property
    def caution(self) -> str:
        """Runs under a third of the length that is wanted miss too much."""
        if self._is_panel or self._wanted_run <= 3 * max(self.timeline.depth.size / _LEAST_RUNS, 1):
            return ""
        return "takes runs of the series as independent, though the errors' memory is longer"

    def warn_if_few(self) -> None:
        n_times = self.timeline.depth.size
        if self._is_panel:
            super().warn_if_few()
        elif n_times < min(FEW_CLUSTERS, len(self.sample)):
            warn(
                f"The rows have only {n_times} different times, and those of one time count as a "
                "cluster; the p-value is reliable from about 50. For a panel, pass groups= too."
            )

    def warn_if_wandering(self, fitted: Filter) -> None:
        # The 5% point of Dickey and Fuller's n(r - 1) for a regression's residuals is near -20.
        limit = min(20 / self.timeline.depth.size, 0.2)
        if fitted.polynomial.sum() < limit and not (self._is_panel or fitted.forward):
            warn(
                "The residuals wander like a random walk, as they do when series share a trend and "
                "nothing else. The test allows for that, but can hardly tell a trend or a break "
                "from chance, and the model's own fit may be spurious. Model the changes in y."
            )


@dataclass(frozen=True)
class Spatial(Clusters):
    """Rows on a map, which is cut into blocks that are large beside the errors' range.

    ``depth`` is the number of halvings that this calls for, once the errors have been seen.
    """

    places: Places = field(repr=False)
    depth: int | None = None
    has_filter = True

    @cached_property
    def units(self) -> Array:  # type: ignore[override]
        depth = int(np.log2(self.places.sizes.size) / 2) if self.depth is None else self.depth
        return self.places.blocks(max(depth, int(np.log2(_LEAST_RUNS))))

    @property
    def has_independent_rows(self) -> bool:
        return self.n_units == self.sample.size

    @property
    def description(self) -> str:
        return "on a map"

    def evidence(self, errors: Array) -> tuple[str, str | None, Evidence] | None:
        return "spatial", self.sample.coords_name, nearness(errors, self.places)

    def given(self, errors: Callable[[], Array]) -> Dependence:
        own = (own := errors()) - own.mean(axis=1, keepdims=True)
        return replace(self, depth=self.places.depth_for(self.places.likeliest(own), _MISSED))

    def filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        likeliest = self.places.likeliest(errors)
        return likeliest and self.places.filter(likeliest)

    def working_filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        return self.filter(errors)

    def of_innovations(self) -> Dependence:
        """No field is exact, so the few nearest places still share a block."""
        return replace(self, depth=max(self.places.sizes.size.bit_length() - 3, self.depth or 0))

    def left_by(
        self, fitted: Filter, errors: Array, terms: Iterable[Array], even: bool
    ) -> Dependence:
        """One filter suits every row only if the errors are on one scale."""
        return self.of_innovations() if even and not np.ptp(self.sample.unit_weights) else self

    @property
    def caution(self) -> str:
        if self.depth is None or 2**self.depth >= _LEAST_RUNS:
            return ""
        return "takes blocks of the map as independent, though the errors' range is longer"

    def check(self) -> None:
        if self.places.sizes.size < 2:
            raise ValueError("The rows that are tested lie at one place. A test needs many.")

    def warn_if_few(self) -> None:
        if (n_places := self.places.sizes.size) < min(FEW_CLUSTERS, len(self.sample)):
            warn(
                f"The rows lie at only {n_places} places, and those at one place count as a "
                "cluster; the p-value is reliable from about 50."
            )


class RandomEffects(Clusters):
    """Clusters whose rows share an effect that is unrelated to X."""

    has_filter = True

    def filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        return self.working_filter(errors)


def dependence_of(sample: Sample) -> Dependence:
    """The one place where the kind is chosen."""
    if sample.coords is not None:
        return Spatial(sample, Places(sample.coords))
    if sample.groups is not None and sample.groups.ndim == 2:
        return TwoWayClusters(sample)
    if sample.random_effects:
        return RandomEffects(sample)
    if sample.time is not None:
        return Series(sample)
    if sample.groups is not None:
        return Clusters(sample)
    return Dependence(sample) if sample.counts is None else RepeatedRows(sample)
