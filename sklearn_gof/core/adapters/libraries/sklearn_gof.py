"""Our own models."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .... import models
from ...families import BINOMIAL, IDENTITY, LOGIT, NORMAL, SOFTMAX
from ...inputs import Sample
from ...numerics import Array
from ..claim import Change, Claim, FirstStage, Gradient
from ..given import GivenPredictions
from ..protocol import as_levels
from ..response import ResponseModel
from .sklearn import ScikitLearn


class Native(ScikitLearn):
    """They encode tables themselves, and know a well conditioned form of their gradient."""

    encodes_tables = True

    def _claim(self) -> Claim:
        if isinstance(self.model, GivenPredictions):
            return self.model.claim
        model, claim = self.model, super()._claim()
        linear = replace(
            claim, form="linear", intercept=bool(getattr(model, "fit_intercept", True))
        )
        if isinstance(model, models.LogitRegression):
            return replace(linear, links=(LOGIT, SOFTMAX), family=BINOMIAL)
        if isinstance(model, models.CoxRegression):
            return Claim.of_cox(claim.name, model.ties)
        if isinstance(model, models.LinkModel):
            family, link = model.form
            name = f"a model with the {link.name} link"
            return replace(
                linear, name=name, links=(link,), family=family, penalised=model.penalty > 0
            )
        if isinstance(model, models.LeastSquares):
            return replace(linear, links=(IDENTITY,), family=NORMAL)
        if isinstance(model, models.LinearQuantileProcess):
            return replace(linear, links=(IDENTITY,), penalised=model.alpha > 0)
        if isinstance(model, models.NonlinearRegression):
            return replace(claim, family=NORMAL)
        if isinstance(model, ResponseModel):
            return replace(
                claim, name="the propensity model", subject="the chance that y is observed,"
            )
        return replace(claim, order=getattr(model, "order_", None))

    @property
    def offset_keyword(self) -> str | None:  # type: ignore[override]
        """The keyword by which ``fit`` takes an offset."""
        return (
            "offset"
            if isinstance(
                self.model, models.LogitRegression | models.LinkModel | models.CoxRegression
            )
            else None
        )

    @property
    def takes_more_columns(self) -> bool:
        """The probit and the ordered model are links of a linear index too."""
        indexed = isinstance(self.model, models.ProbitRegression | models.OrdinalRegression)
        return indexed or (
            super().takes_more_columns and not isinstance(self.model, models.IVRegression)
        )

    def predict(self, X: Any) -> Array:
        """Every class's probability, or the means or quantiles, with no offset."""
        return self.model.values if isinstance(self.model, GivenPredictions) else super().predict(X)

    def misreads(self, labels: set[str]) -> bool:
        """Never."""
        return False

    def design(self, X: Any) -> Any:
        """The encoded columns."""
        return self.model.design_matrix(X)

    def coefficients(self) -> tuple[Array, Array]:
        """A Cox model has no intercept."""
        if isinstance(self.model, models.CoxRegression):
            return self.model.coef_[None], np.zeros(1)
        return super().coefficients()

    def strata(self, X: Any) -> Array | None:
        """Those of a Cox model."""
        return self.model.stratum_of(X) if isinstance(self.model, models.CoxRegression) else None

    @property
    def refits_itself(self) -> bool:  # type: ignore[override]
        """A stratified model must see its strata's columns as they are."""
        return getattr(self.model, "strata", None) is not None

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """A copy, on the wider table."""
        wider = self.widened(sample.X, change.columns)
        return clone(self.model).fit(wider, sample.outcome, sample.fit_weights, sample.offset), None

    def survival(self, X: Any, times: Array) -> Array:
        """Curves that were given."""
        return self.model.values

    def design_sources(self, X: Any) -> Array:
        """For each column of the design, the position in X of the column behind it."""
        return self.model.encoder_.sources_

    def gradient(self, X: Any, shape: tuple[int, ...]) -> Gradient:
        """A smooth form's derivatives, for predictions of this shape (n_rows, k)."""
        gradient = super().gradient(X, shape)
        if not isinstance(self.model, models.ProbitRegression | models.OrdinalRegression):
            return gradient
        centred = as_levels(self.model.centred_gradient(X), shape, self.claim.name)
        return replace(gradient, conditioned=centred)

    def first_stage(self, X: Any) -> FirstStage | None:
        """For two-stage least squares."""
        if not isinstance(self.model, models.IVRegression):
            return None
        return FirstStage(self.model.first_stage(X), self.model.exogenous_columns_)

    def for_quantiles(self, levels: Any) -> Any:
        """A copy at these levels."""
        if not isinstance(
            self.model, models.LinearQuantileProcess | models.NonlinearQuantileProcess
        ):
            return None
        return clone(self.model).set_params(quantiles=levels)


ADAPTER = Native
