"""Which terms to add, and in what order."""

from itertools import combinations, takewhile
from typing import NamedTuple

import numpy as np

from ..families import LINKS
from ..report import Finding
from ..search import Diagnosis, Peak, Step, TermSelection
from ..storage import stored_tuple
from ..terms import NewLink, Term
from .validation import CrossValidation, Score

# Every column is tried alone up to this many, and every pair among so many of the likeliest.
_SINGLES, _PAIRED, _SHORTLIST = 100, 12, 8
_WORTH_A_PENALTY = 0.02
# A repair keeps weaker terms than a report lists, so selects on at least this share of the rows.
_LEAST_SHARE = 0.2
# In rows: about that of scikit-learn's default logit on scaled columns.
_USUAL_PENALTY = 5.0


class Limits(NamedTuple):
    """How many terms, of how many leading columns; and whether a link or a penalty is allowed."""

    terms: int
    width: int
    link: bool
    penalty: bool


@stored_tuple
class RepairStep(NamedTuple):
    """A term or a link, and the model's loss with it. The first step, with none, is the start.

    The loss is the mean squared error, deviance or check loss of an unpenalised fit, on the rows
    that the terms were selected on.
    """

    term: Step | None
    loss: float


class RepairSelection:
    """The findings' steps, and then any more that lower the out-of-fold loss.

    Attributes
    ----------
    path : list of RepairStep
    left_out : dict
        For each finding that was not taken, by its description, the reason.
    score : Score or None
        That of the path so far.
    """

    def __init__(self, diagnosis: Diagnosis, rejected: bool, limits: Limits) -> None:
        self.diagnosis, self.limits, self.left_out = diagnosis, limits, dict[str, str]()
        self.peaks = diagnosis.scan.peaks() if rejected else []
        self.selection = TermSelection.sized_for(
            diagnosis.best, diagnosis.settings, self.peaks, _LEAST_SHARE
        )
        model = self.selection.model
        self.path, self._added = [RepairStep(None, model.loss)], np.empty((len(model.sample), 0))
        wanted = rejected or (limits.penalty and model.claim.predicts == "probabilities")
        self._validation = CrossValidation.of(model, diagnosis.settings.seed) if wanted else None
        self.score = self._score(None)

    @property
    def penalty(self) -> float:
        """Zero, unless one clearly gains: the plain fit is what was asked for."""
        score, model = self.score, self.selection.model
        if score is None:
            return 0.0
        classes = model.claim.predicts == "probabilities"
        # Separated classes have no best fit, and folds can all be right by luck.
        separated = classes and np.abs(model.residuals).max() < 0.5
        gains = score.loss < (1 - _WORTH_A_PENALTY) * score.losses[0]
        return max(score.penalty_near(_USUAL_PENALTY * classes) * gains, 0.5 * separated)

    def _score(self, step: Step | None) -> Score | None:
        if self._validation is None:
            return None
        added, link = self._added, self.selection.model.form.link  # type: ignore[attr-defined]
        if isinstance(step, Term):
            added = np.hstack([added, self.selection.columns(step)])
        link = LINKS[step.link] if isinstance(step, NewLink) else link
        return self._validation.score(
            added, link, self.limits.penalty or self.selection.model.claim.penalised
        )

    def _obstacle(self, step: Step) -> str:
        if isinstance(step, NewLink):
            return "" if self.limits.link else "the link is kept"
        if not step.features:
            return "no other link mends it, and a curve of the prediction is no term in X"
        if step.last_position >= self.limits.width:
            return "it needs the time, the past or a group's mean, which is no column of X"
        return "max_terms was reached" * (len(self.selection.terms) >= self.limits.terms)

    def _try(self, step: Step, insist: bool = False) -> str:
        """Take the step, or say why not."""
        if obstacle := self._obstacle(step):
            return obstacle
        if isinstance(step, Term) and not (step := self.selection.trimmed(step)).kept:
            return "the steps before it already contain it"
        score = self._score(step)
        if score and self.score and not (insist or score.loss < self.score.loss):
            return "it does not lower the loss on held-out folds"
        if self.selection.take(step) is None:
            return "it does not lower the loss"
        if isinstance(step, Term):
            self._added = np.hstack([self._added, self.selection.columns(step)])
        self.score = score
        self.path.append(RepairStep(step, self.selection.model.loss))
        return ""

    def follow(self, findings: list[Finding]) -> None:
        """The report's findings in their order. A first one that matters is always taken."""
        for rank, finding in enumerate(findings):
            if (
                rank
                and isinstance(finding.step, Term)
                and not self._obstacle(finding.step)
                and not self.selection.pays(finding.step)
            ):
                self.left_out[finding.description] = (
                    "after the steps before it, it gains too little"
                )
                continue
            steps = [finding.step] if finding.step else []
            if finding.kind in ("time", "serial") and finding.step and self._obstacle(finding.step):
                pass  # no term of its column alone could stand in
            elif finding.features and set(finding.features) <= set(self.selection.positions):
                # Its columns' other terms, in case the report's own does not hold up.
                steps += [p.term for p in self.selection.proposals(finding.features)[:4]]
            elif not (
                finding.features or rank or isinstance(finding.step, NewLink) and self.limits.link
            ):
                steps += [p.term for p in self.selection.ranked(self._sets(self.peaks))[:4]]
            reasons = list(takewhile(bool, map(self._try, steps)))
            if len(reasons) < len(steps):
                if reasons:
                    self.left_out[finding.description] = (
                        f"{reasons[0]}, so {self.path[-1].term} stands in"
                    )
                continue
            terms = [step for step in steps if isinstance(step, Term) and not self._obstacle(step)]
            if not rank and terms and (finding.gain or 0) > 0.02:
                scores = (self._score(self.selection.trimmed(term)) for term in terms)
                safest = terms[int(np.argmin([score.loss if score else 0 for score in scores]))]
                if not self._try(safest, insist=True):
                    continue
            self.left_out[finding.description] = reasons[0] if reasons else "no term in X gives it"

    def _sets(self, peaks: list[Peak]) -> list[tuple[str, ...]]:
        positions, sets = self.selection.positions, _sets_of_columns(self.selection, peaks)
        return [
            names for names in sets if all(positions[name] < self.limits.width for name in names)
        ]

    def go_on(self) -> None:
        """A pass over all the columns is slow, so its best serve for up to three steps."""
        selection, n_taken = self.selection, -1
        while (
            self.peaks
            and n_taken < len(selection.taken)
            and len(selection.terms) < self.limits.terms
        ):
            n_taken, rescan = len(selection.taken), len(selection.positions) > _PAIRED
            peaks = selection.peaks(self.diagnosis.scan) if rescan and n_taken else self.peaks
            sets = self._sets(peaks)
            for _ in range(3):
                ranked = selection.ranked(sets)[:_SHORTLIST]
                sets = [p.term.features for p in ranked]
                sound = [p for p in ranked if p.net > 0 and selection.is_warranted(p)]
                steps = selection.with_links(sound) if self.limits.link else [p.term for p in sound]
                if all(map(self._try, steps)):
                    break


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
    return list(dict.fromkeys([*((name,) for name in columns[:_SINGLES]), *pairs, *triples]))
