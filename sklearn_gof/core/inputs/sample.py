"""A data set with its outcome, clusters and weights, checked against each other."""

from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from ...exceptions import warn
from ...storage import Stored
from ..numerics import Array
from .censored import as_censored, is_censored, read_censored
from .columns import AddedColumn, Columns, Role
from .encoder import as_text
from .structure import check_length, cluster_codes, names_in, read_coords, read_groups, read_time
from .table import as_table, column_names, is_missing, is_reordered, read_column, take_rows

_BY_ROW = "y", "weights", "offset", "counts", "trials", "time", "spells", "exposure", "coords"


@dataclass(frozen=True)
class Sample(Stored):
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
        Columns of X that must not be conditioned on, such as those of the outcome or the clusters.
    n_dropped : int
        The rows that the model itself left out for missing values.
    time : ndarray or None
        Each row's place in a series. Dates are in days.
    horizon : int or None
        From this lag on, the model claims that the past cannot predict its errors.
    random_effects : bool
        Whether the rows of a cluster share an effect that is unrelated to X.
    spells : ndarray of shape (n_rows, 3) or None
        For a censored outcome, each row's start, stop and stratum. y is then its event.
    groups_name, y_name : str
        What the user calls them.
    added : tuple of AddedColumn
        What is searched beside X.
    roles : tuple of (int, str)
        The positions of the columns of X that are no ordinary ones, and what they are.
    coords : ndarray of shape (n_rows, 2) or None
        Each row's place in space. ``coords_name`` is what the user calls the two columns.
    exposure : ndarray or None
        For a check of the distribution, the weights that divide the variance of y.
    identifiers : tuple of int
        Those of the excluded columns that hold text which differs in most rows.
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
    time: Array | None = None
    horizon: int | None = None
    random_effects: bool = False
    groups_name: str | None = None
    y_name: str = "y"
    spells: Array | None = None
    added: tuple[AddedColumn, ...] = ()
    roles: tuple[tuple[int, Role], ...] = ()
    exposure: Array | None = None
    coords: Array | None = None
    coords_name: str | None = None
    identifiers: tuple[int, ...] = ()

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
            name: values[rows] for name in _BY_ROW if (values := getattr(self, name)) is not None
        }
        groups = (
            None
            if self.groups is None
            else np.apply_along_axis(cluster_codes, 0, self.groups[rows])
        )
        X, origin = take_rows(self.X, rows), self.positions[rows]
        added = tuple(column.take(rows) for column in self.added)
        return replace(self, X=X, groups=groups, origin=origin, added=added, **by_row)

    @property
    def columns(self) -> Columns:
        """X, and what is searched beside it."""
        return Columns(self.X, self.added, dict(self.roles))

    @property
    def outcome(self) -> Array:
        """y as an estimator takes it."""
        return self.y if self.spells is None else as_censored(self.y, self.spells)

    @property
    def series(self) -> Array | None:
        """Each row's cluster, or, with two ways, that of the coarser."""
        return None if self.groups is None else self.groups.reshape(len(self), -1)[:, 0]

    @property
    def time_name(self) -> str | None:
        """What the time is called, if it is searched."""
        names = [column.name for column in self.added if column.role == "time"]
        names += [column_names(self.X)[j] for j, role in self.roles if role == "time"]
        return names[0] if names else None

    @property
    def identifier_names(self) -> list[str]:
        """The names of the columns that were set aside because they identify the rows."""
        return [column_names(self.X)[j] for j in self.identifiers]

    def with_groups(self, groups: Any) -> "Sample":
        """The sample in these clusters, given as a user would."""
        fields = read_groups(groups, self.X)
        return replace(self, **{**fields, "excluded": (*self.excluded, *fields["excluded"])})

    def in_clusters_of(self, name: str) -> "Sample":
        """The sample in the clusters of a column of X, in which a missing label is one more."""
        position = column_names(self.X).index(name)
        labels = as_text(read_column(self.X, position).values)
        excluded = (*self.excluded, position)
        return replace(self, groups=cluster_codes(labels), groups_name=name, excluded=excluded)

    def with_time(self, time: Any) -> "Sample":
        """The sample as a series in this time, given as a user would."""
        column, position = read_time(time, self.X)
        if position is None:
            return replace(self, time=column.values, added=(*self.added, column))
        roles = (*self.roles, (position, "time"))
        return replace(self, time=column.values, excluded=(*self.excluded, position), roles=roles)

    def with_coords(self, coords: Any) -> "Sample":
        """The sample at these places, given as a user would."""
        if self.declares_dependence:
            raise ValueError(
                "coords cannot be combined with groups or time. Pass coords alone: rows at one "
                "place may then depend on each other in any way."
            )
        values, names = read_coords(coords, self.X)
        return replace(self, coords=values, coords_name=" and ".join(names) or None)

    @property
    def declares_dependence(self) -> bool:
        """Whether the rows have clusters, times or places."""
        return any(each is not None for each in (self.groups, self.time, self.coords))

    def with_counts(self, counts: Array) -> "Sample":
        """The sample in which each row stands this many times."""
        counted = replace(self, counts=counts)
        return counted if counts.all() else counted.take(np.flatnonzero(counts))

    def without_weightless(self) -> "Sample":
        """The sample less its rows of no weight. Weights or counts that are all one are none."""
        sample, weights = self, self.fit_weights
        if weights is not None and not weights.all():
            if not weights.any():
                raise ValueError("No row has both a weight and a count above zero. Check them.")
            sample = sample.take(np.flatnonzero(weights))
        if sample.weights is not None and (sample.weights == 1).all():
            sample = replace(sample, weights=None)
        if sample.counts is not None and (sample.counts == 1).all():
            sample = replace(sample, counts=None)
        return sample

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


def _cells(X: Any) -> Any:
    X = take_rows(X, np.linspace(0, X.shape[0] - 1, 200).astype(int))
    return (X.indices, X.data) if sparse.issparse(X) else np.asarray(X).astype(str)


def fingerprint(X: Any) -> str:
    """Enough of a table to know it again."""
    return joblib.hash(_cells(X))


def is_whole(values: Array) -> bool:
    """Whether every value is a whole number, up to rounding. Tiny units do not make zeros."""
    tolerance = 1e-6 * min(1.0, np.abs(values).max(initial=0))
    return bool((np.abs(values - np.round(values)) <= tolerance).all())


def read_sample(
    X: Any,
    y: Any,
    groups: Any = None,
    sample_weight: Any = None,
    *,
    time: Any = None,
    coords: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    var_weight: Any = None,
    trials: Array | None = None,
    missing_y: bool = False,
    multi_output: bool = False,
) -> Sample:
    """Check the pieces, and line them up by position (a frame's index is not used)."""
    X = as_table(X)
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    by_row = dict(groups=groups, time=time, sample_weight=sample_weight, freq_weight=freq_weight)
    check_aligned(X, y=y, offset=offset, coords=coords, var_weight=var_weight, **by_row)
    kind: Any = getattr(y, "dtype", None)
    categorical = type(kind).__name__ in ("CategoricalDtype", "Enum")
    order = list(kind.categories) if categorical and getattr(kind, "ordered", True) else None
    name = next(iter(names_in(getattr(y, "name", None))), "") or "y"
    y, spells = read_censored(y) if is_censored(y) else (y, None)
    y = _read_outcome(y, missing_y, multi_output)
    check_length("y", y, X.shape[0])
    counts = read_weights(freq_weight, len(y), "freq_weight")
    if counts is not None and not is_whole(counts):
        raise ValueError(
            "freq_weight counts repeated rows, so must hold whole numbers. Pass other weights as "
            "sample_weight."
        )
    weights, shift = read_weights(sample_weight, len(y)), read_offset(offset, len(y), missing_y)
    counts = counts if counts is None else counts.round()
    sample = Sample(
        X, y, None, weights, categorical, order, shift, counts, y_name=name, spells=spells
    )
    sample = replace(sample, exposure=read_weights(var_weight, len(y), "var_weight"), trials=trials)
    sample = sample if groups is None else sample.with_groups(groups)
    sample = sample if time is None else sample.with_time(time)
    return sample if coords is None else sample.with_coords(coords)


def check_aligned(X: Any, **others: Any) -> None:
    """Rows are paired by position, so an index in another order is most likely a slip."""
    for name, values in others.items():
        if is_reordered(values, X):
            raise ValueError(
                f"{name} has the index of X in another order, and rows are paired by position. "
                f"Pass {name}.loc[X.index] to pair them by label, or {name}.to_numpy() if the "
                "positions are right."
            )


def _read_numbers(name: str, values: Any, n_rows: int) -> Array:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold one number a row, not text or a column's name."
        ) from None
    numbers = np.full(n_rows, numbers) if numbers.ndim == 0 else numbers
    check_length(name, numbers, n_rows)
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
