"""Independent rows, repeated rows and clusters. Other packages ask these, and never which."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...exceptions import warn
from ..inputs import Sample, crossing, generator
from ..numerics import Array
from .blocks import two_way_factor
from .draws import CrossedDraws, MultiplierDraws
from .evidence import Evidence, sharing
from .timeline import Cells, Filter

# With fewer effective rows or clusters, a handful of multipliers decide every draw.
_FEW_EFFECTIVE = 20
# A subsample keeps at least this many clusters, however large they are.
_LEAST_CLUSTERS = 100
#: With fewer clusters than this, a p-value is rough.
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Dependence:
    """Independent rows, which the other kinds vary. A *unit* is independent of all the others."""

    sample: Sample

    #: Whether ``filter`` can give one.
    has_filter = False

    @property
    def units(self) -> Array:
        """Each row's unit, numbered from 0."""
        return np.arange(len(self.sample))

    @property
    def n_units(self) -> int:
        """The number of units."""
        return int(self.units.max()) + 1

    @property
    def least_pvalue(self) -> float:
        """The least p-value that so many units can support."""
        return 0.0

    @property
    def has_independent_rows(self) -> bool:
        """Whether the variance of a sum is the sum of its rows' variances."""
        return True

    @property
    def is_random_sample(self) -> bool:
        """Whether a true model's distribution of y is also that of the sample."""
        return self.has_independent_rows and self.sample.weights is None

    @property
    def can_be_simulated(self) -> bool:
        """Whether one outcome for each row, drawn from a true model, makes a sample like this."""
        return self.is_random_sample

    @property
    def shortfall(self) -> float:
        """The variance of a sum over what its units show, where those had to be too small."""
        return 1.0

    @property
    def has_shocks(self) -> bool:
        """Whether what the rows of one time share is a part of their errors, and so no fault."""
        return False

    @property
    def description(self) -> str:
        """What a reader is told of the rows."""
        return "taken as independent"

    @property
    def caution(self) -> str:
        """What a test that does not whiten the errors should warn of."""
        return ""

    def evidence(self, errors: Array) -> tuple[str, str | None, Evidence] | None:
        """Its kind, what the user calls it, and how far the errors show it."""
        return None

    def given(self, errors: Callable[[], Array]) -> "Dependence":
        """With units that suit the standardised errors (n_outputs, n_rows) that this gives."""
        return self

    def filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        """What turns such errors into uncorrelated innovations, where their structure is known.

        ``noisy`` says that the outcome is a class or a count.
        """
        return None

    def working_filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        """What whitens them under a working model, as in generalised estimating equations."""
        fitted = self.filter(errors, noisy) if self.has_filter else None
        return None if fitted is None or fitted.forward else fitted

    def of_innovations(self) -> "Dependence":
        """The dependence that is still allowed for after that, if the filter is exact."""
        return self

    def left_by(
        self, fitted: Filter, errors: Array, terms: Iterable[Array], even: bool
    ) -> "Dependence":
        """The same as these errors show it, in sums against batches of terms (n_rows, m).

        ``even`` says that nothing so far makes their scale follow X.
        """
        return self

    def method(self, asked: str) -> str:
        """How a kernel is best computed, if the user asked for this."""
        return asked

    def resample(self, rng: np.random.Generator) -> Array:
        """How often each row is taken, in one draw of units with replacement."""
        n_units = self.n_units
        return np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[self.units]

    def between_units(self, total: Callable[[Array | None], Array]) -> Array:
        """A sum over the pairs of independent rows. ``total`` omits those that share a code."""
        return total(self.sample.groups)

    def unit_sums(self, values: Array) -> Array:
        """Independent terms whose squares add up to the variance of the sum of ``values``' rows."""
        return values

    def variance(self, by_row: Array, by_unit: Array) -> Array:
        """The better of two estimates: from each row's square, or from whole units or blocks."""
        return by_row

    def correlation(self, errors: Array, variance: Array) -> Array:
        """For each output, that of two errors in one unit, given what each one's variance is."""
        return np.zeros(len(errors))

    def multipliers(self, residuals: Array, seed: int, name: str) -> MultiplierDraws:
        """The wild bootstrap of weighted residuals (n_outputs, n_rows)."""
        return MultiplierDraws(residuals, self.units, seed, name)

    def undo_shrinkage(
        self, residuals: Array, left: Array, hat: Callable[[Array, Array], Array]
    ) -> Array:
        """Residuals with the variance that fitting took from them: e / sqrt(``left``).

        ``hat(e, units)`` multiplies by the hat matrix's blocks within units.
        """
        return residuals / np.sqrt(left)

    def folds(self, n_folds: int, rng: np.random.Generator) -> Array:
        """Each row's fold."""
        return (rng.permutation(self.n_units) % n_folds)[self.units]

    def subsample(self, size: int, rng: np.random.Generator) -> Array:
        """Positions of about ``size`` rows, or of all. A repeated row is listed for each copy."""
        n_rows = self.sample.size
        if n_rows <= size:
            return np.arange(n_rows)
        return np.sort(rng.choice(n_rows, size, replace=False))

    def keeping_together(self, labels: Array) -> "Dependence":
        """For a subsample in which the rows of one label stay together, where clusters allow."""
        return Clusters(replace(self.sample, groups=labels))

    def split(self, test_size: float, seed: int, strata: Array | None) -> tuple[Sample, Sample]:
        """Rows to train on, which hold every value of ``strata``, and rows to test on.

        The split is not stratified. Fixing the number of events among the held-out rows would
        remove variation that the bootstrap assumes is there.
        """
        units, n_units = self.units, self.n_units
        held = (generator(seed, "split").permutation(n_units) < round(test_size * n_units))[units]
        for label in () if strata is None else np.setdiff1d(strata[held], strata[~held]):
            held &= units != units[np.argmax(strata == label)]
        return self.sample.take(np.flatnonzero(~held)), self.sample.take(np.flatnonzero(held))

    def check(self) -> None:
        """Raise if no test is possible."""

    def warn_if_few(self) -> None:
        """Warn if a few units make up most of the sample."""
        self._warn_if_uneven("weights", "rows", "trim the largest weights")

    def warn_if_wandering(self, fitted: Filter) -> None:
        """Warn if the errors that this filter suits may have no mean to return to."""

    def _warn_if_uneven(self, cause: str, units: str, remedy: str) -> None:
        sizes = self.unit_sums(self.sample.unit_weights)
        effective = len(self.sample) ** 2 / (sizes @ sizes)
        if effective < min(_FEW_EFFECTIVE, sizes.size / 2):
            warn(
                f"The {cause} are so uneven that the sample counts as only {effective:.0f} equal "
                f"{units}, and the test's size drifts with so few. Treat the p-value as rough, or "
                f"{remedy}."
            )


class RepeatedRows(Dependence):
    """Each row stands for several independent copies, too many to write out."""

    @property
    def can_be_simulated(self) -> bool:
        return False

    def unit_sums(self, values: Array) -> Array:
        return (values.T / np.sqrt(self.sample.copies)).T

    def multipliers(self, residuals: Array, seed: int, name: str) -> MultiplierDraws:
        # The multipliers of a row's copies add up to a near normal one. Scaled by the roots of
        # their counts, residuals no longer average to zero, so within a block they get mixed signs.
        signs = generator(seed, "copies").choice([-1.0, 1.0], len(self.sample))
        return MultiplierDraws(self.unit_sums(residuals.T).T * signs, self.units, seed, "normal")

    def subsample(self, size: int, rng: np.random.Generator) -> Array:
        return np.searchsorted(np.cumsum(self.sample.copies), super().subsample(size, rng), "right")

    def split(self, test_size: float, seed: int, strata: Array | None) -> tuple[Sample, Sample]:
        counts = np.asarray(self.sample.copies)
        held = generator(seed, "split").binomial(counts.astype(np.int64), test_size)
        return self.sample.with_counts(counts - held), self.sample.with_counts(held * 1.0)


class Clusters(Dependence):
    """The rows of a cluster may depend on each other in any way."""

    @property
    def units(self) -> Array:
        return np.asarray(self.sample.groups)

    @property
    def least_pvalue(self) -> float:
        """However large a fault looks, the errors of all G clusters may share a sign by chance.
        Two of the 2^G patterns of signs are of that kind.
        """
        return 0.5 ** (self.n_units - 1)

    @property
    def has_independent_rows(self) -> bool:
        return False

    @property
    def description(self) -> str:
        groups, name = np.asarray(self.sample.groups), self.sample.groups_name
        sizes = " and ".join(f"{n + 1:,}" for n in np.ravel(groups.max(axis=0)))
        return f"in {sizes} clusters" + f", by {name}" * bool(name)

    @cached_property
    def _adder(self) -> Any:
        n_rows = len(self.sample)
        return sparse.csc_matrix((np.ones(n_rows), self.units, np.arange(n_rows + 1)))

    def unit_sums(self, values: Array) -> Array:
        return self._adder @ values

    def evidence(self, errors: Array) -> tuple[str, str | None, Evidence] | None:
        return "cluster", self.sample.groups_name, sharing(errors, self.units)

    def working_filter(self, errors: Array, noisy: bool = False) -> Filter | None:
        """Each row less a share of its cluster's mean, as suits a random effect."""
        cells, errors = Cells(self.units), errors[:1]
        variance = np.mean(errors**2, axis=1, keepdims=True) + 0 * errors
        correlation = min(self.correlation(errors, variance).mean(), 0.999)
        kept = (1 + cells.sizes * correlation / (1 - correlation)) ** -0.5
        return Filter(cells, sparse.diags(kept), np.ones(1), 1) if correlation else None

    def variance(self, by_row: Array, by_unit: Array) -> Array:
        return by_unit

    def correlation(self, errors: Array, variance: Array) -> Array:
        sizes = np.bincount(self.units).clip(min=1)  # so that each row has about the same say
        seen, most = (
            (self.unit_sums(v.T) ** 2 - self.unit_sums(v.T**2)).T @ (1 / sizes)
            for v in (errors, np.sqrt(variance))
        )
        return np.divide(seen, most, out=np.zeros(seen.shape), where=most > 0).clip(0, 1)

    def undo_shrinkage(
        self, residuals: Array, left: Array, hat: Callable[[Array, Array], Array]
    ) -> Array:
        # (I - H)^(-1/2) in each cluster (Bell and McCaffrey, 2002), by four terms of its series.
        total = term = residuals
        for power in range(1, 4):
            term = hat(term, self.units) * (1 - 0.5 / power)
            total = total + term
        return total

    def subsample(self, size: int, rng: np.random.Generator) -> Array:
        wanted = max(self.n_units * size / self.sample.size, _LEAST_CLUSTERS)
        rows = np.flatnonzero((rng.permutation(self.n_units) < wanted)[self.units])
        if self.sample.counts is None:
            return rows
        return rows[RepeatedRows(self.sample.take(rows)).subsample(max(size, rows.size), rng)]

    def keeping_together(self, labels: Array) -> Dependence:
        return self

    def check(self) -> None:
        if self.n_units < 2:
            raise ValueError("groups has only one cluster. A test needs many independent ones.")

    def warn_if_few(self) -> None:
        if self.n_units < FEW_CLUSTERS:
            warn(f"There are only {self.n_units} clusters; the p-value is reliable from about 50.")
        else:
            self._warn_if_uneven("clusters", "clusters", "test the largest clusters apart")


class TwoWayClusters(Clusters):
    """Two rows may depend on each other if they share either of two clusters.

    Folds, subsamples and splits follow the coarser way.
    """

    @property
    def units(self) -> Array:
        return np.asarray(self.sample.groups)[:, 0]

    @cached_property
    def _ways(self) -> list[Clusters]:
        first, second = np.asarray(self.sample.groups).T
        return [
            Clusters(replace(self.sample, groups=codes))
            for codes in (first, second, crossing(first, second))
        ]

    def method(self, asked: str) -> str:
        return "sketch" if asked == "auto" else asked  # only sums can be given the right variance

    def resample(self, rng: np.random.Generator) -> Array:
        return self._ways[0].resample(rng) * self._ways[1].resample(rng)  # Owen's (2007)

    def unit_sums(self, values: Array) -> Array:
        sums = [way.unit_sums(values) for way in self._ways]
        return np.concatenate(sums[:2]) * two_way_factor(*sums)

    def between_units(self, total: Callable[[Array | None], Array]) -> Array:
        first, second, crossed = (way.between_units(total) for way in self._ways)
        return first + second - crossed

    def variance(self, by_row: Array, by_unit: Array) -> Array:
        return np.maximum(by_unit - by_row, by_unit / 2)  # the draws count each row twice

    def correlation(self, errors: Array, variance: Array) -> Array:
        return np.maximum(*(way.correlation(errors, variance) for way in self._ways[:2]))

    def multipliers(self, residuals: Array, seed: int, name: str) -> MultiplierDraws:
        ways = np.array([way.units for way in self._ways])
        return CrossedDraws(residuals, self.units, seed, name, ways)

    def undo_shrinkage(
        self, residuals: Array, left: Array, hat: Callable[[Array, Array], Array]
    ) -> Array:
        first, second, crossed = (w.undo_shrinkage(residuals, left, hat) for w in self._ways)
        return first + second - crossed

    def warn_if_few(self) -> None:
        self._ways[0].warn_if_few()
