"""Named terms that can be added to a model: the same object is a finding and a repair."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from keyword import iskeyword
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ..inputs import as_text, read_column, show_value
from ..numerics import Array

_TRANSFORMS: dict[str, tuple[Callable[[Array], Array], str, str]] = {
    "line": (np.positive, "{}", "{}"),
    "log": (np.log, "log({})", "np.log({})"),
    "log1p": (np.log1p, "log(1 + {})", "np.log1p({})"),
    "sqrt": (np.sqrt, "sqrt({})", "np.sqrt({})"),
    "inverse": (np.reciprocal, "1 / {}", "I(1 / {})"),
    "square": (np.square, "{}^2", "I({} ** 2)"),
}


def quoted(name: str) -> str:
    """A column's name in a formula."""
    return name if name.isidentifier() and not iskeyword(name) else f"Q({name!r})"


@dataclass(frozen=True)
class Piece:
    """A function of one column, with one output or several.

    Attributes
    ----------
    name, position, type
        The column, and how the user has it.
    shape : str
        "line", "log", "log1p", "sqrt", "inverse", "square", "spline", "step", "equals", "missing"
        or "levels".
    limits : (float, float)
        Numbers are held to this range, so that a term stays level outside it.
    fill : float or None
        What a missing number becomes, if the column has any.
    points : tuple
        A spline's inner knots, the value of a step or an indicator, or the levels.
    """

    name: str
    position: int
    type: str
    shape: str
    limits: tuple[float, float] = (-np.inf, np.inf)
    fill: float | None = None
    points: tuple[Any, ...] = ()

    def matrix(self, values: Array) -> Array:
        """The outputs for a column as ``read_column`` gives it, of shape (n_rows, m)."""
        if self.shape == "levels":
            return (as_text(values)[:, None] == np.array(self.points)) * 1.0
        missing = np.isnan(values)
        if self.shape == "missing":
            return missing[:, None] * 1.0
        if self.fill is None and missing.any():
            raise ValueError(
                f"Column {self.name!r} contains NaN, but had none at fit. Impute it first."
            )
        values = np.where(missing, self.fill or 0.0, values)
        if self.shape in ("step", "equals"):
            compare = np.greater if self.shape == "step" else np.equal
            return compare(values, self.points[0])[:, None] * 1.0
        (low, high), values = self.limits, values.clip(*self.limits)
        if self.shape == "spline":
            knots = [*[low] * 4, *self.points, *[high] * 4]
            return BSpline.design_matrix(values, knots, 3).toarray()[:, 1:]
        return _TRANSFORMS[self.shape][0](values)[:, None]

    @property
    def label(self) -> str:
        """The piece in words."""
        if self.shape in ("step", "equals"):
            sign = ">" if self.shape == "step" else "="
            return f"{self.name} {sign} {show_value(self.points[0], self.type)}"
        own = {"spline": "spline({})", "missing": "{} is missing", "levels": "{}"}
        return (own.get(self.shape) or _TRANSFORMS[self.shape][1]).format(self.name)

    @property
    def labels(self) -> list[str]:
        """A name for each output."""
        if self.shape == "levels":
            return [f"{self.name}={level}" for level in self.points]
        if self.shape == "spline":
            return [f"{self.label}[{k + 1}]" for k in range(len(self.points) + 3)]
        return [self.label]

    @property
    def _number(self) -> str:
        """The column as numbers with no gaps, in a formula."""
        text = quoted(self.name)
        if self.type == "date":
            text = f"({text}.values - np.datetime64(0, 'D'))"
        if self.type in ("date", "duration"):
            text = f"({text} / np.timedelta64(1, 'D'))"
        text = f"(1.0 * {text})" if self.type == "flag" else text
        return text if self.fill is None else f"np.nan_to_num({text}, nan={self.fill!r})"

    @property
    def basis_formula(self) -> str:
        """A spline's whole basis, in a formula."""
        low, high = self.limits
        return (
            f"bs(np.clip(np.asarray({self._number}), {low!r}, {high!r}), "
            f"knots={list(self.points)!r}, lower_bound={low!r}, upper_bound={high!r})"
        )

    @property
    def formulas(self) -> list[str]:
        """Each output in a formula for statsmodels."""
        name, number = quoted(self.name), self._number
        if self.shape == "levels":
            text = name if self.type == "text" else f"{name}.astype(object).map(str)"
            tests = (
                f"{name}.isna()" if v == "(missing)" else f"({text} == {v!r})" for v in self.points
            )
            return [f"I(1.0 * {test})" for test in tests]
        if self.shape == "missing":
            return [f"I(1.0 * {name}.isna())"]
        if self.shape in ("step", "equals"):
            return [
                f"I(1.0 * ({number} {'>' if self.shape == 'step' else '=='} {self.points[0]!r}))"
            ]
        if self.shape == "spline":
            return [f"{self.basis_formula}[:, {k}]" for k in range(len(self.points) + 3)]
        if np.isfinite(self.limits).all():
            number = f"np.clip({number}, {self.limits[0]!r}, {self.limits[1]!r})"
        elif number[0] == "(":
            number = f"I{number}"
        return [_TRANSFORMS[self.shape][2].format(number)]


def _row_products(parts: Sequence[Array]) -> Array:
    result = parts[0]
    for part in parts[1:]:
        result = (result[:, :, None] * part[:, None, :]).reshape(len(part), -1)
    return result


@dataclass(frozen=True, repr=False)
class Term:
    """A product of pieces, with the lower-order products that make it independent of origins.

    Attributes
    ----------
    pieces : tuple of Piece
    kept : tuple of int, or None
        Which of its columns the model did not already contain. By default, all.
    mark : str
        Tells it from an earlier term of the same name, such as a spline with other knots.
    """

    pieces: tuple[Piece, ...]
    kept: tuple[int, ...] | None = None
    mark: str = ""

    @property
    def features(self) -> tuple[str, ...]:
        """The user's columns that it involves, in their order in X."""
        return tuple(
            p.name for p in sorted(self.pieces, key=lambda p: p.position) if p.position >= 0
        )

    @property
    def name(self) -> str:
        """The term in words."""
        return " * ".join(self._as_factor(piece, piece.label) for piece in self.pieces) + self.mark

    def _as_factor(self, piece: Piece, label: str) -> str:
        loose = len(self.pieces) > 1 and piece.shape in ("step", "equals", "inverse")
        return f"({label})" if loose else label

    def __repr__(self) -> str:
        return self.name

    def _subsets(self) -> list[tuple[int, ...]]:
        numbers = range(len(self.pieces))
        return [subset for size in numbers for subset in combinations(numbers, size + 1)]

    def _select(self, outputs: list[list[str]], sign: str) -> list[str]:
        every = [
            sign.join(parts) for s in self._subsets() for parts in product(*(outputs[i] for i in s))
        ]
        return every if self.kept is None else [every[k] for k in self.kept]

    def combine(self, parts: Sequence[Array]) -> Array:
        """The term's columns, from each piece's outputs."""
        matrix = np.hstack(
            [_row_products([parts[i] for i in subset]) for subset in self._subsets()]
        )
        return matrix if self.kept is None else matrix[:, self.kept]

    def matrix(self, X: Any) -> Array:
        """The term's columns for the rows of a table."""
        return self.combine([p.matrix(read_column(X, p.position).values) for p in self.pieces])

    @property
    def labels(self) -> list[str]:
        """A name for each column."""
        labels = [[self._as_factor(p, label) for label in p.labels] for p in self.pieces]
        return [label + self.mark for label in self._select(labels, " * ")]

    @property
    def formula(self) -> str:
        """The term for a statsmodels formula."""
        first, size = self.pieces[0], len(self.labels)
        if (
            len(self.pieces) == 1
            and first.shape == "spline"
            and self.kept in (None, tuple(range(size)))
        ):
            return f"{first.basis_formula}[:, :{size}]"
        return " + ".join(self._select([piece.formulas for piece in self.pieces], ":"))
