"""Indicators of a condition on one column: steps, single values, levels and gaps."""

from dataclasses import dataclass

import numpy as np

from ..inputs import as_text
from ..numerics import Array
from .term import Feature, NamedBasis


def _as_text(feature: Feature) -> str:
    """A category's labels in a formula. Those of an identifier are its numbers as floats."""
    kind = "float" if feature.type == "number" else "object"
    return feature.quoted + f".astype({kind}).map(str)" * (feature.type != "text")


class _Condition(NamedBasis):
    is_indicator = True

    def _holds(self, values: Array) -> Array:
        raise NotImplementedError

    @property
    def _test(self) -> str:
        raise NotImplementedError

    def matrix(self, values: Array) -> Array:
        return self._holds(values)[:, None] * 1.0

    @property
    def formulas(self) -> list[str]:
        return [f"I(1.0 * {self._test})"]

    @property
    def advice(self) -> str:
        return f"an indicator for {self.label}"

    def as_factor(self, label: str) -> str:
        return f"({label})"


@dataclass(frozen=True)
class Range(_Condition):
    """``low < x <= high``. With one end open, it is a step."""

    low: float = -np.inf
    high: float = np.inf

    def _holds(self, values: Array) -> Array:
        values = self.feature.filled(values)
        return (values > self.low) & (values <= self.high)

    def _ends(self) -> list[tuple[str, float]]:
        return [end for end in ((">", self.low), ("<=", self.high)) if np.isfinite(end[1])]

    @property
    def label(self) -> str:
        name = self.feature.name
        ends = [(sign, self.feature.show(value)) for sign, value in self._ends()]
        if len(ends) == 2:
            return f"{ends[0][1]} < {name} <= {ends[1][1]}"
        return " ".join([name, *ends[0]]) if ends else f"{name} is not missing"

    @property
    def _test(self) -> str:
        return " * ".join(f"({self.feature.expression} {s} {v!r})" for s, v in self._ends())

    @property
    def advice(self) -> str:
        return f"a step at {self.label}"


@dataclass(frozen=True)
class Value(_Condition):
    """That a number is this one, give or take the ``tolerance`` that rounding it needs."""

    value: float
    tolerance: float = 0.0

    def _holds(self, values: Array) -> Array:
        return np.abs(self.feature.filled(values) - self.value) <= self.tolerance

    @property
    def label(self) -> str:
        return f"{self.feature.name} = {self.feature.show(self.value)}"

    @property
    def _test(self) -> str:
        if self.tolerance:
            return f"(np.abs({self.feature.expression} - {self.value!r}) <= {self.tolerance!r})"
        return f"({self.feature.expression} == {self.value!r})"


class Missing(_Condition):
    """That a number is missing."""

    is_level_beyond = False

    def _holds(self, values: Array) -> Array:
        return np.isnan(values)

    @property
    def label(self) -> str:
        return f"{self.feature.name} is missing"

    @property
    def _test(self) -> str:
        return f"{self.feature.quoted}.isna()"

    @property
    def advice(self) -> str:
        return f"an indicator for a missing {self.feature.name}"


@dataclass(frozen=True)
class LevelSet(_Condition):
    """That a category is among these levels, or, if ``negated``, that it is not."""

    levels: tuple[str, ...]
    negated: bool = False

    def _holds(self, values: Array) -> Array:
        return np.isin(as_text(values), self.levels) != self.negated

    @property
    def label(self) -> str:
        name, negation = self.feature.name, "not " * self.negated
        if self.levels == ("(missing)",):
            return f"{name} is {negation}missing"
        is_number = (
            self.feature.type == "number"
        )  # an identifier's labels are its numbers as floats
        levels = [level.removesuffix(".0" * is_number) for level in self.levels]
        if len(levels) == 1:
            return f"{name} {'!=' if self.negated else '='} {levels[0]}"
        return f"{name} {negation}in {{{', '.join(levels)}}}"

    @property
    def _test(self) -> str:
        name, text = self.feature.quoted, _as_text(self.feature)
        tests = [
            f"{name}.isna()" if v == "(missing)" else f"({text} == {v!r})" for v in self.levels
        ]
        either = tests[0] if len(tests) == 1 else f"({' | '.join(tests)})"
        return "~" * self.negated + either


@dataclass(frozen=True)
class Levels(NamedBasis):
    """An indicator for each of these levels of a category."""

    levels: tuple[str, ...]

    is_indicator = True

    def matrix(self, values: Array) -> Array:
        return (as_text(values)[:, None] == np.array(self.levels)) * 1.0

    @property
    def label(self) -> str:
        return self.feature.name

    @property
    def labels(self) -> list[str]:
        return [f"{self.feature.name}={level}" for level in self.levels]

    @property
    def formulas(self) -> list[str]:
        return [LevelSet(self.feature, (level,)).formulas[0] for level in self.levels]

    @property
    def advice(self) -> str:
        return f"an indicator for each level of {self.feature.name}"


@dataclass(frozen=True)
class Lookup(NamedBasis):
    """A fixed effect for each of these sorted levels of a category, and one for any ``other``."""

    levels: tuple[str, ...]
    effects: tuple[float, ...]
    other: float = 0.0

    is_fitted_shape = True

    def matrix(self, values: Array) -> Array:
        levels = np.array(self.levels)
        is_number = values.dtype.kind == "f" and self.feature.type not in ("text", "category")
        text = as_text(self.feature.filled(values) if is_number else values)
        places = np.searchsorted(levels, text).clip(max=levels.size - 1)
        return np.where(levels[places] == text, np.array(self.effects)[places], self.other)[:, None]

    @property
    def label(self) -> str:
        return f"effect({self.feature.name})"

    @property
    def formulas(self) -> list[str]:
        effects = dict(zip(self.levels, self.effects, strict=True))
        missing = effects.pop("(missing)", self.other)
        if self.feature.typical is not None:  # a number, whose gaps are filled
            missing = effects.get(str(self.feature.typical), self.other)
        known = f"{_as_text(self.feature)}.map({effects}).astype(float).fillna({self.other!r})"
        return [f"np.where({self.feature.quoted}.isna(), {missing!r}, {known})"]

    @property
    def advice(self) -> str:
        return f"an effect for each level of {self.feature.name}, fixed or random"
