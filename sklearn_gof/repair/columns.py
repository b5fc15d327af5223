"""The transformers that make a repaired model's columns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from ..core.adapters import Claim, adapt, for_storage, unwrap
from ..core.families import BINOMIAL, Link
from ..core.fitted import LinearForm, predict
from ..core.inputs import (
    TableEncoder,
    as_table,
    check_columns,
    clipped,
    column_names,
    is_frame,
    take_rows,
)
from ..core.numerics import Array
from ..core.terms import Term, TermColumns
from ..storage import Stored
from .former import FormerRules

#: For the position in X of each column that is clipped, its least and its greatest value.
Limits = dict[int, tuple[float, float]]


def as_matrix(columns: Any) -> Any:
    """A transformer's output as floats, sparse if it is so. It may be set to give a frame."""
    return columns.astype(float) if sparse.issparse(columns) else np.asarray(columns, dtype=float)


def _placed(limits: Limits | None, names: Any, X: Any) -> Limits:
    """Limits by the positions that their columns have in a frame, which may be in another order."""
    if not limits or names is None or not is_frame(X):
        return limits or {}
    places = {name: j for j, name in enumerate(column_names(X))}
    return {places[names[j]]: ends for j, ends in limits.items() if names[j] in places}


class FittedSteps(Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The user's transformers in their order, which stay as they were fitted, also in a clone."""

    def __init__(self, steps: tuple[Any, ...]) -> None:
        self.steps = steps

    def __sklearn_clone__(self) -> "FittedSteps":
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> "FittedSteps":
        """There is nothing to learn."""
        return self

    def transform(self, X: Any) -> Any:
        """The last step's output."""
        for step in self.steps:
            X = step.transform(X)
        return X

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Its names."""
        for step in self.steps:
            input_features = step.get_feature_names_out(input_features)
        return input_features


class ModelColumns(Stored, TransformerMixin, BaseEstimator):
    """What stands for a frozen model that takes no more columns: its design, or else its index and
    that index's derivatives. With ``index_only``, it is the index alone.
    """

    def __init__(self, estimator: Any, index_only: bool = False) -> None:
        self.estimator = estimator
        self.index_only = index_only

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> "ModelColumns":
        """There is nothing to learn."""
        return self

    def transform(self, X: Any) -> Any:
        """The columns."""
        chain, (fitted, form) = unwrap(self.estimator), predict(self.estimator, X)
        if isinstance(form, LinearForm):
            # A foreign model that its library cannot refit has a penalty that we could not repeat.
            is_penalised = chain.adapter.is_foreign and not chain.adapter.refits_itself
            return form.index if self.index_only or is_penalised else form.design
        link: Any = usual_link(chain.claim)
        index = link.inverse(fitted.T)
        if self.index_only:
            return index
        return np.hstack([index, form.scores[0][:] / link.slope(index).clip(min=1e-12)])


def usual_link(claim: Claim) -> Link:
    """A linear form's own link, and otherwise that of its family."""
    family = BINOMIAL if claim.predicts == "probabilities" else claim.working_family
    return claim.links[0] if claim.form == "linear" else family.link


class AppendedColumns(Stored, TransformerMixin, BaseEstimator):
    """The clipped table with the terms' columns, for a model that its own library has refitted.

    ``names`` are those of the columns of X, to which the ``limits`` and the terms refer.
    """

    def __init__(self, result: Any, terms: Any, limits: Any = None, names: Any = None) -> None:
        self.result = result
        self.terms = terms
        self.limits = limits
        self.names = names

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "result": for_storage(self.result)}

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> "AppendedColumns":
        """There is nothing to learn."""
        return self

    def transform(self, X: Any) -> Any:
        """The columns."""
        X = as_table(X)
        if self.names and self.terms and not is_frame(X) and X.shape[1] != len(self.names):
            raise ValueError(
                f"X has {X.shape[1]} columns, and the repair was fitted to {len(self.names)}. "
                "Leave out any column of ones."
            )
        columns = term_columns(self.terms, X)
        return adapt(self.result).widened(clipped(X, _placed(self.limits, self.names, X)), columns)


def term_columns(terms: Sequence[Term], X: Any) -> dict[str, Array]:
    """Each of the terms' columns, by its label."""
    return {
        label: values
        for term in terms
        for label, values in zip(term.labels, term.matrix(X).T, strict=True)
    }


class RepairedColumns(Stored, TransformerMixin, BaseEstimator):
    """A model's own columns, followed by those of the added terms.

    The added columns are in their raw units. A term is level beyond the range that it was fitted
    on, and ``limits`` makes the model's own columns level there too.

    Parameters
    ----------
    base : transformer, default=None
        What made the model's own columns. By default, text and categories become indicators.
    terms : sequence of terms, default=()
        As in ``SpecificationRepair.terms_``.
    with_mean : bool, default=True
        Whether ``standardize`` centres the columns, as suits a model with an intercept.
    standardize : bool, default=False
        Whether to scale the added columns to a variance of one.
    limits : dict, default=None
        Maps positions in X to the least and greatest value that ``base`` is given. A column whose
        two limits are equal is constant, so that a term gives its whole effect.
    negated : sequence of int, default=()
        The added columns whose sign is reversed, for a model whose coefficients must be positive.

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
        *,
        standardize: bool = False,
        limits: Any = None,
        negated: Any = (),
    ) -> None:
        self.base = base
        self.terms = terms
        self.with_mean = with_mean
        self.standardize = standardize
        self.limits = limits
        self.negated = negated

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_term_columns"}

    @cached_property
    def _term_columns(self) -> TermColumns:
        return TermColumns(self.terms)

    def fit(self, X: Any, y: Any = None) -> "RepairedColumns":
        """Fit the base, and measure the added columns."""
        X = as_table(X)
        validate_data(self, X, skip_check_array=True)
        self.base_ = (TableEncoder() if self.base is None else clone(self.base)).fit(X, y)
        self._term_columns = TermColumns(self.terms)
        self._former: FormerRules | None = None
        self._n_own = self.own_columns(take_rows(X, slice(1))).shape[1]
        self.mean_, self.scale_ = (
            np.zeros(self._term_columns.width),
            np.ones(self._term_columns.width),
        )
        if self.standardize:
            added = self._term_columns.matrix(X)
            self.mean_ = added.mean(axis=0) * self.with_mean
            sizes = np.sqrt(np.mean((added - self.mean_) ** 2, axis=0))
            self.scale_ = np.where(sizes > 0, sizes, 1.0)
        self.scale_[list(self.negated)] *= -1
        return self

    def transform(self, X: Any) -> Any:
        """The columns, sparse if the model's own are."""
        if not hasattr(self, "base_"):
            check_is_fitted(self)
        X = as_table(X)
        if not self.picks_by_name(X):
            check_columns(self, X)
        own, added = self.own_columns(X), self._term_columns.matrix(X)
        if self._former is not None:
            own, added = self._former.apply(own, added)
        added = (added - self.mean_) / self.scale_
        if sparse.issparse(own):
            return sparse.hstack([own, sparse.csr_matrix(added)], format="csr")
        return np.hstack([own, added])

    def picks_by_name(self, X: Any) -> bool:
        """Whether the model's own steps are left to say if a frame's columns will do."""
        return is_frame(X) and not isinstance(self.base_, TableEncoder)

    def own_columns(self, X: Any) -> Any:
        """The model's columns, for the clipped table."""
        limits = _placed(self.limits, getattr(self, "feature_names_in_", None), X)
        return as_matrix(self.base_.transform(clipped(X, limits)))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """A readable name for each column."""
        check_is_fitted(self)
        try:
            names = [str(name) for name in self.base_.get_feature_names_out()]
        except AttributeError:  # a step that does not name its output
            names = [f"column {j}" for j in range(self._n_own)]
        labels = (label for term in self.terms for label in term.labels)
        for label, scale in zip(labels, self.scale_, strict=True):
            label = f"-({label})" if scale < 0 else label
            while label in names:
                label += " (added)"
            names.append(label)
        return np.array(names, dtype=object)
