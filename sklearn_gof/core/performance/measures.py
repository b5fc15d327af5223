"""The usual measures of a model's fit, and its calibration slope. All honour the rows' weights."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri, xlogy
from sklearn.metrics import roc_auc_score

from ..families import BINOMIAL, NORMAL, by_element, fit_index, solve_on
from ..fitted import FittedModel, drawn_along, is_binary
from ..numerics import Array, blocks

# The concordance compares each event with every row, so is left out beyond this many pairs.
_MOST_PAIRS = 2e9


def measures_of(model: FittedModel) -> dict[str, float]:
    """By name. One that these rows cannot give, such as the AUC of one class, is left out."""
    makers = {
        "probabilities": _of_classes,
        "mean": _of_means,
        "quantiles": lambda model: {"check loss": _mean(model, _check_losses(model))},
        "hazards": _of_hazards,
        "survival": lambda model: {"Brier score": _mean(model, model.censored_losses)},
    }
    maker: Any = _of_intervals if model.kind.has_nominal_rate else makers[model.claim.predicts]
    with np.errstate(all="ignore"):
        return {name: float(v) for name, v in maker(model).items() if np.isfinite(v)}


def _mean(model: FittedModel, values: Array) -> Any:
    return np.average(values, axis=-1, weights=model.sample.unit_weights)


def _of_classes(model: FittedModel) -> dict[str, float]:
    target, fitted, weights = model.target, model.fitted, model.sample.unit_weights
    squares = np.sum((target - fitted) ** 2, axis=0)
    if is_binary(model):
        target, fitted = (np.vstack([1 - own, own]) for own in (target, fitted))
    loss = -_mean(model, xlogy(target, fitted.clip(min=np.finfo(float).eps)).sum(axis=0))
    shares = _mean(model, target)
    found = {"log loss": loss, "Brier score": _mean(model, squares)}
    if is_binary(model) and shares.all():  # a share of successes counts on both sides
        sides = np.repeat([0, 1], weights.size), np.tile(fitted[1], 2)
        found["AUC"] = roc_auc_score(*sides, sample_weight=np.ravel(target * weights))
    right = np.take_along_axis(target, fitted.argmax(axis=0)[None], 0)[0]
    explained = 1 + loss / xlogy(shares, shares).sum()
    return found | {"accuracy": _mean(model, right), "McFadden's R²": explained}


def _of_means(model: FittedModel) -> dict[str, float]:
    """Several targets count alike."""
    y, family = model.target, model.family
    errors, centres = y - model.fitted, _mean(model, y)[:, None]
    squares = _mean(model, errors**2)
    found = {
        "root-mean-square error": np.sqrt(squares.mean()),
        "mean absolute error": _mean(model, np.abs(errors)).mean(),
        "R²": np.mean(1 - squares / _mean(model, (y - centres) ** 2)),
    }
    if family != NORMAL:
        own, null = (_mean(model, family.deviance(y, m)).mean() for m in (model.fitted, centres))
        found |= {
            f"{family.words} deviance": own,
            "share of the deviance explained": 1 - own / null,
        }
    return found


def _check_losses(model: FittedModel) -> Array:
    errors = model.target - model.fitted
    return np.mean(errors * (np.array(model.outputs)[:, None] - (errors < 0)), axis=0)


def _of_intervals(model: Any) -> dict[str, float]:
    widths = np.ptp(model.ends, axis=0)
    return {"coverage": _mean(model, model.target[0]), "mean width": _mean(model, widths)}


def _of_hazards(model: FittedModel) -> dict[str, float]:
    """Harrell's concordance is the share of the rows that outlast an event, in its risk set, whose
    hazard is the lower. A tie counts half.
    """
    (start, stop, strata), weights = np.asarray(model.sample.spells).T, model.sample.unit_weights
    index, events = model.form.index[:, 0], np.flatnonzero(model.sample.y)
    found = {"explained randomness": 1 - model.loss}
    if events.size * index.size > _MOST_PAIRS:
        return found
    sums = np.zeros(2)
    for part in blocks(events.size, 8 * index.size, 2**23):
        own = events[part, None]
        later = (stop > stop[own]) | (stop == stop[own]) & (model.sample.y == 0)
        pairs = (later & (start < stop[own]) & (strata == strata[own])) * weights * weights[own]
        sums += np.sum(pairs * np.sign(index[own] - index)), pairs.sum()
    return {"concordance": (1 + sums[0] / sums[1]) / 2} | found


@np.errstate(all="ignore")
def calibration_slope(
    model: FittedModel, output: int, alpha: float
) -> tuple[float, float, float] | None:
    """The coefficient of the predictions in a regression of y on them, on the scale of the family's
    usual link (Cox, 1958), and the ends of its interval. None where they do not vary.
    """
    if model.claim.predicts == "quantiles" or np.ptp(drawn_along(model, output)) == 0:
        return None
    found = _of_hazard_ratios(model) if model.claim.predicts == "hazards" else _of(model, output)
    slope, margin = found[0], ndtri(1 - alpha / 2) * found[1]
    is_known = np.isfinite(margin) and margin > 0
    return (float(slope), float(slope - margin), float(slope + margin)) if is_known else None


def _of(model: FittedModel, output: int) -> tuple[float, float]:
    """The slope, and its sandwich standard error, which allows for the rows' dependence."""
    family, fitted, weights = model.family, model.fitted[output], model.sample.unit_weights
    link: Any = family.link
    y = model.target[output]
    x = by_element(link.inverse, fitted.clip(1e-12, 1 - 1e-12) if family == BINOMIAL else fitted)
    if not (np.isfinite(x).all() and np.ptp(x) and np.ptp(y)):
        return np.nan, np.nan
    design = np.column_stack([np.ones(x.size), (x - x.mean()) / x.std()])
    index = fit_index(family, link, partial(solve_on, design), y[None], weights, x)[0]
    mean, slopes = by_element(link.mean, index), by_element(link.slope, index)
    ratios = weights * slopes / family.variance(mean)
    inverse = np.linalg.pinv(np.nan_to_num(design.T * (ratios * slopes) @ design))
    influence = model.dependence.unit_sums(design @ inverse[1] * ratios * (y - mean))
    return design[:, 1] @ index / x.size / x.std(), float(np.linalg.norm(influence) / x.std())


def _of_hazard_ratios(model: Any) -> tuple[float, float]:
    """The standard error is known only for a random sample."""
    offset = 0.0 if model.sample.offset is None else model.sample.offset
    x = model.form.index[:, 0] - offset
    if not (model.dependence.is_random_sample and np.ptp(x)):
        return np.nan, np.nan
    refitted = model.refit(x[:, None])
    slope = np.polyfit(x, refitted.form.index[:, 0] - offset, 1)[0]
    return slope, np.sqrt(refitted.covariance[0, 0])
