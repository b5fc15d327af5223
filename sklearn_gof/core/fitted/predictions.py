"""What regions and pictures read of a model's predictions."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..numerics import Array
from ..terms import BinnedTable, has_long_tail
from .coverage import CoverageModel
from .curves import CurveModel
from .forms import Form
from .hazards import CoxModel
from .mean import MeanModel, precision_weighted
from .model import FittedModel
from .quantiles import QuantileModel, with_weighted_fit
from .refitting import has_link_scale


def as_given(model: FittedModel) -> FittedModel:
    """The predictions as they stand, with no allowance for having been estimated."""
    match model:
        case CoverageModel():  # a region's coverage is measured from the overall, estimated one
            return model
        case CurveModel():
            return replace(model, claim=replace(model.claim, form="free"))
    return replace(model, form=Form.black_box(model.form.index, len(model.residuals)))


def exogenous_fit(model: FittedModel) -> Array:
    """The predictions, or, if those depend on the row's own error or time, the index."""
    is_own = model.form.exogenous is not None or model.kind.in_risk_sets
    return model.form.index.T if is_own else model.fitted


def prediction_recipes(model: FittedModel) -> dict[str, int | str]:
    """What a region's rule may use of the predictions. ``from_predictions`` makes each."""
    match model:
        case CoverageModel():
            return {"interval's middle": "mean", "interval's width": "range"}
        case CurveModel():  # a rule on a curve could not be applied to rows without their horizons
            return {}
        case QuantileModel():
            return {"prediction": "middle"}
        case CoxModel():
            return {"log hazard ratio": 0}
    if model.form.exogenous is not None or len(names := model.outputs) > 3:
        return {}
    if len(names) == 1:
        return {"prediction": -1}
    return {f"prediction for {name}": k for k, name in enumerate(names)}


@np.errstate(invalid="ignore")
def from_predictions(recipe: int | str, values: Array) -> Array:
    """Of predictions (n_rows, k): one column, the "middle" one, or each row's "mean" or "range"."""
    if recipe in ("mean", "range"):
        return values.mean(axis=1) if recipe == "mean" else np.ptp(values, axis=1)
    return values[:, values.shape[1] // 2 if recipe == "middle" else int(recipe)]


def prediction_columns(model: FittedModel) -> dict[str, Array]:
    """Those columns on the model's own rows, unless some are infinite."""
    values = model.ends.T if isinstance(model, CoverageModel) else model.fitted.T
    values = model.form.index if isinstance(model, QuantileModel | CoxModel) else values
    columns = {
        name: from_predictions(own, values) for name, own in prediction_recipes(model).items()
    }
    return {name: column for name, column in columns.items() if np.isfinite(column).all()}


def predicts_what_is_drawn(model: FittedModel) -> bool:
    """Whether an effect is drawn in its estimator's predictions, or in their linear index."""
    return model.claim.predicts in ("mean", "probabilities", "hazards") and (
        not model.kind.has_nominal_rate
    )


def working_scale(model: FittedModel) -> tuple[Array, Array, Array]:
    """The linear index, or else the predictions; and each row's slope along it, and precision.

    For a quantile it is the chance that y is above it, which is what a positive residual raises.
    """
    if has_link_scale(model):
        return model.form.index.T, model.slope[0], model.working_precision[0]
    ones = np.ones(len(model.sample))
    values = np.broadcast_to(model.predicted_and_observed[0], model.residuals.shape)
    return 1 - values if isinstance(model, QuantileModel) else values, ones, ones


def drawn_along(model: FittedModel, output: int) -> Array:
    """The prediction, as a picture's axis."""
    if isinstance(model, CoverageModel):
        return np.nan_to_num(model.ends, posinf=0, neginf=0).mean(axis=0)
    return model.form.index[:, 0] if isinstance(model, CoxModel) else model.fitted[output]


def bin_means(model: FittedModel, output: int, weights: Array, labels: Array, band: Array) -> Any:
    """What a picture shows of each bin: the predicted, the observed, and the band around it."""
    if isinstance(model, QuantileModel):
        return _bin_quantiles(model, output, weights, labels, band)
    mass = np.where(np.isfinite(band), np.bincount(labels, weights, band.size), np.nan)
    sums = (
        np.bincount(labels, weights * v[output], band.size) for v in model.predicted_and_observed
    )
    return *(each / mass for each in sums), band


def _bin_quantiles(
    model: QuantileModel, output: int, weights: Array, labels: Array, band: Array
) -> Any:
    """Each bin's own quantile of y, and the band in probability as one in the units of y."""
    errors, quantile = (model.target - model.fitted)[output], model.quantiles[output]
    predicted, gaps, widths = np.full((3, band.size), np.nan)
    for k in np.flatnonzero(np.isfinite(band)):
        rows = np.flatnonzero(labels == k)
        rows = rows[np.argsort(errors[rows])]
        shares = (weights[rows].cumsum() - weights[rows] / 2) / weights[rows].sum()
        low, gaps[k], high = np.interp(quantile + band[k] * np.arange(-1, 2), shares, errors[rows])
        predicted[k] = np.average(model.fitted[output, rows], weights=weights[rows])
        widths[k] = gaps[k] - low if gaps[k] > 0 else high - gaps[k]
    return predicted, predicted + gaps, widths


def for_picture(model: FittedModel, table: BinnedTable, seed: int) -> FittedModel:
    """The model, unless its noise has a long tail. The fit's error would then pass for a fault, so
    a picture shows the weighted fit that the verdict tests.
    """
    if not isinstance(model, MeanModel):
        return with_weighted_fit(model)
    weighted = precision_weighted(model, table, seed) if model.form.is_linear else model
    return weighted if has_long_tail(np.sqrt(weighted.noisiness)) else model
