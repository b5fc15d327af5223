"""The columns of the additive fit: products of at most two of the engine's basis functions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.inputs import as_text
from ...core.numerics import Array
from ...core.terms import Feature, Term
from ..bases import Basis
from ..variables import Variable, surface_term

#: Gives a column's values on some rows.
Reader = Callable[[Feature], Array]


@dataclass(frozen=True, eq=False)
class ColumnFunctions:
    """One column's basis functions, the smoothest first.

    Attributes
    ----------
    heights : ndarray of shape (n_points, n_functions)
        Their values at a number's knots, between which they are linear and beyond which they are
        level; or at a category's levels, and then at any other.
    variances : ndarray of shape (n_functions,)
        Their shares of the column's prior variance.
    """

    variable: Variable
    heights: Array
    variances: Array

    @classmethod
    def of(cls, variable: Variable) -> "ColumnFunctions":
        """A level of one row is treated as a new one, so that no effect gives a row away."""
        basis = Basis.of(variable.binned)
        if variable.categorical:
            heights = basis.table[:, variable.bins_of_levels].T * (variable.counts > 1)[:, None]
            return cls(variable, np.vstack([heights, 0 * heights[0]]), basis.variances)
        if variable.feature.is_linear_only:
            values = variable.centred_values
            line = (variable.knots - variable.distinct[variable.codes].mean()) / values.std()
            return cls(variable, line[:, None], np.ones(1))
        if not basis.variances.size:  # it has one value, and gaps
            return cls(variable, np.empty((variable.knots.size, 0)), basis.variances)
        return cls(variable, basis.at(basis.table, variable.knots), basis.variances)

    def at(self, values: Array) -> Array:
        """The functions at these values of the column, of shape (n_functions, n_rows)."""
        variable = self.variable
        if not variable.categorical:
            return variable.between_knots(self.heights, values).T
        if values is variable.values:
            return self.heights.T[:, variable.codes]
        labels = as_text(values)
        codes = np.searchsorted(variable.distinct, labels).clip(max=variable.distinct.size - 1)
        return self.heights.T[:, np.where(variable.distinct[codes] == labels, codes, -1)]


@dataclass(frozen=True, eq=False)
class Factors:
    """The functions of all the columns, numbered from 1. Factor 0 is the constant.

    A *factor* is one basis function of one column, and its *owner* is that column's number.
    A *product* is a row of two such numbers, the smaller first. The products of a curve are
    therefore its column's functions, each after a zero.
    """

    columns: list[ColumnFunctions]

    @cached_property
    def owners(self) -> Array:
        """Each factor's column, numbered from 1. The constant's is 0."""
        widths = [1, *(column.variances.size for column in self.columns)]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def variances(self) -> Array:
        """Each factor's share of its column's prior variance."""
        return np.concatenate([[1.0], *(column.variances for column in self.columns)])

    @cached_property
    def positions(self) -> list[int | None]:
        """Each column's position in the table."""
        return [column.variable.feature.position for column in self.columns]

    def of_column(self, owner: int) -> Array:
        """The numbers of one column's factors, or that of the constant."""
        return np.flatnonzero(self.owners == owner)

    def products_of(self, first: int, second: int, width: int) -> Array:
        """Those of the smoothest ``width`` functions of two columns, of shape (n_products, 2)."""
        grid = np.meshgrid(*(self.of_column(owner)[:width] for owner in sorted((first, second))))
        return np.column_stack([axis.ravel() for axis in grid])

    def read(self, feature: Feature) -> Array:
        """A column's values on the rows of the fit."""
        return self.columns[self.positions.index(feature.position)].variable.values

    def at(self, read: Reader, n_rows: int) -> Array:
        """Every factor on some rows, of shape (n_factors, n_rows)."""
        values = np.ones((self.owners.size, n_rows))
        for owner, column in enumerate(self.columns, 1):
            values[self.owners == owner] = column.at(read(column.variable.feature))
        return values

    def grids(self, products: Array, coefficients: Array) -> Iterator[tuple[int, int, Array]]:
        """A sum of products as one function for each column or pair: the two owners, and its
        heights at their knots or levels. For a curve, the first owner is 0 and there is one row.
        """
        heights = [np.ones((1, 1)), *(column.heights for column in self.columns)]
        owners, starts = self.owners[products], np.searchsorted(self.owners, self.owners)
        for first, second in np.unique(owners, axis=0).tolist():
            chosen = (owners == (first, second)).all(axis=1)
            left, right = (products[chosen] - starts[products[chosen]]).T
            weighted = heights[first][:, left] * coefficients[chosen]
            yield first, second, weighted @ heights[second][:, right].T

    def as_term(self, first: int, second: int, grid: Array, tolerance: float) -> Term:
        """One of those functions as a term of one column. See ``surface_term``."""
        variable = self.columns[second - 1].variable
        if not first:
            return Term((variable.shaped(grid[0]),))
        return surface_term([self.columns[first - 1].variable, variable], grid, tolerance)
