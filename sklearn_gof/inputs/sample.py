"""A data set with its outcome, clusters and weights, checked against each other."""

from dataclasses import dataclass, replace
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
    """Rows, and all that is known about each.

    Attributes
    ----------
    groups : ndarray or None
        Cluster codes 0, 1, ... With two columns, the rows are clustered in two ways.
    weights : ndarray or None
        Sampling weights, as the user gave them.
    categorical, order
        What the type of y said about its labels.
    offset : ndarray or None
        On the scale of the model's link.
    counts : ndarray or None
        How many identical rows each one stands for.
    trials : ndarray or None
        With these, y is the share of successes.
    origin : ndarray or None
        Each row's position in the user's table, if rows were dropped or repeated.
    excluded : tuple of int
        Columns of X that hold the outcome, and so must not be conditioned on.
    n_dropped : int
        The rows that the model itself left out for missing values.
    """

    X: Any
    y: Array
    groups: Array | None = None
    weights: Array | None = None
    categorical: bool = False
    order: list[Any] | None = None
    offset: Array | None = None
    counts: Array | None = None
    trials: Array | None = None
    origin: Array | None = None
    excluded: tuple[int, ...] = ()
    n_dropped: int = 0

    def __len__(self) -> int:
        return len(self.y)

    @property
    def size(self) -> int:
        """The number of rows, counting repeats."""
        return len(self) if self.counts is None else int(self.counts.sum())

    @property
    def fit_weights(self) -> Array | None:
        """The sampling weights times the counts, as an estimator takes them."""
        if self.counts is None:
            return self.weights
        return self.counts * (1.0 if self.weights is None else self.weights)

    @property
    def unit_weights(self) -> Array:
        """Those weights scaled to mean one, or ones."""
        weights = self.fit_weights
        return np.ones(len(self)) if weights is None else weights / weights.mean()

    @property
    def copies(self) -> Array | float:
        """The number of rows that each stands for."""
        return 1.0 if self.counts is None else self.counts

    def unweighted(self, values: Array | float) -> Array:
        """Weighted values over the weights, where those are not zero."""
        return values / (self.unit_weights + (self.unit_weights == 0))

    def reweighted(self, factors: Array) -> "Sample":
        """The sample with its weights multiplied by these."""
        return replace(self, weights=factors * (1.0 if self.weights is None else self.weights))

    @property
    def positions(self) -> Array:
        """Each row's position in the user's table."""
        return np.arange(len(self)) if self.origin is None else self.origin

    def take(self, rows: Array) -> "Sample":
        """The sample made of these rows."""
        by_row = {
            name: values[rows]
            for name in ("y", "weights", "offset", "counts", "trials")
            if (values := getattr(self, name)) is not None
        }
        groups = None if self.groups is None else np.apply_along_axis(_dense, 0, self.groups[rows])
        X, origin = take_rows(self.X, rows), self.positions[rows]
        return replace(self, X=X, groups=groups, origin=origin, **by_row)

    def with_counts(self, counts: Array) -> "Sample":
        """The sample in which each row stands this many times."""
        counted = replace(self, counts=counts)
        return counted if counts.all() else counted.take(np.flatnonzero(counts))

    def expanded(self) -> "Sample":
        """The sample with each repeated row written out."""
        if self.counts is None:
            return self
        rows = np.repeat(np.arange(len(self)), self.counts.astype(np.intp))
        return replace(self.take(rows), counts=None)

    def by_trial(self, clustered: bool) -> "Sample":
        """Successes and failures as rows of their own, which may be clustered by their row.

        Shares that are no counts of trials become weights.
        """
        assert self.trials is not None
        groups = np.arange(len(self)) if clustered and self.groups is None else self.groups
        both = replace(self, groups=groups).take(np.repeat(np.arange(len(self)), 2))
        parts = (np.column_stack([1 - self.y, self.y]) * self.trials[:, None]).ravel()
        both = replace(both, y=np.tile([0, 1], len(self)), trials=None)
        if is_whole(parts):
            return both.with_counts(parts.round() * (1 if both.counts is None else both.counts))
        return replace(both, weights=parts * (1 if both.weights is None else both.weights))

    def fingerprint(self) -> str:
        """Enough of the data to know them again."""
        rows = np.linspace(0, len(self) - 1, 200).astype(int)
        return joblib.hash((len(self), _cells(self.X), self.y[rows].astype(str)))


def _dense(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


def _cells(X: Any) -> Any:
    X = take_rows(X, np.linspace(0, X.shape[0] - 1, 200).astype(int))
    return (X.indices, X.data) if sparse.issparse(X) else np.asarray(X).astype(str)


def fingerprint(X: Any) -> str:
    """Enough of a table to know it again."""
    return joblib.hash(_cells(X))


def is_whole(values: Array) -> bool:
    """Whether every value is a whole number, up to rounding."""
    return bool((np.abs(values - np.round(values)) <= 1e-6).all())


def cluster_codes(labels: Array) -> Array:
    """Clusters numbered by first appearance, so that their names do not matter."""
    labels = labels.astype(str) if labels.dtype.kind == "O" else labels
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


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
    offset: Any = None,
    freq_weight: Any = None,
    missing_y: bool = False,
    multi_output: bool = False,
) -> Sample:
    """Check the pieces, and line them up by position (a frame's index is not used)."""
    X = as_table(X)
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    by_row = dict(groups=groups, sample_weight=sample_weight, freq_weight=freq_weight)
    warn_if_misaligned(X, y=y, offset=offset, **by_row)
    kind: Any = getattr(y, "dtype", None)
    categorical = type(kind).__name__ in ("CategoricalDtype", "Enum")
    order = list(kind.categories) if categorical and getattr(kind, "ordered", True) else None
    y = _read_outcome(y, missing_y, multi_output)
    _check_length("y", y, X.shape[0])
    groups = None if groups is None else read_groups(groups, len(y))
    counts = read_weights(freq_weight, len(y), "freq_weight")
    if counts is not None and not is_whole(counts):
        raise ValueError(
            "freq_weight counts repeated rows, so must hold whole numbers. Pass other weights as "
            "sample_weight."
        )
    weights, shift = read_weights(sample_weight, len(y)), read_offset(offset, len(y), missing_y)
    return Sample(
        X,
        y,
        groups,
        weights,
        categorical,
        order,
        shift,
        counts if counts is None else counts.round(),
    )


def read_groups(groups: Any, n_rows: int) -> Array:
    """Cluster codes, or two columns of them with the coarser first. One that nests is dropped."""
    pair = isinstance(groups, tuple | list) and len(groups) == 2 and np.ndim(groups[0]) == 1
    labels = np.array(groups, dtype=object).T if pair else np.asarray(groups)
    _check_length("groups", labels, n_rows)
    if labels.ndim > 2 or labels.size > 2 * n_rows or is_missing(labels).any():
        raise ValueError(
            "groups must hold one cluster label a row, or two for two-way clusters, with none "
            "missing."
        )
    ways = sorted(map(cluster_codes, labels.reshape(n_rows, -1).T), key=np.max)
    if len(ways) == 1 or crossing(*ways).max() == ways[1].max():
        return ways[0]
    return np.column_stack(ways)


def crossing(first: Array, second: Array) -> Array:
    """Codes for the rows that share both clusters."""
    return _dense(first * (second.max() + 1) + second)


def warn_if_misaligned(X: Any, **others: Any) -> None:
    """Rows are paired by position, which a pandas user may not expect."""
    for name, values in others.items() if hasattr(X, "iloc") else ():
        index = values.index if hasattr(values, "iloc") else X.index
        if len(index) == len(X) and not index.equals(X.index) and index.isin(X.index).all():
            warn(
                f"{name} has the index of X in another order, and rows are paired by position. "
                f"Pass {name}.loc[X.index], or {name}.to_numpy() if the positions are right."
            )


def _read_numbers(name: str, values: Any, n_rows: int) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold one number a row, not text or a column's name."
        ) from None
    numbers = np.full(n_rows, numbers) if numbers.ndim == 0 else numbers
    _check_length(name, numbers, n_rows)
    return numbers


def read_offset(offset: Any, n_rows: int, allow_missing: bool = False) -> Array | None:
    """An offset as floats, or None."""
    if offset is None:
        return None
    values = _read_numbers("offset", offset, n_rows)
    if values.ndim != 1 or not (np.isfinite(values) | (allow_missing & np.isnan(values))).all():
        raise ValueError(
            "offset must hold one finite number a row. For an exposure pass its log, and drop the "
            "rows in which it is zero."
        )
    return values


def read_weights(values: Any, n_rows: int, name: str = "sample_weight") -> Array | None:
    """Weights as floats, or None."""
    if values is None:
        return None
    weights = _read_numbers(name, values, n_rows)
    if weights.ndim != 1 or not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError(f"{name} must hold one finite, non-negative number a row.")
    if not weights.any():
        raise ValueError(f"Every weight in {name} is zero. At least one must be non-zero.")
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
