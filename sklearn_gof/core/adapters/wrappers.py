"""Pipelines, searches and other wrappers are opened here, and nowhere else."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn import preprocessing
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from ...storage import Stored
from ..inputs import Sample, is_reordered
from ..numerics import Array
from .base import Adapter, ForeignModel, adapt
from .claim import CLASS_WEIGHT, Claim
from .libraries.statsmodels import StatsmodelsAdapter, is_statsmodels_result

_KNOWN_TRANSFORMS = (
    type(None),  # a func, before it is fitted
    preprocessing.FunctionTransformer,
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
)


class EstimatorWrapper(Stored):
    """Marks our estimators that predict as their ``estimator_`` does."""

    #: Whether it is a test, so that a check of it is a check of that estimator.
    is_test = False

    #: Why it cannot be checked on new rows, if it cannot.
    obstacle_to_check: Any = ""

    @property
    def predictor(self) -> Any:
        """The fitted estimator that takes the user's table."""
        return self.estimator_  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        models = (name for name in ("estimator", "estimator_") if name in state)
        return state | {name: for_storage(state[name]) for name in models}

    def chose_terms_on(self, sample: Sample) -> bool:
        """Whether the model's form was picked to fit these very rows."""
        return False


class HeldOut(Stored, FrozenEstimator):
    """A fitted estimator that is known not to have seen the rows that it is tested on."""


@dataclass
class Chain:
    """A wrapped estimator taken apart.

    Attributes
    ----------
    final : estimator
        The model at the centre.
    steps : list of transformers
        What is done to X on the way to it.
    target_steps : list of transformers
        What is done to y.
    samplers : list
        Steps that add or drop training rows, and take no part in a prediction.
    frozen : bool
        Whether ``fit`` leaves the model as it is.
    searched : bool
        Whether a search picks among candidates.
    rows_are_new : bool
        Whether the caller vouches that a frozen model has not seen the rows.
    may_alter_predictions : bool
        Whether a wrapper is a user's subclass, which need not predict as the model inside does.
    ours : list of EstimatorWrapper
        The wrappers that are this package's.
    layers : list of estimators
        Every wrapper, from the outermost in.
    """

    final: Any
    steps: list[Any] = field(default_factory=list)
    target_steps: list[Any] = field(default_factory=list)
    samplers: list[Any] = field(default_factory=list)
    frozen: bool = False
    searched: bool = False
    rows_are_new: bool = False
    may_alter_predictions: bool = False
    ours: list[EstimatorWrapper] = field(default_factory=list)
    layers: list[Any] = field(default_factory=list)

    @cached_property
    def adapter(self) -> Adapter:
        """The reader of the model at the centre."""
        return adapt(self.final)

    @cached_property
    def claim(self) -> Claim:
        """What that model claims, with what its wrappers add."""
        claim = self.adapter.claim
        if self.target_steps:
            claim = replace(claim, scale=", on its transformed scale,")
        if any(not isinstance(step, _KNOWN_TRANSFORMS) for step in self.target_steps):
            claim = claim.cautioned(
                "The transformation of y was estimated from the data, and the test treats it as "
                "known, so the p-value is approximate. Pass a fixed func instead."
            )
        for sampler in self.samplers:
            claim = claim.cautioned(CLASS_WEIGHT.format(type(sampler).__name__))
        return replace(claim, form="free") if self.learns_features_from_y else claim

    @property
    def may_be_parametric(self) -> bool:
        """Whether, before it is fitted, the model could have a fixed set of parameters."""
        default = self.final is None and not self.learns_features_from_y
        return self.searched or default or self.claim.form != "free"

    def transform(self, X: Any) -> Any:
        """X as the final model sees it."""
        for step in self.steps:
            transformed = step.transform(X)
            check_keeps_rows(step, X, transformed)
            X = transformed
        return X

    def doubts(self, sample: Sample) -> list[str]:
        """Signs that the model was fitted with something that the user has not passed."""
        return self.adapter.doubts(partial(self.transform, sample.X), sample)

    def transform_target(self, y: Array) -> Array:
        """y as the final model sees it."""
        for step in self.target_steps:
            y = np.asarray(step.transform(y.reshape(len(y), -1))).reshape(y.shape)
        return y

    @property
    def learns_features_from_y(self) -> bool:
        """Whether a step (a target encoder, say) builds columns from y, and so is a model too."""
        nested = [
            part
            for step in self.steps
            if not isinstance(step, FrozenEstimator | SelectorMixin)
            for part in (step, *getattr(step, "get_params", dict)().values())
        ]
        return any(
            isinstance(part, BaseEstimator)
            and hasattr(part, "transform")
            and not isinstance(part, SelectorMixin)
            and get_tags(part).target_tags.required
            for part in nested
        )


def check_keeps_rows(step: Any, before: Any, after: Any) -> None:
    """Raise if a step has dropped, added or sorted rows, so that they no longer go with y."""
    n_before, n_after = (
        table.shape[0] if hasattr(table, "shape") else len(table) for table in (before, after)
    )
    if n_after != n_before:
        change = f"turns {n_before:,} rows into {n_after:,}"
    elif is_reordered(after, before):
        change = "changes the order of the rows"
    else:
        return
    inner = step.estimator if isinstance(step, FrozenEstimator) else step
    raise ValueError(
        f"The step {type(inner).__name__} {change}, so its output does not line up with y. Take it "
        "out of the pipeline, and pass the rows that it gives, with their y."
    )


def is_search(estimator: Any) -> bool:
    """Whether the estimator picks among candidates by cross-validation."""
    return hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions")


def unwrap(estimator: Any) -> Chain:
    """Open every wrapper around an estimator, fitted or not."""
    chain = Chain(estimator)
    while True:
        outer = chain.final
        if isinstance(outer, FrozenEstimator):
            chain.final, chain.frozen = outer.estimator, True
            chain.rows_are_new |= isinstance(outer, HeldOut)
        elif isinstance(outer, Pipeline):
            steps = [s for _, s in outer.steps[:-1] if s not in (None, "passthrough")]
            chain.samplers += [s for s in steps if hasattr(s, "fit_resample")]
            chain.steps += [s for s in steps if not hasattr(s, "fit_resample")]
            chain.final = outer.steps[-1][1]
        elif isinstance(outer, TransformedTargetRegressor):
            chain.target_steps.append(getattr(outer, "transformer_", outer.transformer))
            chain.final = getattr(outer, "regressor_", outer.regressor)
        elif is_search(outer):
            if outer.refit is False:
                raise ValueError(
                    "This search has refit=False, so it keeps no fitted model to test. Set "
                    "refit=True, or pass the estimator with the best parameters."
                )
            chain.final, chain.searched = getattr(outer, "best_estimator_", outer.estimator), True
        elif type(outer).__module__ == "sksurv.metrics":  # it only changes the score
            chain.final = getattr(outer, "estimator_", outer.estimator)
        elif isinstance(outer, EstimatorWrapper) and hasattr(outer, "estimator_"):
            chain.final, chain.ours = outer.predictor, [*chain.ours, outer]
        else:
            chain.frozen |= isinstance(outer, ForeignModel) and chain.adapter.is_fitted
            return chain
        chain.layers.append(outer)
        library = type(outer).__module__.partition(".")[0]
        chain.may_alter_predictions |= library not in ("sklearn", "sklearn_gof", "sksurv")


def as_estimator(model: Any) -> Any:
    """The model, wrapped if it comes from a library with other conventions."""
    inner = model.estimator if isinstance(model, FrozenEstimator) else model
    if isinstance(inner, ForeignModel) or not adapt(inner).is_foreign:
        return model
    return StatsmodelsAdapter(inner) if is_statsmodels_result(inner) else ForeignModel(inner)


def for_storage(model: Any) -> Any:
    """The model, less the columns that another library's result keeps and does not use."""
    if isinstance(model, FrozenEstimator):
        inner = for_storage(model.estimator)
        return model if inner is model.estimator else type(model)(inner)
    with suppress(ValueError):  # a model that cannot be read is refused by fit, and not here
        return model if isinstance(model, ForeignModel) else adapt(model).for_storage()
    return model


def unfitted_copy(estimator: Any) -> Any:
    """scikit-learn's ``clone``, or a deep copy where a constructor breaks its rules."""
    try:
        return clone(estimator)
    except RuntimeError:  # CatBoost copies a list of cat_features
        return deepcopy(estimator)


def is_fitted(estimator: Any) -> bool:
    """Whether the estimator, with all its wrappers, can predict."""
    return adapt(estimator).is_fitted or (
        isinstance(estimator, Pipeline) and is_fitted(estimator.steps[-1][1])
    )


def replace_final(estimator: Any, final: Any) -> Any:
    """An unfitted copy of a model or a pipeline, with another model at its end."""
    if isinstance(estimator, TransformedTargetRegressor):
        return clone(estimator).set_params(regressor=replace_final(estimator.regressor, final))
    if not isinstance(estimator, Pipeline):
        return final
    copy = clone(estimator)
    name, last = copy.steps[-1]
    return copy.set_params(**{name: replace_final(last, final)})
