"""The verdict on a model, and all else that a report works out about it when it is first read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..audit.coverage import Coverage
from ..audit.regions import RegionSearch
from ..core.bootstrap import bootstrap_pvalue, smallest_pvalue
from ..core.conclusion import USUAL_LEVEL, conclude
from ..core.door import open_model
from ..core.fitted import (
    FOLLOW_UP,
    FittedModel,
    at_few_outputs,
    capped,
    for_picture,
    has_link_scale,
    searched,
)
from ..core.inputs import generator
from ..core.numerics import Array
from ..core.result import SpecificationResult
from ..core.settings import Settings
from ..core.terms import BinnedTable, Term
from ..exceptions import NothingToTest, quietly
from ..papers.quantile.statistic import QuantileOptions, quantile_test
from .additive import AdditiveFit, residual_response, response_of
from .bayes_factors import log_factors_of_chi_square
from .catalogue import Catalogue
from .half_spaces import HalfSpaces
from .kinds import DIFFUSE, OVERALL, REGION, Kind
from .search import Search
from .stepwise import Entry, select_terms


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A model, and what has been worked out about it. Each piece is made when it is first read."""

    model: FittedModel
    settings: Settings
    #: A search for regions that was stored.
    stored_search: dict[str, Any] | None = None

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, settings: Settings, **options: Any) -> "Diagnosis":
        """Of what a check is handed."""
        return cls(open_model(estimator, X, y, settings, **options), settings)

    @cached_property
    def best(self) -> FittedModel:
        """The model at the best fit of its form."""
        return searched(self.model)

    @cached_property
    def catalogue(self) -> Catalogue:
        """The terms of the columns that the model is tested against."""
        return Catalogue.of(self.best, self.settings)

    @property
    def table(self) -> BinnedTable:
        """Those columns."""
        return self.catalogue.table

    # The verdict

    @cached_property
    def _half_spaces(self) -> HalfSpaces:
        return HalfSpaces(self.best, self.settings)

    @cached_property
    def search(self) -> Search:
        """The evidence of every term."""
        return Search(self.best, self.catalogue, self.settings, self._half_spaces.same_rows)

    @property
    def has_residuals(self) -> bool:
        """Whether they hold more than rounding noise, which terms could only overfit."""
        try:
            return self.search.regression is not None
        except NothingToTest:
            return False

    def verdict(self, alpha: float = USUAL_LEVEL) -> SpecificationResult:
        """The test, with its name, its null hypothesis and its warnings."""
        return conclude(self.model, self.test, self.model.kind.test_name, alpha=alpha)

    @cached_property
    def by_kind(self) -> dict[Kind, Array]:
        """The log of each kind's odds times its Bayes factor, in the data and then in each draw."""
        by_kind = dict[Kind, Array]()
        if self.model.can_vary:
            by_kind |= self.search.evidence.by_kind
            diffuse = self._half_spaces.log_bayes_factors(self.search.regression)
            by_kind |= {} if diffuse is None else {DIFFUSE: diffuse + np.log(DIFFUSE.odds)}
        return by_kind | self._of_predictions()

    def test(self) -> SpecificationResult:
        """The log of the mean Bayes factor over all kinds of fault, ranked among the draws'."""
        by_kind = self.by_kind
        if not by_kind:
            raise NothingToTest("The model is saturated: it contains every term that is searched.")
        computation = self._half_spaces.computation if self.model.can_vary else "exact"
        components = dict[str, list[Array]]()
        for kind, logs in by_kind.items():
            components.setdefault(kind.component, []).append(logs)
        sums = {name: logsumexp(logs, axis=0) for name, logs in components.items()}
        statistics = logsumexp(list(sums.values()), axis=0)
        details = {
            "component_pvalues": {name: bootstrap_pvalue(v[0], v[1:]) for name, v in sums.items()},
            "search_complete": self.catalogue.is_complete,
            "refitted": self.best is not self.model,
            "log_odds": float(np.log(sum(kind.odds for kind in by_kind))),
        }
        return SpecificationResult.from_draws(
            statistics - details["log_odds"], computation=computation, details=details
        )

    def _of_predictions(self) -> dict[Kind, Array]:
        """A black box's regions and the coverage of intervals, which have statistics of their own.

        Each enters as a chi-square of two degrees of freedom that has the same p-value.
        """
        statistics = {}
        if self.model.is_black_box and self.model.can_vary:
            statistics[REGION] = self.regions.statistics
        if (coverage := self.coverage(USUAL_LEVEL)) is not None:
            rng = generator(self.settings.seed, "coverage")
            statistics[OVERALL] = coverage.beside_draws(self.settings.n_bootstrap, rng)
        return {
            kind: np.log(kind.odds) + log_factors_of_chi_square(2 * smallest_pvalue(v[:, None]), 2)
            for kind, v in statistics.items()
        }

    @cached_property
    def _terms_by_level(self) -> dict[float, list[Entry]]:
        return {}

    @property
    def has_terms(self) -> bool:
        """Whether ``terms`` has been worked out at some level."""
        return bool(self._terms_by_level)

    def terms(self, alpha: float) -> list[Entry]:
        """The terms that enter in turn at this level, or else the strongest lead."""
        if alpha not in self._terms_by_level:
            self._terms_by_level[alpha] = select_terms(self.search, alpha)
        return self._terms_by_level[alpha]

    @cached_property
    def by_quantile(self) -> SpecificationResult | None:
        """For several quantiles, the test of Dai, Song and Yang (2024), with a result at each."""
        if self.model.claim.predicts != "quantiles":
            return None
        with quietly():  # the verdict has given the warnings
            return quantile_test(self.model, self.settings, QuantileOptions())

    # The predictions as they stand

    @cached_property
    def regions(self) -> RegionSearch:
        """The bias of the predictions in every region."""
        model = at_few_outputs(self.model)
        if self.stored_search is not None:
            return RegionSearch.restored(model, self.table, **self.stored_search)
        errors = None if model.is_black_box else self.search.error_model
        if errors is not None and errors.without_terms is not None:  # a fault would pass for memory
            model = replace(model, known_dependence=errors.without_terms)
        return RegionSearch.of(model, self.table, self.settings)

    @property
    def has_searched_regions(self) -> bool:
        """Whether ``regions`` has been worked out."""
        return "regions" in vars(self) or self.stored_search is not None

    def coverage(self, alpha: float) -> Coverage | None:
        """That of all rows, if the model is one of intervals."""
        model = self.model
        return Coverage.of(model, model.sample, alpha) if model.kind.has_nominal_rate else None

    # The fit behind the pictures

    @property
    def significant_terms(self) -> list[Term]:
        """Those of the columns that are significant at the usual level."""
        if not (self.model.can_vary and self.has_residuals):
            return []
        steps = (e.taken.step for e in self.terms(USUAL_LEVEL) if e.pvalue <= USUAL_LEVEL)
        terms = (step for step in steps if isinstance(step, Term) and step.features)
        return [term for term in terms if FOLLOW_UP not in term.features]

    @cached_property
    def capped_catalogue(self) -> Catalogue:
        """That of as many rows as a fit takes."""
        model = capped(self.best)
        return self.catalogue if model is self.best else Catalogue.of(model, self.settings)

    @cached_property
    def _additive_fits(self) -> dict[tuple[int, bool], AdditiveFit]:
        return {}

    def additive_fit(self, output: int, has_terms: bool = True) -> AdditiveFit:
        """That of one output on the scale of a picture, which is the link's or the residuals'.

        Without ``has_terms`` it has only the model's own columns.
        """
        if (output, has_terms) not in self._additive_fits:
            catalogue = self.capped_catalogue
            read = response_of if has_link_scale(catalogue.model) else residual_response
            response = read(catalogue.model, output)
            with quietly():  # the check has given its own warnings
                if has_terms:
                    fit = AdditiveFit.of_everything(response, catalogue, self.significant_terms)
                else:
                    fit = AdditiveFit.of_terms(response, catalogue, [])
            self._additive_fits[output, has_terms] = fit
        return self._additive_fits[output, has_terms]

    def pictured(self, model: FittedModel) -> FittedModel:
        """One of its fits, as a picture of the form shows it."""
        return for_picture(model, self.table.without_lags(), self.settings.seed)

    @cached_property
    def _pictured_best(self) -> "Diagnosis | None":
        pictured = self.pictured(self.best)
        return None if pictured is self.best else Diagnosis(pictured, self.settings)

    def for_picture_of(self, model: FittedModel) -> "Diagnosis":
        """The diagnosis of that. All the pictures of the best fit share one."""
        if model is self.best:
            return self._pictured_best or self
        return Diagnosis(self.pictured(model), self.settings)
