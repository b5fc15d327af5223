"""The few terms that the data clearly call for, as plain columns that any library can take.

They are chosen as findings are. The shapes of the splines, surfaces and effects among them are then
fitted again, all together, and each becomes one column.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.families import LINKS
from ..core.fitted import MOST_ROWS, FittedModel, capped, in_periods, with_link
from ..core.inputs import Positions
from ..core.numerics import Array
from ..core.settings import Settings
from ..core.terms import NewLink, Term
from ..exceptions import quietly
from .additive import AdditiveFit, response_of
from .catalogue import Catalogue
from .diagnosis import Diagnosis
from .scope import Scope, positions_of
from .shrinkage import PER_DEGREE
from .stepwise import Entry, terms_in_turn
from .variables import VISIBLE

# The first term enters if a true model would show as strong a term in at most this share of
# samples.
_LEVEL = 0.1
# The terms do not depend on the user's seed, so they have draws of their own.
_DRAWS = 199


class ClearTerms(NamedTuple):
    """Any new link, and the terms in their order of entry.

    Attributes
    ----------
    entries : list of Entry
        The search's own steps.
    catalogue : Catalogue
        That of the rows on which the shapes are fitted. Its model has the link, and no term.
    """

    link: str | None
    terms: list[Term]
    entries: list[Entry]
    catalogue: Catalogue

    @property
    def outputs(self) -> list[int]:
        """Those in which the terms were found."""
        return sorted({entry.lead.output for entry in self.entries}) or [0]


def for_selection(settings: Settings) -> Settings:
    """The settings under which terms are chosen."""
    return replace(settings, seed=0, n_bootstrap=_DRAWS)


def clear_terms(diagnosis: Diagnosis, scope: Scope, max_terms: int) -> ClearTerms:
    """Those in the scope, for a diagnosis whose settings are ``for_selection``."""
    searched = set(diagnosis.catalogue.positions(tuple(diagnosis.catalogue.places)))
    if scope.positions and not scope.positions >= searched:
        width = diagnosis.model.sample.X.shape[1]
        covariates = Positions(sorted(j for j in scope.positions if j < width))
        if covariates:
            diagnosis = Diagnosis(
                diagnosis.model, replace(diagnosis.settings, covariates=covariates)
            )
    with quietly():  # any warning would be about our working models
        entries = _entries(diagnosis, scope, max_terms) if diagnosis.has_residuals else []
        steps = [entry.taken.step for entry in entries]
        link = next((step.link for step in steps if isinstance(step, NewLink)), None)
        catalogue = _catalogue_for_shapes(diagnosis, link)
        terms = [step for step in steps if isinstance(step, Term)]
        if catalogue.model.n_free == 1 and any(term.is_fitted_shape for term in terms):
            fit = AdditiveFit.of_terms(response_of(catalogue.model, 0), catalogue, terms)
            terms = [term for term in _with_shapes_of(fit, terms) if _bears_a_refit(fit, term)]
    return ClearTerms(link, terms, entries, catalogue)


def terms_for(model: FittedModel, settings: Settings, max_terms: int = 12) -> list[Term]:
    """The clear terms of any of the columns that a model is tested against, under its own link."""
    diagnosis = Diagnosis(model, for_selection(settings))
    positions = diagnosis.catalogue.positions(tuple(diagnosis.catalogue.places))
    scope = Scope(frozenset(j for j in positions if j is not None), may_change_link=False)
    return clear_terms(diagnosis, scope, max_terms).terms


def _entries(diagnosis: Diagnosis, scope: Scope, max_terms: int) -> list[Entry]:
    """A link, or a second shape in the same columns, counts as no term.

    A model that has needed several terms is likelier to need another (Scott and Berger, 2010). So
    the odds of the level grow with the square of the number that have passed the first level:
    it is 0.31 after two, and 0.5 after three. The power was set on real tables.
    """
    entries, terms = list[Entry](), set[Hashable]()

    def levels() -> Iterator[float]:
        for _ in range(2 * max_terms + 1):
            n_clear = max(sum(entry.pvalue <= _LEVEL for entry in entries), 1)
            odds = _LEVEL / (1 - _LEVEL) * n_clear**2
            yield odds / (1 + odds)

    for entry in terms_in_turn(diagnosis.search, levels(), scope, declares_clusters=False):
        step = entry.taken.step
        if isinstance(step, Term):
            # The first term has passed a test at the strict level, and needs no other.
            if entries and not _pays(entry, diagnosis.best):
                break
            terms.add((step.features, step.is_lookup) if step.is_fitted_shape else step)
        if len(terms) > max_terms:
            break
        entries.append(entry)
    return entries


def _pays(entry: Entry, model: FittedModel) -> bool:
    """Whether a term lowers the deviance by more than its degrees of freedom and its choice cost.

    Its score can be far larger than that, where the model gives an event that happened no chance.
    """
    taken, n_rows = entry.taken, min(model.sample.size, MOST_ROWS)
    fall = taken.gain * model.loss
    dispersion = model.dispersion_at(taken.loss)
    n_free = entry.n_free or len(getattr(taken.step, "labels", ()))
    return n_rows * fall > dispersion * (n_free + PER_DEGREE + np.log(n_rows))


def _bears_a_refit(fit: AdditiveFit, term: Term) -> bool:
    """A library refits a shrunken shape with no penalty, and so multiplies it.

    The shape is the posterior mean. Past twice that, it is expected to predict worse than none.
    """
    if not term.is_fitted_shape:
        return True
    roots, errors = fit.ridge.weighted_errors()
    values = term.evaluate(fit.read)[:, 0]
    weighted = roots * (values - np.average(values, weights=roots**2))
    return bool(weighted @ errors < weighted @ weighted)


def _catalogue_for_shapes(diagnosis: Diagnosis, link: str | None) -> Catalogue:
    model: FittedModel = in_periods(capped(diagnosis.best))
    model = with_link(model, LINKS[link]) if link else model
    if model.sample is diagnosis.best.sample:
        return replace(diagnosis.catalogue, model=model) if link else diagnosis.catalogue
    return Catalogue.of(model, diagnosis.settings)


def _with_shapes_of(fit: AdditiveFit, terms: list[Term]) -> list[Term]:
    """The terms, with one shape of this fit for each column or pair that had any.

    The curve of a column that has no spline of its own goes into its first surface.
    """
    # The key of column k's curve is (0, k), and that of a surface is (j, k).
    grids: dict[tuple[int, int], Array] = {(a, b): grid for a, b, grid in fit.grids()}
    owners = {position: k for k, position in enumerate(fit.factors.positions, 1)}
    effects = {positions_of(term): term for term in fit.label_terms()}
    splines = {positions_of(term) for term in terms if term.is_fitted_shape and not term.is_lookup}
    refitted = []
    for term in terms:
        positions = positions_of(term)
        if not term.is_fitted_shape:
            refitted.append(term)
        elif term.is_lookup:
            if positions in effects:
                refitted.append(effects.pop(positions))
        elif (pair := (0, *map(owners.__getitem__, positions))[-2:]) in grids:
            first, second = pair
            grid = grids.pop((first, second))
            if first and positions[:1] not in splines and (0, first) in grids:
                grid = grid + grids.pop((0, first)).T
            if first and positions[1:] not in splines and (0, second) in grids:
                grid = grid + grids.pop((0, second))
            if grid.any():
                refitted.append(fit.factors.as_term(first, second, grid, VISIBLE))
    return refitted
