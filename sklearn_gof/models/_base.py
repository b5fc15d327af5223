"""What the models share: reading tables, and a basis in which fitting is well conditioned."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..core.families import Maximum, Objective, maximize
from ..core.inputs import Sample, TableEncoder, as_table, check_columns, check_integer, read_sample
from ..core.numerics import Array, indicator_sets, orthonormalizer_of, row_blocks
from ..exceptions import warn
from ..storage import Stored


class Whitening(Stored):
    """Uncorrelated columns of unit size with the span of a design, whatever its units and rank.

    With ``intercept``, the design is centred and the first column of ``basis`` is 1.
    """

    def __init__(self, design: Array, weights: Array, intercept: bool) -> None:
        self.intercept = intercept
        self.origin, centred = np.zeros(design.shape[1]), design
        if intercept:
            # In two steps, which is exact for a constant column and for one far from zero.
            anchor = design[weights.argmax()]
            centred = design - anchor
            shift = weights @ centred / weights.sum()
            centred -= shift
            self.origin = anchor + shift
        root = np.sqrt(weights / weights.sum())[:, None]
        self.rotation = orthonormalizer_of(
            lambda: (centred[rows] * root[rows] for rows in row_blocks(*design.shape)),
            *design.shape,
        )
        self.basis = np.empty((len(design), intercept + self.rotation.shape[1]))
        for rows in row_blocks(*design.shape):
            self.basis[rows] = with_ones(centred[rows] @ self.rotation, intercept)

    def matrix(self) -> Array:
        """The map from parameters on the basis to (intercept, coefficients) on the design."""
        slopes = np.hstack([np.zeros((len(self.origin), int(self.intercept))), self.rotation])
        constant = -self.origin @ slopes
        if self.intercept:
            constant[0] = 1.0
        return np.vstack([constant, slopes])

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        """(intercept, coefficients) on the design, for parameters along the last axis."""
        both = theta @ self.matrix().T
        return both[..., 0][()], both[..., 1:]


def with_ones(design: Array, intercept: bool = True) -> Array:
    """The design, after a column of ones if there is an intercept."""
    return np.column_stack([np.ones(len(design)), design]) if intercept else design


class TableModel(Stored, BaseEstimator):
    """A model that takes arrays, sparse matrices, and frames with text or dates."""

    #: Whether its fit keeps the design sparse, as a category of very many levels may make it.
    _is_sparse = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(
        self, X: Any, y: Any, sample_weight: Any, allow_missing: bool = False, **options: Any
    ) -> tuple[Sample, Array]:
        sample = read_sample(X, y, None, sample_weight, **options)
        validate_data(self, sample.X, skip_check_array=True)
        self.encoder_ = TableEncoder(allow_missing=allow_missing).fit(sample.X)
        design = self.encoder_.transform(sample.X)
        self._is_sparse = (
            sparse.issparse(design) and self._can_be_sparse(sample) and bool(indicator_sets(design))
        )
        return sample, design if self._is_sparse or not sparse.issparse(design) else self._design(
            sample.X
        )

    def _can_be_sparse(self, sample: Sample) -> bool:
        return False

    def _design(self, X: Any) -> Any:
        if self._is_sparse:
            return sparse.csr_matrix(self.encoder_.transform(X))
        return self.encoder_.transform_dense(X)

    def design_matrix(self, X: Any) -> Array:
        """The encoded columns, to which a linear model's ``coef_`` applies."""
        return self._encode(X)

    def _encode(self, X: Any) -> Array:
        if not hasattr(self, "encoder_"):
            check_is_fitted(self)
        X = as_table(X)
        check_columns(self, X)
        return self._design(X)


def numeric_outcome(y: Array) -> Array:
    """The outcome of a regression, as floats."""
    try:
        return y.astype(float)
    except (TypeError, ValueError):
        raise ValueError("A regression needs a numeric y. For labels, use a classifier.") from None


def report_convergence(name: str, maximum: Maximum, cause: str, which: int = 0) -> None:
    """Warn if a fit has no finite maximum, or did not reach it."""
    if maximum.unbounded[which]:
        warn(f"The likelihood of {name} has no finite maximum: {cause}", ConvergenceWarning)
    elif not maximum.converged[which]:
        warn(
            f"{name} did not converge in {maximum.n_iter} iterations. Raise max_iter, or simplify "
            "the model.",
            ConvergenceWarning,
        )


class LikelihoodClassifier(ClassifierMixin, TableModel):
    """An unpenalised classifier fitted by Newton's method."""

    max_iter: int

    def _read_classes(self, X: Any, y: Any, sample_weight: Any) -> tuple[Array, Array, Array]:
        """The design, each row's class number, and weights that sum to one."""
        check_integer("max_iter", self.max_iter, 1)
        sample, design = self._read(X, y, sample_weight)
        check_classification_targets(sample.y)
        self._declared_order = sample.order
        self.classes_, codes = np.unique(sample.y, return_inverse=True)
        if self.classes_.size < 2:
            raise ValueError("y has only one class. A classifier needs rows from at least two.")
        weights = sample.unit_weights / len(sample)
        self._total_weight = len(sample) if sample.weights is None else sample.weights.sum()
        return design, codes, weights

    def _maximize(self, objective: Objective, start: Array) -> Array:
        maximum = maximize(objective, start[None], self.max_iter)
        report_convergence(
            type(self).__name__,
            maximum,
            "the classes are separated (some rows are predicted with certainty), so some "
            "coefficients are infinite. Drop or merge the columns responsible, or use a penalty.",
        )
        self.n_iter_ = maximum.n_iter
        self.log_likelihood_ = float(maximum.value[0] * self._total_weight)
        return maximum.theta[0]

    def predict(self, X: Any) -> Array:
        """The likeliest class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class GradientMixin:
    """The gradient protocol, for models that can write it in terms of any origin of X."""

    _origin: Array

    def _encode(self, X: Any) -> Array:
        raise NotImplementedError

    def _gradient(self, design: Array, shifted: Array) -> Array:
        raise NotImplementedError

    def prediction_gradient(self, X: Any) -> Array:
        """The derivative of the probabilities with respect to the parameters."""
        design = self._encode(X)
        return self._gradient(design, design)

    def centred_gradient(self, X: Any) -> Array:
        """The same span, in which a column far from zero does not pass for the intercept."""
        design = self._encode(X)
        return self._gradient(design, design - self._origin)
