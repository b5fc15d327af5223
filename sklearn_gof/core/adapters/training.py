"""Carrying a sample's weights, clusters and offset into any estimator's ``fit``."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ..families import NORMAL
from ..inputs import Sample
from ..numerics import Array
from .wrappers import Chain, is_search, unwrap


def train(estimator: Any, sample: Sample) -> Any:
    """Fit the estimator itself to these rows."""
    chain = unwrap(estimator)
    if chain.frozen:
        return estimator.fit(sample.X, sample.outcome)
    sample = sample if sample.exposure is None else sample.reweighted(sample.exposure)
    adapter, y, weights = chain.adapter, sample.outcome, sample.fit_weights
    keywords = dict[str, Any]()
    if sample.offset is not None and adapter.offset_keyword and not chain.target_steps:
        keywords[adapter.offset_keyword] = adapter.fit_offset(sample.offset, y)
    elif sample.offset is not None:
        y, weights = _without_offset(chain, y, weights, sample.offset)
    if weights is not None:
        if has_fit_parameter(chain.final, "X") and not any(
            has_fit_parameter(chain.final, name)
            for name in ("sample_weight", "fit_params", "params", "kwargs")
        ):
            raise ValueError(
                f"{chain.claim.name} does not take sample_weight, so its fit would describe the "
                "sample and not the population. Use an estimator that does."
            )
        keywords["sample_weight"] = weights
    groups = sample.series
    rows = adapter.fit_rows(sample.X, y)
    if get_config()["enable_metadata_routing"]:
        routed = dict(keywords)
        if groups is not None and _wants_groups(estimator, "fit"):
            routed["groups"] = groups
        with suppress(UnsetMetadataPassedError):  # then they go where they would without routing
            return estimator.fit(*rows, **routed)
    layers = list(_layers(estimator))
    keywords = {layers[-1][0] + name: value for name, value in keywords.items()}
    with config_context(enable_metadata_routing=False), ExitStack() as stack:
        for prefix, layer in layers if groups is not None else ():
            if not _wants_groups(getattr(layer, "cv", None), "split"):
                continue
            if is_search(layer):
                keywords[prefix + "groups"] = groups
            elif not chain.searched:  # LassoCV and its like take no groups, but do take folds
                stack.callback(setattr, layer, "cv", layer.cv)
                layer.cv = list(layer.cv.split(sample.X, y, groups))
        return estimator.fit(*rows, **keywords)


def _wants_groups(owner: Any, method: str) -> bool:
    return bool(get_routing_for_object(owner).consumes(method, ["groups"]))


def _layers(estimator: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each wrapper and the model, with the prefix that takes a keyword to it without routing."""
    yield prefix, estimator
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        yield from _layers(last, f"{prefix}{name}__")
    elif isinstance(estimator, TransformedTargetRegressor):
        yield from _layers(estimator.regressor, prefix)
    elif is_search(estimator):
        yield from _layers(estimator.estimator, prefix)


def _without_offset(
    chain: Chain, y: Array, weights: Array | None, offset: Array
) -> tuple[Array, Array | None]:
    """The outcome and weights that give the same fit as the offset would."""
    claim = chain.claim
    link = claim.links[0].name if claim.links and not chain.target_steps else None
    family = claim.family or NORMAL
    if link == "identity" and family.power == 0:
        return (y.T - offset).T, weights
    if link == "log" and not family.overdispersion:
        return y / np.exp(offset), np.exp((2 - family.power) * offset) * (
            1 if weights is None else weights
        )
    raise ValueError(
        f"{claim.name} cannot be fitted with an offset. Use a model that takes one (statsmodels, "
        "glum, or sklearn_gof.models.LogitRegression), or make the offset a column of X."
    )
