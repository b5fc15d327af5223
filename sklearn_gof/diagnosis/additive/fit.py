"""The additive fit of one output: the model's own columns, some named terms, and the curves and
pairs of the engine's bases, in one ridge regression.

Nothing is selected. Only the products of greatest prior variance are formed, so the cost does not
grow with the number of pairs. They are chosen anew in each round, as the scales are learnt.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...core.fitted import has_free_variance, relative_precision
from ...core.numerics import Array
from ...core.terms import Feature, Term
from ..catalogue import Catalogue
from ..scope import Scope, positions_of
from ..variables import Variable, index_variable
from .functions import ColumnFunctions, Factors, Reader
from .prior import MODEL_LINE, NAMED_LINE, Prior
from .response import Response
from .ridge import RidgeFit

# So many products are formed, or fewer if their values on the rows would pass so many cells.
_MOST_PRODUCTS, _MOST_CELLS = 700, 2.4e7
# Of more columns than this, those that are nearest to the model's index get curves and pairs.
_MOST_COLUMNS = 60
# The first round has no pairs. The scales are updated so many times in each.
_ROUNDS, _UPDATES = 4, 5
# Pairs are taken among so many factors, and a pair that is singled out has so many of each column.
_PAIRED_FACTORS, _PAIR_WIDTH = 220, 7
# A pair is tested in the functions that have this share of their column's prior variance.
_SMOOTH = 0.03


class AdditiveFit:
    """Made by ``of_everything`` or ``of_terms``.

    Attributes
    ----------
    named : list of Term
        Those whose columns enter as they are.
    labelled : list of Variable
        The columns whose many labels have random effects.
    factors : Factors
    products : ndarray of shape (n_products, 2)
    ridge : RidgeFit
        Its design holds the response's columns, then those of ``named``, and then the products.
    """

    def __init__(
        self,
        response: Response,
        catalogue: Catalogue,
        variables: Sequence[Variable],
        named: Sequence[Term],
        labelled: Sequence[Variable],
        shrinks_named: bool,
    ) -> None:
        self.response, self.catalogue, self.labelled = response, catalogue, list(labelled)
        self.factors = Factors([ColumnFunctions.of(variable) for variable in variables])
        self.named, n_rows = list(named), response.index.size
        raw = self._named_columns(self.read, n_rows)
        self._means = raw.mean(axis=1, keepdims=True) * response.has_constant
        self._sizes = np.sqrt(np.mean((raw - self._means) ** 2, axis=1, keepdims=True)) + 1e-300
        self._lines = np.vstack([response.free.T, response.shrunken.T, self._standardised(raw)])
        self._values = self.factors.at(self.read, n_rows)

        self.ridge = RidgeFit(response, [variable.codes for variable in labelled])
        self.ridge.design, self.ridge.coefficients = self._lines, np.zeros(len(self._lines))
        self.products = np.empty((0, 2), dtype=int)
        counts = response.free.shape[1], response.shrunken.shape[1], len(raw)
        self._is_flat = np.repeat([True, False, not shrinks_named], counts)
        orders = np.repeat([MODEL_LINE, MODEL_LINE, NAMED_LINE], counts)[~self._is_flat]
        self.prior = Prior(self.factors, orders, response.unexplained)

    @classmethod
    def of_everything(
        cls,
        response: Response,
        catalogue: Catalogue,
        terms: Sequence[Term] = (),
        scope: Scope = Scope(),  # noqa: B008
        with_index: bool = False,
    ) -> "AdditiveFit":
        """With every curve and pair in the scope, and any curve of the model's index.

        ``terms`` are those that a search has found. The named ones enter too, since a step or a
        cycle is far from smooth.
        """
        found = {position for term in terms for position in positions_of(term)}
        allowed = [j for j in catalogue.places if scope.allows(catalogue.positions((j,)))]
        nearest = catalogue.nearest(allowed, _MOST_COLUMNS)
        places = [j for j in allowed if j in nearest or catalogue.positions((j,))[0] in found]
        variables = [catalogue.variable(j) for j in places]
        as_labels = {positions_of(term)[0] for term in terms if term.is_lookup}
        labelled = [
            variable
            for variable in variables
            if variable.has_many_levels or variable.feature.position in as_labels
        ]
        if with_index:
            variables.append(index_variable(response.model))
        named = [term for term in terms if not term.is_fitted_shape]
        names = {term.name for term in named}
        named += [term for each in variables for term in each.missing if term.name not in names]
        fit = cls(response, catalogue, variables, named, labelled, True)
        positions = fit.factors.positions
        may_pair = np.zeros((len(variables) + 1,) * 2, dtype=bool)
        for first, second in combinations(range(len(places)), 2):
            is_line = any(variables[k].feature.is_linear_only for k in (first, second))
            is_allowed = scope.allows((positions[first], positions[second]))
            may_pair[first + 1, second + 1] = is_allowed and not is_line
        curves = np.arange(1, fit.factors.owners.size)
        has_effects = [False, *(each.categorical and each in labelled for each in variables)]
        curves = curves[~np.array(has_effects)[fit.factors.owners[curves]]]
        fit._learn(np.column_stack([0 * curves, curves]), may_pair)
        return fit

    @classmethod
    def of_terms(
        cls, response: Response, catalogue: Catalogue, terms: Sequence[Term]
    ) -> "AdditiveFit":
        """With these terms alone. Named ones are not shrunken, and the others' shapes are fitted
        again, all together. A surface comes with a curve in each of its columns.
        """
        shapes = [term for term in terms if term.is_fitted_shape and not term.is_lookup]
        labels = {positions_of(term)[0] for term in terms if term.is_lookup}
        positions = sorted({j or 0 for term in shapes for j in positions_of(term)})
        variables = [catalogue.variable_at(position) for position in positions]
        labelled = [catalogue.variable_at(position) for position in sorted(labels, key=str)]
        named = [term for term in terms if not term.is_fitted_shape]
        fit = cls(response, catalogue, variables, named, labelled, False)
        curves = np.arange(1, fit.factors.owners.size)
        products = [np.column_stack([0 * curves, curves])]
        for pair in (term for term in shapes if len(term.factors) == 2):
            first, second = (1 + positions.index(j or 0) for j in positions_of(pair))
            products.append(fit.factors.products_of(first, second, _PAIR_WIDTH))
        fit._learn(np.unique(np.vstack(products), axis=0), None)
        return fit

    # Its columns

    def read(self, feature: Feature) -> Array:
        """A column's values on the rows of the fit."""
        if feature.position in self.factors.positions:
            return self.factors.read(feature)
        return self.catalogue.variable_at(feature.position).values

    def _named_columns(self, read: Reader, n_rows: int) -> Array:
        return np.vstack([np.empty((0, n_rows)), *(term.evaluate(read).T for term in self.named)])

    def _standardised(self, named_columns: Array) -> Array:
        return (named_columns - self._means) / self._sizes

    def products_at(self, read: Reader, n_rows: int) -> Array:
        """The products on any rows, of shape (n_products, n_rows)."""
        values = self.factors.at(read, n_rows)
        return values[self.products[:, 0]] * values[self.products[:, 1]]

    def added_at(self, read: Reader, n_rows: int) -> Array:
        """The columns of the design that are not the response's, on any rows."""
        named = self._standardised(self._named_columns(read, n_rows))
        return np.vstack([named, self.products_at(read, n_rows)])

    @property
    def involved(self) -> list[Collection[int | None]]:
        """For each of those columns, the positions in the table that it is a function of."""
        of_named = [positions_of(term) for term in self.named for _ in term.labels]
        positions = self.factors.positions
        of_products = self.factors.owners[self.products].tolist()
        return [*of_named, *([positions[k - 1] for k in pair if k] for pair in of_products)]

    # Learning its scales

    def _learn(self, given: Array, may_pair: Array | None) -> None:
        """Alternate between the products, the scales, and the errors' variance and dependence."""
        ridge, has_pairs = self.ridge, may_pair is not None and may_pair.any()
        most = min(_MOST_PRODUCTS, int(_MOST_CELLS / ridge.index.size))
        has_scales = given.size or self.prior.line_orders.size
        for turn in range(_ROUNDS if has_pairs else 2 if has_scales else 0):
            ridge.learn_filter()
            pool = [given, self.products]
            if turn and may_pair is not None:
                pool += [self._likely_pairs(may_pair), self._surprising_pairs(may_pair)]
            products = np.unique(np.vstack(pool), axis=0)
            variances = self.prior.variances(self.prior.of_products(products))
            self._use(products[np.sort(np.argsort(-variances, kind="stable")[:most])])
            # The rows' variances are learnt once, after a round that had every kind of product.
            if turn == 1 + has_pairs:
                self._learn_variance()
            self._update_scales()
        self._use(self.products)
        ridge.learn_filter()
        ridge.converge()

    def _use(self, products: Array) -> None:
        """Put these products in the design. Those that were there keep their coefficients."""
        ridge, n_lines = self.ridge, len(self._lines)
        if not np.array_equal(products, self.products):
            known = dict(zip(map(tuple, self.products), ridge.coefficients[n_lines:], strict=True))
            kept = [known.get(tuple(product), 0.0) for product in products]
            ridge.coefficients = np.append(ridge.coefficients[:n_lines], kept)
            ridge.design = np.empty((n_lines + len(products), ridge.index.size))
            ridge.design[:n_lines] = self._lines
            for row, (first, second) in zip(ridge.design[n_lines:], products, strict=True):
                np.multiply(self._values[first], self._values[second], out=row)
            self.products = products
        ridge.variances = np.full(len(ridge.design), np.inf)
        ridge.variances[self._is_shrunken] = self.prior.variances(self.prior.layout(products))

    @property
    def _is_shrunken(self) -> Array:
        return np.append(~self._is_flat, np.ones(len(self.products), dtype=bool))

    def _update_scales(self) -> None:
        """Several updates, in the regression of one scoring step, and then that step."""
        ridge, shrunken = self.ridge, self._is_shrunken
        step, layout = ridge.step(), self.prior.layout(self.products)
        for _ in range(_UPDATES):
            solution = step.solve(ridge.ratios)
            squares = solution.coefficients[shrunken] ** 2 / ridge.variances[shrunken]
            self.prior.update(layout, squares, solution.degrees[shrunken])
            ridge.estimate_dispersion(step, solution)
            ridge.variances[shrunken] = self.prior.variances(layout)
        ridge.move_to(step.solve(ridge.ratios).coefficients)

    def _learn_variance(self) -> None:
        """Quiet rows get more weight. Each row is judged as if it had been left out."""
        ridge, model = self.ridge, self.response.model
        if not (has_free_variance(model) and self.response.is_whole):
            return
        step = ridge.step()
        basis = step.covariance_root(ridge.ratios) @ step.design
        left = (1 - np.einsum("ij,ij->j", basis, basis) / model.sample.copies).clip(min=0.05)
        squares = (ridge.weighted_errors()[1] / left) ** 2 / self.response.weights
        precision = relative_precision(squares, model.dependence, self.catalogue.table)
        if precision is not None:
            ridge.reweight(precision / np.average(precision, weights=self.response.weights))

    def _likely_pairs(self, may_pair: Array) -> Array:
        """The products, across columns, of the factors with the greatest prior variance."""
        owners = self.factors.owners
        variances = (self.factors.variances * self.prior.importances[owners])[1:]
        top = 1 + np.sort(np.argsort(-variances, kind="stable")[:_PAIRED_FACTORS])
        return top[np.argwhere(may_pair[np.ix_(owners[top], owners[top])])]

    def _surprising_pairs(self, may_pair: Array) -> Array:
        """Columns can interact and have no effect alone. A pair whose score statistic is beyond
        chance has its scale raised to what that calls for, and its products are returned.
        """
        roots, errors = self.ridge.weighted_errors()
        smooth = 1 + np.flatnonzero(self.factors.variances[1:] > _SMOOTH)
        values, scores, owners = self._values[smooth], roots * errors, self.factors.owners[smooth]
        # Half of the variance is the sandwich's, which holds under uneven noise.
        spread = (scores**2 + self.ridge.dispersion * roots**2) / 2
        variances = (values**2 * spread) @ (values**2).T + 1e-300
        statistics = ((values * scores) @ values.T) ** 2 / variances
        statistics *= may_pair[np.ix_(owners, owners)]
        chance = 2 * np.log(smooth.size**2 / 2 + 1) + 2
        found = [np.empty((0, 2), dtype=int)]
        for place in np.argsort(-statistics, axis=None, kind="stable")[:10]:
            if statistics.flat[place] > chance:
                pair = list(np.unravel_index(place, statistics.shape))
                variance = statistics.flat[place] * self.ridge.dispersion / (roots @ roots)
                self.prior.raise_to(smooth[pair], variance)
                first, second = owners[pair].tolist()
                found.append(self.factors.products_of(first, second, _PAIR_WIDTH))
        return np.vstack(found)

    # Other fits at the same scales

    def refit(self, response: Response) -> None:
        """Fit another response of the same rows and columns."""
        self.response, self.ridge = response, self.ridge.on(response)

    def hold(self, columns: Array, values: Array | float) -> None:
        """Put these values on the rows in the place of some columns of the design, and refit."""
        self.ridge.design[columns] = 0.0
        response = self.ridge.response
        self.ridge = self.ridge.on(replace(response, base=response.base + values))

    # What it has found

    def named_coefficients(self) -> tuple[list[Array], float]:
        """Those of each named term's raw columns, and the constant that goes with them."""
        span = slice(len(self._lines) - len(self._means), len(self._lines))
        slopes = self.ridge.coefficients[span] / self._sizes[:, 0]
        ends = np.cumsum([len(term.labels) for term in self.named], dtype=int)
        return np.split(slopes, ends)[:-1], float(-slopes @ self._means[:, 0])

    def grids(self) -> list[tuple[int, int, Array]]:
        """Each curve and pair, as in ``Factors.grids``."""
        return list(self.factors.grids(self.products, self.ridge.coefficients[len(self._lines) :]))

    def label_terms(self) -> list[Term]:
        """The random effects of each column of labels."""
        pairs = zip(self.labelled, self.ridge.effects, strict=True)
        return [Term((variable.looked_up(np.append(effects, 0.0)),)) for variable, effects in pairs]
