"""Which terms to add, and in what order."""

from itertools import combinations
from typing import NamedTuple

from ..engine import Evidence, Mender, Problem, Settings
from ..kernels import Term

Names = tuple[str, ...]
# Every column is tried alone up to this many, and every pair among so many of the likeliest.
_SINGLES, _PAIRED = 100, 12
# Between passes over all the places, only the best few are looked at again, for so many steps.
_SHORTLIST, _STEPS_PER_PASS = 8, 3


class RepairStep(NamedTuple):
    """A term, and the model's loss once it is added. The first step, with no term, is the start.

    The loss is the mean squared error, deviance or check loss of an unpenalised fit, on the rows
    that the terms were selected on.
    """

    term: Term | None
    loss: float


def select_terms(
    problem: Problem, settings: Settings, evidence: Evidence | None, max_terms: int
) -> list[RepairStep]:
    """Add the term that gains most beyond its charge, until none does. No evidence, no terms."""
    leads = evidence.leads() if evidence else []
    mender = Mender.sized_for(problem, settings, leads[0].statistic if leads else 1.0)
    path, places = [RepairStep(None, mender.loss)], [lead.features for lead in leads]
    while evidence and len(path) <= max_terms:
        if len(path) > 1 and len(mender.positions) > _PAIRED:
            places = [lead.features for lead in mender.leads(evidence)]
        start, proposals = len(path), mender.rank(_places(mender, places), settings.n_jobs)
        for _ in range(min(_STEPS_PER_PASS, max_terms + 1 - start)):
            shortlist = proposals[:_SHORTLIST]
            if len(path) > start:
                shortlist = mender.rank([p.term.features for p in shortlist], settings.n_jobs)
            warranted = (p for p in shortlist if p.net > 0 and mender.is_warranted(p))
            term = next(filter(None, (mender.add(p.term) for p in warranted)), None)
            if term is None:
                break
            path.append(RepairStep(term, mender.loss))
        if len(path) == start:
            break
    return path


def _places(mender: Mender, leads: list[Names]) -> list[Names]:
    """The search's leads, each column, and the pairs of the columns that matter most."""
    used = [name for term in mender.terms for name in term.features]
    columns = list(
        dict.fromkeys([*used, *(n for names in leads for n in names), *mender.positions])
    )
    paired = sorted(columns[:_PAIRED], key=mender.positions.__getitem__)
    triples = [names for names in leads if len(names) == 3][:_SHORTLIST]
    pairs = [*(names for names in leads if len(names) == 2), *combinations(paired, 2)]
    return list(dict.fromkeys([*((name,) for name in columns[:_SINGLES]), *pairs, *triples]))
