"""The transformer that makes a repaired model's columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from ..core.adapters import Claim, adapt, for_storage, unwrap
from ..core.families import BINOMIAL, Link
from ..core.fitted import LinearForm, predict
from ..core.inputs import TableEncoder, as_table, is_frame, read_column
from ..core.numerics import Array, dense, orthonormalizer
from ..core.terms import Term
from ..storage import Stored

# Past this many columns of the model's own, unusual rows are not looked for.
_MOST_COLUMNS = 500


def bent_columns(terms: Sequence[Term]) -> set[int]:
    """The columns that a term bends. Beside a curve, a column's own slope means nothing."""
    return {f.feature.position or 0 for term in terms for f in term.factors if f.is_curved}


def _copies(design: Any, values: Array) -> list[int]:
    """The columns of a design that are these values, in some units."""
    centred = values - values.mean()
    if sparse.issparse(design):
        squares = np.asarray(
            design.power(2).sum(axis=0) - np.square(design.sum(axis=0)) / len(values)
        ).ravel()
    else:
        design = design - design.mean(axis=0)
        squares = np.einsum("ij,ij->j", design, design)
    return np.flatnonzero(
        (design.T @ centred) ** 2 > (1 - 1e-9) * squares * (centred @ centred) + 1e-300
    ).tolist()


class Support(Stored):
    """Where the added columns have been seen, given the model's own.

    What the own columns leave unexplained of the added ones has a leverage of at most 1 in any
    training row. A new row beyond that, such as a large diamond of no width, would meet large
    coefficients that no longer cancel. Its unexplained part is divided by its leverage, which
    takes its prediction towards that of the model without the terms.
    """

    def __init__(self, own: Array, added: Array) -> None:
        # A constant column must centre to zeros: its rounding errors would get vast slopes.
        self.means, self.intercepts = (v[0] + (v - v[0]).mean(axis=0) for v in (own, added))
        own, added = own - self.means, added - self.intercepts
        root = orthonormalizer([own], own.shape[1])
        self.slopes = root @ (root.T @ (own.T @ added))
        left = added - own @ self.slopes
        self.root = orthonormalizer([left], left.shape[1])

    def hold(self, own: Array, added: Array) -> Array:
        left = added - self.intercepts - (own - self.means) @ self.slopes
        leverage = np.sum((left @ self.root) ** 2, axis=1, keepdims=True)
        return added - left * (1 - 1 / np.maximum(leverage, 1))


class ModelColumns(Stored, TransformerMixin, BaseEstimator):
    """What stands for a frozen model that takes no more columns: its design, or else its index and
    that index's derivatives.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> "ModelColumns":
        """There is nothing to learn."""
        return self

    def transform(self, X: Any) -> Any:
        """The columns."""
        chain, (fitted, form) = unwrap(self.estimator), predict(self.estimator, X)
        if isinstance(form, LinearForm):  # a foreign one has a penalty that we could not repeat
            return form.index if chain.adapter.is_foreign else form.design
        link: Any = usual_link(chain.claim)
        index = link.inverse(fitted.T)
        return np.hstack([index, form.scores[0][:] / link.slope(index).clip(min=1e-12)])


def usual_link(claim: Claim) -> Link:
    """A linear form's own link, and otherwise that of its family."""
    family = BINOMIAL if claim.predicts == "probabilities" else claim.working_family
    return claim.links[0] if claim.form == "linear" else family.link


class AppendedColumns(Stored, TransformerMixin, BaseEstimator):
    """The table with the terms' columns, for a model that its own library has refitted."""

    def __init__(self, result: Any, terms: Any) -> None:
        self.result = result
        self.terms = terms

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "result": for_storage(self.result)}

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> "AppendedColumns":
        """There is nothing to learn."""
        return self

    def transform(self, X: Any) -> Any:
        """The columns."""
        return adapt(self.result).widened(X := as_table(X), term_columns(self.terms, X))


def term_columns(terms: Sequence[Term], X: Any) -> dict[str, Array]:
    """Each of the terms' columns, by its label."""
    return {
        label: values
        for term in terms
        for label, values in zip(term.labels, term.matrix(X).T, strict=True)
    }


class RepairedColumns(Stored, TransformerMixin, BaseEstimator):
    """A model's own columns, followed by those of the added terms.

    The added columns are in their raw units. Outside the range seen at selection a term stays
    level, as does the model's own copy of a column that a term bends. A row whose values are
    combined as no training row's were gets a prediction nearer to that of the model without the
    terms.

    Parameters
    ----------
    base : transformer, default=None
        What made the model's own columns. By default, text and categories become indicators.
    terms : sequence of terms, default=()
        As in ``SpecificationRepair.terms_``.
    with_mean : bool, default=True
        Whether ``standardize`` centres the columns, as suits a model with an intercept.
    hold_all : bool, default=False
        Whether every column stays level outside its range, as a log link needs.
    hold_bent : bool, default=True
        Whether those that a term bends do.
    standardize : bool, default=False
        Whether to scale the added columns to a variance of one.
    replaced : sequence of int, default=()
        The positions in X of columns whose own copies are made constant, so that a term gives
        their whole effect.
    hold_unusual : bool, default=True
        Whether unusual rows get nearer to the model without the terms.

    Attributes
    ----------
    base_ : transformer
    mean_, scale_ : ndarray
        What is taken off each added column, and what it is then divided by.
    """

    def __init__(
        self,
        base: Any = None,
        terms: Any = (),
        with_mean: bool = True,
        hold_all: bool = False,
        hold_bent: bool = True,
        standardize: bool = False,
        replaced: Any = (),
        hold_unusual: bool = True,
    ) -> None:
        self.standardize = standardize
        self.replaced = replaced
        self.hold_unusual = hold_unusual
        self.hold_bent = hold_bent
        self.hold_all = hold_all
        self.base = base
        self.terms = terms
        self.with_mean = with_mean

    def fit(self, X: Any, y: Any = None) -> "RepairedColumns":
        """Fit the base, and measure the added columns."""
        X = as_table(X)
        validate_data(self, X, skip_check_array=True)
        self.base_ = (TableEncoder() if self.base is None else clone(self.base)).fit(X, y)
        self._held: dict[int, tuple[float, float]] = {}
        own, added = self.own_columns(X), self._added(X)
        self._n_own = own.shape[1]
        self.held_positions_ = set[int]()
        bent = bent_columns(self.terms) if self.hold_bent else ()
        for position in range(X.shape[1]) if self.hold_all else {*bent, *self.replaced}:
            values, categorical = read_column(X, position)
            known = np.flatnonzero([] if categorical else ~np.isnan(values))
            if position not in self.replaced and np.unique(values[known]).size < 3:
                continue
            for j in _copies(own[known], values[known]):
                column = dense(own[:, [j]])
                self._held[j] = (
                    (0, 0) if position in self.replaced else (column.min(), column.max())
                )
                self.held_positions_.add(position)
        own = self.own_columns(X) if self.replaced else own
        self.mean_ = added.mean(axis=0) * (self.standardize and self.with_mean)
        self.scale_ = np.sqrt(np.mean((added - self.mean_) ** 2, axis=0)) * self.standardize
        self.scale_[self.scale_ == 0] = 1.0
        affordable = (
            self.hold_unusual and added.size and own.shape[1] < min(len(added) / 2, _MOST_COLUMNS)
        )
        self._support = Support(dense(own), added) if affordable else None
        return self

    def _added(self, X: Any) -> Array:
        return np.hstack([np.empty((X.shape[0], 0)), *(term.matrix(X) for term in self.terms)])

    def transform(self, X: Any) -> Any:
        """The columns, sparse if the model's own are."""
        check_is_fitted(self)
        X = as_table(X)
        if not self.picks_by_name(X):
            validate_data(self, X, skip_check_array=True, reset=False)
        own, added = self.own_columns(X), self._added(X)
        if self._support is not None:
            added = self._support.hold(dense(own), added)
        added = (added - self.mean_) / self.scale_
        if sparse.issparse(own):
            return sparse.hstack([own, sparse.csr_matrix(added)], format="csr")
        return np.hstack([own, added])

    def picks_by_name(self, X: Any) -> bool:
        """Whether the model's own steps are left to say if a frame's columns will do."""
        return is_frame(X) and not isinstance(self.base_, TableEncoder)

    def own_columns(self, X: Any) -> Any:
        """The model's columns, with those that a term bends held to their range."""
        own: Any = self.base_.transform(X)
        own = own.astype(float).tocsc(copy=True) if sparse.issparse(own) else np.array(own, float)
        for j, limits in self._held.items():
            cells = own.data[slice(*own.indptr[j : j + 2])] if sparse.issparse(own) else own[:, j]
            cells.clip(*limits, out=cells)
        return own

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """A readable name for each column."""
        check_is_fitted(self)
        try:
            own = [str(name) for name in self.base_.get_feature_names_out()]
        except AttributeError:  # a step that does not name its output
            own = [f"column {j}" for j in range(self._n_own)]
        for label in (label for term in self.terms for label in term.labels):
            while label in own:
                label += " (added)"
            own.append(label)
        return np.array(own, dtype=object)
