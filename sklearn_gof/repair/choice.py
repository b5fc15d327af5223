"""Which terms a repair takes: those that the data call for, unless they lose on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..core.fitted import FittedModel, LinearForm, capped, has_link_scale, in_periods
from ..core.numerics import dense
from ..core.terms import Term
from ..diagnosis.additive import AdditiveFit, Response, response_of
from ..diagnosis.clear import ClearTerms, clear_terms
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.scope import Scope, positions_of
from ..exceptions import quietly
from .allowed import Allowed
from .fitting import class_weights
from .folds import Split, held_out_loss, held_out_losses, later_splits, on_fold, usual_splits
from .whole import Whole

# The clear terms of several classes or quantiles are judged on at most so many.
_MOST_OUTPUTS = 5
# Every fold of this estimate learns its own scales, so the folds are few.
_GAIN_FOLDS = 3
_NO_COLUMNS = Scope(frozenset())
FITS_EXACTLY = "the model fits exactly"


@dataclass(frozen=True, eq=False)
class Choice:
    """The clear terms of a model, and, if ``is_whole``, the additive fit that starts from them.

    ``start`` is the user's fit, and ``best`` its unpenalised refit. ``is_whole`` means
    ``terms="all"``. ``refusal`` is why the terms that were found are not taken.
    """

    start: FittedModel
    best: FittedModel
    allowed: Allowed
    clear: ClearTerms
    is_whole: bool
    refusal: str = ""

    @cached_property
    def whole(self) -> Whole:
        """The additive fit."""
        return Whole.of(self.start, self.clear, self.allowed)

    @property
    def changes_model(self) -> bool:
        """Whether anything is taken."""
        return not self.refusal and bool(self.is_whole or self.clear.terms or self.clear.link)

    @property
    def _outputs(self) -> list[int]:
        every = range(len(self.best.fitted))
        return (
            list(every) if self.is_whole else sorted({*self.clear.outputs, *every[:_MOST_OUTPUTS]})
        )

    def _clear_fits(self, terms: Sequence[Term]) -> list[AdditiveFit]:
        catalogue = self.clear.catalogue
        responses = (_on_own_columns(catalogue.model, output) for output in self._outputs)
        return [AdditiveFit.of_terms(each, catalogue, terms) for each in responses]

    @cached_property
    def fits(self) -> list[AdditiveFit]:
        """For each output that is judged, a fit that has the terms that are taken."""
        if self.is_whole:
            return self.whole.fits
        return self._clear_fits(self.clear.terms)

    def fits_by_output(self, terms: Sequence[Term]) -> dict[int, AdditiveFit]:
        """Those whose priors say how uncertain the shapes among a repair's terms are."""
        if self.is_whole:
            return dict(enumerate(self.fits))
        return dict(
            zip(
                self._outputs,
                self._clear_fits(terms),
                strict=True,
            )
        )

    def held_out_loss(self, splits: list[Split]) -> float:
        """That of the fit, at the scales that all the rows gave it."""
        return held_out_loss(self.fits, splits, self.allowed.scope)

    @cached_property
    def _fits_of_start(self) -> list[AdditiveFit]:
        model = in_periods(capped(self.best)) if self.clear.link else self.clear.catalogue.model
        responses = [_on_own_columns(model, output) for output in self._outputs]
        if self.is_whole and class_weights(self.start) is not None:
            responses = [replace(each, weights=self.fits[0].response.weights) for each in responses]
        return [AdditiveFit.of_terms(each, self.clear.catalogue, []) for each in responses]

    def loss_of_start(self, splits: list[Split]) -> float:
        """The same for the model's own columns and link, which clips nothing."""
        return held_out_loss(self._fits_of_start, splits, _NO_COLUMNS)

    @cached_property
    def loses_to_start(self) -> bool:
        """On held-out folds. A monotone fit is asked for whatever it costs."""
        if not self.changes_model or (self.is_whole and self.allowed.signs):
            return False
        splits = self.calendar_splits or usual_splits(self.clear.catalogue.model)
        return not self.held_out_loss(splits) <= self.loss_of_start(splits)

    @property
    def is_never_wrong(self) -> bool:
        """Whether the model separates its classes, and predicts every held-out row's."""
        if np.abs(self.best.residuals).max() >= 0.5:
            return False
        for fit, split in product(self._fits_of_start, usual_splits(self.clear.catalogue.model)):
            index = on_fold(fit, split).index
            if np.abs(fit.response.y - fit.response.mean(index)).max() >= 0.5:
                return False
        return True

    @property
    def calendar_splits(self) -> list[Split]:
        """Those by a date or a time that the terms use, or none if they use none."""
        used = {j for term in self.clear.terms for j in positions_of(term)}
        calendar = self.allowed.calendar if self.is_whole else self.allowed.calendar & used
        if not calendar:
            return []
        return later_splits(self.clear.catalogue.variable_at(min(calendar)).values)

    def remaining_gain(self) -> float:
        """The share of the clear terms' loss that the whole fit removes, on held-out folds.

        Both learn their shapes and their scales from each fold's own training rows. The clear
        terms and the link were chosen on all the rows. A loss is reported as a gain of zero.
        """
        clear = self.clear._replace(terms=[], link=None) if self.refusal else self.clear
        if self.refusal:
            clear = clear._replace(
                catalogue=replace(clear.catalogue, model=in_periods(capped(self.best)))
            )
        both = replace(self, clear=clear, is_whole=True)
        whole, model, losses = (
            Whole.unfitted(self.start, clear, self.allowed),
            clear.catalogue.model,
            np.zeros(2),
        )
        with quietly():  # any warning would be about our working models
            for split in self.calendar_splits or usual_splits(model, _GAIN_FOLDS):
                of_whole = whole.fit_outputs(split[0])
                weights = of_whole[0].response.weights
                for output, fit in zip(both._outputs, of_whole, strict=True):
                    response = replace(
                        _on_own_columns(model, output), weights=weights, is_whole=False
                    )
                    of_clear = AdditiveFit.of_terms(response, clear.catalogue, clear.terms)
                    for k, each in enumerate((of_clear, fit)):
                        scope = (
                            self.allowed.scope if k or clear.terms or clear.link else _NO_COLUMNS
                        )
                        losses[k] += held_out_losses(each, each.ridge, split, scope).sum()
        if not 0 < losses[0] < np.inf:
            return float(losses[0] > losses[1])
        return float(max(1 - losses[1] / losses[0], 0.0))


def _on_own_columns(model: FittedModel, output: int) -> Response:
    """On the model's design itself where it has one, so that its columns can be clipped."""
    response, form = response_of(model, output), model.form
    if type(form) is not LinearForm or not has_link_scale(model):
        return response
    offset = np.zeros(len(model.sample)) if model.sample.offset is None else model.sample.offset
    return response.on_columns(dense(form.design), offset, model.claim.penalised)


def choose(diagnosis: Diagnosis, allowed: Allowed, max_terms: int, is_whole: bool) -> Choice:
    """For a diagnosis whose settings are ``for_selection``.

    Terms in the calendar must beat the others on later rows. A new link that could give a count or
    an amount a mean below zero is not taken. What is left must beat the model on held-out folds,
    under the new link or else under the model's own.
    """

    def within(allowed: Allowed) -> Choice:
        clear = clear_terms(diagnosis, allowed.scope, max_terms)
        return Choice(diagnosis.model, diagnosis.best, allowed, clear, is_whole)

    with quietly():  # any warning would be about our working models
        choice = within(allowed)
        has_classes = diagnosis.best.claim.predicts == "probabilities"
        if choice.is_never_wrong if has_classes else not diagnosis.has_residuals:
            return replace(choice, refusal=FITS_EXACTLY)
        if choice.clear.link and _may_fall_below_zero(choice):
            choice = within(allowed.with_link_kept())
        if splits := choice.calendar_splits:
            why = "a term in the calendar predicted later rows no better"
            rival = within(choice.allowed.without(choice.allowed.calendar, why))
            if rival.held_out_loss(splits) <= choice.held_out_loss(splits):
                choice = rival
        if not choice.loses_to_start:
            return choice
        # A log link can make one odd row cost more than all the others gain.
        if choice.clear.link:
            choice = within(choice.allowed.with_link_kept())
        if not choice.loses_to_start:
            return choice
    return replace(choice, refusal="the terms that were found lost to the model on held-out rows")


def _may_fall_below_zero(choice: Choice) -> bool:
    """Whether a mean that must be positive is not, with each column at its most harmful value."""
    ridge = choice.fits[0].ridge
    if not (ridge.response.family.power and ridge.response.link.name == "identity"):
        return False
    parts = ridge.design * ridge.coefficients[:, None]
    return bool(ridge.beside_design.min() + parts.min(axis=1).sum() <= 0)
