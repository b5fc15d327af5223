"""Carrying a sample's weights, clusters and offset into any estimator's ``fit``."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ..families import NORMAL
from ..inputs import Sample
from ..numerics import Array
from .wrappers import Chain, check_keeps_rows, is_search, unwrap


def train(estimator: Any, sample: Sample) -> Any:
    """Fit the estimator itself to these rows."""
    chain = unwrap(estimator)
    if chain.frozen:
        return estimator.fit(sample.X, sample.outcome)
    try:
        return _train(estimator, chain, sample)
    except ValueError:
        _refuse_steps_that_drop_rows(chain, sample)
        raise


def _refuse_steps_that_drop_rows(chain: Chain, sample: Sample) -> None:
    """The model's own error would then be about shapes, and would not name the cause."""
    X = sample.X
    for step in chain.steps:
        try:
            transformed = clone(step).fit_transform(X, sample.outcome)
        except Exception:  # the user's step may raise anything, and has given its own error
            return
        check_keeps_rows(step, X, transformed)
        X = transformed


def _train(estimator: Any, chain: Chain, sample: Sample) -> Any:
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
        routed = _as_requested(estimator, chain.final, keywords)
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


def _as_requested(estimator: Any, final: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords under every name by which some part of the estimator has asked for them."""
    routed: dict[Any, Any] = {}
    for name, values in keywords.items():
        aliases = {_alias(part, name) for part in estimator.get_params().values()} - {None}
        routed |= dict.fromkeys(aliases, values)
        model_has_alias = final is not estimator and _alias(final, name) is not None
        if not model_has_alias or get_routing_for_object(estimator).consumes("fit", [name]):
            routed[name] = values
    return routed


def _alias(part: Any, name: str) -> str | None:
    """The other name under which ``fit`` has asked for an argument, if it has."""
    if not isinstance(part, BaseEstimator):
        return None
    routing = get_routing_for_object(part)
    request = routing.fit.requests.get(name) if isinstance(routing, MetadataRequest) else None
    return request if isinstance(request, str) and request.isidentifier() else None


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
