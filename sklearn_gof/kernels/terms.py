"""The families of terms along which a model may be wrong. A new family is one entry in FAMILIES.

A term belongs to a *place*: one variable, a pair or a triple, given by their numbers in
``Columns``.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from ..numerics import Array
from .columns import MIN_ROWS, MISSING, Columns, Variable, look_up
from .covariates import standardized
from .sketches import FeatureMap

Place = tuple[int, ...]

_MAX_LEVELS, _PAIRED_LEVELS, _PAIRED_SHARE = 30, 8, 0.01
# Triples are taken among this many factors, and pairs among as many as keep pairs x rows to this.
_TRIPLED, _PAIR_CELLS = 24, 1e10
# In radians for each standard deviation. Slower waves are the curves' work.
_FREQUENCIES = np.arange(3.0, 13.0)
_BANDS = 16
_FEW_VALUES = 12
# An index with a correlation above this to one column says nothing more, and the column is plainer.
_SAME_AS_COLUMN = 0.95
_BINS = np.arange(256)


@dataclass(frozen=True)
class Terms:
    """Some terms of one family. ``places`` is (n_terms, up to 3)."""

    family: str
    places: Array
    features: FeatureMap


@dataclass(frozen=True)
class Scope:
    """What is searched.

    Attributes
    ----------
    index : ndarray of shape (n_rows, n_indices)
        Where not every pair or triple can be tried, the columns nearest this come first.
    focus : set of int, or None
        For a sparse model, the variables that it selected. The others have a family of their
        own, and their straight lines belong to the model.
    only : set of tuples of str, or None
        The names of the places to keep to.
    """

    columns: Columns
    index: Array
    focus: frozenset[int] | None = None
    only: frozenset[tuple[str, ...]] | None = None

    @cached_property
    def _rows(self) -> slice:
        return slice(None, None, len(self.index) // 20_000 + 1)

    @cached_property
    def _all_factors(self) -> tuple[Array, Array, Array]:
        """What products are made of, strongest first: each one's variable, table and values."""
        which, tables = [], []
        for j, variable in enumerate(self.columns.variables):
            if variable.position is not None:
                tables += (own := list(_factors(variable)))
                which += [j] * len(own)
        rows = slice(None, None, max(self._rows.step, len(self.index) * len(which) // 2**23 + 1))
        values = self.columns.look_up(which, tables, rows)
        strength = np.abs(values @ standardized(self.index[rows])).max(axis=1, initial=0)
        order = np.argsort(-strength.round(3), kind="stable")
        return (
            np.array(which, dtype=int)[order],
            np.reshape(tables, (-1, 256))[order],
            values[order],
        )

    @property
    def n_paired(self) -> int:
        """How many factors pairs can be taken among."""
        return max(_TRIPLED, int(np.sqrt(2 * _PAIR_CELLS / len(self.index))))

    @property
    def complete(self) -> bool:
        """Whether every column and every pair is covered."""
        return self.columns.complete and self._all_factors[0].size <= self.n_paired

    def names(self, place: Iterable[int]) -> tuple[str, ...]:
        """The columns of a place. One of the model's indices has none."""
        variables = (self.columns.variables[j] for j in place)
        return tuple(v.name for v in variables if v.position is not None)

    def factors(self, most: int, focused: bool = True) -> tuple[Array, Array]:
        """The variables and tables of the strongest factors."""
        which, tables, _ = self._all_factors
        kept = np.arange(which.size)
        if focused and self.focus is not None:
            kept = kept[np.isin(which, list(self.focus))]
        kept = kept[:most]
        if self.only is not None:
            wanted = {name for names in self.only if len(names) > 1 for name in names}
            kept = kept[
                np.array(
                    [self.columns.variables[j].name in wanted for j in which[kept]], dtype=bool
                )
            ]
        kept = kept[np.argsort(which[kept], kind="stable")]
        return which[kept], tables[kept].astype(np.float32)

    def variables(self, focused: bool = True) -> Iterator[tuple[int, Variable]]:
        """The variables in focus, or those outside it."""
        for j, variable in enumerate(self.columns.variables):
            inside = self.focus is None or j in self.focus or variable.position is None
            wanted = inside == focused and (self.only is None or self.names([j]) in self.only)
            if wanted and (variable.position is not None or self._is_distinct(j)):
                yield j, variable

    def _is_distinct(self, j: int) -> bool:
        values = self._all_factors[2]
        rows = slice(None, None, max(self._rows.step, len(self.index) * len(values) // 2**23 + 1))
        own = self.columns.look_up([j], [self.columns.variables[j].scores], rows)[0]
        return bool(np.abs(values @ own).max(initial=0) < _SAME_AS_COLUMN * (own @ own))


def _common_levels(variable: Variable, most: int, share: float = 0.0) -> Array:
    common = (most > _BINS) & (variable.counts >= share * variable.counts.sum())
    return variable.indicators(_BINS[common, None] == _BINS)


def _is_usable(variable: Variable) -> bool:
    known = variable.counts[:MISSING]
    return bool(known.sum() - known.max() >= min(MIN_ROWS, variable.counts.sum() / 4))


def _factors(variable: Variable) -> Array:
    if not variable.is_ordered:
        return _common_levels(variable, _PAIRED_LEVELS, _PAIRED_SHARE)
    varies = 1 - variable.counts.max() / variable.counts.sum() >= _PAIRED_SHARE
    return variable.scores[None][: int(varies and _is_usable(variable))]


def curves(variable: Variable) -> Array:
    """Tables (m, 256): three powers of the normal scores and a step at each decile, or levels."""
    if not variable.is_ordered:
        return _common_levels(variable, _MAX_LEVELS)
    n_bins, parts = variable.n_bins, [variable.indicators((_BINS == MISSING)[None])]
    if _is_usable(variable):
        powers = variable.scores[:n_bins] ** np.arange(1, min(n_bins, 4))[:, None]
        parts.append(variable.scaled(powers))
    if n_bins > 2 and variable.position is not None:
        below = variable.counts[:n_bins].cumsum()
        edges = np.unique(np.searchsorted(below, below[-1] * np.arange(1, 10) / 10))
        parts.append(variable.indicators(edges[edges < n_bins - 1, None] >= _BINS))
    return np.vstack(parts)


def _detail(variable: Variable) -> Array:
    """Waves, narrow bands, and common single values."""
    n_bins = variable.n_bins
    if not variable.is_ordered or variable.position is None or n_bins < 4:
        return np.empty((0, 256))
    counts = variable.counts[:n_bins]
    single = np.flatnonzero((counts >= counts.sum() / 50) & (variable.lows == variable.highs))
    parts = [variable.indicators(single[:, None] == _BINS)]
    if n_bins > _FEW_VALUES:
        bands = np.append((variable.ranks * _BANDS).astype(int), np.full(256 - n_bins, -1))
        parts.append(variable.indicators(np.unique(bands[:n_bins])[:, None] == bands))
        # A wave in a skewed column's own values would be spent on its tail.
        even = np.average(variable.values * variable.scores, weights=variable.counts) > 0.9
        phases = _FREQUENCIES[:, None] * (
            variable.values[:n_bins] if even else ndtri(variable.ranks)
        )
        parts.append(variable.scaled(np.vstack([np.sin(phases), np.cos(phases)])))
    return np.vstack(parts)


def _gather(which: list[int], tables: list[Array], codes: Array) -> Array:
    return np.hstack(
        [table.take(codes[:, j], axis=0) for j, table in zip(which, tables, strict=True)]
    )


def _within_columns(
    make: Callable[[Variable], Array], focused: bool, scope: Scope, width: int
) -> Iterator[tuple[Array, FeatureMap]]:
    pieces = []
    for j, variable in scope.variables(focused):
        table = make(variable)
        if scope.focus is not None and variable.position is not None:
            shares, line = variable.counts / variable.counts.sum(), variable.values
            table = table - np.outer(table @ (shares * line), line)
            table = table[(table**2 @ shares > 0.05) & variable.is_ordered]
        pieces += [
            (j, np.ascontiguousarray(table[low : low + width].T, np.float32))
            for low in range(0, len(table), width)
        ]
    sizes = np.array([table.shape[1] for _, table in pieces], dtype=int)
    batches = (sizes.cumsum() - sizes) // max(1, width - sizes.max(initial=0))
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch)
        which, tables = [pieces[i][0] for i in chosen], [pieces[i][1] for i in chosen]
        places = np.repeat(which, sizes[chosen])[:, None]
        yield (
            places,
            FeatureMap(partial(_gather, which, tables), (scope.columns.codes,), len(places)),
        )


def _multiply(which: Array, tables: Array, factors: Array, codes: Array) -> Array:
    values = look_up(which, tables, codes)
    product = values[factors[0]]
    for others in factors[1:]:
        product *= values[others]
    return product.T


def _products(
    order: int, focused: bool, scope: Scope, width: int
) -> Iterator[tuple[Array, FeatureMap]]:
    if not focused and scope.focus is None:
        return
    which, tables = scope.factors(scope.n_paired if order == 2 else _TRIPLED, focused)
    if order == 2:
        sets = np.column_stack(np.triu_indices(which.size, 1))
        sets = sets[np.lexsort((sets[:, 1] // 32, sets[:, 0] // 32))]  # so a batch uses few factors
    else:
        sets = np.array(list(combinations(range(which.size), order)), dtype=int).reshape(-1, order)
    sets = sets[(np.diff(which[sets], axis=1) > 0).all(axis=1)]
    if scope.focus is not None and not focused:
        sets = sets[~np.isin(which[sets], list(scope.focus)).all(axis=1)]
    if scope.only is not None:
        sets = sets[
            np.array(
                [scope.names(place) in scope.only for place in which[sets].tolist()], dtype=bool
            )
        ]
    for low in range(0, len(sets), width):
        batch = sets[low : low + width]
        used, factors = np.unique(batch.T, return_inverse=True)
        function = partial(_multiply, which[used], tables[used], factors.reshape(order, -1))
        yield which[batch], FeatureMap(function, (scope.columns.codes,), len(batch))


@dataclass(frozen=True)
class Family:
    """``make(scope, width)`` yields places and features, at most ``width`` terms at a time.

    ``weight`` is the family's share of the test's level. Rarer faults get less, which costs them
    little, and keeps the power against the common ones.
    """

    weight: float
    make: Callable[[Scope, int], Iterator[tuple[Array, FeatureMap]]]


FAMILIES = {
    "columns": Family(1.0, partial(_within_columns, curves, True)),
    "pairs": Family(1.0, partial(_products, 2, True)),
    "triples": Family(0.25, partial(_products, 3, True)),
    "detail": Family(0.25, partial(_within_columns, _detail, True)),
    "other columns": Family(0.25, partial(_within_columns, curves, False)),
    "other pairs": Family(0.25, partial(_products, 2, False)),
}


def all_terms(scope: Scope, width: int) -> list[Terms]:
    """Every term in the scope, in batches of at most ``width``. No feature is computed yet."""
    return [
        Terms(name, places, features)
        for name, family in FAMILIES.items()
        for places, features in family.make(scope, width)
    ]
