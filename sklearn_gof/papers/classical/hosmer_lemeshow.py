"""The Hosmer-Lemeshow test."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ...core.adapters import unwrap
from ...core.arguments import HoldoutOptions
from ...core.docstrings import documented
from ...core.door import Needs
from ...core.inputs import Sample, check_choice, check_integer
from ...core.kernels import RowGroups, tied
from ...core.numerics import Array
from ...core.result import SpecificationResult
from ...exceptions import NothingToTest, warn
from ..kinds import ClassifierTest


@documented
@dataclass(eq=False, repr=False)
class HosmerLemeshowTest(HoldoutOptions, ClassifierTest):
    """Compare observed with expected counts in bins of the fitted probability.

    The result depends on the number of bins, and its chi-square limit is an approximation.
    :class:`PropensityScoreTest` asks the same question without bins and with more power.

    Parameters
    ----------
    $classifier
    n_bins : int, default=10
        Tied fitted values stay in one bin, so there may be fewer.
    ordinal : "auto" or bool, default="auto"
        With more than two classes, bin by the expected rank, not by the probability of the first
        class. "auto" does so for an ordered model.
    $test_size
    $random_state

    Attributes
    ----------
    $attributes
    df_ : int
        For g bins and k classes, (g - 2)(k - 1), plus k - 2 if ordinal. On held-out rows, g(k - 1).
    observed_, expected_ : ndarray of shape (n_bins, n_classes)

    Examples
    --------
    >>> from sklearn_gof import HosmerLemeshowTest
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> HosmerLemeshowTest().fit(*make_propensity_score(1, 500, random_state=0)).df_
    8
    """

    _name = "Hosmer-Lemeshow test"
    _given = "the fitted probabilities"
    _details = ("df", "observed", "expected")

    estimator: Any = None
    _: KW_ONLY
    n_bins: int = 10
    ordinal: str | bool = "auto"

    @property
    def _needs(self) -> Needs:
        return replace(
            super()._needs, refuses=("groups", "time", "coords", "sample_weight"), trials="rows"
        )

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_bins", self.n_bins, 3)
        check_choice("ordinal", self.ordinal, ("auto", True, False))

    def _bins(self, risk: Array, counts: Array) -> Array:
        risk = tied(risk[:, None])[:, 0]
        # The quantiles of the repeated rows, rounded down to a row, which gives the same bins.
        order = np.argsort(risk)
        places = np.arange(1, self.n_bins) / self.n_bins * (counts.sum() - 1)
        edges = risk[order[np.searchsorted(counts[order].cumsum(), places, "right")]]
        return np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        # The degrees of freedom are those of the maximum likelihood, so any other estimate takes
        # one scoring step towards it.
        projection = model.projection
        labels = RowGroups(tied(model.fitted.T)).labels
        q, residuals = model.fitted, model.informative_residuals(projection, labels)
        if len(q) == 1:
            q, residuals = np.vstack([1 - q, q]), np.vstack([-residuals, residuals])
        k, order = len(q), unwrap(self.estimator_).claim.order
        ordinal = order is not None if self.ordinal == "auto" else self.ordinal
        ranks = np.arange(k) if order is None else [order.tolist().index(c) for c in model.classes]
        counts = np.ones(len(sample)) * sample.copies
        bins = self._bins(ranks @ q if ordinal else 1 - q[0], counts)

        g = bins.max() + 1
        df = (g - 2) * (k - 1) + ordinal * (k - 2) if model.parametric else g * (k - 1)
        if df < 1:
            raise NothingToTest(f"The fitted values fall into only {g} bin(s).")
        indicators = sample.y == model.classes[:, None]
        observed, excess, unstepped = (
            np.column_stack([np.bincount(bins, level) for level in levels])
            for levels in (indicators * counts, residuals * counts.mean(), q * counts)
        )
        expected = np.where(observed - excess > unstepped / 2, observed - excess, unstepped)
        if np.mean(expected < 1) > 0.2:
            warn("Many cells expect less than one row, so the p-value is rough. Use fewer bins.")
        return SpecificationResult.from_reference(
            np.sum(excess**2 / np.maximum(expected, 1e-12)),
            ("chi2", int(df)),
            details={"df": int(df), "observed": observed, "expected": expected},
        )
