"""Pieces of SQL that SQLite, DuckDB and PostgreSQL read alike."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.terms import Feature

#: For each dialect, the days since 1970 of a column of dates.
DIALECTS = {
    "duckdb": "(EXTRACT(EPOCH FROM {}) / 86400e0)",
    "postgresql": "(EXTRACT(EPOCH FROM {}) / 86400e0)",
    "sqlite": "(ROUND((JULIANDAY({}) - 2440587.5e0) * 86400e3) / 86400e3)",
}
# A database limits the depth of an expression, so a long sum is written as sums of so many parts.
_LONGEST_SUM = 40


class Unwritable(ValueError):
    """The message names the part of a model that no SQL gives exactly."""

    def __init__(self, part: str, remedy: str = "Use the model's predict") -> None:
        super().__init__(f"to_sql cannot write {part} exactly. {remedy}.")


def number(value: Any) -> str:
    """With an exponent, lest it be read as a decimal. A minus sign never follows another."""
    if value is None or not np.isfinite(value):
        return "NULL"
    written = repr(float(value))
    written = written if "e" in written else f"{written}e0"
    return f"({written})" if written.startswith("-") else written


def text(value: str) -> str:
    """A string, which stays text whatever it holds."""
    return "'" + value.replace("'", "''") + "'"


def total(parts: Sequence[str]) -> str:
    """Their sum."""
    if len(parts) > _LONGEST_SUM:
        starts = range(0, len(parts), _LONGEST_SUM)
        return total([total(parts[start : start + _LONGEST_SUM]) for start in starts])
    return f"({' + '.join(parts)})" if parts else number(0)


def clip(value: str, low: float, high: float) -> str:
    """A number held within limits. NULL stays so."""
    if not np.isfinite([low, high]).all():
        return value
    below, above = (f"{number(end)} THEN {number(end)}" for end in (low, high))
    return f"(CASE WHEN {value} < {below} WHEN {value} > {above} ELSE {value} END)"


def indicator(condition: str) -> str:
    """One or zero, or NULL if the condition is."""
    return f"(CASE WHEN {condition} THEN 1e0 WHEN NOT ({condition}) THEN 0e0 END)"


class Column(NamedTuple):
    """One column in SQL, as a ``number`` and as ``text``. A computed number has no text."""

    number: str
    text: str | None = None

    @classmethod
    def of(cls, feature: Feature, dialect: str | None) -> "Column":
        """A column of the user's table."""
        name = '"' + feature.name.replace('"', '""') + '"'
        if feature.type == "date" and dialect is not None:
            return cls(DIALECTS[dialect].format(name))
        if feature.type == "date":
            raise Unwritable(
                f"the dates in {feature.name!r}", f"Pass dialect=, one of {[*DIALECTS]}"
            )
        if feature.type == "duration":
            raise Unwritable(f"the durations in {feature.name!r}", "Convert them to numbers")
        whole = f"CAST({name} AS INTEGER)" if feature.type == "flag" else name
        return cls(f"CAST({whole} AS DOUBLE PRECISION)", f"CAST({name} AS TEXT)")

    def compared_with(self, levels: Iterable[Any]) -> tuple[str, list[str]]:
        """The column and some of its levels, written so that equal ones compare equal."""
        levels = list(levels)
        flags = {"True": 1.0, "False": 0.0}
        if self.text is not None and not levels:
            return self.text, []
        if self.text is None or not any(isinstance(level, str) for level in levels):
            return self.number, [number(float(flags.get(level, level))) for level in levels]
        if set(levels) <= flags.keys():
            cases = " ".join(f"WHEN '{a}' THEN '{b}'" for a, b in [("1", "true"), ("0", "false")])
            key = f"(CASE {self.text} {cases} ELSE LOWER({self.text}) END)"
            return key, [text(level.lower()) for level in levels]
        if all(_is_float(str(level)) for level in levels):
            return self.number, [number(float(level)) for level in levels]
        return self.text, [text(str(level)) for level in levels]


def _is_float(label: str) -> bool:
    """Whether a label is a float as Python writes it, which a database would write otherwise."""
    try:
        return str(float(label)) == label and label not in ("nan", "inf", "-inf")
    except ValueError:
        return False


class ByLevel(NamedTuple):
    """A number for each level of a column.

    Attributes
    ----------
    key : str
        The column.
    levels : tuple of str
        Its known levels, as SQL.
    values : dict
        For the places of some of them, the number. That of the rest is zero.
    missing, other : float or None
        Those of NULL and of a new level. None is NULL.
    """

    key: str
    levels: tuple[str, ...]
    values: dict[int, float]
    missing: float | None
    other: float | None

    @property
    def number(self) -> str:
        """As a number in SQL."""
        values = (self.values.get(k, 0.0) for k in range(len(self.levels)))
        cases = [
            f"WHEN {level} THEN {number(value)}"
            for level, value in zip(self.levels, values, strict=True)
            if value != self.other
        ]
        known = (
            f"CASE {self.key} {' '.join(cases)} ELSE {number(self.other)} END"
            if cases
            else number(self.other)
        )
        return f"(CASE WHEN {self.key} IS NULL THEN {number(self.missing)} ELSE {known} END)"


#: What a step takes and gives, for each of its columns.
Value = Column | ByLevel


def weighted_sum(values: Sequence[Value], weights: Iterable[float], constant: float = 0.0) -> str:
    """The indicators of one category make one CASE."""
    parts, by_category = [number(constant)], defaultdict(list)
    for value, weight in zip(values, weights, strict=True):
        if isinstance(value, ByLevel):
            by_category[value.key, id(value.levels)].append((value, weight))
        else:
            parts.append(f"{number(weight)} * {value.number}")
    for pairs in by_category.values():
        sums: dict[int, float] = defaultdict(float)
        for value, weight in pairs:
            for place, each in value.values.items():
                sums[place] += weight * each
        missing = _weighted([(value.missing, weight) for value, weight in pairs])
        other = _weighted([(value.other, weight) for value, weight in pairs])
        parts.append(pairs[0][0]._replace(values=sums, missing=missing, other=other).number)
    return total(parts)


def _weighted(pairs: list[tuple[float | None, float]]) -> float | None:
    """The sum of values times weights, which is NULL if any value is."""
    products = [value * weight for value, weight in pairs if value is not None]
    return sum(products) if len(products) == len(pairs) else None
