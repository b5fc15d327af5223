"""Every term of every kind for one table, in batches whose features are made when needed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.fitted import FittedModel, binned_columns, searched_columns
from ..core.inputs import Columns
from ..core.kernels import FeatureMap
from ..core.numerics import Array
from ..core.settings import Settings
from ..core.terms import BinnedColumn, BinnedTable, Feature
from .bases import MOST_LEVELS, Basis
from .kinds import KINDS, LINK, PRODUCT, SURFACE, Factor, Kind
from .products import product_features
from .variables import Variable

# A term's functions are padded with zeros to one of these numbers, so that few shapes occur.
_WIDTHS = np.array([1, 2, 3, 6, 8, 16, 36])
# Products are taken among as many columns as keep their work to that of reading so many cells.
_PAIR_CELLS = 1e10
#: Two columns that are correlated beyond this say the same.
ALIKE = 0.95
# Two numbers that are so correlated differ by their units and their rounding.
_SAME = 0.99999
# Besides those that a sparse model has selected, so many of its strongest columns are in focus.
_IN_FOCUS = 7


class Terms(NamedTuple):
    """Terms of one kind that have equally many features.

    Attributes
    ----------
    columns : ndarray of shape (n_terms, order)
        The places in the catalogue of each term's columns.
    factors : ndarray of shape (n_terms, width, order)
        For each feature, the rows of the catalogue's ``tables`` that it is the product of.
    weights : ndarray of shape (n_terms,)
        Their relative shares of the kind's odds.
    """

    kind: Kind
    columns: Array
    factors: Array
    weights: Array

    @property
    def width(self) -> int:
        """The number of features in each."""
        return self.factors.shape[1]

    def part(self, chosen: Array | slice) -> "Terms":
        """Some of the terms."""
        return Terms(self.kind, self.columns[chosen], self.factors[chosen], self.weights[chosen])


class Batch(NamedTuple):
    """Groups of terms, and all their features side by side in that order."""

    groups: list[Terms]
    features: FeatureMap


class _Parts(NamedTuple):
    """What some columns bring to a kind's terms: the ``rows`` (n_parts, width) of the tables."""

    columns: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The terms of the binned columns in ``table``.

    The model says which columns come first where not all can be searched. The same catalogue then
    serves every larger fit to these rows.
    """

    model: FittedModel
    table: BinnedTable
    source: Columns
    #: The places of the only columns that are searched, if not all are.
    only: tuple[int, ...] | None = None

    @classmethod
    def of(cls, model: FittedModel, settings: Settings) -> "Catalogue":
        """For the columns that a model is tested against."""
        source = searched_columns(model, settings.covariates)[0]
        return cls(model, binned_columns(model, settings), source)

    @property
    def columns(self) -> list[BinnedColumn]:
        """The binned columns. A term gives its own by their places in this list."""
        return self.table.columns

    @property
    def places(self) -> list[int]:
        """Those of the columns that are searched."""
        return list(range(len(self.columns)) if self.only is None else self.only)

    def narrowed(self, places: list[int]) -> "Catalogue":
        """With the terms of these columns alone. Every column keeps its place."""
        narrow = replace(self, only=tuple(sorted(places)))
        vars(narrow).update(bases=self.bases)
        return narrow

    def names(self, places: tuple[int, ...]) -> tuple[str, ...]:
        """The user's names for some columns."""
        return tuple(self.columns[j].feature.name for j in places)

    def positions(self, places: tuple[int, ...]) -> tuple[int | None, ...]:
        """Their positions in the user's table."""
        return tuple(self.columns[j].feature.position for j in places)

    def moved(self, places: tuple[int, ...], other: "Catalogue") -> tuple[int, ...] | None:
        """The places here of some columns of another catalogue, or None if one is constant here."""
        names = self.names(tuple(range(len(self.columns))))
        wanted = other.names(places)
        return tuple(map(names.index, wanted)) if set(wanted) <= set(names) else None

    def same_as(self, place: int) -> list[int]:
        """The places of the user's numbers that are this one in other units, and its own."""

        def is_number(j: int) -> bool:
            column = self.columns[j]
            return column.levels is None and not column.feature.role

        def is_same(j: int) -> bool:
            return abs(np.corrcoef(values, self.variable(j).values)[0, 1]) > _SAME

        if not is_number(place):
            return [place]
        values, scores = self.variable(place).values, [column.scores for column in self.columns]
        own_scores = self.table.look_up([place], [scores[place]]).T
        by_rank = self.table.correlations(range(len(scores)), scores, own_scores)[:, 0]
        near = np.flatnonzero(by_rank > ALIKE).tolist()
        return sorted({place, *(j for j in near if j != place and is_number(j) and is_same(j))})

    @cached_property
    def _variables(self) -> dict[int, Variable]:
        return {}

    def variable(self, place: int) -> Variable:
        """A column with its own values, and the functions of it that have names."""
        if place not in self._variables:
            column = self.columns[place]
            values = self.source.read(column.feature.position or 0)
            self._variables[place] = Variable(column.feature, values, binned=column)
        return self._variables[place]

    def variable_at(self, position: int | None) -> Variable:
        """The same by position. A column that is not in the catalogue is read as it is."""
        positions = self.positions(tuple(range(len(self.columns))))
        if position in positions:
            return self.variable(positions.index(position))
        assert position is not None
        feature = Feature.of(self.source, position, self.source.columns[position])
        return Variable(feature, self.source.read(position))

    @property
    def follow_up(self) -> Variable:
        """The time since the start of follow-up, for a Cox model that is cut into periods."""
        return self.variable_at(len(self.source.columns) - 1)

    @cached_property
    def bases(self) -> list[Basis]:
        """One for each column."""
        return [Basis.of(column) for column in self.columns]

    @cached_property
    def _nearness(self) -> Array:
        """Each column's largest correlation with an index, by ranks."""
        scores = [column.scores for column in self.columns]
        places = range(len(scores))
        return self.table.correlations(places, scores, self.model.indices).max(axis=1, initial=0)

    def _correlations(self, design: Array) -> Array:
        lines = [column.line for column in self.columns]
        return self.table.correlations(range(len(lines)), lines, design)

    @cached_property
    def _has_free_line(self) -> Array:
        """Whether each column's line is in a sparse model, though no projection removes it."""
        unselected = self.model.form.whole_design
        if unselected is None:
            return np.zeros(len(self.columns), dtype=bool)
        is_ordered = np.array([column.is_ordered for column in self.columns])
        return (self._correlations(unselected).max(axis=1) > ALIKE) | ~is_ordered

    @cached_property
    def _weights(self) -> Array:
        """Each column's relative prior odds. They are equal, unless the model is sparse.

        The few columns that such a model rests on then share four times as much as the others do.
        """
        weights = np.ones(len(self.columns))
        selected = self.model.form.kernel_columns
        if self.model.form.whole_design is not None:
            focus = set(np.argsort(-self._nearness)[:_IN_FOCUS].tolist())
            if selected is not None:
                focus |= set(self._correlations(selected).argmax(axis=0).tolist())
            weights[list(focus)] = max(4 * len(weights) / len(focus), 1)
        return weights

    @cached_property
    def _n_paired(self) -> int:
        """How many columns products can be taken among.

        A product is read on every row. It is also projected, and summed in each draw, by matrix
        products that are some twenty times faster by the cell.
        """
        n_rows = len(self.table.codes)
        operations = 2 * min(n_rows, 10_000) * self.model.form.n_params + 1000 * min(n_rows, 1000)
        return max(24, int(np.sqrt(2 * _PAIR_CELLS / (n_rows + operations / 20))))

    @property
    def is_complete(self) -> bool:
        """Whether every column and every pair is covered."""
        return self.table.complete and len(self.columns) <= self._n_paired

    def may_be_labels(self, place: int) -> bool:
        """Whether a column's values are tried as labels. A few levels are a category's curve."""
        column = self.columns[place]
        is_plain = column.feature.role in ("", "identifier")
        is_covered = column.levels is not None and column.levels.size <= MOST_LEVELS
        is_dense = self.model.form.whole_design is None
        return column.labels is not None and is_plain and is_dense and not is_covered

    def _searched(self, kind: Kind) -> list[int]:
        """The places of the columns among which a kind is searched."""
        places = np.array(self.places, dtype=int)
        if self.model.kind.in_risk_sets:  # the risk sets hold the time
            places = places[[self.columns[j].feature.role != "time" for j in places]]
        most = self._n_paired if kind is PRODUCT else kind.most_columns
        return self.nearest(places.tolist(), most or len(places))

    def nearest(self, places: list[int], most: int) -> list[int]:
        """At most so many of these columns, in their order: those nearest to the model's index."""
        if len(places) <= most:
            return places
        merit = (self._nearness + (self._weights > 1))[places].round(6)
        return sorted(places[k] for k in np.argsort(-merit, kind="stable")[:most])

    def typical_features(self) -> Array:
        """The two smoothest functions of each of some columns, of shape (n_rows, m)."""
        parts = [(j, table) for j in self._searched(SURFACE) for table in self.bases[j].table[:2]]
        return self.table.look_up([j for j, _ in parts], [table for _, table in parts]).T

    def link_batch(self, indices: Array) -> Batch | None:
        """The terms of a fit's indices (n_rows, k), which belong to no column.

        An index that says no more than one column is left out, since the column is plainer.
        """
        table = self.table.of_indices(indices)
        scores = table.look_up(range(len(table.columns)), [c.scores for c in table.columns]).T
        alike = self.table.correlations(
            range(len(self.columns)), [c.scores for c in self.columns], scores
        )
        places = np.flatnonzero(alike.max(axis=0, initial=0) <= ALIKE)
        if not places.size:
            return None
        made = [(j, term) for j in places for term in LINK.factors[0](Basis.of(table.columns[j]))]
        width = max(len(term) for _, term in made)
        tables = np.vstack([np.pad(term, ((0, width - len(term)), (0, 0))) for _, term in made])
        owners = np.repeat([j for j, _ in made], width)
        factors = np.arange(len(tables)).reshape(len(made), width, 1)
        features = product_features(
            tables.astype(np.float32), owners, factors.reshape(-1, 1), table.codes
        )
        no_columns = np.empty((len(made), 0), dtype=int)
        return Batch([Terms(LINK, no_columns, factors, np.ones(len(made)))], features)

    @cached_property
    def _built(self) -> tuple[list[Terms], Array, Array]:
        """The terms; every table that they use; and the column that each table belongs to."""
        tables, owners, groups = [np.zeros((1, 256))], [np.zeros(1, dtype=int)], []
        n_tables = 1

        def parts_of(factor: Factor, kind: Kind) -> list[_Parts]:
            nonlocal n_tables
            by_width = defaultdict(list)
            for place in self._searched(kind):
                made = factor(self.bases[place])
                if len(kind.factors) == 1 and self._has_free_line[place]:
                    made = _off_line(made, self.columns[place])
                n_parts, n_functions, _ = made.shape
                if not n_parts * n_functions:
                    continue
                width = _WIDTHS[np.searchsorted(_WIDTHS, n_functions)]
                rows = np.zeros((n_parts, width), dtype=int)  # the first table is of zeros
                rows[:, :n_functions] = n_tables + np.arange(n_parts * n_functions).reshape(
                    n_parts, -1
                )
                by_width[width].append(_Parts(np.full(n_parts, place), rows))
                tables.append(made.reshape(-1, 256))
                owners.append(np.full(n_parts * n_functions, place))
                n_tables += n_parts * n_functions
            return [
                _Parts(*map(np.concatenate, zip(*each, strict=True))) for each in by_width.values()
            ]

        for kind in KINDS:
            if kind.in_follow_up and not self.model.kind.in_risk_sets:
                continue
            parts = {factor: parts_of(factor, kind) for factor in set(kind.factors)}
            for choice in product(*(parts[factor] for factor in kind.factors)):
                groups.append(self._crossed(kind, choice))
        groups = [terms for terms in groups if len(terms.columns)]
        return groups, np.vstack(tables).astype(np.float32), np.concatenate(owners)

    def _crossed(self, kind: Kind, parts: tuple[_Parts, ...]) -> Terms:
        """The terms that take one part from each set, of different columns, each term once."""
        grids = np.meshgrid(*(np.arange(len(each.columns)) for each in parts), indexing="ij")
        picks = [grid.ravel() for grid in grids]
        columns = np.column_stack([each.columns[k] for each, k in zip(parts, picks, strict=True)])
        steps = np.diff(columns, axis=1)
        is_symmetric = len(set(kind.factors)) == 1
        kept = np.flatnonzero((steps > 0 if is_symmetric else steps != 0).all(axis=1))
        if len(parts) == 2:  # in tiles, so that a batch of terms reads few columns
            kept = kept[np.lexsort((picks[1][kept] // 32, picks[0][kept] // 32))]
        functions = np.meshgrid(*(np.arange(each.rows.shape[1]) for each in parts), indexing="ij")
        factors = [
            each.rows[k[kept]][:, function.ravel()]
            for each, k, function in zip(parts, picks, functions, strict=True)
        ]
        weights = self._weights[columns[kept]].prod(axis=1)
        return Terms(kind, columns[kept], np.stack(factors, axis=2), weights)

    def batches(self, most_features: int) -> list[Batch]:
        """Every term. A batch has at most so many features, unless one term alone has more."""
        if most_features not in self._batches:
            self._batches[most_features] = self._batched(most_features)
        return self._batches[most_features]

    @cached_property
    def _batches(self) -> dict[int, list[Batch]]:
        return {}

    def _batched(self, most_features: int) -> list[Batch]:
        alike = defaultdict(list)
        for terms in self._built[0]:
            alike[terms.columns.shape[1], terms.kind.in_follow_up].append(terms)
        return [
            Batch(groups, self._features(groups))
            for same_order in alike.values()
            for groups in _packed(same_order, most_features)
        ]

    def _features(self, groups: list[Terms]) -> FeatureMap:
        _, tables, owners = self._built
        order = groups[0].columns.shape[1]
        factors = np.concatenate([terms.factors.reshape(-1, order) for terms in groups])
        return product_features(tables, owners, factors, self.table.codes)


def _packed(groups: list[Terms], most_features: int) -> Iterator[list[Terms]]:
    """The groups cut and joined into lists of about so many features."""
    batch, room = list[Terms](), most_features
    for terms in groups:
        start = 0
        while start < len(terms.columns):
            if batch and room < terms.width:
                yield batch
                batch, room = [], most_features
            batch.append(terms.part(slice(start, start + max(room // terms.width, 1))))
            start += len(batch[-1].columns)
            room -= len(batch[-1].columns) * terms.width
    yield batch


def _off_line(tables: Array, column: BinnedColumn) -> Array:
    """Tables (n_terms, width, 256) less their regression on the column's own values.

    Nothing is left of a category, whose every level has a coefficient.
    """
    if not column.is_ordered or column.n_bins <= 2:
        return tables[:0]
    shares = column.counts / column.counts.sum()
    return tables - (tables @ (shares * column.line))[..., None] * column.line
