"""Fitting the user's estimator: on every row, or on some, with the rest held out."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.multiclass import type_of_target

from ...exceptions import warn
from ...models import CoxRegression, LeastSquares, LogitRegression
from ..adapters import EstimatorWrapper, as_estimator, is_fitted, train, unfitted_copy, unwrap
from ..dependence import dependence_of
from ..inputs import Sample, TableEncoder, is_numeric, label_types
from ..numerics import Array
from ..settings import Settings
from .model import FittedModel

_MAX_CLASSES = 5


def default_model(classify: bool, sample: Sample | None) -> Any:
    """The unpenalised logit or least squares, in a form that leaves large sparse data sparse."""
    if sample is not None and sample.spells is not None:
        return CoxRegression()
    if sample is not None and sparse.issparse(sample.X) and np.prod(sample.X.shape) > 2**24:
        return LogisticRegression(C=1e8, max_iter=1000) if classify else LinearRegression()
    return LogitRegression() if classify else LeastSquares()


def has_labels(sample: Sample) -> bool:
    """Whether an outcome is taken to be classes when no estimator says."""
    y = sample.y
    if y.ndim > 1 or sample.categorical or y.dtype.kind not in "iuf":
        return y.ndim == 1
    values = np.unique(y)
    return 2 <= values.size <= _MAX_CLASSES and bool((values == values.round()).all())


def model_inside(estimator: Any) -> Any:
    """The model as an estimator, or that of a fitted test."""
    if isinstance(estimator, EstimatorWrapper) and estimator.is_test:
        if not is_fitted(estimator):
            raise TypeError("Pass the model itself, not an unfitted test around it.")
        estimator = estimator.estimator_  # type: ignore[attr-defined]
    return as_estimator(estimator)


def frozen_if_fitted(estimator: Any) -> Any:
    """A check never refits a model that the user has fitted."""
    chain = unwrap(estimator)  # a repair would be fitted again, though its own model is frozen
    is_open = not chain.frozen or (chain.ours and not isinstance(estimator, FrozenEstimator))
    if is_fitted(estimator) and is_open:
        return FrozenEstimator(estimator)
    return with_fitted_steps_frozen(estimator)


def with_fitted_steps_frozen(estimator: Any) -> Any:
    """A frozen model means what it did only behind the steps that it was fitted behind.

    So those of a pipeline's steps that are fitted are kept as they are, and not cloned.
    """
    if not (isinstance(estimator, Pipeline) and unwrap(estimator).frozen):
        return estimator
    if all(map(is_fitted, unwrap(estimator).steps)):
        return FrozenEstimator(estimator)
    *steps, (last_name, last) = estimator.steps
    steps = [(name, FrozenEstimator(step) if is_fitted(step) else step) for name, step in steps]
    return copy(estimator).set_params(steps=[*steps, (last_name, with_fitted_steps_frozen(last))])


def fit_model(
    estimator: Any,
    sample: Sample,
    settings: Settings,
    read: Callable[[Any, Sample], FittedModel],
    parametric: bool = False,
) -> FittedModel:
    """Fit to every row if the model proves parametric, and otherwise hold some out.

    ``read`` evaluates a fitted estimator. ``parametric`` vouches for the model's form.
    """
    chain = unwrap(estimator)
    if chain.claim.is_censored != (sample.spells is not None):
        raise ValueError(
            f"{chain.claim.name} and y do not suit each other: a survival model, and no other, "
            "takes a structured array of the event and the time."
        )
    if sample.trials is None:
        check_outcome(estimator, sample.y)
    seed = settings.seed if settings.seeded else None
    chose_columns = settings.covariates is not None
    if parametric or chain.may_be_parametric or chain.frozen:
        model = read(fit_estimator(estimator, sample, seed, chose_columns), sample)
        if chain.frozen and not (model.parametric or chain.rows_are_new):
            warn(
                f"{chain.claim.name} is already fitted and has no fixed set of parameters, so the "
                "p-value is valid only if these rows are new to it. Pass rows that it was not "
                "trained on, or pass it unfitted."
            )
        if model.parametric or chain.frozen:
            return model
    kernels = (getattr(chain.final, name, None) for name in ("kernel", "metric"))
    if not chain.steps and any(isinstance(k, str) and k == "precomputed" for k in kernels):
        raise ValueError(
            "With a precomputed kernel or metric, X has no columns to test against. Pass "
            "predictions for held-out rows, and those rows' own columns, to check_predictions."
        )
    classes = chain.claim.predicts == "probabilities"
    training, held = split_rows(sample, settings.test_size, classes, settings.seed)
    fitted = fit_estimator(estimator, training, seed, chose_columns, sample.X)
    try:
        return replace(read(fitted, held), held_out=held.positions)
    except IndexError as error:
        raise ValueError(
            "The estimator could not predict the held-out rows, most likely for a category "
            "that its training rows lacked. Merge rare categories, or tell it of them all "
            "(with min_categories, say)."
        ) from error


def check_estimator(estimator: Any) -> None:
    """Raise unless this is something that can be fitted and read."""
    if not hasattr(estimator, "__sklearn_tags__") or isinstance(estimator, type):
        raise TypeError(
            f"estimator must be a scikit-learn estimator or a fitted statsmodels result; got "
            f"{estimator!r}. Derive your own models from sklearn.base.BaseEstimator."
        )


def check_predicts_mean(estimator: Any) -> None:
    """Raise unless the estimator predicts a mean or probabilities."""
    claim = unwrap(estimator).claim
    if claim.is_censored:
        raise ValueError(
            f"This test is not for a censored outcome. Test {claim.name} with OmnibusTest."
        )
    if not (is_classifier(estimator) or is_regressor(estimator)):
        raise ValueError(
            f"{claim.name} is neither a classifier nor a regressor. Pass one that is; your own "
            "model needs ClassifierMixin or RegressorMixin."
        )
    if claim.predicts == "quantiles":
        raise ValueError(
            f"This {claim.name} estimates a quantile, not the mean. Test it with QuantileCvMTest "
            "or check_specification."
        )


def fit_estimator(
    estimator: Any,
    sample: Sample,
    seed: int | None,
    skip_identifiers: bool = False,
    table: Any = None,
) -> Any:
    """Fit a clone. Any ``random_state`` left unset in it comes from ``seed``.

    A bare estimator gets text, categories and dates encoded, with the levels found in ``table``.
    """
    model = unfitted_copy(estimator)
    chain = unwrap(model)
    if chain.frozen:
        return train(model, sample)
    sample = sample if sample.trials is None else sample.by_trial(False)
    parameters = model.get_params()
    if seed is not None:
        unset = [k for k, v in parameters.items() if k.endswith("random_state") and v is None]
        model.set_params(**dict.fromkeys(unset, seed))
    # y reaches the estimator as an array, so the order that its type carried goes this way.
    if sample.order is not None and getattr(chain.final, "order", False) is None:
        chain.final.set_params(order=sample.order)
    # An estimator with parts may pick columns itself.
    parts: Any = getattr(chain.final, "get_params", dict)().values()
    if is_numeric(sample.X) or chain.steps or any(hasattr(part, "fit") for part in parts):
        return train(model, sample)
    if not chain.adapter.misreads(label_types(sample.X)):
        try:
            return train(model, sample)
        except (TypeError, ValueError):
            if chain.adapter.encodes_tables and not skip_identifiers:
                raise
    allow_missing = get_tags(model).input_tags.allow_nan
    encoder = TableEncoder(allow_missing=allow_missing, skip_identifiers=skip_identifiers)
    encoded = encoder.fit(sample.X if table is None else table).transform(sample.X)
    return Pipeline([("encode", encoder), ("model", train(model, replace(sample, X=encoded)))])


def check_outcome(estimator: Any, y: Array) -> None:
    """Raise if a classifier could not be fitted to, or tested on, this outcome."""
    if unwrap(estimator).claim.predicts != "probabilities" and not is_classifier(estimator):
        if is_regressor(estimator) and isinstance(y.flat[0], str):
            raise ValueError("A regressor needs a numeric y. For labels, pass a classifier.")
        return
    kind = type_of_target(y, raise_unknown=True)
    if kind not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: {kind}. A classifier is tested on one column of class labels. "
            "For a numeric outcome, pass a regressor to OmnibusTest or ProjectedICMTest."
        )
    if (y == y[0]).all():
        raise ValueError("y has only one class. A classifier needs rows from at least two.")


def split_rows(sample: Sample, test_size: float, classes: bool, seed: int) -> tuple[Sample, Sample]:
    """Rows to train on, which hold every class, and rows to test on."""
    strata = sample.y if classes and sample.trials is None else None
    training, held = dependence_of(sample).split(test_size, seed, strata)
    if min(training.size, held.size) < 4:
        raise ValueError(
            f"Too few rows: this estimator has no fixed set of parameters, so it is tested on "
            f"held-out rows, and test_size={test_size} leaves {training.size} to train on and "
            f"{held.size} to test on. Use more rows, or a parametric model."
        )
    return training, held


def repairable_width(model: FittedModel) -> int:
    """How many of the searched columns a repair can use. On new rows it has only those of X."""
    own_rows = unwrap(model.estimator).adapter.knows_own_rows_only
    return len(model.sample.columns.columns) if own_rows else model.sample.X.shape[1]


def obstacle_to_repair(model: FittedModel) -> str:
    """Why no term can be added to this model, if none can."""
    chain, name = unwrap(model.estimator), model.claim.name
    if chain.samplers:
        return (
            f"SpecificationRepair fits the rows as they are, so cannot keep "
            f"{type(chain.samplers[0]).__name__}. Take that step out of the pipeline."
        )
    if chain.steps and chain.adapter.refits_itself:
        return f"SpecificationRepair cannot repair this {name} in a pipeline. Pass it bare."
    own = chain.adapter.takes_more_columns or chain.adapter.refits_itself
    plain = (
        len(model.fitted) == 1
        and model.form.instruments is None
        and model.claim.predicts != "quantiles"
    )
    if (
        model.is_black_box
        or len(model.target) > 1
        and model.claim.predicts == "mean"
        or not (own or plain)
    ):
        return (
            f"SpecificationRepair adds terms to a model of one outcome that has a fixed form and "
            f"no instruments, and cannot do so for {name}. For a black box, read the regions of "
            "check_specification."
        )
    return ""
