"""A term is a product of basis functions, each of one column.

The same objects are scanned, reported, added by the repair and drawn. A region is a term whose
basis functions are indicators.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import combinations, product
from keyword import iskeyword
from math import prod
from typing import Any, ClassVar

import numpy as np

from ...storage import Stored
from ..inputs import Columns, Role, column_names, is_frame, read_column, show_value
from ..numerics import Array

#: What a formula calls. A column of one of these names would hide it.
FORMULA_NAMES = ("np", "I", "C", "Q", "bs")


def quoted(name: Any) -> str:
    """A column's name in a formula."""
    plain = (
        isinstance(name, str)
        and name.isidentifier()
        and name.isascii()
        and not iskeyword(name)
        and name not in FORMULA_NAMES
    )
    return name if plain else f"Q({name!r})"


@dataclass(frozen=True)
class Feature(Stored):
    """A column of X, or, with no ``position``, one made from the model, such as its index.

    Attributes
    ----------
    type : str
        How the user has it; see ``column_type``.
    fill : float or None
        What a missing number becomes. With None there were none, and NaN leaves it missing.
    limits : (float, float)
        A curve stays level outside this range.
    zone : tzinfo or None
        That in which its dates are written.
    role, source
        As in ``AddedColumn``.
    label : object
        The frame's own name for it, if that is not text.
    cast : bool
        Whether a formula must first make it a float, for it could overflow or is no NumPy type.
    typical : float or None
        What a missing number becomes on new rows, though the training rows had none.
    """

    name: str
    position: int | None
    type: str = "number"
    fill: float | None = np.nan
    limits: tuple[float, float] = (-np.inf, np.inf)
    zone: tzinfo | None = None
    role: Role = ""
    source: int | str | None = None
    label: Any = None
    cast: bool = False
    typical: float | None = None

    @classmethod
    def of(cls, columns: Columns, position: int, name: str) -> "Feature":
        """A column of a table."""
        return cls(name, position, **columns.describe(position))

    @property
    def is_linear_only(self) -> bool:
        """Whether it is tried only as a straight line: a lag, or the mean of a cluster."""
        return self.source is not None

    def show(self, value: float) -> str:
        """One of its values, as the user would write it."""
        return show_value(value, self.type, self.zone)

    def filled(self, values: Array) -> Array:
        """The numbers, with the gaps filled."""
        missing = np.isnan(values)
        if not missing.any():
            return values
        if self.fill is None and self.typical is not None:
            return np.where(missing, self.typical, values)
        if self.fill is None:
            raise ValueError(
                f"Column {self.name!r} contains NaN, but had none at fit. Impute it first."
            )
        return np.where(missing, self.fill or 0.0, values)

    @property
    def quoted(self) -> str:
        """Its name in a formula."""
        return quoted(self.name if self.label is None else self.label)

    def read(self, X: Any) -> Array:
        """Its values in a table: by name in a frame that has it, and otherwise by position."""
        if type(X) is np.ndarray and (self.position or 0) < X.shape[1]:
            return read_column(X, self.position or 0).values
        names = column_names(X)
        if self.name not in names and (
            (self.position or 0) >= len(names)
            or ((isinstance(X, Columns) or is_frame(X)) and self.name != f"x{self.position}")
        ):
            raise ValueError(
                f"An added term needs the column {self.name!r}, which X lacks. Include it."
            )
        position = names.index(self.name) if self.name in names else self.position or 0
        return (X if isinstance(X, Columns) else Columns(X)).read(position).values

    @property
    def expression(self) -> str:
        """The same in a formula."""
        text = self.quoted + ".astype(float)" * self.cast
        if self.type == "date":
            text = f"(np.asarray({text}, 'datetime64[us]') - np.datetime64(0, 'D'))"
        if self.type in ("date", "duration"):
            text = f"({text} / np.timedelta64(1, 'D'))"
        if self.fill is None or np.isnan(self.fill):
            return text
        return f"np.nan_to_num({text}, nan={self.fill!r})"


@dataclass(frozen=True)
class Basis(Stored):
    """One or more functions of one column."""

    feature: Feature

    #: Whether they are 0 or 1, and so need enough rows on both sides.
    is_indicator: ClassVar[bool] = False
    #: Whether it is constant beyond the range of values that it was made on.
    is_level_beyond: ClassVar[bool] = True
    #: Whether its values were fitted to the outcome, as a spline's heights are.
    is_fitted_shape: ClassVar[bool] = False

    def matrix(self, values: Array) -> Array:
        """Their values (n_rows, m), for a column as ``read_column`` gives it."""
        raise NotImplementedError


class NamedBasis(Basis):
    """One that a reader is shown."""

    @property
    def is_curved(self) -> bool:
        """Whether it bends the column's effect, so that the column's own slope means nothing."""
        return False

    @property
    def label(self) -> str:
        """In words."""
        raise NotImplementedError

    @property
    def labels(self) -> list[str]:
        """A name for each function."""
        return [self.label]

    @property
    def formulas(self) -> list[str]:
        """Each function in a formula for statsmodels."""
        raise NotImplementedError

    @property
    def advice(self) -> str:
        """What to try, to add it to a model."""
        return f"adding {self.label}"

    def as_factor(self, label: str) -> str:
        """One of its labels inside a product."""
        return label

    def joined(self, columns: Sequence[int]) -> str:
        """Some of its functions as one part of a formula."""
        return " + ".join(self.formulas[k] for k in columns)


def row_products(parts: Sequence[Array]) -> Array:
    """The product of each choice of one column from every matrix."""
    result = parts[0].T  # along whole columns, the loops are long
    for part in parts[1:]:
        result = np.multiply(result[:, None], part.T, order="C").reshape(-1, len(part))
    return result.T


@dataclass(frozen=True, repr=False)
class NewLink(Stored):
    """A step of a repair that changes the link, and adds no column."""

    link: str
    features: ClassVar[tuple[str, ...]] = ()
    last_position: ClassVar[int] = 0

    @property
    def name(self) -> str:
        """The step in words."""
        return f"{self.link} link"

    def __repr__(self) -> str:
        return self.name


@dataclass(frozen=True, repr=False)
class Term(Stored):
    """A product, with the lower-order products that make it independent of the columns' origins.

    Attributes
    ----------
    factors : tuple of NamedBasis
    kept : tuple of int, or None
        Which of its columns the model did not already contain. By default, all.
    mark : str
        Tells it from an earlier term of the same name, such as a spline with other knots.
    """

    factors: tuple[NamedBasis, ...]
    kept: tuple[int, ...] | None = None
    mark: str = ""

    @property
    def last_position(self) -> int:
        """That of the furthest of its columns."""
        return max(factor.feature.position or 0 for factor in self.factors)

    @property
    def is_fitted_shape(self) -> bool:
        """Whether it is a spline, a surface or a table of effects, and no named function."""
        return any(factor.is_fitted_shape for factor in self.factors)

    @property
    def is_level_beyond(self) -> bool:
        """Whether it follows its columns' values, and is constant beyond their range."""
        return all(factor.is_level_beyond for factor in self.factors)

    @property
    def is_lookup(self) -> bool:
        """Whether it is a table of effects, one for each value of a column."""
        return len(self.factors) == 1 and hasattr(self.factors[0], "effects")

    @property
    def features(self) -> tuple[str, ...]:
        """The user's columns that it involves, in their order in X."""
        own = {f.feature.position: f.feature.name for f in self.factors}
        return tuple(own[j] for j in sorted(j for j in own if j is not None))

    def _in_product(self, factor: NamedBasis, label: str) -> str:
        return factor.as_factor(label) if len(self.factors) > 1 else label

    @property
    def name(self) -> str:
        """The term in words."""
        return " * ".join(self._in_product(f, f.label) for f in self.factors) + self.mark

    def __repr__(self) -> str:
        return self.name

    @property
    def n_products(self) -> int:
        """The number of its last columns, which are those that have a part from every factor."""
        return prod(len(factor.labels) for factor in self.factors)

    def _subsets(self) -> list[tuple[int, ...]]:
        numbers = range(len(self.factors))
        return [subset for size in numbers for subset in combinations(numbers, size + 1)]

    def _products_of(self, texts: list[list[str]], sign: str) -> list[str]:
        every = [
            sign.join(parts) for s in self._subsets() for parts in product(*(texts[i] for i in s))
        ]
        return every if self.kept is None else [every[k] for k in self.kept]

    def evaluate(self, read: Callable[[Feature], Array]) -> Array:
        """The term's columns, given what reads the values of a feature."""
        parts = [factor.matrix(read(factor.feature)) for factor in self.factors]
        matrix = parts[0]
        if len(parts) > 1:
            matrix = np.hstack([row_products([parts[i] for i in s]) for s in self._subsets()])
        return matrix if self.kept is None else matrix.take(self.kept, axis=1)

    def matrix(self, X: Any) -> Array:
        """The term's columns for the rows of a table."""
        return self.evaluate(lambda feature: feature.read(X))

    @property
    def labels(self) -> list[str]:
        """A name for each column."""
        labels = [[self._in_product(f, label) for label in f.labels] for f in self.factors]
        return [label + self.mark for label in self._products_of(labels, " * ")]

    @property
    def formulas(self) -> list[str]:
        """Each column in a statsmodels formula."""
        return self._products_of([factor.formulas for factor in self.factors], ":")

    @property
    def formula(self) -> str:
        """The term for a statsmodels formula."""
        if len(self.factors) == 1:
            return self.factors[0].joined(self.kept or range(len(self.labels)))
        return " + ".join(self.formulas)


@dataclass(frozen=True, repr=False)
class Surface(Term):
    """One column of a fixed shape in two: the product of ``factors``, plus those of ``others``."""

    others: tuple[tuple[NamedBasis, ...], ...] = ()

    def evaluate(self, read: Callable[[Feature], Array]) -> Array:
        first, second = (read(factor.feature) for factor in self.factors)
        pairs = self.factors, *self.others
        return np.sum([f.matrix(first) * g.matrix(second) for f, g in pairs], axis=0)

    @property
    def labels(self) -> list[str]:
        return [self.name]

    @property
    def formulas(self) -> list[str]:
        pairs = self.factors, *self.others
        return [f"I({' + '.join(f'{f.formulas[0]} * {g.formulas[0]}' for f, g in pairs)})"]
