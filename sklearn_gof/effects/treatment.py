"""The column whose effect is wanted, and the columns that may confound it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.fitted import FittedModel
from ..core.inputs import (
    Sample,
    TableEncoder,
    column_as_stored,
    column_names,
    column_positions,
    is_frame,
    is_missing,
    is_whole,
    read_column,
)
from ..core.kernels import standardized
from ..core.numerics import Array, dense

# A slope is measured between values this many standard deviations above and below each row's own.
_STEP = 0.1
_MOST_ARMS, _LEAST_ARM = 20, 5
# A category with more levels is left to the clear terms, which give it one column of effects.
_MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Treatment:
    """A *scenario* gives every row another value of it: each level, or a lower and a higher one.

    Attributes
    ----------
    values : ndarray
        Each row's number, or the place of its level among ``levels``.
    levels : list or None
        The control comes first. A numeric treatment has none.
    """

    name: str
    position: int
    values: Array
    levels: list[Any] | None

    @classmethod
    def read(cls, model: FittedModel, position: int, control: Any, is_ours: bool) -> "Treatment":
        """Two values are levels. So are up to five whole numbers, if the model has an effect for
        each or ``is_ours``.
        """
        X = model.sample.X
        name, (values, is_text) = column_names(X)[position], read_column(X, position)
        distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
        are_few = not is_text and distinct.size <= 5 and is_whole(distinct)
        if not (
            is_text
            or distinct.size == 2
            or are_few
            and (is_ours or model.projection.absorbs(codes))
        ):
            if control is not None:
                raise ValueError(f"{name!r} is numeric, so it has no control. Make it a category.")
            return cls(name, position, values, None)
        stored = column_as_stored(X, position) if is_frame(X) else values
        own = stored[first].tolist()
        own = list(map(int, own)) if stored.dtype.kind == "f" and is_whole(stored[first]) else own
        labels = ordered_levels(own, _declared(X, position), control)
        codes = np.array([labels.index(label) for label in own])[codes]
        if len(labels) > _MOST_ARMS or np.bincount(codes).min() < _LEAST_ARM:
            raise ValueError(
                f"The treatment {name!r} has {len(labels)} levels, the rarest in "
                f"{np.bincount(codes).min()} row(s). It may have {_MOST_ARMS}, each in "
                f"{_LEAST_ARM} rows or more. Merge the rare ones."
            )
        return cls(name, position, codes, labels)

    @cached_property
    def donors(self) -> Array:
        """For each scenario and row, a row that has the value which it is given."""
        distinct, first = np.unique(self.values, return_index=True)
        if self.levels is not None:
            return np.broadcast_to(first[:, None], (first.size, self.values.size))
        step = _STEP * self.values.std()
        lower = np.searchsorted(distinct, self.values - step, "right") - 1
        higher = np.searchsorted(distinct, self.values + step)
        return first[np.clip([lower, higher], 0, distinct.size - 1)]

    @property
    def spans(self) -> Array | float:
        """What a difference between two scenarios is divided by."""
        return 1.0 if self.levels else np.diff(self.values[self.donors], axis=0)[0]

    def basis(self, rows: Array | slice = slice(None)) -> Array:
        """Its line, or an indicator for each level but the control."""
        own = self.values[rows, None]
        return own if self.levels is None else 1.0 * (own == np.arange(1, len(self.levels)))


def treatment_position(sample: Sample, column: Any) -> int:
    """Its place in X, if it is a column that can have an effect."""
    if not isinstance(column, str | int | np.integer):
        raise TypeError("treatment must name one column of X. Put its values into X first.")
    (position,) = column_positions(sample.X, column, "treatment")
    name, values = column_names(sample.X)[position], read_column(sample.X, position).values
    if n_missing := is_missing(values).sum():
        raise ValueError(f"The treatment {name!r} is missing in {n_missing:,} row(s). Drop them.")
    if (values == values[0]).all():
        raise ValueError(f"The treatment {name!r} is constant, so it has no effect to find.")
    if np.array_equal(values, sample.y):
        raise ValueError(f"The treatment {name!r} is the outcome itself. Name another column.")
    return position


def _declared(X: Any, position: int) -> list[Any]:
    """A pandas categorical's own order, whether or not it is called ordered."""
    kind = list(X.dtypes)[position] if is_frame(X) and hasattr(X, "dtypes") else None
    return list(getattr(kind, "categories", ()))


def ordered_levels(labels: list[Any], declared: list[Any], control: Any) -> list[Any]:
    """The control, and then the others in their declared order, or sorted."""
    labels = [label for label in declared if label in labels] or sorted(labels)
    if control is not None and control not in labels:
        raise ValueError(f"control must be one of the levels {labels}; got {control!r}.")
    return sorted(labels, key=lambda label: label != control)


@dataclass(frozen=True, eq=False)
class Confounders:
    """Their ``positions`` in X, and a standardised ``matrix`` of them with its ``names``."""

    positions: list[int]
    matrix: Array
    names: list[str]

    @classmethod
    def of(cls, sample: Sample, positions: list[int]) -> "Confounders":
        """With any time. A column that repeats the outcome is never among them."""
        X, y = sample.X, sample.y
        columns = {j: read_column(X, j) for j in positions}
        positions = [j for j, own in columns.items() if not np.array_equal(own.values, y)]
        timed = [j for j, role in sample.roles if role == "time" and j not in positions]
        narrow = [
            j
            for j in positions
            if not columns[j].categorical or len(set(columns[j].values)) <= _MOST_LEVELS
        ]
        added = [column for column in sample.added if column.role == "time"]
        parts, names = [column.values[:, None] for column in added], [c.name for c in added]
        if chosen := narrow + timed:
            encoder = TableEncoder(drop_first=False, allow_missing=True, skip_identifiers=True)
            encoded, own = encoder.named_matrix(X, chosen)
            parts, names = [*parts, dense(encoded)], [*names, *own]
        matrix = standardized(np.hstack([np.empty((len(y), 0)), *parts]))
        varies = matrix.any(axis=0)
        return cls(positions, matrix[:, varies], np.array(names)[varies].tolist())

    def sample(self, sample: Sample, y: Array, name: str) -> Sample:
        """The rows with another outcome, such as the treatment. It has no lags, and no offset."""
        others = set(range(sample.X.shape[1])) - set(self.positions)
        added = tuple(column for column in sample.added if column.role == "time")
        blank: Any = dict.fromkeys(("time", "horizon", "coords", "offset", "order"))
        return replace(
            sample,
            y=y,
            y_name=name,
            excluded=tuple(others),
            added=added,
            random_effects=False,
            **blank,
        )


def check_not_made_of(treatment: Treatment, sample: Sample, positions: list[int]) -> None:
    """Raise if a column is a function of the treatment, or its product with another column.

    It would be held fixed while the treatment changes.
    """
    if sparse.issparse(sample.X):
        return
    names, order = column_names(sample.X), np.argsort(treatment.values, kind="stable")
    columns = {j: c.values for j in positions if not (c := read_column(sample.X, j)).categorical}
    some = order[np.linspace(0, order.size - 1, 50).astype(int)]
    others = np.array([values[some] for values in columns.values()]).reshape(-1, some.size)
    products = np.vstack([own * others for own in treatment.basis(some).T])
    for j, values in columns.items():
        steps = np.abs(np.diff(values[order]))
        if treatment.levels is None:  # a smooth function goes to and fro only a few times
            is_function = np.count_nonzero(steps) > 20 and steps.sum() < 4 * np.ptp(values)
        else:
            is_function = steps.any() and not steps[np.diff(treatment.values[order]) == 0].any()
        equal = np.isclose(products, values[some], 1e-9, 0).all(axis=1)
        # A column is its own product with an indicator wherever it is zero without it.
        equal[list(columns).index(j) :: len(columns)] = False
        if is_function or (equal.any() and np.count_nonzero(values[some]) > 5):
            raise ValueError(
                f"The column {names[j]!r} is made from the treatment {treatment.name!r}, so it "
                "cannot be held fixed while that changes. Let the model make it, in a formula or "
                "a Pipeline."
            )
