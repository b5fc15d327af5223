"""The ridge penalty of a repaired model, chosen by its loss on held-out folds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ..core.families import by_element
from ..core.fitted import FittedModel, LinearForm
from ..core.inputs import generator
from ..core.numerics import Array, dense
from ..models import fit_standardised, least_mean

# Each is worth so many rows that say "no effect". Five is about scikit-learn's default for a logit.
_PENALTIES, _USUAL = (0.0, 5e-5, 0.05, 0.5, 5.0, 50.0, 500.0), 4
#: The share of the loss for which a penalty is added or weakened.
WORTHWHILE = 0.01
# Past so many rows times squared columns, fits are slow.
_MOST_OPERATIONS = 5e7
_FOLDS = 5


def penalised_multinomial(penalty: float, intercept: bool) -> Any:
    """The logit of several classes. A row's information is taken as 0.2."""
    options: Any = dict(C=5 / max(penalty, _PENALTIES[1]), fit_intercept=intercept, max_iter=2000)
    return make_pipeline(StandardScaler(with_mean=intercept), LogisticRegression(**options))


def _is_plain(model: FittedModel) -> bool:
    form = model.form
    return type(form) is LinearForm and form.refittable and model.claim.predicts != "quantiles"


def held_out_losses(model: FittedModel) -> Array | None:
    """Each row's part in the loss at each penalty, on folds that respect the rows' dependence.

    None for a model that is no generalised linear one, where a fold would have under ten units, or
    where it would be slow.
    """
    n_rows, slow = len(model.sample), len(model.sample) * model.form.n_params**2 > _MOST_OPERATIONS
    if not _is_plain(model) or slow or model.dependence.n_units < 10 * _FOLDS:
        return None
    folds, parts = (
        model.dependence.folds(_FOLDS, generator(0, "repair")),
        np.zeros((len(_PENALTIES), n_rows)),
    )
    fit = _single if len(model.target) == 1 else _several
    for fold in np.unique(folds):
        with np.errstate(all="ignore"):
            parts[:, folds == fold] = list(fit(model, model.form, folds != fold))
    parts = np.nan_to_num(parts, nan=1e100, posinf=1e100).clip(max=1e100)
    return parts * model.sample.unit_weights / n_rows


def added_penalty(model: FittedModel) -> float:
    """Zero, unless one clearly gains: the plain fit is what was asked for.

    Of those within a standard error of the best it is the least, or, for classes, the most usual.
    """
    if (parts := held_out_losses(model)) is None:
        return 0.0
    losses, classes = parts.sum(axis=1), model.claim.predicts == "probabilities"
    excess = (parts - parts[losses.argmin()]).T
    errors = np.linalg.norm(model.dependence.unit_sums(excess - excess.mean(axis=0)), axis=0)
    near = np.flatnonzero(excess.sum(axis=0) <= errors)
    chosen = _PENALTIES[near[np.abs(near - _USUAL * classes).argmin()]]
    if classes and np.abs(model.residuals).max() < 0.5:  # separated classes have no plain fit
        return max(chosen, _PENALTIES[1])
    return chosen * bool(losses.min() < (1 - WORTHWHILE) * losses[0])


def attainable_loss(model: FittedModel) -> float:
    """What a well-penalised fit of these columns loses on new rows, or infinity if that is not
    known. With a hundred rows a parameter, it is about what the plain fit loses on its own.
    """
    if (parts := held_out_losses(model)) is not None:
        return float(parts.sum(axis=1).min())
    return (
        model.loss if _is_plain(model) and 100 * model.form.n_params < len(model.sample) else np.inf
    )


def _single(model: FittedModel, form: Any, seen: Array) -> Iterator[Array]:
    y, sample, design, link = model.target[0], model.sample, dense(form.design), form.link
    offset = np.zeros(y.size) if sample.offset is None else sample.offset
    design = design.clip(design[seen].min(axis=0), design[seen].max(axis=0))  # as terms stay level
    rows = design[seen], y[seen], sample.unit_weights[seen], offset[seen]
    for level, slopes in fit_standardised(model.family, link, *rows, _PENALTIES, form.intercept):
        index = design @ slopes + level
        mean = by_element(link.mean, (index + offset)[~seen])
        least = least_mean(model.family, link, index[seen])
        yield model.family.deviance(y[~seen], np.maximum(mean, least))


def _several(model: FittedModel, form: Any, seen: Array) -> Iterator[Array]:
    codes, weights, design = (
        model.target.argmax(axis=0),
        model.sample.unit_weights,
        dense(form.design),
    )
    for penalty in _PENALTIES:
        fit = penalised_multinomial(penalty, form.intercept)
        with config_context(enable_metadata_routing=False):
            fit.fit(design[seen], codes[seen], logisticregression__sample_weight=weights[seen])
        chances = fit.predict_proba(design[~seen]) * (codes[~seen, None] == fit.classes_)
        yield -2 * np.log(chances.sum(axis=1).clip(min=1e-15))
