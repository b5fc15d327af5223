"""The questions that every library answers, and how its adapter is found."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cache, cached_property
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.utils import ClassifierTags, RegressorTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ...storage import Stored
from ..inputs import Sample, TableEncoder, as_pandas, is_frame
from ..numerics import Array
from . import libraries
from .claim import (
    CLASS_WEIGHT,
    ROBUST_CENTRE,
    UNKNOWN_OBJECTIVE,
    Change,
    Claim,
    FirstStage,
    Gradient,
)
from .formulas import safe_names
from .protocol import SupportsDistribution, gradient_of, supplies_gradient

_MEDIANS = ("absolute_error", "median", "l1", "mae")
_MEANS = (
    *("squared_error", "friedman_mse", "mse", "l2", "poisson", "gamma", "tweedie", "mean"),
    *("rmse", "poisson_deviance", "gamma_deviance", "tweedie_deviance"),
    *("log_loss", "exponential", "cross_entropy", "gini", "entropy"),
)


class Adapter:
    """Reads one model. These answers suit any estimator that follows scikit-learn's conventions.

    A library's own adapter is the name ``ADAPTER`` in ``libraries/<its import name>.py``.
    """

    #: The keyword by which ``fit`` takes an offset, if it can.
    offset_keyword: str | None = None
    #: Whether ``align`` must see y first, with any gaps and several columns.
    reads_outcome = False
    #: Whether the weights that it carries divide the variance of y.
    has_precision_weights = False
    #: Whether the model takes any table, so that encoding it first could not help.
    encodes_tables = False
    #: Whether ``refitted`` works, whether it can change the link, and whether it is for the model's
    #: own rows alone, so that its terms may use columns that X lacks.
    refits_itself = changes_link = knows_own_rows_only = False

    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def is_foreign(self) -> bool:
        """Whether the model needs a wrapper to pass for a scikit-learn estimator."""
        return False

    @property
    def is_fitted(self) -> bool:
        """Whether the model can predict."""
        try:
            check_is_fitted(self.model)
        except (NotFittedError, TypeError):
            return False
        return True

    @property
    def classes(self) -> Array:
        """A classifier's labels, in the order of its probabilities."""
        return np.asarray(getattr(self.model, "classes_", [0, 1]))

    @cached_property
    def claim(self) -> Claim:
        """What the model says of y."""
        return self._claim()

    @property
    def takes_more_columns(self) -> bool:
        """Whether a copy, fitted to more columns, is the same model with more terms."""
        return self.claim.form == "linear" and not self.is_foreign

    def for_more_columns(self, full_rank: bool) -> Any:
        """Such a copy, unfitted, with a solver that will reach the best fit."""
        return clone(self.model)

    def room_for(self, n_columns: int) -> dict[str, Any]:
        """The parameters that let a model which keeps a few columns keep so many more."""
        return {}

    def surer_solver(self) -> dict[str, Any]:
        """The parameters of a solver that reaches the best fit whatever the columns' units."""
        return {}

    def weaker_penalty(self, factor: float) -> dict[str, Any]:
        """The parameters that divide the model's penalty by this factor, if it has such."""
        return {}

    def estimates(self, alpha: float) -> tuple[Any, Any]:
        """With ``refits_itself``, the result's own coefficients, and their intervals' two ends."""
        return self.model.params, self.model.conf_int(alpha)

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """With ``refits_itself``, the library's own result with that change, and its formula."""
        raise NotImplementedError

    def _plain_claim(self) -> Claim:
        model, name = self.model, type(self.model).__name__
        if not hasattr(model, "__sklearn_tags__") or isinstance(model, type):
            return Claim(name=name, predicts="nothing")
        if is_classifier(model):
            return Claim(name=name, predicts="probabilities")
        return Claim(name=name, predicts="mean" if is_regressor(model) else "nothing")

    def _claim(self) -> Claim:
        model, claim = self.model, self._plain_claim()
        if supplies_gradient(model):
            claim = replace(claim, form="smooth")
        for name in ("class_weight", "priors", "class_prior"):
            if getattr(model, name, None) is not None:
                claim = claim.cautioned(CLASS_WEIGHT.format(name))
        if getattr(model, "fit_prior", True) is False:
            claim = claim.cautioned(CLASS_WEIGHT.format("fit_prior=False"))
        if hasattr(model, "quantiles"):
            return claim.at_levels(model.quantiles)
        objective = self._objective()
        objective = objective.partition(":")[0] if isinstance(objective, str) else objective
        if objective is None or objective in _MEANS:
            return claim
        if objective in _MEDIANS:
            return claim.at_levels(0.5)
        if objective == "quantile":
            for name in ("quantile", "alpha"):
                if getattr(model, name, None) is not None:
                    return claim.at_levels(getattr(model, name))
        if isinstance(objective, str) and ("huber" in objective or "insensitive" in objective):
            return claim.cautioned(ROBUST_CENTRE.format(claim.name))
        return claim.cautioned(UNKNOWN_OBJECTIVE.format(claim.name, objective))

    def _objective(self) -> Any:
        return getattr(self.model, "objective", None) or getattr(self.model, "loss", None)

    def predict(self, X: Any) -> Array:
        """Every class's probability, or the means or quantiles, with no offset."""
        if not is_classifier(self.model):
            return self.model.predict(X)
        if not hasattr(self.model, "predict_proba"):
            raise ValueError(
                f"{self.claim.name} has no predict_proba, and the test is about probabilities. "
                "Wrap it in CalibratedClassifierCV, or use a loss that gives them."
            )
        return self.model.predict_proba(X)

    def misreads(self, labels: set[str]) -> bool:
        """Whether the model would take such labels ("text", "category") for numbers, or fail."""
        return False

    def shift(self, offset: Array) -> Array:
        """What an offset adds to each output, on the scale of the claimed link: (n_rows, k)."""
        return offset[:, None]

    def with_offset(self, offset: Array) -> "Adapter | None":
        """The same model with the offset built in, where no link could add it afterwards."""
        return None

    def fit_rows(self, X: Any, y: Array) -> tuple[Any, Array | None]:
        """X and y as the model's ``fit`` takes them."""
        return X, y

    def fit_offset(self, offset: Array, y: Array) -> Array:
        """The same for an offset."""
        return offset

    def design(self, X: Any) -> Any:
        """The matrix that a linear form multiplies by its coefficients."""
        return TableEncoder().fit_transform(X if sparse.issparse(X) else np.asarray(X, dtype=float))

    def coefficients(self) -> tuple[Array, Array]:
        """A linear form's coefficients (m, n_columns) and intercepts (m,)."""
        coef = self.model.coef_
        coef = np.atleast_2d(coef.toarray() if sparse.issparse(coef) else coef).astype(float)
        return coef, np.broadcast_to(self.model.intercept_, len(coef)).astype(float)

    def design_names(self) -> list[str] | None:
        """Those that a library's result gives the columns of its design."""
        return None

    def design_sources(self, X: Any) -> Array:
        """For each column of the design, the position in X of the column behind it."""
        return TableEncoder().fit(X).sources_

    def gradient(self, X: Any, shape: tuple[int, ...]) -> Gradient:
        """A smooth form's derivatives, for predictions of this shape (n_rows, k)."""
        values = gradient_of(self.model, X, lambda trial: predictions(type(self)(trial), X), shape)
        index = self.model.linear_index(X) if hasattr(self.model, "linear_index") else None
        return Gradient(values, values, index)

    def first_stage(self, X: Any) -> FirstStage | None:
        """For a model with endogenous columns."""
        return None

    def inflation(self, X: Any) -> tuple[Array, Array] | None:
        """A zero-inflated model's chance of a certain zero, and the gradient of its logit."""
        return None

    @property
    def has_distribution(self) -> bool:
        """Whether the model gives its own distribution of y."""
        return isinstance(self.model, SupportsDistribution)

    def distribution(self, X: Any) -> Any:
        """That distribution, for each row."""
        distribution = self.model.predict_distribution(X)
        if lacking := [name for name in ("cdf", "mean", "rvs") if not hasattr(distribution, name)]:
            raise TypeError(
                f"What {self.claim.name}.predict_distribution returns has no {lacking[0]}. Return "
                "a frozen SciPy distribution, such as scipy.stats.norm(means, deviations)."
            )
        return distribution

    def strata(self, X: Any) -> Array | None:
        """Each row's stratum, if a Cox model takes that from its columns."""
        return None

    def survival(self, X: Any, times: Array) -> Array:
        """A model of curves' chances of surviving past these times, as (n_rows, n_times)."""
        raise NotImplementedError

    @property
    def last_time(self) -> float:
        """The time at which those curves end."""
        return getattr(self.model, "unique_times_", [np.inf])[-1]

    def outcome_in(self, X: Any) -> Any:
        """y, if the model knows which columns of its table hold that."""
        return None

    def widened(self, X: Any, columns: dict[str, Array]) -> Any:
        """A table with added columns, as a model that ``refitted`` gave takes it."""
        names = safe_names(columns)
        if is_frame(X):
            return as_pandas(X).assign(**dict(zip(names, columns.values(), strict=True)))
        return np.column_stack([X, *columns.values()])

    def hides_use_of(self, name: str) -> bool:
        """Whether the model uses this column, though changing it would not move ``predict``."""
        return False

    def effect_labels(self, X: Any) -> dict[str, Array]:
        """For each set of effects that the model absorbs, the label of each of these rows."""
        return {}

    def carried_rows(self, also: list[str]) -> tuple[Any, Array]:
        """The X and y that the model was fitted to, with the columns named in ``also``."""
        raise ValueError(
            f"{self.claim.name} does not carry the rows that it was fitted to. Pass X and y."
        )

    def align(self, sample: Sample) -> Sample:
        """The user's rows as the model sees them: on its scale and coding, with what it carries."""
        return sample

    def doubts(self, columns: Callable[[], Any], sample: Sample) -> list[str]:
        """Signs that the model was fitted with something that the user has not passed."""
        return []

    def _is_off_centre(self, mean: Array, sample: Sample, own_rows: bool) -> bool:
        """Whether the intercept's estimating equation fails. On its own rows it holds exactly."""
        link, family = self.claim.links[0], self.claim.working_family
        if sample.offset is not None or link.inverse is None or not self.claim.intercept:
            return False
        slope = link.slope(link.inverse(mean[:, None]))[:, 0]
        terms = sample.unit_weights * (sample.y - mean) * slope / family.variance(mean)
        return bool(abs(terms.sum()) > (0.05 if own_rows else 4) * np.sqrt(terms @ terms) > 0)

    def for_storage(self) -> Any:
        """The model, less the columns that it does not use and what ``pickle`` cannot store."""
        return self.model

    def without_rows(self) -> Any:
        """A copy of a result that holds none of its rows, or None if its library needs them."""
        return None

    def snapshot(self) -> Any:
        """A copy of the fitted model that shares nothing which its owner could change."""
        return deepcopy(self.for_storage())

    def for_quantiles(self, levels: Any) -> Any:
        """An unfitted model of the same form at these levels, or None if there is none."""
        return None

    def fit(self, X: Any, y: Array, **keywords: Any) -> Any:
        """A fitted copy of a foreign model, or the model itself if it is fitted already."""
        return self.model


def with_carried(sample: Sample, groups: Any, time: Any, unread: str = "") -> Sample:
    """The sample with a model's own clusters and times, unless the user has given others.

    ``unread`` names a covariance that declares a dependence which we cannot read.
    """
    if sample.coords is not None:
        return sample
    if unread and not sample.declares_dependence:
        raise ValueError(
            f"The model's covariance ({unread}) may allow for dependent rows, and we cannot read "
            "which. Pass groups= or time=; groups=np.arange(n) says that they are independent."
        )
    if groups is not None and sample.groups is None:
        sample = sample.with_groups(groups)
    return sample.with_time(time) if time is not None and sample.time is None else sample


def predictions(adapter: Adapter, X: Any) -> Array:
    """Checked predictions of shape (n_rows, k). Of two classes, only the second is kept."""
    values = np.asarray(adapter.predict(X), dtype=float)
    values = values.reshape(len(values), -1)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{adapter.claim.name} predicts NaN or infinity for some rows. Check those rows for "
            "missing values, and the model's fit and settings."
        )
    two_classes = adapter.claim.predicts == "probabilities" and values.shape[1] == 2
    return values[:, 1:] if two_classes else values


class ForeignModel(Stored, BaseEstimator):
    """A model from outside scikit-learn, as an estimator. A fitted one is used as it is."""

    def __init__(self, result: Any) -> None:
        self.result = result

    def __sklearn_clone__(self) -> "ForeignModel":
        return type(self)(self.result)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "result": adapt(self).for_storage()}

    def __sklearn_is_fitted__(self) -> bool:
        return adapt(self).is_fitted

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if adapt(self).claim.predicts == "probabilities":
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    @property
    def classes_(self) -> Array:
        """The labels, in the order of the probabilities."""
        return adapt(self).classes

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "ForeignModel":
        """Fit a copy of an unfitted model. Nothing is refitted."""
        self.result = adapt(self).fit(X, y, sample_weight=sample_weight)
        return self

    def predict(self, X: Any) -> Array:
        """The mean or quantile, or the likeliest class, with no offset."""
        values = np.asarray(adapt(self).predict(X), dtype=float)
        return self.classes_[values.argmax(axis=1)] if is_classifier(self) else values

    @available_if(is_classifier)
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, with no offset."""
        return adapt(self).predict(X)


@cache
def _adapter_class(kind: type) -> Callable[[Any], Adapter]:
    known = {module.name for module in iter_modules(libraries.__path__)}
    for ancestor in kind.__mro__:
        if (library := ancestor.__module__.partition(".")[0]) in known:
            return import_module(f".{library}", libraries.__name__).ADAPTER
    return Adapter


def adapt(model: Any) -> Adapter:
    """The adapter of the nearest library that the model's class comes from."""
    model = model.result if isinstance(model, ForeignModel) else model
    return _adapter_class(type(model))(model)  # type: ignore[arg-type]
