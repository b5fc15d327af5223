"""One search of a model: its working regression, and the evidence of every term against it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.bootstrap import Bootstrap
from ..core.dependence import Dependence
from ..core.fitted import (
    CoxModel,
    ErrorModel,
    FittedModel,
    deviance_under,
    fit_error_model,
    has_filter,
    less_terms,
    on_link_scale,
    precision_weighted,
    whitened,
    with_weighted_fit,
)
from ..core.numerics import Array
from ..core.settings import Settings
from ..core.terms import has_long_tail
from ..exceptions import NothingToTest, quietly
from .catalogue import Catalogue
from .evidence import Evidence, weigh_evidence
from .hazards import HazardRegression
from .regression import RowRegression, WorkingRegression
from .suggestions import rival_shapes

# A search that only ranks terms needs draws for nothing but the scale of a label's statistic.
_FEW_DRAWS = 99
# The best break in a true autoregression, even one near a random walk, gains this much in deviance
# in about one sample in a hundred. A slow curve can take far more from a long memory than the AIC
# allows, so each further degree of freedom pays about as in the BIC.
_BEYOND_CHANCE, _PER_DEGREE = 16.0, 5.0
# Under very uneven noise an unweighted search is liberal. Even so, a right model gives it such a
# mean Bayes factor in under one sample in a hundred, and a gross fault gives a far larger one.
_DECISIVE = float(np.log(100_000))
# The errors' memory is learnt with at most so many terms taken out.
_MOST_REMOVED = 3
# Later terms are sought among at most so many columns and outputs.
_KEPT_COLUMNS, _KEPT_OUTPUTS = 64, 8


class _Rival(NamedTuple):
    """A model with one more term, its errors, and their deviance plus the term's cost."""

    criterion: float
    model: FittedModel
    errors: ErrorModel


@dataclass(frozen=True, eq=False)
class Search:
    """A model at its best fit, and the catalogue that it is searched against.

    ``same_rows`` labels the rows that the columns cannot tell apart, by which a saturated model is
    known. A search for later terms builds on the ``first`` search of the same rows.
    """

    model: FittedModel
    catalogue: Catalogue
    settings: Settings
    same_rows: Array | None = None
    first: "Search | None" = None

    def of(self, model: FittedModel) -> "Search":
        """A quick search of another model, which only ranks the terms."""
        few = replace(self.settings, n_bootstrap=min(self.settings.n_bootstrap, _FEW_DRAWS))
        if len(model.sample) == len(self.model.sample) and model.sample.X is self.model.sample.X:
            return Search(model, self.catalogue, few)
        return Search(model, Catalogue.of(model, few), few)

    def after(self, larger: FittedModel) -> "Search":
        """The same for this model with terms added.

        On the same rows it keeps the errors' model and the terms' odds. Where the columns or the
        outputs are very many, it keeps only those that led.
        """
        search = self.of(larger)
        if search.catalogue is not self.catalogue:
            return search
        return replace(search, catalogue=self._leading_catalogue, first=self)

    @cached_property
    def _leading_catalogue(self) -> Catalogue:
        if len(self.catalogue.columns) <= _KEPT_COLUMNS:
            return self.catalogue
        columns = dict.fromkeys(j for lead in self.evidence.leads for j in lead.columns)
        return self.catalogue.narrowed(list(columns)[:_KEPT_COLUMNS])

    @cached_property
    def regression(self) -> WorkingRegression:
        """Quiet rows are given more weight, and correlated errors are whitened."""
        if isinstance(self.model, CoxModel):
            return HazardRegression(self.model, self.settings)
        model, table = with_weighted_fit(self.model), self.catalogue.table.without_lags()
        if self.error_model is not None:
            model = whitened(model, self.error_model)
        else:
            model = on_link_scale(model)
        weighted = precision_weighted(model, table, self.settings.seed)
        return self._regression_of(model if self._hide_a_fault(weighted, model) else weighted)

    def _hide_a_fault(self, weighted: FittedModel, plain: FittedModel) -> bool:
        """Whether the learnt weights do. The rows of a gross fault look noisy, and get none.

        They do if the evidence is decisive without them, and weaker with them.
        """
        noise = (plain.sample.unit_weights + 1e-300) / (weighted.sample.unit_weights + 1e-300)
        if not has_long_tail(np.sqrt(noise)):
            return False

        def log_mean_factor(model: FittedModel) -> float:
            with quietly():  # the search that is kept gives any warning
                regression = self.of(self.model)._regression_of(model)
                by_kind = weigh_evidence(regression, self.catalogue, self.settings.seed, {}).by_kind
            total = np.logaddexp.reduce([-np.inf, *(each[0] for each in by_kind.values())])
            return float(total - np.log(sum(kind.odds for kind in by_kind) or 1.0))

        unweighted = log_mean_factor(plain)
        return unweighted > _DECISIVE and unweighted > log_mean_factor(weighted)

    def _regression_of(self, model: FittedModel) -> RowRegression:
        bootstrap = Bootstrap.of(
            model, self.settings, model.projection, self.same_rows, by_leverage=True
        )
        bootstrap = bootstrap.shared(self.catalogue.table.without_lags().inclusion_floor)
        return RowRegression(bootstrap, self._outputs(model), self.catalogue.typical_features)

    def _outputs(self, model: FittedModel) -> list[int]:
        """Those that are searched."""
        if self.first is None or len(model.residuals) <= _KEPT_OUTPUTS:
            return list(range(len(model.residuals)))
        leading = dict.fromkeys(lead.output for lead in self.first.evidence.leads)
        return sorted(list(leading)[:_KEPT_OUTPUTS])

    @cached_property
    def evidence(self) -> Evidence:
        """Every term's Bayes factor. It raises ``NothingToTest`` for a model that fits exactly."""
        log_odds = self.first.evidence.log_odds if self.first else {}
        return weigh_evidence(self.regression, self.catalogue, self.settings.seed, log_odds)

    @cached_property
    def error_model(self) -> ErrorModel | None:
        """The scale and the memory of the errors, if the rows have a filter.

        A large fault would pass for both, so they are learnt with it taken out. But a term that
        chance made would take the errors' slow part, so it must be far beyond chance.
        """
        if not has_filter(self.model):
            return None
        if self.first is not None:
            return self.first.error_model
        model, table = with_weighted_fit(self.model), self.catalogue.table.without_lags()
        errors = fit_error_model(model, table, self.settings.seed)
        if model.sample.horizon:  # in a model of the past, a long memory is itself a finding
            return errors
        for _ in range(_MOST_REMOVED):
            rivals = []
            for columns, n_free in self._leading_shapes(model):
                larger = less_terms(model, columns)
                its_errors = fit_error_model(larger, table, self.settings.seed)
                cost = _BEYOND_CHANCE + _PER_DEGREE * (n_free - 1)
                rivals.append(_Rival(its_errors.deviance + cost, larger, its_errors))
            best = min(rivals, key=lambda rival: rival.criterion, default=None)
            if best is None or best.criterion >= errors.deviance:
                break
            if best.criterion >= deviance_under(model, best.errors.factor):
                break  # only the variance got better
            model, errors = best.model, best.errors._replace(without_terms=best.model.dependence)
        return errors

    def _leading_shapes(self, model: FittedModel) -> list[tuple[Array, int]]:
        """The shapes of the strongest term if the rows were independent, if that term is clear."""
        search = self.of(replace(model, known_dependence=Dependence(model.sample)))
        try:
            with quietly():  # a warning would be about our working model
                leads = search.evidence.leads
        except NothingToTest:
            return []
        if not leads or leads[0].strength < 1:
            return []
        return rival_shapes(leads[0], search.regression, search.catalogue)
