"""Smooth functions of a number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ..numerics import Array
from .term import Basis, NamedBasis

#: Each one's function, its words and its formula.
TRANSFORMS: dict[str, tuple[Callable[[Array], Array], str, str]] = {
    "line": (np.positive, "{}", "{}"),
    "log": (np.log, "log({})", "np.log({})"),
    "log1p": (np.log1p, "log(1 + {})", "np.log1p({})"),
    "sqrt": (np.sqrt, "sqrt({})", "np.sqrt({})"),
    "inverse": (np.reciprocal, "1 / {}", "I(1 / {})"),
    "square": (np.square, "{}^2", "I({} ** 2)"),
    "cube": (lambda values: values**3, "{}^3", "I({} ** 3)"),
}


@dataclass(frozen=True)
class Transform(NamedBasis):
    """The column itself, or a simple function of it.

    It is measured from ``origin`` in this ``unit``, which keeps a square or a product of very
    large numbers within the reach of a solver.
    """

    shape: str = "line"
    origin: float = 0.0
    unit: float = 1.0

    @property
    def is_curved(self) -> bool:
        return self.shape != "line"

    def matrix(self, values: Array) -> Array:
        held = self.feature.filled(values).clip(*self.feature.limits)
        return TRANSFORMS[self.shape][0]((held - self.origin) / self.unit)[:, None]

    def _measured(self, number: str, origin: str) -> str:
        number = f"({number} - {origin})".replace("- -", "+ ") if self.origin else number
        return f"({number} / {self.unit:g})" if self.unit != 1 else number

    @property
    def label(self) -> str:
        number = self._measured(self.feature.name, self.feature.show(self.origin))
        return TRANSFORMS[self.shape][1].format(number)

    def as_factor(self, label: str) -> str:
        return f"({label})" if self.shape == "inverse" else label

    @property
    def formulas(self) -> list[str]:
        number, (low, high) = self.feature.expression, self.feature.limits
        if np.isfinite([low, high]).all():
            number = f"np.clip({number}, {low!r}, {high!r})"
        number = self._measured(number, repr(self.origin))
        return [TRANSFORMS[self.shape][2].format("I" * (number[0] == "(") + number)]


@dataclass(frozen=True)
class Shape(NamedBasis):
    """A linear spline of fixed ``heights`` at its ``knots``, which is level beyond them."""

    knots: tuple[float, ...]
    heights: tuple[float, ...]

    is_fitted_shape = True

    @property
    def is_curved(self) -> bool:
        return len(self.knots) > 2

    def matrix(self, values: Array) -> Array:
        return np.interp(self.feature.filled(values), self.knots, self.heights)[:, None]

    @property
    def label(self) -> str:
        return f"spline({self.feature.name})" if self.is_curved else self.feature.name

    @property
    def advice(self) -> str:
        return f"a spline of {self.feature.name}"

    @property
    def formulas(self) -> list[str]:
        return [f"np.interp({self.feature.expression}, {[*self.knots]}, {[*self.heights]})"]


@dataclass(frozen=True)
class Spline(NamedBasis):
    """Cubic B-splines with these inner knots, less the first, which the intercept implies.

    Only repairs and reports that were stored in formats 2 and 3 have one.
    """

    knots: tuple[float, ...]

    @property
    def is_curved(self) -> bool:
        return True

    def matrix(self, values: Array) -> Array:
        low, high = self.feature.limits
        held, knots = self.feature.filled(values).clip(low, high), [low] * 4 + [*self.knots]
        return BSpline.design_matrix(held, knots + [high] * 4, 3).toarray()[:, 1:]

    @property
    def label(self) -> str:
        return f"spline({self.feature.name})"

    @property
    def labels(self) -> list[str]:
        return [f"{self.label}[{k + 1}]" for k in range(len(self.knots) + 3)]

    @property
    def advice(self) -> str:
        return f"a spline of {self.feature.name}"

    @property
    def _call(self) -> str:
        low, high = self.feature.limits
        return (
            f"bs(np.clip(np.asarray({self.feature.expression}), {low!r}, {high!r}), "
            f"knots={list(self.knots)!r}, lower_bound={low!r}, upper_bound={high!r})"
        )

    @property
    def formulas(self) -> list[str]:
        return [f"{self._call}[:, {k}]" for k in range(len(self.knots) + 3)]

    def joined(self, columns: Sequence[int]) -> str:
        if list(columns) == list(range(len(columns))):
            return f"{self._call}[:, :{len(columns)}]"
        return super().joined(columns)


@dataclass(frozen=True, eq=False)
class _Rescaled(Basis):
    """Functions of the column on another scale, on which ``points`` have the ``scores``."""

    points: Array
    scores: Array

    def _scale(self, values: Array) -> Array:
        return np.interp(values, self.points, self.scores)[:, None]


@dataclass(frozen=True, eq=False)
class Powers(_Rescaled):
    """A polynomial on that scale."""

    degree: int

    def matrix(self, values: Array) -> Array:
        return self._scale(values) ** np.arange(1, self.degree + 1)


@dataclass(frozen=True, eq=False)
class Waves(_Rescaled):
    """Sines and cosines on that scale. A stored report of format 3 may hold some."""

    frequencies: Array

    def matrix(self, values: Array) -> Array:
        phases = self._scale(values) * self.frequencies
        return np.hstack([np.sin(phases), np.cos(phases)])
