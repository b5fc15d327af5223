"""The reference fit of a whole model: its link, and the terms of each of its outputs."""

from functools import cached_property

import numpy as np

from ...core.families import Link
from ...core.fitted import (
    FittedModel,
    has_link_scale,
    in_periods,
    other_links,
    with_link,
)
from ...core.inputs import generator
from ...core.settings import Settings
from ...core.terms import BinnedTable, NewLink, Term
from .candidates import Catalogue, Scope
from .clear import ClearStep, clear_terms
from .fit import PenalisedFit
from .response import residual_response, response_of

# A large table gives it this many cells, but a number of rows within these limits. Which rows does
# not depend on the seed.
_CELLS, _LEAST_ROWS, _MOST_ROWS = 150_000, 10_000, 60_000
_MOST_OUTPUTS = 5
# Another link must gain this many standard errors.
_CLEARLY = 2.0


def rows_for(model: FittedModel) -> int:
    """How many of a model's rows the fit takes, at most."""
    return int(np.clip(_CELLS / model.sample.X.shape[1], _LEAST_ROWS, _MOST_ROWS))


class Reference:
    """Fits of one model on some of its ``rows``, each made when it is first needed.

    With ``by_period``, a row of a Cox model is cut into periods, so that terms may use the time.
    ``table`` holds the model's columns, if they have been binned already.
    """

    def __init__(
        self,
        model: FittedModel,
        settings: Settings,
        by_period: bool = True,
        table: BinnedTable | None = None,
    ) -> None:
        self.rows, whole = np.arange(len(model.sample)), model.sample
        most_rows = rows_for(model)
        if len(model.sample) > most_rows:
            dependence = model.form.for_subsample(model.dependence)
            model = model.take(rows := dependence.subsample(most_rows, generator(0, "reference")))
            self.rows = rows
        self.model = in_periods(model) if by_period else model
        self.catalogue = Catalogue(
            self.model, settings, table if self.model.sample is whole else None
        )
        self._fits: dict[tuple[int, str], list[tuple[Scope, PenalisedFit]]] = {}

    def _start(self, model: FittedModel, output: int) -> PenalisedFit:
        return PenalisedFit(response_of(model, output), self.catalogue)

    def fit(self, output: int, scope: Scope, link: Link | None = None) -> PenalisedFit:
        """That of one output. An unrestricted fit is used again if its terms are in the scope."""
        known = self._fits.setdefault((output, link.name if link else ""), [])
        for own, fit in known:
            places = [*(c.place for c in fit.active), *((j,) for j in fit.labels)]
            fits_in = all(map(scope.allows, places)) and scope.max_terms == own.max_terms
            if own == scope or (own == Scope() and fits_in):
                return fit
        model = with_link(self.model, link) if link else self.model
        known.append((scope, self._start(model, output).select(scope)))
        return known[-1][1]

    def drawn_fit(self, output: int, scope: Scope) -> PenalisedFit:
        """That on the scale of a picture: the link's, or else the residuals'."""
        if has_link_scale(self.model):
            return self.fit(output, scope)
        return PenalisedFit(residual_response(self.model, output), self.catalogue).select(scope)

    @cached_property
    def _rival_link(self) -> Link | None:
        """The best other link for the model's own columns, if it clearly predicts better.

        The rows' leave-one-out losses are compared, so that a few large rows cannot decide.
        """
        links = other_links(self.model)
        if not links:
            return None
        models = self.model, *(with_link(self.model, link) for link in links)
        own, *others = (self._start(model, 0).left_out_losses() for model in models)
        gains = np.nan_to_num(own - others, nan=-1e100).clip(-1e100).T
        errors = np.linalg.norm(self.model.dependence.unit_sums(gains - gains.mean(axis=0)), axis=0)
        best = gains.sum(axis=0).argmax()
        return links[best] if gains[:, best].sum() > _CLEARLY * errors[best] else None

    def steps(self, scope: Scope, may_change_link: bool, in_turn: bool = False) -> list[ClearStep]:
        """Another link, if the fit under it is the likelier, and then the terms."""
        if may_change_link and (link := self._rival_link):
            rival = self.fit(0, scope, link)
            if rival.criterion() < self.fit(0, scope).criterion():
                return [ClearStep(NewLink(link.name)), *clear_terms(rival, 0, in_turn)]
        fits = {t: self.fit(t, scope) for t in self.catalogue.leaning_outputs(_MOST_OUTPUTS)}
        steps: list[ClearStep] = []
        # Every output gets a term's columns, so the later ones are fitted again beside those.
        for t in sorted(fits, key=lambda t: -fits[t].gain):
            fit, terms = fits[t], [each.step for each in steps if isinstance(each.step, Term)]
            if terms and (fit.active or fit.labels):
                columns = np.hstack([term.evaluate(self.catalogue.read) for term in terms])
                fit = self._start(self.model.with_columns(columns), t).select(scope)
            steps += clear_terms(fit, t, in_turn)
        return steps
