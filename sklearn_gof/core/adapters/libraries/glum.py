"""glum's generalised linear models."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from ...families import BINOMIAL, FAMILIES, LINKS, Link, tweedie_family
from ...families.links import OfOneIndex
from ...inputs import Sample, as_pandas, column_names, is_frame, same
from ...numerics import Array
from ..base import Adapter
from ..claim import OFF_CENTRE, ROBUST_CENTRE, Claim
from ..formulas import formulaic_sides


def _last_column(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)[:, -1]


class Glum(Adapter):
    """A binomial model is a regressor to glum, and is read here as one of two classes."""

    offset_keyword = "offset"

    @property
    def _left(self) -> str:
        """The left side of its formula, if it has one."""
        left, tilde, _ = str(self.model.formula or "").partition("~")
        return left.strip() if tilde else ""

    def _claim(self) -> Claim:
        model = self.model
        family_object, own = model.family_instance, model.link_instance
        family, name = type(family_object).__name__.removesuffix("Distribution"), type(own).__name__
        link = LINKS.get(name.removesuffix("Link").lower()) or Link(
            name, OfOneIndex(own.inverse), OfOneIndex(own.inverse_derivative)
        )
        claim = Claim(
            name=type(model).__name__,
            predicts="mean",
            form="linear",
            links=(link,),
            intercept=model.fit_intercept,
            scale=f", on the scale {self._left}," * (not (self._left or "y").isidentifier()),
            penalised=bool(np.any(getattr(model, "alpha", True)) or model.alpha_search),
        )
        if family == "Binomial":
            return replace(claim, predicts="probabilities", family=BINOMIAL)
        if family == "NegativeBinomial":
            theta = float(family_object.theta)
            counts = replace(FAMILIES["negative_binomial"], overdispersion=theta)
            return replace(claim, family=counts, dispersion=theta)
        if family in ("Tweedie", "Normal", "Poisson", "Gamma", "InverseGaussian"):
            own = {"InverseGaussian": "inverse_gaussian"}.get(family, family.lower())
            return replace(
                claim,
                family=tweedie_family(float(getattr(family_object, "power", FAMILIES[own].power))),
            )
        return claim.cautioned(ROBUST_CENTRE.format(f"The family {family}"))

    @property
    def takes_more_columns(self) -> bool:
        """A formula makes its own."""
        return self.model.formula is None

    def for_more_columns(self, full_rank: bool) -> Any:
        """One that takes the columns as they come."""
        return clone(self.model).set_params(formula=None)

    def predict(self, X: Any) -> Array:
        """The mean, or both classes' probabilities."""
        mean = self.model.predict(X)
        return np.column_stack([1 - mean, mean]) if self.claim.family == BINOMIAL else mean

    def misreads(self, labels: set[str]) -> bool:
        """Without a formula, glum takes only a frame's own categories."""
        return "text" in labels and self.model.formula is None

    def design(self, X: Any) -> Any:
        """The columns after glum's own formula and coding of categories."""
        if not is_frame(X):
            return super().design(X)
        if hasattr(self.model, "X_model_spec_"):
            matrix = self.model.X_model_spec_.get_model_matrix(X)
        else:
            matrix = self._coded(X)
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

    def _coded(self, X: Any) -> Any:
        import tabmat

        model, X = self.model, as_pandas(X).copy()
        for name, levels in getattr(model, "categorical_levels_", {}).items():
            X[name] = X[name].astype("category").cat.set_categories(levels)
        gaps = "zero" if model.cat_missing_method == "zero" else "convert"
        return tabmat.from_df(X, drop_first=model.drop_first, cat_missing_method=gaps)

    def fit_rows(self, X: Any, y: Array) -> tuple[Any, Array | None]:
        """A formula with a left side takes y from X."""
        if not self._left:
            return X, y
        X = as_pandas(X).assign(**{self._left: y} if self._left.isidentifier() else {})
        if not formulaic_sides(str(self.model.formula))[0].variables(X):
            raise ValueError(f"To fit {self._left}, X must hold its columns. Include them.")
        return X, None

    def _on_formula_scale(self, sample: Sample) -> Sample:
        """y may be the column on the formula's left, or that side worked out."""
        from formulaic import ModelSpec

        spec = getattr(self.model, "y_model_spec_", None) or ModelSpec.from_spec(
            f"0 + {self._left}"
        )
        X, y = as_pandas(sample.X), sample.y
        left, right = formulaic_sides(str(self.model.formula))
        own = left.variables(X) or list(left.names(X))
        names = column_names(X)
        excluded = tuple(names.index(n) for n in own if n in names and n not in right.variables(X))
        if set(own) <= set(names):
            found = _last_column(spec.get_model_matrix(X))
            if len(found) != len(y) or not any(same(y, v) for v in (found, *X[own].to_numpy().T)):
                raise ValueError(
                    f"y is not {self._left}, or a column in it. Take both from one frame."
                )
            return replace(sample, y=found, excluded=excluded)
        if self._left.isidentifier():
            return sample
        if not self.is_fitted or len(own) > 1:
            raise ValueError(f"The formula needs {own} among the columns of X. Include them.")
        with np.errstate(all="ignore"):
            other = _last_column(spec.get_model_matrix(X.assign(**{own[0]: y}), na_action="ignore"))
        mean = self.model.predict(sample.X)
        errors = [np.nan_to_num(np.mean((v - mean) ** 2), nan=np.inf) for v in (y, other)]
        return replace(sample, y=(y, other)[int(np.argmin(errors))])

    def align(self, sample: Sample) -> Sample:
        """On the formula's scale. A binomial model's shares are successes out of one trial."""
        sample = self._on_formula_scale(sample) if self._left else sample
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
        if sample.y.dtype.kind not in "biuf":
            return []
        X = columns()
        means = sample.unit_weights @ self.design(X) / len(sample)
        stored = np.asarray(getattr(self.model, "col_means_", None), dtype=float)
        own_rows = stored.shape == means.shape and np.allclose(means, stored, rtol=1e-5)
        doubtful = self._is_off_centre(self.model.predict(X), sample, own_rows)
        return [OFF_CENTRE.format("glum model")] * doubtful


ADAPTER = Glum
