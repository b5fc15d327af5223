"""pygam's additive models, which are linear in a fixed basis of splines."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...families import BINOMIAL, FAMILIES, LINKS, Link
from ...inputs import Sample
from ...numerics import Array
from ..base import Adapter
from ..claim import OFF_CENTRE, UNKNOWN_OBJECTIVE, Claim


def _by_column(function: Callable[..., Array], distribution: Any, index: Array) -> Array:
    return np.asarray(function(index[:, 0], distribution))[:, None]


def _slope(link: Any, distribution: Any, index: Array) -> Array:
    return 1 / link.gradient(link.mu(index, distribution), distribution)


class PyGAM(Adapter):
    """The whole basis is projected out, so the form tested is the additive one, unpenalised."""

    is_foreign = True

    @property
    def is_fitted(self) -> bool:
        """Whether the model can predict."""
        return hasattr(self.model, "coef_")

    def _claim(self) -> Claim:
        model, name = self.model, type(self.model).__name__
        distribution, own = str(model.distribution), str(model.link)
        link = LINKS.get(own) or Link(
            own,
            partial(_by_column, getattr(model.link, "mu", None), model.distribution),  # type: ignore[arg-type]
            partial(_slope, model.link, model.distribution),
        )
        claim = Claim(name=name, predicts="mean", form="linear", links=(link,), penalised=True)
        if getattr(model, "expectile", 0.5) != 0.5:
            return claim.cautioned(UNKNOWN_OBJECTIVE.format(name, f"expectile {model.expectile}"))
        if getattr(model.distribution, "levels", 1) != 1:
            raise ValueError(
                f"A {name} with levels above 1 is not supported. Fit it to one row for each trial."
            )
        if distribution == "binomial":
            return replace(claim, predicts="probabilities", family=BINOMIAL)
        family = FAMILIES[distribution.replace("inv_gauss", "inverse_gaussian")]
        # pygam's scale is the normal's standard deviation, and any other family's dispersion.
        scale = getattr(model, "scale", None)
        fixed = scale and float(scale) ** (2 if distribution == "normal" else 1)
        return replace(claim, family=family, dispersion=fixed)

    def fit(self, X: Any, y: Array, **keywords: Any) -> Any:
        """A fitted copy. scikit-learn's ``clone`` would lose the terms."""
        if self.is_fitted:
            return self.model
        X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
        return deepcopy(self.model).fit(X, y, weights=keywords["sample_weight"])

    def predict(self, X: Any) -> Array:
        """The mean for an exposure of one, or both classes' probabilities."""
        mean = self.model.predict_mu(np.asarray(X, dtype=float))
        return np.column_stack([1 - mean, mean]) if self.claim.family == BINOMIAL else mean

    def design(self, X: Any) -> Any:
        """The basis."""
        return self.model.terms.build_columns(np.asarray(X, dtype=float)).toarray()

    def doubts(self, columns: Callable[[], Any], sample: Sample) -> list[str]:
        """pygam keeps no record of an exposure or of weights."""
        if self.claim.family is None or sample.y.dtype.kind not in "biuf":
            return []
        X, model = np.asarray(columns(), dtype=float), self.model
        ends = [
            (term.edge_knots_, X[:, term.feature])
            for term in model.terms
            if not (term.isintercept or term.istensor) and term.dtype == "numerical"
        ]
        own_rows = len(X) == model.statistics_["n_samples"] and all(
            np.allclose(knots, (x.min(), x.max())) for knots, x in ends
        )
        doubtful = self._is_off_centre(model.predict_mu(X), sample, own_rows and bool(ends))
        return [OFF_CENTRE.format(self.claim.name)] * (doubtful and model.fit_intercept)

    def coefficients(self) -> tuple[Array, Array]:
        """The intercept is a column of the basis."""
        return self.model.coef_[None], np.zeros(1)


ADAPTER = PyGAM
