"""glum's generalised linear models."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...families import BINOMIAL, FAMILIES, LINKS, Link, tweedie_family
from ...inputs import Sample
from ...numerics import Array
from ..base import Adapter
from ..claim import ROBUST_CENTRE, Claim


def _by_column(function: Callable[[Array], Array], index: Array) -> Array:
    return np.asarray(function(np.ascontiguousarray(index[:, 0])))[:, None]


class Glum(Adapter):
    """A binomial model is a regressor to glum, and is read here as one of two classes."""

    offset_keyword = "offset"

    def _claim(self) -> Claim:
        model = self.model
        family_object, own = model.family_instance, model.link_instance
        family, name = type(family_object).__name__.removesuffix("Distribution"), type(own).__name__
        link = LINKS.get(name.removesuffix("Link").lower()) or Link(
            name, partial(_by_column, own.inverse), partial(_by_column, own.inverse_derivative)
        )
        claim = Claim(
            name=type(model).__name__,
            predicts="mean",
            form="linear",
            links=(link,),
            intercept=model.fit_intercept,
            penalised=bool(np.any(model.alpha) or model.alpha_search),
        )
        if family == "Binomial":
            return replace(claim, predicts="probabilities", family=BINOMIAL)
        if family == "NegativeBinomial":
            theta = float(family_object.theta)
            return replace(
                claim, family=replace(FAMILIES["negative_binomial"], overdispersion=theta)
            )
        if family in ("Tweedie", "Normal", "Poisson", "Gamma", "InverseGaussian"):
            own = {"InverseGaussian": "inverse_gaussian"}.get(family, family.lower())
            return replace(
                claim,
                family=tweedie_family(float(getattr(family_object, "power", FAMILIES[own].power))),
            )
        return claim.cautioned(ROBUST_CENTRE.format(f"The family {family}"))

    def predict(self, X: Any) -> Array:
        """The mean, or both classes' probabilities."""
        mean = self.model.predict(X)
        return np.column_stack([1 - mean, mean]) if self.claim.family == BINOMIAL else mean

    def misreads(self, labels: set[str]) -> bool:
        """Without a formula, glum takes only a frame's own categories."""
        return "text" in labels and self.model.formula is None

    def design(self, X: Any) -> Any:
        """The columns after glum's own formula and coding of categories."""
        if not hasattr(X, "columns"):
            return super().design(X)
        # glum has no public way to its design. If this one changes, the model is a black box.
        convert = getattr(self.model, "_convert_from_df", None)
        if convert is None:
            return np.empty((len(X), 0))
        matrix = convert(X)
        parts = [
            sparse.csr_matrix(part.tocsr() if hasattr(part, "tocsr") else part.toarray())
            for part in getattr(matrix, "matrices", [matrix])
        ]
        order = (
            np.argsort(np.concatenate(getattr(matrix, "indices", [np.arange(matrix.shape[1])])))
            if hasattr(matrix, "matrices")
            else slice(None)
        )
        return super().design(sparse.hstack(parts, format="csr", dtype=float)[:, order])

    def align(self, sample: Sample) -> Sample:
        """A binomial model's shares are successes out of one trial."""
        y = sample.y
        if self.claim.family != BINOMIAL or y.dtype.kind != "f" or np.isin(y, (0, 1)).all():
            return sample
        if y.min() < 0 or y.max() > 1:
            raise ValueError(
                "A binomial model needs y between 0 and 1. Pass the share of successes."
            )
        return replace(sample, trials=np.ones(len(y)))

    def doubts(self, columns: Callable[[], Any], sample: Sample) -> list[str]:
        """glum keeps no record of an offset, but without it the mean residual is not zero."""
        if sample.offset is not None or sample.y.dtype.kind not in "biuf":
            return []
        X = columns()
        index = self.model.linear_predictor(X)[:, None]
        link, family_object = self.claim.links[0], self.model.family_instance
        mean = link.values(index)[:, 0]
        terms = (
            sample.unit_weights
            * (sample.y - mean)
            * link.slope(index)[:, 0]
            / family_object.unit_variance(mean)
        )
        z = abs(terms.sum()) / (np.sqrt(terms @ terms) or 1.0)
        means = sample.unit_weights @ self.design(X) / len(sample)
        stored = np.asarray(getattr(self.model, "col_means_", None), dtype=float)
        own_rows = stored.shape == means.shape and np.allclose(means, stored, rtol=1e-5)
        if not self.claim.intercept or z < (0.05 if own_rows else 4):
            return []
        return [
            "This glum model's residuals do not average to zero, as its fit would make them. Was "
            "it fitted with an offset, or with weights? If so pass offset= or sample_weight=, "
            "since without them a right model can be rejected."
        ]


ADAPTER = Glum
