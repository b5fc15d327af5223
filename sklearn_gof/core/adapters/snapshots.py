"""A copy of a fitted model that nothing which its owner does afterwards can change."""

from copy import copy, deepcopy
from pickle import PicklingError
from typing import Any

from sklearn.frozen import FrozenEstimator

from .base import ForeignModel
from .wrappers import unwrap


def snapshot(estimator: Any) -> Any:
    """A deep copy of a frozen model with its wrappers. Any other is cloned when it is fitted.

    A validation fold's model is ours alone for as long as it is scored, and is not copied.
    """
    chain = unwrap(estimator)
    if not chain.frozen or chain.rows_are_new:
        return estimator
    model = chain.final.result if isinstance(chain.final, ForeignModel) else chain.final
    try:
        copies = {id(model): chain.adapter.snapshot()}
    except (TypeError, PicklingError):  # it holds a lock or a connection, and fit rebinds the rest
        copies = {id(model): copy(model)}
    for wrapper in chain.ours:  # what it was built from, and its report, take no part in predict
        kept = (vars(wrapper).get(name) for name in ("estimator", "report_", "_account"))
        copies = {id(part): part for part in kept} | copies
    # ``deepcopy`` asks a FrozenEstimator how to copy it, and gets the answer of the model inside.
    for part in (*chain.steps, *reversed(chain.layers)):
        if isinstance(part, FrozenEstimator):
            copies[id(part)] = type(part)(deepcopy(part.estimator, copies))
    return copies.get(id(estimator)) or deepcopy(estimator, copies)
