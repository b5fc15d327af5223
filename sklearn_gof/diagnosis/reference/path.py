"""The model with steps added one at a time, each followed by an unpenalised refit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.families import LINKS
from ...core.fitted import (
    ALIASED,
    FittedModel,
    for_selection,
    has_constant,
    searched_columns,
    subsampled,
    with_link,
)
from ...core.inputs import generator
from ...core.numerics import Array
from ...core.settings import Settings
from ...core.terms import MIN_ROWS, Feature, NewLink, Term
from .candidates import index_of
from .clear import Step

# A few far rows can decide a model's loss, so steps are sized on up to this many.
_MOST_ROWS = 60_000


class Taken(NamedTuple):
    """A step, the loss after it, the share of the first loss that it removed, and the root mean
    square that it moved the predictions by.
    """

    step: Step
    loss: float
    gain: float
    shift: float


class Path:
    """Holds the working ``model``, which has the steps ``taken`` so far."""

    def __init__(self, model: FittedModel, settings: Settings) -> None:
        if len(model.sample) > _MOST_ROWS:
            model = subsampled(model, _MOST_ROWS, generator(0, "path"))
        self.start = for_selection(model)
        self._has_constant = has_constant(self.start)
        self._X = searched_columns(self.start, settings.covariates)[0]
        self.model = self.start.with_columns(np.empty((len(self.start.sample), 0)))
        self.taken, self.first_loss = list[Taken](), self.model.loss

    @property
    def terms(self) -> list[Term]:
        """The steps so far that added columns."""
        return [each.step for each in self.taken if isinstance(each.step, Term)]

    def _read(self, feature: Feature) -> Array:
        if feature.position is None:
            return index_of(self.start)
        return self._X.read(feature.position).values

    def _trimmed(self, term: Term) -> Term:
        """With those of its columns that are new and rest on enough rows, and a name of its own."""
        regression, kept, term = self.model.regression, [], replace(term, kept=None, mark="")
        matrix = term.evaluate(self._read)
        matrix *= np.count_nonzero(matrix, axis=0) >= (MIN_ROWS if len(term.factors) > 1 else 1)
        matrix -= matrix.mean(axis=0) * self._has_constant
        matrix /= np.linalg.norm(matrix, axis=0) + 1e-300
        gram = regression.gram(regression.weighted(matrix, 0), 0)
        for j in range(len(gram)):
            if gram[j, j] > ALIASED * np.mean(regression.roots[0] ** 2):
                kept.append(j)
                gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        earlier = sum(replace(other, mark="").name == term.name for other in self.terms)
        return replace(term, kept=tuple(kept), mark=f" #{earlier + 1}" if earlier else "")

    def take(self, step: Step) -> Taken | None:
        """Add the step, unless the model contains it already or it does not lower the loss."""
        before = self.model
        if isinstance(step, NewLink):
            after = with_link(before, LINKS[step.link])
        elif (step := self._trimmed(step)).kept:
            after = before.with_columns(step.evaluate(self._read))
        else:
            return None
        if not after.loss < before.loss:
            return None
        moved = (after.residuals - before.residuals) ** 2 * after.sample.unit_weights
        gain = (before.loss - after.loss) / self.first_loss
        self.model = after
        self.taken.append(Taken(step, after.loss, gain, float(np.sqrt(moved.mean()))))
        return self.taken[-1]
