"""scikit-learn's estimators, and users' classes derived from them."""

from copy import copy
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn import linear_model as lm
from sklearn import svm
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import AdaBoostRegressor
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from ....models import LinearQuantileProcess
from ...families import BINOMIAL, FAMILIES, IDENTITY, LOG, LOGIT, NORMAL, SOFTMAX, tweedie_family
from ...families.links import ONE_VERSUS_REST, TWO_CLASS_SOFTMAX
from ...numerics import Array
from ..base import Adapter, adapt
from ..claim import ROBUST_CENTRE, UNKNOWN_OBJECTIVE, Claim

_PENALISED = (
    lm.Ridge,
    lm.RidgeCV,
    lm.ElasticNet,  # the lasso and the multi-task forms derive from it
    lm.ElasticNetCV,
    lm.LassoCV,
    lm.MultiTaskElasticNetCV,
    lm.MultiTaskLassoCV,
    lm.Lars,
    lm.OrthogonalMatchingPursuit,
    lm.OrthogonalMatchingPursuitCV,
    lm.BayesianRidge,
    lm.ARDRegression,
    PLSRegression,
)
_LOGITS = (LOGIT, SOFTMAX, ONE_VERSUS_REST, TWO_CLASS_SOFTMAX)
_ROBUST = (svm.SVR, svm.NuSVR, lm.TheilSenRegressor, lm.RANSACRegressor)


def _huber(limit: float, residuals: Array) -> tuple[Array, Array]:
    return residuals.clip(-limit, limit), (np.abs(residuals) < limit).astype(float)


def _last(model: Any) -> Any:
    while isinstance(model, Pipeline):
        model = model[-1]
    return model


def _inherited(claim: Claim, members: list[Claim]) -> Claim:
    cautions = (*claim.cautions, *(caution for member in members for caution in member.cautions))
    claim = replace(claim, cautions=tuple(dict.fromkeys(cautions)))
    aims = {(member.predicts, repr(member.levels)) for member in members}
    if all(member.predicts != "quantiles" for member in members):
        return claim
    if len(aims) == 1:
        return claim.at_levels(members[0].levels)
    return claim.cautioned(UNKNOWN_OBJECTIVE.format(claim.name, "a mixture with quantiles"))


class ScikitLearn(Adapter):
    """The linear models are known by class; the rest are read from their options."""

    def _objective(self) -> Any:
        model = self.model
        # These losses only pick out or reweight rows, or belong to a model with no probabilities.
        if isinstance(model, lm.RANSACRegressor | AdaBoostRegressor | lm.SGDClassifier):
            return None
        if isinstance(model, DummyRegressor):
            return None if model.strategy == "constant" else model.strategy
        if getattr(model, "criterion", None) in ("absolute_error", "poisson"):
            return model.criterion
        return super()._objective()

    def _claim(self) -> Claim:
        model, claim = self.model, super()._claim()
        loss = self._objective()
        if members := self._members():
            claim = _inherited(claim, members)
        if isinstance(model, _ROBUST):
            return claim.cautioned(ROBUST_CENTRE.format(claim.name))
        if isinstance(model, DummyRegressor) and model.strategy == "mean":
            return replace(claim, form="constant", links=(IDENTITY,), family=NORMAL)
        if isinstance(model, DummyClassifier | DummyRegressor):
            return replace(claim, form="constant" if model.strategy == "prior" else "free")
        intercept = bool(getattr(getattr(model, "estimator", model), "fit_intercept", True))
        linear = replace(claim, form="linear", links=(IDENTITY,), intercept=intercept)
        penalised = bool(np.any(getattr(model, "alpha", 0)))
        if self._is_logit(model):
            weak = getattr(model, "penalty", "") is None or getattr(model, "C", 1) >= 1e6
            return replace(linear, links=_LOGITS, family=BINOMIAL, penalised=not weak)
        if isinstance(model, lm.QuantileRegressor):
            return replace(linear.at_levels(model.quantile), penalised=penalised)
        if isinstance(model, lm.HuberRegressor):
            limit = model.epsilon * getattr(model, "scale_", 1.0)
            return replace(
                linear, influence=partial(_huber, limit), subject="the Huber centre of y"
            )
        if isinstance(model, (lm.LinearRegression, *_PENALISED)) or (
            isinstance(model, lm.SGDRegressor) and loss == "squared_error"
        ):
            return replace(
                linear, family=NORMAL, penalised=not isinstance(model, lm.LinearRegression)
            )
        if isinstance(model, lm.PoissonRegressor | lm.GammaRegressor | lm.TweedieRegressor):
            power = float(getattr(model, "power", 1 + isinstance(model, lm.GammaRegressor)))
            link = getattr(model, "link", "log")
            links = (
                (IDENTITY, LOG)
                if link == "identity" or (link == "auto" and power <= 0)
                else (LOG, IDENTITY)
            )
            return replace(linear, links=links, family=tweedie_family(power), penalised=penalised)
        if loss in ("poisson", "gamma"):
            return replace(claim, family=FAMILIES[loss], links=(LOG,))
        if loss == "squared_error" or getattr(model, "criterion", None) == "squared_error":
            return replace(claim, family=NORMAL, links=(IDENTITY,))
        return claim

    def _members(self) -> list[Claim]:
        """The claims of the estimators whose predictions this one passes on, or averages."""
        model = self.model
        if isinstance(model, CalibratedClassifierCV | lm.RANSACRegressor):
            return []  # what it predicts is its own
        if hasattr(model, "final_estimator"):
            inner = [model.final_estimator]
        else:
            inner = [m for _, m in getattr(model, "estimators", ())]
            inner = inner or [
                getattr(model, name, None) for name in ("estimator", "base_estimator")
            ]
        return [adapt(_last(m)).claim for m in inner if hasattr(m, "fit")]

    @classmethod
    def _is_logit(cls, model: Any) -> bool:
        if isinstance(model, OneVsRestClassifier):
            return LOGIT in adapt(model.estimator).claim.links
        return isinstance(model, lm.LogisticRegression | LinearDiscriminantAnalysis) or (
            isinstance(model, lm.SGDClassifier) and model.loss == "log_loss"
        )

    def coefficients(self) -> tuple[Array, Array]:
        """A linear form's coefficients (m, n_columns) and intercepts (m,)."""
        if isinstance(self.model, OneVsRestClassifier):
            rows, constants = zip(
                *(adapt(m).coefficients() for m in self.model.estimators_), strict=True
            )
            return np.vstack(rows), np.concatenate(constants)
        coef, intercept = super().coefficients()
        if isinstance(self.model, PLSRegression):  # it centres X first
            nameless = copy(self.model)  # so that it takes an array without a warning
            vars(nameless).pop("feature_names_in_", None)
            intercept = np.ravel(nameless.predict(np.zeros((1, coef.shape[1]))))
        return coef, intercept

    def fit_rows(self, X: Any, y: Array) -> tuple[Any, Array | None]:
        """A model of several targets takes even one as a column."""
        return X, y if get_tags(self.model).target_tags.single_output else y.reshape(len(y), -1)

    def misreads(self, labels: set[str]) -> bool:
        """scikit-learn turns any label that looks like a number into one."""
        model = self.model
        stock = type(model).__module__.startswith("sklearn.") or self.claim.form == "linear"
        if getattr(model, "categorical_features", None) is not None:
            return stock and "text" in labels and isinstance(model.categorical_features, str)
        return stock and bool(labels) and self.claim.form != "constant"

    def for_more_columns(self, full_rank: bool) -> Any:
        """L-BFGS stops short on correlated columns. Newton's method needs a unique optimum."""
        copy = clone(self.model)
        if isinstance(copy, lm.LinearRegression) and full_rank and hasattr(copy, "tol"):
            return copy.set_params(tol=1e-14)  # or it drops columns whose units are smaller
        if getattr(copy, "solver", None) != "lbfgs" or self.claim.family == NORMAL:
            return copy
        if full_rank or self.claim.penalised:
            return copy.set_params(solver="newton-cholesky")
        return copy.set_params(max_iter=max(copy.max_iter, 5000))

    def room_for(self, n_columns: int) -> dict[str, Any]:
        if not isinstance(self.model, lm.OrthogonalMatchingPursuit) or self.model.tol is not None:
            return {}
        return {"n_nonzero_coefs": self.model.n_nonzero_coefs_ + n_columns}

    def surer_solver(self) -> dict[str, Any]:
        """Newton's method, for a logit whose penalty is a ridge or none."""
        options = self.model.get_params()
        is_lasso = options.get("penalty") in ("l1", "elasticnet") or options.get("l1_ratio")
        if not isinstance(self.model, lm.LogisticRegression) or is_lasso or options["dual"]:
            return {}
        return {"solver": "newton-cholesky"}

    def weaker_penalty(self, factor: float) -> dict[str, Any]:
        """A number of penalties to try, as against a list of them, is left as it is."""
        options, weaker = self.model.get_params(), dict[str, Any]()
        for name, power in {"C": 1, "Cs": 1, "alpha": -1, "alphas": -1}.items():
            value = options.get(name)
            if name.endswith("s") and np.ndim(value):
                weaker[name] = [each * factor**power for each in np.ravel(value).tolist()]
            elif not name.endswith("s") and isinstance(value, Real):
                weaker[name] = value * factor**power
        return weaker

    def for_quantiles(self, levels: Any) -> Any:
        """The same problem, solved far faster. A subclass may be another model, so is kept."""
        if type(self.model) is not lm.QuantileRegressor:
            return None
        return LinearQuantileProcess(levels, self.model.fit_intercept, self.model.alpha)


ADAPTER = ScikitLearn
