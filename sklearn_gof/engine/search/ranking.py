"""From each family's statistics to one verdict, and to p-values that allow for the search."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...bootstrap import bootstrap_pvalue, log_pvalue, smallest_pvalue
from ...numerics import Array
from ...result import SpecificationResult

_MAX_LEADS = 60
#: Statistics of the data and the draws by name, each with its share of the level.
Components = dict[str, tuple[Array, float]]


@dataclass(frozen=True)
class Lead:
    """The strongest evidence about one place. ``features`` is empty for the model's own index."""

    features: tuple[str, ...]
    family: str
    statistic: float
    log_pvalue: float

    @property
    def key(self) -> tuple[float, float]:
        """Sorts the strongest first."""
        return self.log_pvalue, -self.statistic


@dataclass(frozen=True)
class Evidence:
    """What a search found.

    Attributes
    ----------
    statistics : dict
        For each family, its largest statistic in the data and then in each draw.
    weights : dict
        Each family's share of the level.
    found : list of (names, family, statistic)
    complete : bool
        Whether every column and pair was covered.
    """

    statistics: dict[str, Array]
    weights: dict[str, float]
    found: list[tuple[tuple[str, ...], str, float]]
    complete: bool

    @cached_property
    def _null(self) -> Array:
        values = np.column_stack(list(self.statistics.values()))
        return smallest_pvalue(values, [self.weights[name] for name in self.statistics])[1:]

    def leads(self, other: "Evidence | None" = None) -> list[Lead]:
        """The places, strongest first, or those of a later search judged by this one's draws."""
        best: dict[tuple[str, ...], Lead] = {}
        for names, family, statistic in (other or self).found:
            if family in self.statistics:
                own = log_pvalue(statistic, self.statistics[family][1:]) - np.log(
                    self.weights[family]
                )
                lead = Lead(names, family, statistic, float(own))
                best[names] = min(lead, best.get(names, lead), key=lambda each: each.key)
        return sorted(best.values(), key=lambda lead: lead.key)[:_MAX_LEADS]

    def pvalue(self, lead: Lead) -> float:
        """The share of draws in which any term of any family does as well."""
        return bootstrap_pvalue(-lead.log_pvalue, self._null)

    def verdict(self, others: Components, **fields: Any) -> SpecificationResult:
        """The smallest weighted p-value among these families and other statistics of the draws."""
        components = {name: values for name, (values, _) in others.items()} | self.statistics
        weights = {name: weight for name, (_, weight) in others.items()} | self.weights
        combined = smallest_pvalue(
            np.column_stack(list(components.values())),
            [weights[name] for name in components],
        )
        pvalues = {name: bootstrap_pvalue(each[0], each[1:]) for name, each in components.items()}
        details = {"component_pvalues": pvalues, "evidence": self, "search_complete": self.complete}
        return SpecificationResult.from_draws(combined, details=details, **fields)
