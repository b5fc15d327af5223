"""Many terms evaluated at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..numerics import Array, blocks
from .curves import Shape
from .indicators import Lookup
from .term import Feature, NamedBasis, Surface, Term


class _Tabulated:
    """Splines with the same knots, or effects of the same levels. A row's place among those is
    found once for them all.
    """

    def __init__(self, factors: Sequence[Any]) -> None:
        first = factors[0]
        if isinstance(first, Shape):
            self.heights = np.array([factor.heights for factor in factors]).T
            self.places: NamedBasis = replace(first, heights=tuple(range(len(first.knots))))
        else:
            self.heights = np.array([(*factor.effects, factor.other) for factor in factors]).T
            n_levels = len(first.levels)
            self.places = replace(first, effects=tuple(range(n_levels)), other=n_levels)
        self.rises = np.diff(self.heights, axis=0, append=self.heights[-1:])

    def at(self, places: Array) -> Array:
        """Their values (n_rows, n_factors) at places (n_rows, 1) that may lie between two knots."""
        left = places[:, 0].astype(int)
        return self.heights[left] + self.rises[left] * (places - left[:, None])


class TermColumns:
    """The columns of some terms, side by side.

    The result is that of each term's own ``matrix``, but hundreds of splines and surfaces cost
    little more than one for each column of X.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        ends = np.cumsum([len(term.labels) for term in terms], dtype=int).tolist()
        self.width = ends[-1] if ends else 0
        spans = list(map(slice, [0, *ends], ends))
        is_tabulated = [term.is_fitted_shape and len(term.labels) == 1 for term in terms]
        self._named = [
            (t, s) for t, s, flag in zip(terms, spans, is_tabulated, strict=True) if not flag
        ]
        shapes = [(t, s) for t, s, flag in zip(terms, spans, is_tabulated, strict=True) if flag]
        self._columns = [span.start for _, span in shapes]

        # Each shape is a sum of products of two factors. Factor 0 is the constant.
        products = [_products(term) for term, _ in shapes]
        by_table = defaultdict(list)
        for factor in (factor for each in products for product in each for factor in product):
            points = factor.knots if isinstance(factor, Shape) else factor.levels
            by_table[factor.feature.position, points].append(factor)
        self._tables = [_Tabulated(factors) for factors in by_table.values()]
        ordered = (factor for factors in by_table.values() for factor in factors)
        numbers = {id(factor): k for k, factor in enumerate(ordered, 1)}
        pairs = [[*(numbers[id(f)] for f in each), 0][:2] for term in products for each in term]
        self._first, self._second = np.reshape(pairs, (-1, 2)).astype(int).T
        self._starts = np.cumsum([0, *map(len, products)])[:-1]

    def matrix(self, X: Any) -> Array:
        """Those on the rows of a table, of shape (n_rows, width)."""
        known = dict[int | None, Array]()

        def read(feature: Feature) -> Array:
            if feature.position not in known:
                known[feature.position] = feature.read(X)
            return known[feature.position]

        matrix = np.empty((X.shape[0], self.width))
        for term, span in self._named:
            matrix[:, span] = term.evaluate(read)
        places = [table.places.matrix(read(table.places.feature)) for table in self._tables]
        for rows in blocks(len(matrix), 40 * self._first.size, 2**22) if places else ():
            parts = (table.at(each[rows]) for table, each in zip(self._tables, places, strict=True))
            values = np.hstack([np.ones(places[0][rows].shape), *parts])
            products = values[:, self._first] * values[:, self._second]
            matrix[rows, self._columns] = np.add.reduceat(products, self._starts, axis=1)
        return matrix


def _products(term: Term) -> list[tuple[Shape | Lookup, ...]]:
    products: Any = [term.factors, *term.others] if isinstance(term, Surface) else [term.factors]
    return products
