"""The door: the kind of model is chosen here, once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.utils import get_tags

from ...exceptions import TooLargeError
from ..adapters import ResponseModel, is_fitted, models_missingness, unwrap
from ..inputs import Sample, column_positions, is_missing, read_sample
from ..settings import Settings
from .classes import ClassModel
from .curves import CurveModel
from .fitting import (
    check_estimator,
    check_predicts_mean,
    default_model,
    fit_model,
    frozen_if_fitted,
    has_labels,
    model_inside,
)
from .hazards import CoxModel
from .history import with_history
from .mean import MeanModel
from .model import FittedModel
from .quantiles import QuantileModel, at_quantiles
from .rows import arrange, read_rows

_MOST_COLUMNS, _MOST_CLASSES = 25_000, 1000


def read_model(estimator: Any, sample: Sample) -> FittedModel:
    """A fitted estimator on these rows, as the kind of model that it claims to be."""
    kinds: Any = {
        "probabilities": ClassModel,
        "quantiles": QuantileModel,
        "hazards": CoxModel,
        "survival": CurveModel,
    }
    kind = kinds.get(unwrap(estimator).claim.predicts, MeanModel)
    return with_history(kind.read(estimator, sample))


def refuse_past_limits(sample: Sample, covariates: Any, estimator: Any) -> None:
    """Raise before anything is fitted, if a search of the table would take hours."""
    X, every = sample.X, slice(None) if covariates is None else covariates
    is_wide = X.shape[1] > _MOST_COLUMNS and not sparse.issparse(X)
    if is_wide and (n_columns := len(column_positions(X, every, "covariates"))) > _MOST_COLUMNS:
        raise TooLargeError(
            f"X has {n_columns:,} columns, and at most {_MOST_COLUMNS:,} can be searched. Name "
            "those to check against in covariates=."
        )
    classifies = has_labels(sample) if estimator is None else is_classifier(estimator)
    if classifies and (n_classes := np.unique(sample.y).size) > _MOST_CLASSES:
        raise TooLargeError(
            f"y has {n_classes:,} classes, and at most {_MOST_CLASSES:,} can be checked. Merge the "
            "rarest, or pass a regressor if y is a number."
        )


def open_model(
    estimator: Any,
    X: Any,
    y: Any,
    settings: Settings,
    several: bool = True,
    amend: Callable[[Sample], Sample] | None = None,
    **metadata: Any,
) -> FittedModel:
    """What a check is handed: a fitted estimator is used as it is, and any other is cloned.

    ``several`` is whether y may have several columns, and ``amend`` adds to what the rows declare.
    """
    estimator = model_inside(estimator)
    if models_missingness(estimator):
        if given := [name for name, value in metadata.items() if value is not None]:
            raise ValueError(f"NonignorableLogisticModel cannot honour {' or '.join(given)}.")
        estimator = ResponseModel(estimator if is_fitted(estimator) else clone(estimator).fit(X, y))
        y = ~is_missing(read_sample(X, y, missing_y=True).y)
    if estimator is not None:
        check_estimator(estimator)
        several &= get_tags(estimator).target_tags.multi_output and is_regressor(estimator)
    claim = unwrap(estimator).claim
    sample = read_rows(estimator, X, y, multi_output=several, **metadata)
    sample = arrange(
        amend(sample) if amend else sample,
        "A quantile model's report",
        claim.predicts == "quantiles",
    )
    refuse_past_limits(sample, settings.covariates, estimator)
    if estimator is None:
        estimator = default_model(has_labels(sample), sample)
    estimator = frozen_if_fitted(estimator)
    if claim.predicts == "quantiles":
        estimator = at_quantiles(estimator, claim.levels)
    elif not unwrap(estimator).claim.is_censored:
        check_predicts_mean(estimator)
    model = fit_model(estimator, sample, settings, read_model)
    # A faster solver may have stood in for a quantile model, which keeps the user's name.
    return (
        replace(model, claim=replace(model.claim, name=claim.name))
        if claim.levels is not None
        else model
    )
