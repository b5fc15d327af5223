"""Which terms to add, and in what order."""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

from ..search import Diagnosis, Peak, Proposal, TermSelection
from ..terms import Term

# Every column is tried alone up to this many, and every pair among so many of the likeliest.
_SINGLES, _PAIRED = 100, 12


class RepairStep(NamedTuple):
    """A term, and the model's loss once it is added. The first step, with no term, is the start.

    The loss is the mean squared error, deviance or check loss of an unpenalised fit, on the rows
    that the terms were selected on.
    """

    term: Term | None
    loss: float


def select_terms(diagnosis: Diagnosis, rejected: bool, max_terms: int) -> list[RepairStep]:
    """Add the term that gains most beyond its penalty, until none does."""
    peaks = diagnosis.scan.peaks() if rejected else []
    selection = TermSelection.sized_for(diagnosis.best, diagnosis.settings, peaks)
    shortlist: list[Proposal] = []

    def propose() -> Iterator[Term]:
        """A pass over all the columns is slow, so its eight best serve for up to three steps."""
        nonlocal shortlist
        if len(selection.terms) % 3:
            again = selection.ranked([p.term.features for p in shortlist])
            yield from (p.term for p in again if p.net > 0 and selection.is_warranted(p))
        rescan = selection.terms and len(selection.positions) > _PAIRED
        sets = _sets_of_columns(selection, selection.peaks(diagnosis.scan) if rescan else peaks)
        shortlist = selection.ranked(sets)[:8]
        yield from (p.term for p in shortlist if p.net > 0 and selection.is_warranted(p))

    path = [RepairStep(None, selection.model.loss)]
    for term in islice(selection.steps(propose), max_terms * rejected):
        path.append(RepairStep(term, selection.model.loss))
    return path


def _sets_of_columns(selection: TermSelection, peaks: list[Peak]) -> list[tuple[str, ...]]:
    """The scan's peaks, each column, and the pairs of the columns that matter most."""
    found = [peak.features for peak in peaks]
    used = [
        name for each in (*(term.features for term in selection.terms), *found) for name in each
    ]
    columns = list(dict.fromkeys([*used, *selection.positions]))
    paired = sorted(columns[:_PAIRED], key=selection.positions.__getitem__)
    pairs = [*(names for names in found if len(names) == 2), *combinations(paired, 2)]
    triples = [names for names in found if len(names) == 3][:8]
    sets = dict.fromkeys([*((name,) for name in columns[:_SINGLES]), *pairs, *triples])
    # A prediction sees X alone, and no past errors or time that was passed beside it.
    width = selection.model.sample.X.shape[1]
    return [names for names in sets if all(selection.positions[name] < width for name in names)]
