"""A data set with its outcome, clusters and weights, checked against each other."""

from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from ..exceptions import warn
from ..numerics import Array
from .table import as_table, missing_objects, take_rows


@dataclass(frozen=True)
class Sample:
    """``groups`` are codes 0, 1, ...; ``weights`` are as the user gave them.

    ``categorical`` and ``order`` are what the type of y said about its labels.
    """

    X: Any
    y: Array
    groups: Array | None = None
    weights: Array | None = None
    categorical: bool = False
    order: list[Any] | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def unit_weights(self) -> Array:
        """The weights scaled to mean one, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights / self.weights.mean()

    @property
    def units(self) -> Array:
        """The independent unit that each row is in: its cluster, or itself."""
        return np.arange(len(self)) if self.groups is None else self.groups

    def take(self, rows: Array) -> "Sample":
        """The sample made of these rows."""
        return Sample(
            take_rows(self.X, rows),
            self.y[rows],
            None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1],
            None if self.weights is None else self.weights[rows],
            self.categorical,
            self.order,
        )

    def fingerprint(self) -> str:
        """Enough of the data to know them again."""
        rows = np.linspace(0, len(self) - 1, 200).astype(int)
        X = take_rows(self.X, rows)
        cells = (X.indices, X.data) if sparse.issparse(X) else np.asarray(X).astype(str)
        return joblib.hash((len(self), cells, self.y[rows].astype(str)))

    def cluster_sums(self, values: Array) -> Array:
        """Add up the rows of ``values`` within each cluster, leaving independent terms."""
        if self.groups is None:
            return values
        n = len(self)
        return sparse.csr_matrix((np.ones(n), (self.groups, np.arange(n)))) @ values


def is_missing(values: Array) -> Array:
    """Where an array holds NaN, None or one of pandas' markers."""
    if values.dtype.kind == "O":
        return missing_objects(values.ravel()).reshape(values.shape)
    return values != values


def read_sample(
    X: Any,
    y: Any,
    groups: Any = None,
    sample_weight: Any = None,
    *,
    missing_y: bool = False,
    multi_output: bool = False,
) -> Sample:
    """Check the pieces, and line them up by position (a frame's index is not used)."""
    X = as_table(X)
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    kind: Any = getattr(y, "dtype", None)
    categorical = type(kind).__name__ in ("CategoricalDtype", "Enum")
    order = list(kind.categories) if categorical and getattr(kind, "ordered", True) else None
    y = _read_outcome(y, missing_y, multi_output)
    _check_length("y", y, X.shape[0])
    if groups is not None:
        groups = np.asarray(groups)
        _check_length("groups", groups, len(y))
        if groups.ndim != 1 or is_missing(groups).any():
            raise ValueError("groups must hold one cluster label a row, with none missing.")
        labels = groups.astype(str) if groups.dtype.kind == "O" else groups
        # Numbered by first appearance, so that the names of the clusters do not matter.
        _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
        groups = np.argsort(np.argsort(first))[codes]
    return Sample(X, y, groups, read_weights(sample_weight, len(y)), categorical, order)


def read_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Sampling weights as floats, or None."""
    if sample_weight is None:
        return None
    weights = np.array(sample_weight, dtype=float)
    weights = np.full(n_rows, weights) if weights.ndim == 0 else weights
    _check_length("sample_weight", weights, n_rows)
    if weights.ndim != 1 or not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError("sample_weight must hold one finite, non-negative number a row.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. At least one must be non-zero.")
    return weights


def _check_length(name: str, values: Array, n_rows: int) -> None:
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows and {name} has length "
            f"{len(np.atleast_1d(values))}. Pass one entry of {name} for each row."
        )


def _read_outcome(y: Any, missing_y: bool, multi_output: bool) -> Array:
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(float), np.nan)
    if isinstance(y, list | tuple) and np.asarray(y).dtype.kind in "US":
        y = np.asarray(y, dtype=object)  # or NumPy turns NaN into the label "nan"
    y = np.asarray(y)
    if y.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass a real outcome.")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
        if not multi_output:
            warn(
                "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
                DataConversionWarning,
            )
    if y.ndim > 1 + multi_output:
        raise ValueError(f"y should be a 1d array, got shape {y.shape}. Pass one outcome.")
    missing = is_missing(y)
    if missing.any():
        if not missing_y:
            raise ValueError(
                f"y contains NaN or missing values ({missing.sum()} of them). Drop those rows, or "
                "model the missingness with NonignorablePropensityTest."
            )
    elif y.dtype.kind == "O" and not any(isinstance(value, str) for value in y.flat):
        y = np.array(y.tolist())
    if y.dtype.kind == "f":
        y = y.astype(np.float64, copy=False)
        if np.isinf(y).any():
            raise ValueError("y contains infinity. Correct or drop those rows.")
    return y
