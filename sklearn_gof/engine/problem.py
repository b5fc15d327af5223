"""A fitted model with the rows that it is tested on, and the way from a statistic to a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..adapters import Claim, unwrap
from ..exceptions import warn
from ..inputs import Sample, column_positions
from ..kernels import Covariates, encode_covariates, standardized
from ..moments import Moments
from ..numerics import Array
from ..result import SpecificationResult
from .settings import Settings

_MIN_ROWS = 5
_LEAST_CLUSTERS = 100
# With fewer effective rows or clusters, a handful of multipliers decide every draw.
_FEW_EFFECTIVE = 20


class NothingToTest(Exception):
    """The data leave a test no information. The message says why."""


@dataclass(frozen=True)
class Problem:
    """A fitted estimator, the rows to be tested, and its moments on them.

    ``held_out`` gives those rows' positions, if the others trained the estimator. A model too wide
    to project on is narrowed first: to its ``selected`` columns, or by having its indicators
    ``absorbed``.
    """

    estimator: Any
    sample: Sample
    moments: Moments
    held_out: Array | None = None
    selected: Array | None = None
    absorbed: bool = False

    @property
    def claim(self) -> Claim:
        """What the model says of y."""
        return unwrap(self.estimator).claim

    def at_most(self, n_rows: int, rng: np.random.Generator) -> "Problem":
        """The problem on about this many random rows, in whole clusters, if it has more."""
        units = self.sample.units
        if units.size <= n_rows:
            return self
        n_units = int(units.max()) + 1
        kept = rng.permutation(n_units) < max(n_units * n_rows / units.size, _LEAST_CLUSTERS)
        return self.take(np.flatnonzero(kept[units]))

    def take(self, rows: Array) -> "Problem":
        """The same fitted model on some of the rows."""
        selected = None if self.selected is None else self.selected[rows]
        return replace(
            self, sample=self.sample.take(rows), moments=self.moments.take(rows), selected=selected
        )

    def conditioning(self, settings: Settings) -> tuple[Any, Any]:
        """The table to condition on, and which of its columns."""
        table, columns, exogenous = self.sample.X, settings.covariates, self.moments.exogenous
        if exogenous is not None and columns is None:
            return exogenous
        if self.sample.excluded:
            chosen = column_positions(
                table, slice(None) if columns is None else columns, "covariates"
            )
            columns = [j for j in chosen if j not in self.sample.excluded] or chosen
        if exogenous is not None and exogenous[0] is table:
            endogenous = set(range(table.shape[1])) - set(exogenous[1])
            if endogenous & set(column_positions(table, columns, "covariates")):
                raise ValueError(
                    "covariates names an endogenous column, on which even a right model would be "
                    "rejected. Leave it out."
                )
        return table, columns

    def covariates(self, settings: Settings) -> Covariates:
        """Those columns, encoded for a kernel."""
        if self.selected is not None and self.selected.size:
            return Covariates.of(
                standardized(self.selected, self.sample.counts), self.sample.counts
            )
        return encode_covariates(
            *self.conditioning(settings), settings.standardize, self.sample.counts
        )


def check_size(sample: Sample) -> None:
    """Raise if there are too few rows or clusters for any test."""
    if sample.size < _MIN_ROWS:
        raise ValueError(
            f"Too few rows: got {len(sample)} sample(s), and a test needs at least {_MIN_ROWS}."
        )
    if sample.groups is not None and sample.groups.max() < 1:
        raise ValueError("groups has only one cluster. A test needs many independent ones.")


def _warn_if_concentrated(sample: Sample) -> None:
    """Warn if a few clusters, or a few heavy weights, make up most of the sample."""
    if sample.groups is not None and (n_groups := sample.groups.max() + 1) < 30:
        warn(f"There are only {n_groups} clusters; the p-value is reliable from about 50.")
    elif sample.groups is not None or sample.weights is not None:
        sizes = sample.cluster_sums(sample.unit_weights)
        if (effective := len(sample) ** 2 / (sizes @ sizes)) < min(_FEW_EFFECTIVE, sizes.size / 2):
            cause, units, remedy = "clusters", "clusters", "test the largest clusters apart"
            if sample.groups is None:
                cause, units, remedy = "weights", "rows", "trim the largest weights"
            warn(
                f"The {cause} are so uneven that the sample counts as only {effective:.0f} equal "
                f"{units}, and the test's size drifts with so few. Treat the p-value as rough, or "
                f"{remedy}."
            )


def conclude(
    problem: Problem, run: Callable[[Problem], SpecificationResult], name: str, given: str = "X"
) -> SpecificationResult:
    """Run a test, with the warnings that every test gives, and say what was tested."""
    sample, moments = problem.sample, problem.moments
    chain = unwrap(problem.estimator)
    for caution in chain.claim.cautions:
        warn(caution)
    if chain.frozen and not chain.target_steps:
        for doubt in chain.doubts(sample):
            warn(doubt)
    if any(wrapper.chose_terms_on(sample) for wrapper in chain.ours):
        warn(
            "The repair chose its terms on these rows, so the p-value flatters it. Read its "
            "report_, or check it on new rows."
        )
    if sample.n_dropped:
        warn(
            f"The model left out {sample.n_dropped:,} row(s) with missing values, and so does the "
            f"test."
        )
    _warn_if_concentrated(sample)
    try:
        result = run(problem)
    except NothingToTest as reason:
        warn(f"{reason} There is nothing to test, so the statistic is 0 and the p-value is 1.")
        result = SpecificationResult(0.0, 1.0, 0.0)
    given = "the exogenous columns" if moments.exogenous is not None else given
    if moments.parametric:
        null = "for some value of its parameters, the model gives {}"
    else:
        name, null = f"{name} (held-out rows)", "this fitted predictor gives {}"
    null = null.format(f"{moments.subject} given {given}")
    return replace(result, n_samples=sample.size, method=name, null_hypothesis=null)
