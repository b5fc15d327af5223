"""The Bayes factor of a fault of any shape, from the double projection.

Escanciano, Sant'Anna and Song (2025) sum the squared residuals' scores over all half-spaces of X.
No fault escapes that statistic, so the verdict is consistent whatever the catalogue lacks. By
default a random sample of the half-spaces stands for them all.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.fitted import FittedModel, kernel_covariates
from ..core.kernels import Covariates, FeatureMap, KernelSpec
from ..core.numerics import Array, require_memory
from ..core.settings import Settings
from .bayes_factors import log_factors_of_chi_square
from .regression import WorkingRegression, columns_as_features


@dataclass(frozen=True, eq=False)
class HalfSpaces:
    """The half-spaces of the columns that a model is tested against."""

    model: FittedModel
    settings: Settings

    @cached_property
    def _covariates(self) -> Covariates:
        """In an order that follows from their values, so that the user's order does not matter."""
        covariates = kernel_covariates(self.model, self.settings)
        some = covariates.points[:1000]
        order = np.argsort(np.cos(np.arange(len(some))) @ some, kind="stable")
        return replace(covariates, points=covariates.points.take(order, axis=1))

    @property
    def same_rows(self) -> Array | None:
        """Labels of the rows that agree in every column, unless only some columns are seen."""
        is_whole = self.model.form.kernel_columns is None and not self.model.kind.in_risk_sets
        return self._covariates.groups.labels if is_whole else None

    @property
    def computation(self) -> str:
        """The catalogue covers the faults that need many features, so a sketch is the default."""
        return "exact" if self.settings.method == "exact" else "sketch"

    def _features(self) -> FeatureMap:
        """Features whose products are the kernel, or approximate it."""
        spec, settings = KernelSpec(self._covariates, "projection"), self.settings
        if self.computation == "sketch":
            size = max(settings.sketch_size // 32, min(settings.sketch_size, 64))
            return spec.sketch(size, settings.seed).features
        groups = self._covariates.groups
        what = f"The exact kernel on {groups.size:,} distinct rows"
        require_memory(24.0 * groups.size * groups.labels.size, what, "Use method='sketch'")
        spec.is_exact("exact")
        picks = np.zeros((groups.size, groups.labels.size))
        picks[np.arange(groups.size), groups.first] = 1
        values, vectors = np.linalg.eigh(spec.exact(settings.n_jobs).apply(picks)[:, groups.first])
        return columns_as_features((vectors * np.sqrt(values.clip(min=0)))[groups.labels])

    def log_bayes_factors(self, regression: WorkingRegression) -> Array | None:
        """In the data and each draw, or None if the model leaves the half-spaces nothing.

        The sum of squares is treated as a chi-square whose first two moments are the draws'.
        """
        totals = regression.sums_of_squares(self._features())
        mean, variance = totals[1:].mean(), totals[1:].var()
        if not mean > 1e-6:
            return None
        n_directions = 2 * mean**2 / max(variance, 1e-3 * mean**2)
        return log_factors_of_chi_square(n_directions * totals / mean, n_directions)
