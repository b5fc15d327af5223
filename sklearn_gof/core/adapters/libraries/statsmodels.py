"""Fitted statsmodels results."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ...families import BINOMIAL, FAMILIES, IDENTITY, LINKS, LOGIT, SOFTMAX, Link, tweedie_family
from ...inputs import Sample, column_names, is_frame
from ...numerics import Array, jacobian
from ..base import Adapter, ForeignModel, adapt, predictions
from ..claim import Change, Claim, Gradient
from ..protocol import as_levels
from .statsmodels_arrays import detached
from .statsmodels_hazards import Hazard
from .statsmodels_matching import Matching
from .statsmodels_refit import constraint_matrix, refit
from .statsmodels_rowless import stripped
from .statsmodels_series import SERIES_MODELS, SeriesModel

_BINARY = ("Logit", "Probit")
_COUNTS = ("Poisson", "NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson")
_INFLATED = (
    "ZeroInflatedPoisson",
    "ZeroInflatedNegativeBinomialP",
    "ZeroInflatedGeneralizedPoisson",
)
_MODELS = (
    *("OLS", "WLS", "GLM", "GEE", "MixedLM", "RLM", "QuantReg", "MNLogit", "OrderedModel"),
    *(*_BINARY, *_COUNTS, *_INFLATED),
)
_FAMILY_NAMES = {"Poisson": "poisson", "Gamma": "gamma", "InverseGaussian": "inverse_gaussian"}
# QuantReg iterates to a tolerance, and so only nearly passes through its rows.
_QUANTREG_TOLERANCE = 1e-4


def is_statsmodels_result(candidate: Any) -> bool:
    """Whether this is what a statsmodels ``fit`` returns."""
    return isinstance(adapt(candidate), Statsmodels)


class StatsmodelsAdapter(ForeignModel):
    """A fitted statsmodels result, used as it is, like a ``FrozenEstimator``.

    Tests wrap a result in this by themselves. X is what ``result.predict`` takes (a frame, for a
    formula); the constant column may be left out.

    Parameters
    ----------
    result : statsmodels result
    """

    @property
    def power(self) -> float:
        """The power of the mean to which the variance is proportional."""
        return adapt(self).claim.working_family.power

    def linear_index(self, X: Any) -> Array:
        """A one-to-one function of the model's index or indices."""
        values = predictions(adapt(self), X)
        if adapt(self).claim.order is not None:
            return values[:, -1] - values[:, 0] if values.shape[1] > 1 else values[:, 0]
        return values[:, 0] if values.shape[1] == 1 else np.log(np.maximum(values, 1e-300))

    def prediction_gradient(self, X: Any) -> Array:
        """Numerical derivatives of the predictions with respect to ``result.params``."""
        return Statsmodels(self.result).jacobian(X)


def _mirrored(function: Callable[[Array], Array], complement: bool, values: Array) -> Array:
    return 1 - function(-values) if complement else function(-values)


def _influence(norm: Any, scale: float, residuals: Array) -> tuple[Array, Array]:
    z = residuals[0] / scale
    return scale * norm.psi(z)[None], np.asarray(norm.psi_deriv(z), dtype=float)[None]


class Statsmodels(Adapter):
    """``model`` is the result, and ``source`` the statsmodels model behind it."""

    is_foreign = is_fitted = reads_outcome = refits_itself = True
    #: What ``with_offset`` has built in.
    offset: Array | float = 0.0

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if not hasattr(model, "params") or not hasattr(model, "model"):
            raise ValueError(
                f"This statsmodels {type(model).__name__} is not fitted. Pass model.fit()."
            )
        self.source, self.kind = model.model, type(model.model).__name__
        if self.kind not in _MODELS or not type(self.source).__module__.startswith("statsmodels."):
            raise ValueError(
                f"statsmodels' {self.kind} is not supported; use one of "
                f"{', '.join(_MODELS + SERIES_MODELS)}, PHReg, or an estimator that follows "
                "sklearn_gof.SupportsGradient."
            )
        if self.source.exog is None:
            raise ValueError(
                "remove_data() has stripped this result of the coding, offset and weights that it "
                "was fitted with. Pass the result as fit() returned it."
            )
        self.params = np.asarray(model.params, dtype=float)
        self.family = type(getattr(self.source, "family", None)).__name__
        binomial = self.kind in _BINARY or self.family == "Binomial"
        self.training = Matching(model, binomial, self.kind in ("MNLogit", "OrderedModel"))

    @property
    def classes(self) -> Array:
        """The user's own labels, sorted."""
        return self.training.classes

    @cached_property
    def _free_directions(self) -> Array | None:
        """Under linear constraints, those in which the parameters could still move."""
        left = constraint_matrix(self.model)
        return None if left is None else null_space(left)

    def with_offset(self, offset: Array) -> Adapter | None:
        """An ordered model's offset moves every threshold."""
        if self.kind != "OrderedModel":
            return None
        shifted = copy(self)
        shifted.offset = -offset if self.training.is_flipped else offset
        return shifted

    def _link(self) -> Link:
        if self.kind == "MNLogit":
            return SOFTMAX if self.classes.size > 2 else LOGIT
        own = getattr(getattr(self.source, "family", self.source), "link", None)
        name = "log" if self.kind in _COUNTS + _INFLATED else type(own).__name__.lower()
        mirrored = self.training.is_flipped and name not in ("logit", "probit")
        if own is None or name in LINKS and not mirrored:
            return LINKS.get(name, IDENTITY)
        if self.training.is_flipped:  # the chance of the other class, from minus the index
            mean = partial(_mirrored, own.inverse, True)
            slope = partial(_mirrored, own.inverse_deriv, False)
            return Link(name, mean, slope)
        return Link(name, own.inverse, own.inverse_deriv)

    def _claim(self) -> Claim:
        source, kind = self.source, self.kind
        claim = Claim(
            name=f"{kind} ({self.family})" if kind in ("GLM", "GEE") else kind,
            predicts="probabilities" if self.training.has_classes else "mean",
            scale=self.training.scale,
            form="linear",
            links=(self._link(),),
            intercept=source.data.const_idx is not None,
            random_effects=kind == "MixedLM",
            penalised=any(word in type(self.model).__name__ for word in ("Regularized", "L1")),
        )
        if self._free_directions is not None:
            claim = replace(claim, form="smooth")
        if isinstance(fixed := getattr(source, "scaletype", None), float):
            claim = replace(claim, dispersion=fixed)
        if kind == "OrderedModel":
            order = self.classes[np.argsort(self.training.codes)].tolist()
            return replace(claim, form="smooth", links=(), order=order)
        if kind == "QuantReg":
            return replace(claim.at_levels(float(self.model.q)), tolerance=_QUANTREG_TOLERANCE)
        if kind == "RLM":
            influence = partial(_influence, source.M, float(self.model.scale))
            return replace(claim, influence=influence, subject="the robust centre of y")
        if self.training.has_classes or self.training.binomial:
            return replace(claim, family=BINOMIAL)
        if kind in _COUNTS + _INFLATED or self.family == "NegativeBinomial":
            return self._count_claim(claim)
        if self.family == "Tweedie":
            return replace(claim, family=tweedie_family(float(source.family.var_power)))
        return replace(claim, family=FAMILIES[_FAMILY_NAMES.get(self.family, "normal")])

    def _count_claim(self, claim: Claim) -> Claim:
        kind = self.kind
        main = getattr(self.source, "model_main", self.source)
        method = getattr(main, "loglike_method", None)
        linear = method == "nb1" or getattr(main, "parameterization", 2) == 1
        family = "negative_binomial_1" if linear else "negative_binomial"
        if "Poisson" in kind:
            family = "generalized_poisson" if "Generalized" in kind else "poisson"
        own = FAMILIES["zero_inflated_" * (kind in _INFLATED) + family]
        if "Poisson" not in kind and (power := getattr(main, "parameterization", 2)) not in (1, 2):
            own = replace(own, name=f"{own.words} (p = {power:g})", distribution=None)
        if kind in _INFLATED:
            return replace(claim, form="smooth", family=own)
        if own != FAMILIES["negative_binomial"]:
            return replace(claim, family=own)
        fixed = self.source.family.alpha if kind in ("GLM", "GEE") else None
        fixed = 1.0 if method == "geometric" else fixed
        alpha = max(float(self.params[-1]), 0.0) if fixed is None else float(fixed)
        return replace(claim, family=replace(own, overdispersion=alpha), dispersion=fixed)

    def _predict(self, X: Any, design: Array, params: Array) -> Array:
        options: dict[str, Any] = {}
        if self.training.offset is not None or np.any(self.offset):
            options["offset"] = self.offset + np.zeros(len(design))  # or it would use its own
        if self.kind in _INFLATED:
            options["exog_infl"] = self.training.inflation(X, design)
        return np.asarray(self.source.predict(params, exog=design, **options), dtype=float)

    def _by_class(self, values: Array) -> Array:
        if not self.training.has_classes:
            return values
        values = np.column_stack([1 - values, values]) if values.ndim == 1 else values
        return values[:, self.training.codes]

    def predict(self, X: Any) -> Array:
        """Every class's probability, or the means or quantiles, with no offset."""
        return self._by_class(self._predict(X, self.training.design(X), self.params))

    def design(self, X: Any) -> Array:
        """The model's columns, less the constant."""
        design, constant = self.training.design(X), self.source.data.const_idx
        return design if constant is None else np.delete(design, constant, axis=1)

    def design_names(self) -> list[str]:
        """Those of its columns, less the constant. An array's are numbered as ours are."""
        if not is_frame(self.source.data.orig_exog):
            width = self.source.exog.shape[1] - (self.source.data.const_idx is not None)
            return [f"x{j}" for j in range(width)]
        names, constant = (
            self.source.exog_names[: self.source.exog.shape[1]],
            self.source.data.const_idx,
        )
        return [str(name) for j, name in enumerate(names) if j != constant]

    def design_sources(self, X: Any) -> Array:
        """For each column of the design, the position in X of the column of that name, or -1."""
        names, own = column_names(X), self.design_names()
        if not is_frame(X):
            return np.arange(len(own)) + len(names) - len(own)
        return np.array([names.index(name) if name in names else -1 for name in own])

    def coefficients(self) -> tuple[Array, Array]:
        """The coefficients (m, n_columns) and intercepts (m,), for the classes in our order."""
        coef = np.atleast_2d(self.params[: self.source.exog.shape[1]].T)
        constant = self.source.data.const_idx
        if len(coef) > 1:
            coef = np.vstack([0 * coef[0], coef])[self.training.codes]
        coef = -coef if self.training.is_flipped else coef
        if constant is None:
            return coef, np.zeros(len(coef))
        return np.delete(coef, constant, axis=1), coef[:, constant] * self.source.exog[0, constant]

    def jacobian(self, X: Any) -> Array:
        """Numerical derivatives of statsmodels' own predictions."""
        design, shape = self.training.design(X), self.params.shape
        return jacobian(
            lambda theta: self._predict(X, design, theta.reshape(shape)), self.params.ravel()
        )

    def gradient(self, X: Any, shape: tuple[int, ...]) -> Gradient:
        """For the ordered, the zero-inflated and the constrained models."""
        values, index = self.jacobian(X), None
        if self._free_directions is not None:
            values = values @ self._free_directions
        if self.kind == "OrderedModel":
            design = self.training.design(X)
            values, index = values[:, self.training.codes], design @ self.params[: design.shape[1]]
            index = index + self.offset
        values = as_levels(values, shape, self.kind)
        seen = self._seen_in_the_mean if self.kind in _INFLATED else None
        return Gradient(values, values if seen is None else values @ seen, index)

    @cached_property
    def _seen_in_the_mean(self) -> Array | None:
        """The directions in which the estimates' errors move a zero-inflated model's mean.

        The zeros tell its two intercepts apart, and the mean hardly can. Projecting out their
        difference would hide a missing square. A direction is dropped if it adds under 1% to the
        variance of any sum of residuals.
        """
        covariance = np.asarray(getattr(self.model, "normalized_cov_params", None), dtype=float)
        if covariance.ndim < 2 or not np.isfinite(covariance).all():
            return None
        variances, axes = np.linalg.eigh(covariance)
        if variances.min() <= 0:
            return None
        own = self.source.predict
        mean, root = own(self.params), axes * np.sqrt(variances)
        spread = np.sqrt(mean * np.mean((self.training.endog - mean) ** 2 / mean))
        slopes = jacobian(own, self.params).reshape(mean.size, -1) @ root / spread[:, None]
        shares, directions = np.linalg.eigh(slopes.T @ slopes)
        return root @ directions[:, shares > 0.01]

    def inflation(self, X: Any) -> tuple[Array, Array] | None:
        """A zero-inflated model's chance of a certain zero, and the gradient of its logit."""
        if self.kind not in _INFLATED:
            return None
        columns = self.training.inflation(X, self.training.design(X))
        inner, index = self.source.model_infl, columns @ self.params[: columns.shape[1]]
        share = np.asarray(inner.cdf(index))
        slope = inner.pdf(index) / np.maximum(share * (1 - share), 1e-12)
        return share, columns * slope[:, None]

    @property
    def has_precision_weights(self) -> bool:  # type: ignore[override]
        """Those of WLS, and ``var_weights``."""
        own = self.training.weights
        return own is not None and own is not self.training.trials and self.kind != "GEE"

    def doubts(self, columns: Callable[[], Any], sample: Sample) -> list[str]:
        """We refit a linear form that is far from its best, but cannot refit the others."""
        converged = (getattr(self.model, "mle_retvals", None) or {}).get("converged", True)
        if converged or self.claim.form == "linear":
            return []
        return [
            f"This {self.kind}'s fit did not converge, which can get a right form rejected. Refit "
            "it with a larger maxiter, another method or start_params."
        ]

    def hides_use_of(self, name: str) -> bool:
        """A formula that is not portable is evaluated through the columns that it gave."""
        return not self.training.is_portable and name in self.training.predictors

    @property
    def changes_link(self) -> bool:  # type: ignore[override]
        """Those that are generalised linear models."""
        return self.kind in ("OLS", "WLS", "GLM", "GEE", *_BINARY)

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """With its own offset, weights and covariance type."""
        return refit(self.training, sample, change)

    def widened(self, X: Any, columns: dict[str, Array]) -> Any:
        """Its own matrix, and then those."""
        return np.column_stack([self.training.design(X), *columns.values()])

    def for_storage(self) -> Any:
        """A formula keeps the user's whole frame."""
        return self.model if self.training.frame is None else self.snapshot()

    def without_rows(self) -> Any:
        has_frame = self.training.frame is not None
        return stripped(self.model, self.training.own_columns if has_frame else None)

    def snapshot(self) -> Any:
        """With its own copy of the user's frame or arrays."""
        has_frame = self.training.frame is not None
        return detached(self.model, self.training.own_columns if has_frame else None)

    def carried_rows(self, also: list[str]) -> tuple[Any, Array]:
        """The columns that the model uses, and its outcome."""
        return self.training.rows(also)

    def align(self, sample: Sample) -> Sample:
        """The user's rows on the model's scale and coding, with what it carries for them."""
        return self.training.align(sample)


def _adapter(model: Any) -> Adapter:
    kind = type(getattr(model, "model", None)).__name__ if hasattr(model, "params") else ""
    if kind == "PHReg":
        return Hazard(model)
    return SeriesModel(model) if kind in SERIES_MODELS else Statsmodels(model)


ADAPTER = _adapter
