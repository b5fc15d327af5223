"""Fitting the user's estimator: on every row, or on some, with the rest held out."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.multiclass import type_of_target

from ._typing import Array
from .inputs import Sample, TableEncoder, generator, is_numeric
from .moments import fit_arguments, unwrap

_MIN_HELD_OUT = 4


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
