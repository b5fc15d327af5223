"""Fitting the user's estimator: on every row, or on some, with the rest held out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.multiclass import type_of_target

from ..adapters import fit_arguments, unwrap
from ..exceptions import warn
from ..inputs import Sample, TableEncoder, generator, is_numeric
from ..models import LeastSquares, LogitRegression
from ..moments import Moments, compute_moments
from ..numerics import Array
from .problem import Problem, check_size
from .settings import Settings

_MIN_HELD_OUT = 4
_MAX_CLASSES = 5


def default_model(classify: bool, sample: Sample | None) -> Any:
    """The unpenalised logit or least squares, in a form that leaves large sparse data sparse."""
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


def pose(
    estimator: Any,
    sample: Sample,
    settings: Settings,
    read: Callable[[Any, Sample], Moments] = compute_moments,
    parametric: bool = False,
) -> Problem:
    """Fit to every row if the model proves parametric, and otherwise hold some out.

    ``read`` gives a fitted estimator's moments. ``parametric`` vouches for the model's form.
    """
    check_size(sample)
    check_outcome(estimator, sample.y)
    chain = unwrap(estimator)
    seed, chose_columns = (
        settings.seed if settings.seeded else None,
        settings.covariates is not None,
    )
    if parametric or chain.may_be_parametric or chain.frozen:
        fitted = fit_estimator(estimator, sample, seed, chose_columns)
        moments = read(fitted, sample)
        if chain.frozen and not (moments.parametric or chain.rows_are_new):
            warn(
                f"{chain.claim.name} is already fitted and has no fixed set of parameters, so the "
                "p-value is valid only if these rows are new to it. Pass rows that it was not "
                "trained on, or pass it unfitted."
            )
        if moments.parametric or chain.frozen:
            return Problem(fitted, sample, moments)
    train, held = split_rows(sample, settings.test_size, is_classifier(estimator), settings.seed)
    fitted = fit_estimator(estimator, sample.take(train), seed, chose_columns)
    sample = sample.take(held)
    try:
        return Problem(fitted, sample, read(fitted, sample), held)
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
    estimator: Any, sample: Sample, seed: int | None, skip_identifiers: bool = False
) -> Any:
    """Fit a clone. Any ``random_state`` left unset in it comes from ``seed``."""
    model = clone(estimator)
    parameters = {} if unwrap(model).frozen else model.get_params()
    if seed is not None:
        unset = [k for k, v in parameters.items() if k.endswith("random_state") and v is None]
        model.set_params(**dict.fromkeys(unset, seed))
    if sample.order is not None:
        # y reaches the estimator as an array, so the order that its type carried goes this way.
        owner = unwrap(model).final
        if parameters and getattr(owner, "order", False) is None:
            owner.set_params(order=sample.order)
    try:
        model.fit(sample.X, sample.y, **fit_arguments(model, sample))
        return model
    except (TypeError, ValueError):
        # A bare estimator gets text and dates encoded. One with parts may pick columns itself.
        if (
            is_numeric(sample.X)
            or not parameters
            or any(hasattr(v, "fit") for v in parameters.values())
        ):
            raise
    model = _with_encoder(model, skip_identifiers)
    return model.fit(sample.X, sample.y, **fit_arguments(model, sample))


def _with_encoder(model: Any, skip_identifiers: bool) -> Pipeline:
    """The model behind a step that turns any table into numbers."""
    allow_missing = get_tags(model).input_tags.allow_nan
    if get_config()["enable_metadata_routing"] and hasattr(model, "set_fit_request"):
        model = clone(model).set_fit_request(sample_weight=True)
    encoder = TableEncoder(allow_missing=allow_missing, skip_identifiers=skip_identifiers)
    return Pipeline([("encode", encoder), ("model", model)])


def check_outcome(estimator: Any, y: Array) -> None:
    """Raise if a classifier could not be fitted to, or tested on, this outcome."""
    if not is_classifier(estimator):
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


def split_rows(sample: Sample, test_size: float, classes: bool, seed: int) -> tuple[Array, Array]:
    """Rows to train on and rows to test on, keeping clusters whole.

    The split is not stratified. Fixing the number of events among the held-out rows would remove
    variation that the bootstrap assumes is there.
    """
    units = sample.units
    n_units = units.max() + 1
    held = (generator(seed, "split").permutation(n_units) < round(test_size * n_units))[units]
    if classes:  # the model must see every class
        for label in np.setdiff1d(sample.y[held], sample.y[~held]):
            held &= units != units[(sample.y == label).argmax()]
    if min(held.sum(), (~held).sum()) < _MIN_HELD_OUT:
        raise ValueError(
            f"Too few rows: this estimator has no fixed set of parameters, so it is tested on "
            f"held-out rows, and test_size={test_size} leaves {(~held).sum()} to train on and "
            f"{held.sum()} to test on. Use more rows, or a parametric model."
        )
    return np.flatnonzero(~held), np.flatnonzero(held)
