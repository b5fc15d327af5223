"""The terms that the reference fit weighs next: those of the columns, pairs and triples along
which its residuals lean most.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...core.fitted import FittedModel, binned_columns, has_constant, searched_columns
from ...core.inputs import Column
from ...core.numerics import Array, blocks
from ...core.settings import Settings
from ...core.terms import (
    TRIPLED,
    Basis,
    BinnedTable,
    Feature,
    Missing,
    Range,
    Transform,
    curves,
    row_products,
)
from ..variables import MOST_DENSE_LEVELS, Functions, Variable, index_of

#: The position that stands for the model's index.
INDEX = -1
Place = tuple[int, ...]

# In each round, the terms of so many columns, pairs and triples are weighed. The first few columns
# may also get an effect at each knot.
_SHORTLIST, _ROUGH = {1: 14, 2: 10, 3: 2}, 4
# Pairs are ranked among as many functions as keep rows x functions^2 to this.
_PAIR_CELLS = 1e9
# A product has at most this many columns.
_WIDEST = 100
#: Of two columns that are correlated beyond this, only the first is used.
TWINS = 0.999
# What a term pays, in deviance, beside its share of the search over columns.
_COSTS = {"missing": 1.0, "line": 2.0, "curve": 3.0, "simple": 4.0, "step": 10.0}
#: A term of at most this many columns is added as they are, and a wider one as a fixed shape.
FEW_COLUMNS = 4


class Scope(NamedTuple):
    """Which terms are allowed.

    They use the first ``width`` columns, less those that are ``kept`` as they are. Those that
    stand ``alone`` enter no product. ``with_index`` allows a curve of the model's own index.
    """

    width: float = np.inf
    kept: frozenset[int] = frozenset()
    alone: frozenset[int] = frozenset()
    max_order: int = 3
    max_terms: int = 12
    with_index: bool = False

    def allows(self, place: Place) -> bool:
        """Whether a term may be made of the columns at these positions."""
        if place == (INDEX,):
            return self.with_index
        barred = self.kept | self.alone if len(place) > 1 else self.kept
        return len(place) <= self.max_order and max(place) < self.width and barred.isdisjoint(place)


def position_of(feature: Feature) -> int:
    """Its key among the variables."""
    return INDEX if feature.position is None else feature.position


@dataclass(frozen=True)
class Candidate:
    """The products of some functions of each of its columns, under one penalty."""

    factors: tuple[Basis, ...]
    cost: float = field(default=0.0, compare=False)

    @cached_property
    def place(self) -> Place:
        """The positions of its columns."""
        return tuple(sorted(position_of(factor.feature) for factor in self.factors))

    @cached_property
    def term(self) -> Hashable:
        """The smooth functions of one column, or of one pair, add up to one term."""
        smooth = all(isinstance(factor, Functions | Transform) for factor in self.factors)
        return self.place if smooth else hash(self)


@dataclass(frozen=True, eq=False)
class Given(Candidate):
    """Columns that are of no one place, and are in a fit whatever their evidence."""

    columns: Any = None

    __eq__, __hash__ = object.__eq__, object.__hash__


class Catalogue:
    """The columns of a model's rows, and the candidates that can be made of them."""

    def __init__(
        self, model: FittedModel, settings: Settings, table: BinnedTable | None = None
    ) -> None:
        self.model, self.table = model, table or binned_columns(model, settings)
        self.X = searched_columns(model, settings.covariates)[0]
        self._has_constant = has_constant(model)
        self._variables: dict[int, Variable] = {}
        self._numbers = {c.feature.position: j for j, c in enumerate(self.table.columns)}

    def __getitem__(self, position: int) -> Variable:
        if position not in self._variables:
            if position == INDEX:
                own = Feature("the index", None), Column(index_of(self.model), False)
            else:
                name = self.X.columns[position]
                own = Feature.of(self.X, position, name), self.X.read(position)
            self._variables[position] = Variable(*own, self._has_constant)
        return self._variables[position]

    def read(self, feature: Feature) -> Array:
        """Its values on these rows."""
        return self[position_of(feature)].values

    def matrix(self, candidate: Candidate) -> Array:
        """Its columns."""
        if isinstance(candidate, Given):
            return candidate.columns
        return row_products([self[position_of(f.feature)].matrix(f) for f in candidate.factors])

    @cached_property
    def positions(self) -> list[int]:
        """Those of the columns that vary and are no twins, the nearest to the index first."""
        columns, which = self.table.columns, range(len(self.table.columns))
        lines = [c.line * (c.is_ordered and not c.feature.role) for c in columns]
        some = self.table.look_up(which, lines, slice(0, None, len(self.table.codes) // 2000 + 1))
        some /= np.linalg.norm(some, axis=1, keepdims=True) + 1e-30
        twins = np.zeros(len(some), dtype=bool)
        for part in blocks(len(some), 4 * len(some)):
            twins[part] = np.tril(np.abs(some[part] @ some.T) > TWINS, part.start - 1).any(axis=1)
        order = self.table.nearest_first(which, [c.scores for c in columns], self.model.indices)
        return [position_of(columns[j].feature) for j in order if not twins[j]]

    @cached_property
    def _tables(self) -> dict[int, Array]:
        """The scan's plainest functions of each column, by bin."""
        tables = {}
        for position in self.positions:
            column = self.table.columns[self._numbers[position]]
            tables[position] = own if (own := curves(column)).size else column.scores[None]
        return tables

    def _functions(self, positions: list[int], each: int) -> tuple[Array, Array]:
        """The first few of those on the rows, and the column that each is of."""
        tables = [
            self._tables[position][: each * (1 if self._is_ordered(position) else 2)]
            for position in positions
        ]
        owners = np.repeat(positions, [len(own) for own in tables])
        return self.table.look_up([*map(self._numbers.get, owners)], np.vstack(tables)), owners

    def _is_ordered(self, position: int) -> bool:
        return self.table.columns[self._numbers[position]].is_ordered

    def _leaning_columns(
        self, positions: list[int], scores: Array, information: Array
    ) -> list[int]:
        """By the largest score statistic of a function, or by that of all the bins together."""

        def lean(position: int) -> float:
            codes, table = self.table.codes[:, self._numbers[position]], self._tables[position]
            sums, mass = (np.bincount(codes, v, 256) for v in (scores, information))
            n_bins = np.count_nonzero(mass)
            excess = np.sum(sums**2 / (mass + 1e-300)) - n_bins
            single = np.max((table @ sums) ** 2 / (table**2 @ mass + 1e-300))
            return max(single, excess * abs(excess) / (2 * n_bins))

        return sorted(positions, key=lean, reverse=True)

    def _leaning_products(
        self, positions: list[int], order: int, scores: Array, information: Array
    ) -> list[Place]:
        """By the score statistics of the products of their functions, as far as they pass two."""
        most = int(np.sqrt(_PAIR_CELLS / scores.size) / 3) if order == 2 else TRIPLED // 2
        if len(positions := positions[:most]) < order:
            return []
        values, owners = self._functions(positions, 3 if order == 2 else 1)
        scores, information, squares = (
            scores.astype(np.float32),
            information.astype(np.float32),
            values**2,
        )
        totals: dict[Place, float] = {}
        for third in range(len(owners)) if order == 3 else [None]:
            by = 1 if third is None else values[third]
            sums, sizes = (
                (values * (by * scores)) @ values.T,
                (squares * (by**2 * information)) @ squares.T,
            )
            excess = (sums**2 / (sizes + 1e-30) - 2) * (owners[:, None] < owners)
            if third is not None:
                excess *= owners < owners[third]
            for k in np.argsort(-excess, axis=None)[: 20 * _SHORTLIST[order]].tolist():
                if excess.flat[k] > 0:
                    which = [*divmod(k, len(owners)), *[third or 0] * (order - 2)]
                    place = tuple(owners[which].tolist())
                    totals[place] = totals.get(place, 0.0) + excess.flat[k]
        return sorted(totals, key=totals.__getitem__, reverse=True)[: _SHORTLIST[order]]

    def leaning_outputs(self, most: int) -> list[int]:
        """Those of the model's outputs whose residuals lean most along a column."""
        errors = self.model.weighted_residuals
        if len(errors) <= most or not self.positions:
            return list(range(len(errors)))[:most]
        values = self._functions(self.positions[:TRIPLED], 3)[0]
        leans = np.abs(errors @ values.T).max(axis=1) / (np.linalg.norm(errors, axis=1) + 1e-300)
        return np.argsort(-leans)[:most].tolist()

    def lags(self, scope: Scope) -> list[int]:
        """The columns that are tried only as lines: the past, and clusters' means."""
        columns = ((j, self.table.columns[self._numbers[j]]) for j in self.positions)
        return [j for j, own in columns if own.feature.is_linear_only and scope.allows((j,))]

    def shortlist(self, scope: Scope, scores: Array, information: Array) -> list[Place]:
        """The places along which standardised scores lean most. A lag costs little to weigh."""
        lags = self.lags(scope)
        allowed = [j for j in self.positions if scope.allows((j,)) and j not in lags]
        singles = self._leaning_columns(allowed, scores, information)[: _SHORTLIST[1]]
        places: list[Place] = [
            (position,) for position in (*singles, *lags, *[INDEX] * scope.with_index)
        ]
        paired = [position for position in allowed if position not in scope.alone]
        for order in range(2, scope.max_order + 1):
            places += self._leaning_products(paired, order, scores, information)
        return places

    def search_cost(self, order: int) -> float:
        """What a term pays for being one of so many of its order."""
        return 2 * math.log(math.comb(max(len(self.positions), order), order))

    def label_cost(self) -> float:
        """That of a category's effects."""
        return _COSTS["simple"] + self.search_cost(1)

    def repeats(self, position: int) -> bool:
        """Whether a column's values could be labels, since most of its rows share theirs."""
        if position == INDEX or self.table.columns[self._numbers[position]].feature.is_linear_only:
            return False
        return 2 < self[position].distinct.size <= len(self.table.codes) / 2

    def has_many_levels(self, position: int) -> bool:
        """Whether its effects are solved as sparse."""
        return self.repeats(position) and self[position].distinct.size > MOST_DENSE_LEVELS

    def candidates(
        self,
        places: Iterable[Place],
        active: list[Candidate],
        scores: dict[Place, Array],
        information: Array,
    ) -> Iterator[Candidate]:
        """``scores`` holds the rows' under (), and under a place those without its own terms."""
        for rank, place in enumerate(places):
            own = [scores[()], *([scores[place]] if place in scores else [])]
            if len(place) == 1:
                found = self._of_one(self[place[0]], own, information, rank < _ROUGH)
            else:
                found = self._of_several(place, active)
            for factors, cost in found:
                yield Candidate(
                    factors, cost + self.search_cost(len(place)) + _COSTS["line"] * (len(place) - 1)
                )

    def _of_one(
        self, own: Variable, scores: list[Array], information: Array, rough: bool
    ) -> Iterator[tuple[tuple[Basis, ...], float]]:
        if own.categorical:
            if own.counts.max() > 1 and own.distinct.size <= MOST_DENSE_LEVELS:
                yield (own.labels,), _COSTS["line"]
            return
        if own.feature.position is None:
            yield from [((own.curve,), _COSTS["curve"])] if own.bends else []
            return
        for basis in own.indicators:
            yield (basis,), _COSTS["missing" if isinstance(basis, Missing) else "simple"]
        if own.distinct.size > 1:
            # A moving-average term needs an iterative fit, where a lag of y is only a column.
            yield (
                (Transform(own.feature),),
                _COSTS["simple" if own.feature.role == "error" else "line"],
            )
        if not own.bends:
            return
        many = self.has_many_levels(position_of(own.feature))
        yield (own.curve,), _COSTS["curve"]
        yield from [((own.trend,), _COSTS["curve"])] if own.feature.role == "time" else []
        yield from (((basis,), _COSTS["simple"]) for basis in own.transforms)
        yield from [((own.labels,), _COSTS["step"] - own.is_label_like)] * (
            rough and own.feature.role != "time" and not many
        )
        # Effects of single values raise every ordinate, so a peak must stand out from the rest. A
        # curve flattens the slow ones, so that is judged without the column's own terms.
        grid = own.periodogram
        grid = grid if grid and grid.peak(scores[-1][None])[1] < np.log(0.01) else None
        for each in scores:
            yield from (((basis,), _COSTS["step"]) for basis in own.best_steps(each, information))
            for cycle in grid.cycles(each[None]) if grid else ():
                yield (cycle,), 2 * np.log(own.distinct.size)

    def _of_several(
        self, place: Place, active: list[Candidate]
    ) -> Iterator[tuple[tuple[Basis, ...], float]]:
        own = sorted(map(self.__getitem__, place), key=lambda v: v.feature.role != "time")
        if any(v.distinct.size < 2 or v.categorical and v.counts.max() < 2 for v in own):
            return
        plain = [v.labels if v.categorical else v.measured("line") for v in own]
        options: list[tuple[tuple[Basis, ...], float]] = [(tuple(plain), 1.0)]
        if len(place) == 2:
            smooth = [
                [line, *([v.smooth] if v.bends else [])] for v, line in zip(own, plain, strict=True)
            ]
            options += [(pair, 2.0) for pair in product(*smooth) if pair != tuple(plain)]
            for k in (0, 1):
                if self._width([plain[1 - k]]) <= FEW_COLUMNS:
                    options += [
                        ((by, plain[1 - k]), cost) for by, cost in self._modifiers(own[k], active)
                    ]
        most = _WIDEST if len(place) == 2 else FEW_COLUMNS
        yield from (each for each in options if self._width(each[0]) <= most)

    def _modifiers(self, own: Variable, active: list[Candidate]) -> Iterator[tuple[Basis, float]]:
        """What another column's effect may vary with: this one's own simple terms, or, for the
        time, a break at one of many places, and a log for an effect that fades.
        """
        for candidate in active:
            basis, place = candidate.factors[0], (position_of(own.feature),)
            is_simple = basis.is_indicator or isinstance(basis, Transform) and basis.is_curved
            if candidate.place == place and is_simple:
                yield basis, 2.0
        if own.feature.role == "time":
            edges = np.unique(np.quantile(own.values, np.arange(2, 19) / 20, method="lower"))
            for edge in edges[edges < own.distinct[-1]].tolist():
                yield Range(own.feature, low=edge), _COSTS["simple"]
            if 0 < 4 * own.distinct[0] < own.distinct[-1]:
                yield Transform(own.feature, "log"), 2.0

    def width(self, candidate: Candidate) -> int:
        """Its number of columns."""
        return (
            candidate.columns.shape[1]
            if isinstance(candidate, Given)
            else self._width(candidate.factors)
        )

    def _width(self, factors: Iterable[Basis]) -> int:
        return math.prod(self[position_of(f.feature)].matrix(f).shape[1] for f in factors)
