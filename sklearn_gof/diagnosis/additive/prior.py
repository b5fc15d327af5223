"""The prior of the additive fit's coefficients, whose scales the data set.

The variance of a product's coefficient is that of its two basis functions, which makes a term
smooth, times three scales:

- an importance for each of its columns, so that columns that matter are likelier to interact
  (Agrawal and others, 2019);
- one for its order, which is a curve or a pair;
- one of its own term, which is shrunken towards one.

A *line* is a single given column: one of the model's own, or of a named term. It has only the last
two scales. All are moved towards the greatest marginal likelihood by MacKay's (1992) update.
"""

from typing import NamedTuple

import numpy as np

from ...core.numerics import Array
from .functions import Factors

MODEL_LINE, NAMED_LINE, CURVE, PAIR = range(4)
# The prior degrees of freedom that pull an order's scale, an importance and a term's scale towards
# their defaults.
_ORDER_PRIOR, _COLUMN_PRIOR, _TERM_PRIOR = 1.0, 0.5, 3.0
# The scales overlap, so each takes only this power of its step.
_ORDER_POWER, _POWER = 0.4, 0.6


class Layout(NamedTuple):
    """For each coefficient: its functions' variance, its order, its two columns and its term."""

    shares: Array
    orders: Array
    owners: Array
    terms: Array


class Prior:
    """The scales for some factors, and for lines of these orders.

    ``unit`` is the variance of all that there is to explain, on the scale of the index.
    """

    def __init__(self, factors: Factors, line_orders: Array, unit: float) -> None:
        self.factors, self.line_orders, self.unit = factors, line_orders, unit
        self.n_owners = len(factors.columns) + 1
        self.importances = np.full(self.n_owners, 1 / max(self.n_owners - 1, 1))
        self.importances[0] = 1.0  # the constant's, which never changes
        self.order_scales = 1 / np.bincount(line_orders, minlength=PAIR + 1).clip(min=1)
        self.term_scales = np.ones(self.n_owners**2 + line_orders.size)

    def of_products(self, products: Array) -> Layout:
        """The layout of products (m, 2) of factors."""
        owners = self.factors.owners[products]
        shares = self.factors.variances[products].prod(axis=1)
        orders = np.where(owners[:, 0] == 0, CURVE, PAIR)
        return Layout(shares, orders, owners, owners @ [self.n_owners, 1])

    def layout(self, products: Array) -> Layout:
        """That of the lines, followed by these products."""
        n_lines = self.line_orders.size
        terms = self.n_owners**2 + np.arange(n_lines)
        lines = Layout(np.ones(n_lines), self.line_orders, np.zeros((n_lines, 2), int), terms)
        return Layout(*map(np.concatenate, zip(lines, self.of_products(products), strict=True)))

    def variances(self, layout: Layout) -> Array:
        """Those of the coefficients."""
        scales = self.order_scales[layout.orders] * self.term_scales[layout.terms]
        return self.unit * layout.shares * self.importances[layout.owners].prod(axis=1) * scales

    def raise_to(self, product: Array, variance: float) -> None:
        """Raise the scale of a product's term, until that product has at least this variance."""
        layout = self.of_products(product[None])
        self.term_scales[layout.terms] *= max(variance / self.variances(layout)[0], 1.0)

    def update(self, layout: Layout, squares: Array, degrees: Array) -> None:
        """Multiply each scale by its coefficients' ``squares`` over their ``degrees`` of freedom.

        The squares are in units of the present prior variances.
        """

        def ratios(groups: Array, size: int, prior: float, pull: Array | float) -> Array:
            seen, expected = (
                np.bincount(groups.ravel(), np.repeat(values, groups[0].size), size)
                for values in (squares, degrees)
            )
            return (seen + prior * pull) / (expected + prior)

        self.order_scales *= ratios(layout.orders, PAIR + 1, _ORDER_PRIOR, 1.0) ** _ORDER_POWER
        towards_even = (self.importances * (self.n_owners - 1 or 1)) ** -0.5
        by_column = ratios(layout.owners, self.n_owners, _COLUMN_PRIOR, towards_even)
        self.importances[1:] *= by_column[1:] ** _POWER
        by_term = ratios(layout.terms, self.term_scales.size, _TERM_PRIOR, 1 / self.term_scales)
        self.term_scales *= by_term**_POWER
