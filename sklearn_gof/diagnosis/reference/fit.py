"""The penalised fit of one output: the model's own columns, plus every term that has evidence.

Each round fits the terms so far by Fisher scoring, and then selects again in the weighted
regression of the last step, as in Gu's (1992) performance iteration.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from ...core.numerics import Array
from ..variables import Functions
from .candidates import Candidate, Given, Place, Scope
from .evidence import Selection, evidence_of
from .scoring import Label, RidgeFit, Working

_MOST_ROUNDS = 5


class PenalisedFit(RidgeFit):
    """A ridge fit that chooses its own terms, their penalties, and its working correlation."""

    def _learn_dependence(self) -> None:
        """From the residuals, together with series that restore the variance that the fit took,
        as in the EM algorithm for restricted likelihood.
        """
        step, dependence = self.working(), self.model.dependence
        if dependence.has_independent_rows and not dependence.has_filter or step.sweep:
            return
        errors = self.errors(step)[None]
        if dependence.has_filter and errors.size < 5000:
            size = np.sqrt(self.noise.of(np.sum(step.whiten(errors.T) ** 2)))
            errors = np.vstack(
                [errors, (self.design @ self.posterior(step)[1]).T * step.roots * size]
            )
        self._filter = dependence.working_filter(errors, self.model.precision is not None)

    def _with_dependence(self) -> "PenalisedFit":
        """The error model and the coefficients are fitted in turn."""
        for _ in range(_MOST_ROUNDS if self.model.dependence.has_filter else 1):
            before = self.criterion() if self._filter else np.inf
            self._learn_dependence()
            if not self._filter:
                break
            self._converge()
            if self.criterion() > before - 0.5:
                break
        return self

    def _learn_labels(self, positions: list[int], forced: bool = False) -> None:
        """Fit each column's random effects to the residuals of the others, by backfitting."""
        step, before = self.working(), self.labels
        errors, self.labels = self.errors(step), dict(before)
        for j in positions:
            codes = self.catalogue[j].codes
            if label := self.labels.pop(j, None):
                errors = errors + step.roots * label.effects[codes]
            sums, mass = (np.bincount(codes, step.roots * v) for v in (errors, step.roots))
            (evidence,), _, (v,) = evidence_of(mass[None], sums[None], self.noise, errors @ errors)
            if self._filter:  # neighbours in a series agree with no effect of their level
                new = self._filter(errors[:, None])[:, 0]
                own = np.bincount(codes, step.roots * new)
                evidence = evidence_of(mass[None], own[None], self.noise, new @ new).plain[0]
            if forced or evidence > self.catalogue.label_cost():
                effects = sums / (mass + 1 / v)
                errors = errors - step.roots * effects[codes]
                self.labels[j] = Label(codes, v, label.effects if label else 0 * effects)
        if before or self.labels:
            self._place_index(self.design)
            self._converge()

    def has_labels(self, position: int) -> bool:
        """Whether a column's values have effects of their own, which vary more than its curve."""
        sizes = {
            candidate.factors[0].kind: np.var(
                self.catalogue.matrix(candidate) @ self.coefficients[span]
            )
            for candidate, span in self.spans.items()
            if candidate.place == (position,) and isinstance(candidate.factors[0], Functions)
        }
        is_dense = sizes.get("labels", 0) > sizes.get("curve", 0) and self.catalogue.repeats(
            position
        )
        return position in self.labels or bool(is_dense)

    def _pool(self, step: Working, scope: Scope, places: list[Place] | None) -> list[Candidate]:
        errors, roots, design = self.errors(step), step.roots, self.design
        size = np.sqrt(self.noise.of(errors @ errors))
        partial: dict[Place, Array] = {(): errors}
        for candidate, span in self.spans.items():
            own = roots * (design[:, span] @ self.coefficients[span])
            partial[candidate.place] = partial.get(candidate.place, errors) + own
        if whiten := self._filter:
            partial = {
                place: whiten(whiten(own[:, None]), True)[:, 0] for place, own in partial.items()
            }
        scores = {place: own * roots / size for place, own in partial.items()}
        if places is None:
            places = self.catalogue.shortlist(scope, scores[()], roots**2)
            places = list(dict.fromkeys([*places, *(each.place for each in self.active)]))
        return list(self.catalogue.candidates(places, list(self.active), scores, roots**2))

    def _selection(self, step: Working, pool: list[Candidate]) -> Selection:
        pool = list(dict.fromkeys([*self.active, *pool]))
        sizes = np.array([self.catalogue.width(candidate) for candidate in pool])
        columns, roots = np.empty((sizes.sum(), step.z.size)), step.roots[:, None]
        for candidate, part in zip(pool, np.split(columns, sizes.cumsum()[:-1]), strict=True):
            part[:] = step.whiten(self.catalogue.matrix(candidate) * roots).T
        z = step.whiten(step.z[:, None])[:, 0]
        selection = Selection(pool, sizes, columns, self._own_hat(step), z, self.noise)
        selection.active = dict(enumerate(self.active.values()))
        return selection

    def _adopt(self, selection: Selection, order: list[int]) -> None:
        before, rank = self.coefficients, self.response.own.shape[1]
        known = {candidate: before[span] for candidate, span in self.spans.items()}
        self.active = {selection.blocks[j]: selection.active[j] for j in order}  # type: ignore[misc]
        parts = (known.get(c, np.zeros(self.catalogue.width(c))) for c in self.active)
        self.coefficients = np.concatenate([before[:rank], *parts])
        if known.keys() - self.active.keys() and not self.response.is_least_squares:
            # The new terms take over from those that went, so that scoring starts near the end.
            self.coefficients = self.posterior(self.working())[2]
        self._place_index(self.design)
        self._converge()

    def select(self, scope: Scope) -> "PenalisedFit":
        """The fit with the terms that have evidence, in order of it.

        An error model that is fitted to the residuals of a wrong mean takes the fault for memory
        (Vogelsang, 1999), and curves can take up a long memory. So the fit with no terms is a
        rival. If an error model remains, so is the fit whose terms were chosen before it. The
        likeliest is kept.
        """
        unfiltered, bare = copy(self), self._with_dependence()
        if not (bare._filter and self.model.dependence.has_filter):
            return bare._select(scope)
        fits = [copy(bare)._select(scope), bare]
        if fits[0]._filter:
            fits.append(unfiltered._select(scope, settles=False))
        return min(fits, key=RidgeFit.criterion)

    def _select(self, scope: Scope, settles: bool = True) -> "PenalisedFit":
        """Unless the first round ``settles`` it, another follows with the dependence learnt."""
        catalogue = self.catalogue
        roles = ("", "identifier", *["time"] * (not self.model.dependence.has_shocks))
        many = (j for j in catalogue.positions if catalogue.has_many_levels(j))
        many = (j for j in many if catalogue[j].is_label_like and scope.allows((j,)))
        labelled = [j for j in many if catalogue[j].feature.role in roles]
        for turn in range(_MOST_ROUNDS * bool(scope.max_terms)):
            if turn:
                self._learn_dependence()
            # A curve in time can mimic serial correlation, so lags are selected in the first round.
            lags: list[Place] = [(j,) for j in catalogue.lags(scope) if not turn]
            before = {*self.active, *self.labels}
            if pool := self._pool(step := self.working(), scope, lags or None):
                selection = self._selection(step, pool)
                selection.select(scope.max_terms, self.unit_sums, self.model.sample.copies)
                self._adopt(selection, selection.ranked())
            # An effect for each value could fit any curve in its column, so curves are tried first.
            self._learn_labels([] if lags else labelled)
            if {*self.active, *self.labels} <= before and not lags and (turn or settles):
                break
        return self

    def insist_on(self, place: Place | None) -> "PenalisedFit":
        """Add the best term of these columns, or of any, whatever its evidence."""
        self._with_dependence()
        is_category = place and len(place) == 1 and self.catalogue[place[0]].categorical
        if place and is_category and self.catalogue.has_many_levels(place[0]):
            self._learn_labels(list(place), forced=True)
        elif pool := self._pool(step := self.working(), Scope(), [place] if place else None):
            selection = self._selection(step, pool)
            others = range(len(self.active), len(selection.blocks))
            selection.add_best([j for j in others if selection.is_new(j)], forced=True)
            self._adopt(selection, list(selection.active))
        return self

    def with_blocks(
        self,
        free: Array,
        blocks: list[Array],
        least_signal: float,
        without: Callable[[Candidate], bool],
    ) -> "PenalisedFit":
        """A copy with these all but unpenalised columns and these blocks, less some terms."""
        fit, step = copy(self), self.working()
        given = [Given((), columns=columns) for columns in (free, *blocks)]
        selection = self._selection(step, list[Candidate](given))
        selection.active = {j: v for j, (c, v) in enumerate(self.active.items()) if not without(c)}
        selection.active[len(self.active)] = 1 / (self._ridge + 1e-8 * np.sum(step.roots**2))
        for j in range(len(self.active) + 1, len(selection.blocks)):
            selection.active[j] = selection.evidence([j], selection.active, least_signal).v[0]
        fit._adopt(selection, list(selection.active))
        return fit
