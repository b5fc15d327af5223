"""The model with steps added one at a time, each followed by an unpenalised refit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.families import LINKS
from ..core.fitted import (
    ALIASED,
    FOLLOW_UP,
    FittedModel,
    capped,
    has_constant,
    in_periods,
    searched_columns,
    with_link,
)
from ..core.numerics import Array
from ..core.settings import Settings
from ..core.terms import MIN_ROWS, Feature, NewLink, Term
from .shrinkage import PER_DEGREE
from .variables import index_of

Step = Term | NewLink

# Another link is preferred to a term if it gains this share of what the term does.
_LINK_SHARE = 0.7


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
        model = capped(model)
        self.start, self._covariates = model, settings.covariates
        self._has_constant, self._is_cut = has_constant(model), False
        self.model = model.with_columns(np.empty((len(model.sample), 0)))
        self.taken, self.first_loss = list[Taken](), self.model.loss

    def cut_into_periods(self) -> None:
        """Cut a Cox model's rows into periods, so that a term may use the follow-up time."""
        if not self._is_cut:
            self.start, self.model, self._is_cut = (
                in_periods(self.start),
                in_periods(self.model),
                True,
            )

    @property
    def terms(self) -> list[Term]:
        """The steps so far that added columns."""
        return [each.step for each in self.taken if isinstance(each.step, Term)]

    def _read(self, feature: Feature) -> Array:
        if feature.position is None:
            return index_of(self.start)
        return searched_columns(self.start, self._covariates)[0].read(feature.position).values

    def _beyond(self, term: Term) -> Array:
        """Whether each row has a number outside the limits of some factor."""
        is_beyond = np.zeros(len(self.model.sample), dtype=bool)
        for feature in (factor.feature for factor in term.factors):
            values = self._read(feature)
            if values.dtype.kind == "f":
                is_beyond |= (values < feature.limits[0]) | (values > feature.limits[1])
        return is_beyond

    def _trimmed(self, term: Term) -> Term:
        """With those of its columns that are new and rest on enough rows, and a name of its own."""
        regression, kept, term = self.model.regression, [], replace(term, kept=None, mark="")
        matrix = term.evaluate(self._read)
        matrix *= np.count_nonzero(matrix, axis=0) >= (MIN_ROWS if len(term.factors) > 1 else 1)
        matrix -= matrix.mean(axis=0) * self._has_constant
        matrix /= np.linalg.norm(matrix, axis=0) + 1e-300
        weighted = regression.weighted(matrix, 0)
        # A term that was found in some of the rows is level beyond their range. A factor's own
        # column can then differ from the model's in the rows beyond it alone, and would fit those.
        left = regression.off_design(weighted[:, : -term.n_products], 0) ** 2
        is_new = left[self._beyond(term)].sum(axis=0) <= left.sum(axis=0) / 2
        weighted[:, : -term.n_products] *= is_new
        gram = regression.gram(weighted, 0)
        for j in range(len(gram)):
            if gram[j, j] > ALIASED * np.mean(regression.roots[0] ** 2):
                kept.append(j)
                gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        if not kept or kept[-1] < len(gram) - term.n_products:  # its name would be of no column
            kept = []
        earlier = sum(replace(other, mark="").name == term.name for other in self.terms)
        return replace(term, kept=tuple(kept), mark=f" #{earlier + 1}" if earlier else "")

    def take(self, step: Step) -> Taken | None:
        """Add the step, unless the model contains it already or it does not lower the loss."""
        return None if self.take_best([step], [0.0]) is None else self.taken[-1]

    def take_best(self, steps: list[Step], n_free: list[float]) -> int | None:
        """Add the one of these steps that lowers the loss most, and give its place among them.

        A fitted shape pays for its ``n_free`` degrees of freedom. Another link adds no column, so
        it need only do nearly as well as a term.
        """
        if any(FOLLOW_UP in step.features for step in steps):
            self.cut_into_periods()
        steps = [step if isinstance(step, NewLink) else self._trimmed(step) for step in steps]
        before, fits = self.model, list(map(self._with_step, steps))
        merits = [
            (before.loss - fit.loss) / (_LINK_SHARE if isinstance(step, NewLink) else 1.0)
            for step, fit in zip(steps, fits, strict=True)
        ]
        gaining = [place for place, merit in enumerate(merits) if merit > 0]
        if not gaining:
            return None
        dispersion = before.dispersion_at(min(fit.loss for fit in fits))
        cost = PER_DEGREE * dispersion / before.sample.size
        best = max(gaining, key=lambda place: merits[place] - cost * n_free[place])
        self.model = after = fits[best]
        moved = (after.residuals - before.residuals) ** 2 * after.sample.unit_weights
        gain = (before.loss - after.loss) / self.first_loss
        self.taken.append(Taken(steps[best], after.loss, gain, float(np.sqrt(moved.mean()))))
        return best

    def _with_step(self, step: Step) -> FittedModel:
        if isinstance(step, NewLink):
            return with_link(self.model, LINKS[step.link])
        return self.model.with_columns(step.evaluate(self._read)) if step.kept else self.model
