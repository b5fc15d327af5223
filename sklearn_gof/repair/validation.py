"""The loss of a repair on rows that its coefficients have not seen."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ..dependence import Dependence
from ..exceptions import quietly
from ..families import IDENTITY, Link, by_element
from ..fitted import FittedModel, LinearForm
from ..inputs import generator
from ..models import fit_standardised, least_mean
from ..numerics import Array, dense
from .columns import Support

# Each is worth so many rows that say "no effect".
_PENALTIES = (0.0, 0.05, 0.5, 5.0, 50.0)
# Past so many rows times squared columns, fits are slow, and the leave-one-out loss serves alone.
_MOST_OPERATIONS = 5e7
_FOLDS = 5


class Score(NamedTuple):
    """The out-of-fold loss at each of the penalties, as each row's part in it."""

    penalties: Sequence[float]
    parts: Array
    dependence: Dependence

    @property
    def losses(self) -> Array:
        """That at each penalty."""
        return self.parts.sum(axis=1)

    @property
    def loss(self) -> float:
        """The least."""
        return float(self.losses.min())

    def penalty_near(self, usual: float) -> float:
        """The nearest to this one, of those whose loss is within a standard error of the least."""
        excess = (self.parts - self.parts[self.losses.argmin()]).T
        errors = np.linalg.norm(self.dependence.unit_sums(excess - excess.mean(axis=0)), axis=0)
        near, place = excess.sum(axis=0) <= errors, np.searchsorted(self.penalties, usual)
        return self.penalties[min(np.flatnonzero(near).tolist(), key=lambda k: abs(k - place))]


def penalised_multinomial(penalty: float, intercept: bool) -> Any:
    """The logit of several classes. A row's information is taken as 0.2."""
    options: Any = dict(C=5 / max(penalty, 1e-3), fit_intercept=intercept, max_iter=2000)
    return make_pipeline(StandardScaler(with_mean=intercept), LogisticRegression(**options))


class CrossValidation:
    """Folds of a generalised linear model's rows that respect their dependence."""

    def __init__(self, model: FittedModel, form: LinearForm, seed: int) -> None:
        self.model, self.own, self.intercept = model, dense(form.design), form.intercept
        self.folds = model.dependence.folds(_FOLDS, generator(seed, "repair"))

    @classmethod
    def of(cls, model: FittedModel, seed: int) -> "CrossValidation | None":
        """None where it cannot be done, or would be slow."""
        form = model.form
        if (
            type(form) is not LinearForm
            or not form.refittable
            or model.claim.predicts == "quantiles"
        ):
            return None
        if (
            len(model.sample) * (form.n_params + 20) ** 2 > _MOST_OPERATIONS
            or model.dependence.n_units < 2 * _FOLDS
        ):
            return None
        return cls(model, form, seed)

    def score(self, added: Array, link: Link, penalised: bool) -> Score:
        """With these columns and this link, treated on new rows as the repair would treat them."""
        penalties = _PENALTIES if penalised else _PENALTIES[:1]
        parts = np.zeros((len(penalties), len(added)))
        for fold in np.unique(self.folds):
            seen, new = self.folds != fold, self.folds == fold
            own, extra = self.own[new], added[new]
            if link not in (self.model.form.link, IDENTITY):  # type: ignore[attr-defined]
                own = own.clip(self.own[seen].min(axis=0), self.own[seen].max(axis=0))
            if added.size:
                extra = Support(self.own[seen], added[seen]).hold(own, extra)
            fit = self._single if len(self.model.target) == 1 else self._several
            columns = np.hstack([self.own, added])[seen], np.hstack([own, extra])
            with np.errstate(all="ignore"):
                parts[:, new] = list(fit(*columns, seen, link, penalties))
        parts = np.nan_to_num(parts, nan=1e100, posinf=1e100).clip(max=1e100)
        shares = self.model.sample.unit_weights / len(added)
        return Score(penalties, parts * shares, self.model.dependence)

    def _single(
        self, design: Array, new: Array, seen: Array, link: Link, penalties: Sequence[float]
    ) -> Iterator[Array]:
        model, y, sample = self.model, self.model.target[0], self.model.sample
        offset = np.zeros(y.size) if sample.offset is None else sample.offset
        rows = design, y[seen], sample.unit_weights[seen], offset[seen]
        for level, slopes in fit_standardised(model.family, link, *rows, penalties, self.intercept):
            mean = by_element(link.mean, new @ slopes + level + offset[~seen])
            least = least_mean(model.family, link, design @ slopes + level)
            yield model.family.deviance(y[~seen], np.maximum(mean, least))

    def _several(
        self, design: Array, new: Array, seen: Array, link: Link, penalties: Sequence[float]
    ) -> Iterator[Array]:
        codes, weights = self.model.target.argmax(axis=0), self.model.sample.unit_weights
        for penalty in penalties:
            fit = penalised_multinomial(penalty, self.intercept)
            fit.set_params(logisticregression__max_iter=200)
            with quietly(ConvergenceWarning), config_context(enable_metadata_routing=False):
                fit.fit(design, codes[seen], logisticregression__sample_weight=weights[seen])
            chances = np.sum(fit.predict_proba(new) * (codes[~seen, None] == fit.classes_), axis=1)
            yield -2 * np.log(chances.clip(min=1e-15))
