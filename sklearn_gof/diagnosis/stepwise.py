"""The terms of a rejected model, in turn.

The term with the most evidence has its suggestion added to the model. The next is sought in what
that leaves, for as long as a term alone would have rejected the model.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core.dependence import FEW_CLUSTERS, sharing
from ..core.dependence import Evidence as Sharing
from ..core.fitted import FittedModel, other_links, standardised_residuals, subsampled
from ..core.inputs import generator
from ..core.terms import Lookup, NewLink, Term
from ..exceptions import NothingToTest, quietly
from . import kinds
from .evidence import Lead
from .path import Path, Step, Taken
from .scope import Scope
from .search import Search
from .suggestions import suggestions

_MOST_STEPS = 8
#: A later term must gain this share of what the largest does.
WORTH_LISTING = 0.02
# A category with fewer levels is a column to add, and too few clusters to declare.
_LEAST_CLUSTERS = 8
# A term with this much deviance on a subsample has its shape worked out there.
_CLEAR_DEVIANCE = 100.0
# If so many leads in a row have no suggestion that lowers the loss, the search ends.
_MOST_TRIES = 3


class Entry(NamedTuple):
    """A term that entered the model.

    ``pvalue`` allows for the whole search. If the term gives an effect to each of many labels,
    ``sharing`` says how far the rows of one label share their residuals. ``n_free`` is the
    degrees of freedom of a fitted shape.
    """

    lead: Lead
    taken: Taken
    pvalue: float
    sharing: Sharing | None
    n_free: float


class _Offer(NamedTuple):
    """A lead's suggestion, and the search in whose catalogue the lead's columns are numbered."""

    lead: Lead
    search: Search
    step: Step
    n_free: float = 0.0


def select_terms(first: Search, alpha: float) -> list[Entry]:
    """Those worth listing, in the order of entry. If none is significant, just the strongest."""
    entries = list[Entry]()
    with quietly():  # any warning would be about our working models
        for entry in terms_in_turn(first, [alpha] * _MOST_STEPS, Scope()):
            if any(entry.taken.gain < WORTH_LISTING * each.taken.gain for each in entries):
                break
            entries.append(entry)
        return entries or list(terms_in_turn(first, [1.0], Scope()))


def terms_in_turn(
    first: Search, levels: Iterable[float], scope: Scope, declares_clusters: bool = True
) -> Iterator[Entry]:
    """The terms in the scope that are significant at these levels, each given those before it.

    With ``declares_clusters``, labels that get effects are clusters for the rest of the search.
    That keeps a finding's p-value right, and is too strict where only the predictions matter.
    """
    search, entries = first, list[Entry]()
    path = cache(lambda: Path(first.model, first.settings))
    for alpha in levels:
        labels = {entry.taken.step.features[0] for entry in entries if entry.sharing}
        leads = [
            lead
            for lead in _leads(search, scope)
            if first.evidence.pvalue(lead) <= alpha and not _bends_a_label(lead, search, labels)
        ]
        entered = _enter(leads, search, path(), scope) if leads else None
        if entered is None:
            return
        offer, taken = entered
        pvalue, shared = first.evidence.pvalue(offer.lead), _sharing(offer, taken)
        entries.append(Entry(offer.lead, taken, pvalue, shared, offer.n_free))
        yield entries[-1]
        if _is_stuck(entries):
            return
        base = offer.search.first or offer.search  # the first search of the path's rows
        model = path().model
        search = base.after(_with_clusters(model, entries) if declares_clusters else model)


def _bends_a_label(lead: Lead, search: Search, labels: set[str]) -> bool:
    """Whether it takes as a number a column whose values have turned out to be mere labels."""
    columns = (search.catalogue.columns[place] for place in lead.columns)
    return any(column.levels is None and column.feature.name in labels for column in columns)


def _is_stuck(entries: list[Entry]) -> bool:
    """Whether the same columns have entered three times running, and so hide any others."""
    return len(entries) >= 3 and len({entry.taken.step.features for entry in entries[-3:]}) == 1


def _leads(search: Search, scope: Scope) -> list[Lead]:
    """Those in the scope, the strongest first."""

    def is_allowed(lead: Lead) -> bool:
        if lead.kind is kinds.LINK and scope.may_change_link:
            return True
        positions = search.catalogue.positions(lead.columns)
        return scope.allows((*positions, None) if lead.kind.in_follow_up else positions)

    try:
        return list(filter(is_allowed, search.evidence.leads))
    except NothingToTest:  # there is only rounding noise left
        return []


def _enter(
    leads: list[Lead], search: Search, path: Path, scope: Scope
) -> tuple[_Offer, Taken] | None:
    """Add the suggestion of the strongest lead, or another link if that does about as well."""
    links = list[_Offer]()
    of_link = next((lead for lead in leads if lead.kind is kinds.LINK), None)
    if of_link is not None and not any(isinstance(each.step, NewLink) for each in path.taken):
        links = [_Offer(of_link, search, NewLink(link.name)) for link in other_links(path.model)]
    of_columns = next((lead for lead in leads if lead.columns), None)
    for lead in leads[:_MOST_TRIES]:
        # A curve in the index often stands in for one in a column, so the two are compared.
        rivals = [lead, of_columns] if lead.kind is kinds.LINK and of_columns else [lead]
        rivals = [each for each in rivals if each.columns or scope.allows(())]
        rivals = [_in_first_units(each, search, scope) for each in rivals]
        offers = [offer for each in rivals for offer in _offers(each, search, path)] + links
        best = path.take_best([offer.step for offer in offers], [offer.n_free for offer in offers])
        if best is not None:
            return offers[best], path.taken[-1]
    return None


def _in_first_units(lead: Lead, search: Search, scope: Scope) -> Lead:
    """Of columns that are one number in several units, the first is named, and only once."""
    catalogue = search.catalogue
    columns = tuple(dict.fromkeys(catalogue.same_as(place)[0] for place in lead.columns))
    return lead._replace(columns=columns) if scope.allows(catalogue.positions(columns)) else lead


def _offers(lead: Lead, search: Search, path: Path) -> list[_Offer]:
    if lead.kind.in_follow_up:
        path.cut_into_periods()
    shown = _search_for_shape(lead, search, path)
    columns = shown.catalogue.moved(lead.columns, search.catalogue)
    if columns is None:
        return []
    lead = lead._replace(columns=columns)
    terms = suggestions(lead, shown.regression, shown.catalogue)
    return [_Offer(lead, shown, term, n_free) for term, n_free in terms]


def _search_for_shape(lead: Lead, search: Search, path: Path) -> Search:
    """A search of as few rows as show the term clearly, or of the path's periods of follow-up."""
    if path.model.sample.X is search.model.sample.X:
        return search
    n_needed = len(search.model.sample) * _CLEAR_DEVIANCE / max(2 * lead.strength, 1.0)
    if lead.kind.in_follow_up or n_needed <= len(path.model.sample):
        return search.of(path.model)
    if 2 * n_needed < len(search.model.sample):
        return search.of(subsampled(search.model, int(n_needed), generator(0, "shape")))
    return search


def _sharing(offer: _Offer, taken: Taken) -> Sharing | None:
    """Where only a few levels stand out, the fault is theirs alone, and there are no clusters."""
    lead, search = offer.lead, offer.search
    if len(lead.columns) != 1 or not isinstance(taken.step, Term) or taken.step.features[1:]:
        return None
    variable = search.catalogue.variable(lead.columns[0])
    is_label = variable.categorical or isinstance(taken.step.factors[0], Lookup)
    if not is_label or variable.distinct.size < _LEAST_CLUSTERS:
        return None
    errors = standardised_residuals(search.model)[[lead.output]]
    if sharing(errors, variable.codes, trimmed=0.1).log_pvalue > np.log(0.2):
        return None
    return sharing(errors, variable.codes)


def _with_clusters(model: FittedModel, entries: list[Entry]) -> FittedModel:
    """Many clusters are declared for the rest of the search. Their effects were shrunken, so the
    rows of each still share a part of their errors.
    """
    names = [entry.taken.step.features[0] for entry in entries if entry.sharing]
    if not names or model.sample.declares_dependence:
        return model
    sample = model.sample.in_clusters_of(names[0])
    n_clusters = np.unique(np.asarray(sample.series)).size
    return replace(model, sample=sample) if n_clusters >= FEW_CLUSTERS else model
