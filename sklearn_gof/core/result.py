"""The outcome of a test."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special, stats

from ..storage import Stored
from .bootstrap import at_least, bootstrap_pvalue, log_pvalue
from .inputs import check_real
from .numerics import Array

_LAWS = {
    "chi2": stats.chi2,
    "f": stats.f,
    "normal": stats.norm,
    "bonferroni": stats.norm,
    "bonferroni_t": stats.t,
}


def reference_law(reference: tuple[Any, ...], scale: float) -> Any:
    """SciPy's distribution for a result's ``reference``; for a largest value, that of each one."""
    law = _LAWS[reference[0]]
    return law(*reference[1 : 1 + law.numargs], scale=scale)


def _n_tails(reference: tuple[Any, ...], two_sided: bool) -> int:
    """How many of the law's upper tails make up the p-value."""
    return 2 * reference[-1] if reference[0].startswith("bonferroni") else 1 + two_sided


@dataclass(frozen=True, repr=False, eq=False)
class SpecificationResult(Stored):
    """A statistic, its p-value, and what they are about.

    Attributes
    ----------
    statistic : float
    pvalue : float
        Always in (0, 1]. With draws, never below 1 / (1 + their number).
    log_pvalue : float
        The log of the p-value, continued below that floor along a fitted tail.
    null_distribution : ndarray or None
        The bootstrap draws of the statistic.
    n_samples : int
        The number of rows tested.
    method : str
        The name of the test.
    null_hypothesis : str
    computation : {"exact", "sketch"}
        Whether the kernel was computed in full or approximated by random features.
    reference : tuple or None
        Where there are no draws, the null distribution: ``("chi2", df)``, ``("f", df1, df2)``,
        ``("normal",)``, or ``("bonferroni", m)`` for the largest of m absolute normal values. With
        ``("bonferroni_t", df, m)`` they are Student's.
    scale : float
        What a normal or F reference is multiplied by.
    two_sided : bool
        Whether the absolute value of the statistic is what counts.
    details : dict
        Further results, which a test also sets as attributes.
    doubt : str
        Why the p-value cannot be relied on here, if it cannot.
    least_pvalue : float
        With G clusters it is 2^(1 - G), and the p-value includes it. Otherwise it is zero.
    """

    statistic: float
    pvalue: float
    log_pvalue: float
    null_distribution: Array | None = None
    n_samples: int = 0
    method: str = ""
    null_hypothesis: str = ""
    computation: str = "exact"
    reference: tuple[Any, ...] | None = None
    scale: float = 1.0
    two_sided: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    doubt: str = ""
    least_pvalue: float = 0.0

    @classmethod
    def from_draws(cls, values: Array, **fields: Any) -> "SpecificationResult":
        """The result for the statistic ``values[0]`` and the draws ``values[1:]``."""
        sizes = np.abs(values) if fields.get("two_sided") else values
        pvalue, log = bootstrap_pvalue(sizes[0], sizes[1:]), log_pvalue(sizes[0], sizes[1:])
        return cls(float(values[0]), pvalue, log, values[1:].copy(), **fields)

    @classmethod
    def from_reference(
        cls, statistic: float, reference: tuple[Any, ...], **fields: Any
    ) -> "SpecificationResult":
        """The result for a statistic with a known null distribution."""
        scale, two_sided = fields.get("scale", 1.0), bool(fields.get("two_sided"))
        if not (np.isfinite(statistic) and 0 < scale < np.inf):
            raise ValueError(
                "The statistic is undefined on these data: its variance is zero or overflows. "
                "Check for constant or extreme predictions."
            )
        size = abs(statistic) if two_sided else statistic
        log = reference_law(reference, scale).logsf(size)
        if reference[0] == "chi2" and log < -690:  # where the tail underflows, its leading term
            a, x = reference[1] / 2, statistic / 2
            log = (a - 1) * np.log(x) - x - special.gammaln(a)
        log = min(0.0, log + np.log(_n_tails(reference, two_sided)))
        log = log if np.isfinite(log) else np.log(np.finfo(float).tiny)
        pvalue = max(float(np.exp(log)), float(np.finfo(float).tiny))
        return cls(float(statistic), pvalue, float(log), reference=reference, **fields)

    def with_least_pvalue(self, least: float) -> "SpecificationResult":
        """The result with a chance of ``least`` that the clusters' signs alone gave the data."""
        if self.pvalue + least == self.pvalue:
            return self
        pvalue = at_least(self.pvalue, least)
        log = min(np.logaddexp(np.log(least), np.log1p(-least) + self.log_pvalue), 0.0)
        return replace(self, pvalue=pvalue, log_pvalue=float(log), least_pvalue=least)

    @property
    def is_tested(self) -> bool:
        """False if the rows left nothing to test, as for a saturated model."""
        return self.null_distribution is not None or self.reference is not None

    @property
    def conclusive(self) -> bool:
        """False if there was nothing to test, or the test may not hold its level on these rows."""
        return self.is_tested and not self.doubt

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic (its size, if two-sided) must exceed for p <= alpha.

        It is infinite where there are too few draws or clusters for that level, or nothing to test.
        """
        check_real("alpha", alpha, 0, 1)
        if alpha <= self.least_pvalue:
            return np.inf
        alpha = (alpha - self.least_pvalue) / (1 - self.least_pvalue)
        if self.null_distribution is not None:
            draws = np.abs(self.null_distribution) if self.two_sided else self.null_distribution
            rank = int(alpha * (draws.size + 1) + 1e-9)
            return float(np.sort(draws)[-rank]) if rank else np.inf
        if self.reference is None:
            return np.inf
        tail = alpha / _n_tails(self.reference, self.two_sided)
        return float(reference_law(self.reference, self.scale).isf(tail))

    def __repr__(self) -> str:
        if self.null_distribution is not None:
            source = f"{self.null_distribution.size} bootstrap draws"
        elif self.reference is None:
            source = "nothing to test"
        elif self.reference[0] == "chi2":
            source = f"chi-square, {self.reference[1]} df"
        elif self.reference[0] == "f":
            source = f"F, {self.reference[1]} and {self.reference[2]} df"
        else:
            source = self.reference[0]
        margins: Any = dict(initial_indent="  ", subsequent_indent="    ")
        null = f"null hypothesis: {self.null_hypothesis}"
        return "\n".join(
            [
                self.method,
                textwrap.fill(null, 88, **margins),
                f"  statistic = {self.statistic:.4g}, p-value = {self.pvalue:.3g} ({source})",
                f"  {self.n_samples:,} rows, {self.computation}",
                *textwrap.wrap(self.doubt and f"Inconclusive. {self.doubt}", 88, **margins),
            ]
        )
