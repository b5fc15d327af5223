"""The gap between the additive fit and a model along one column, and its band.

The fit is given a curve in the column, however small its scale had been. The gap is a linear
function of the coefficients, whose covariance allows for the bias that their prior expects. The
band (Marra and Wood, 2012) is simultaneous over the drawn points and groups.
"""

import numpy as np

from ...core.inputs import generator
from ...core.numerics import Array
from ...core.terms import NamedBasis, row_products
from ..catalogue import ALIKE
from ..variables import Variable
from .axis import EffectAxis, Groups
from .fit import AdditiveFit
from .functions import ColumnFunctions
from .ridge import RidgeFit

# A curve's prior leaves at least this ratio of signal to noise.
_LEAST_SIGNAL = 10.0
# So many of a column's functions may differ between groups, or stand for it beside another column.
_SMOOTHEST = 4
# The regression that is additive in the other columns uses at most this many of them.
_ADDITIVE_COLUMNS = 40
# Columns that are divided by this explain only what the others cannot, under a slight ridge.
_FAINT = 100.0


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred / (np.sqrt(np.mean(centred**2, axis=0)) + 1e-300)


def _line(variable: Variable) -> Array:
    """A number's own values, as a standardised column. A category has none."""
    values = np.empty((variable.codes.size, 0)) if variable.categorical else variable.centred_values
    return _standardised(values.reshape(variable.codes.size, -1))


class Curves:
    """The functions of the drawn column, in each group of rows.

    Attributes
    ----------
    members : ndarray of shape (n_rows, n_groups)
        The groups' indicators.
    jumps : ndarray of shape (n_rows, m)
        The indicators at which a curve may jump.
    free : ndarray of shape (n_rows, m)
        In each group, a level for each place; or a constant, a line and any step or cycle.
    smooth : ndarray of shape (n_rows, n_functions)
        The column's basis functions, times their prior standard deviations.
    """

    def __init__(self, axis: EffectAxis, factor: NamedBasis, groups: Groups) -> None:
        variable, n_rows = axis.variable, axis.places.size
        self.members = np.zeros((n_rows, len(groups)))
        for k, (_, rows) in enumerate(groups):
            self.members[rows, k] = 1.0
        self.jumps = self.smooth = np.empty((n_rows, 0))
        if axis.levels is not None:
            plain = 1.0 * (axis.places[:, None] == np.arange(len(axis.levels)))
        elif axis.cycle:
            plain = np.column_stack([np.ones(n_rows), factor.matrix(variable.values)])
        else:
            if factor.is_indicator:
                self.jumps = factor.matrix(variable.values)
            plain = np.column_stack([np.ones(n_rows), _line(variable), self.jumps])
            functions = ColumnFunctions.of(variable)
            self.smooth = functions.at(variable.values).T * np.sqrt(functions.variances)
        self.free = row_products([self.members, plain])

    @property
    def blocks(self) -> list[Array]:
        """The columns that share a prior variance: one curve, and each group's departure."""
        departures = row_products([self.members, self.smooth[:, :_SMOOTHEST]])
        blocks = [self.smooth, departures] if self.members.shape[1] > 1 else [self.smooth]
        return [block for block in blocks if block.size]

    def explained_shares(self, residuals: Array) -> Array:
        """For each output's residuals, the share of their squares that the curves explain."""
        basis = np.hstack([self.free, row_products([self.members, self.smooth[:, :_SMOOTHEST]])])
        fitted = basis @ np.linalg.lstsq(basis, residuals.T, rcond=None)[0]
        return np.sum(fitted**2, axis=0) / (np.sum(residuals**2, axis=1) + 1e-300)


def _with_curves(ridge: RidgeFit, curves: Curves) -> RidgeFit:
    """The fit with the curves added, at the prior variances that the data ask for."""
    blocks, roots = curves.blocks, ridge.weighted_errors()[0]
    least = _LEAST_SIGNAL * ridge.dispersion / (roots @ roots)
    widths = [curves.free.shape[1], *(block.shape[1] for block in blocks)]
    ends = (len(ridge.design) + np.cumsum(widths)).tolist()
    first = max(ridge.response.unexplained / 10, least)
    variances = np.repeat([np.inf, *(first for _ in blocks)], widths)
    wider = ridge.widened(np.hstack([curves.free, *blocks]).T, variances)
    wider.learn_variances(list(map(slice, ends, ends[1:])), least)
    wider.converge()
    return wider


class Gaps:
    """For each group of rows, the ``gaps`` and ``bands`` at the places of its ``points``.

    ``splitting`` has the positions of the columns that make the groups. ``reach`` is each group's
    largest gap over its band.
    """

    def __init__(
        self,
        fit: AdditiveFit,
        axis: EffectAxis,
        curves: Curves,
        groups: Groups,
        splitting: list[int | None],
        alpha: float,
    ) -> None:
        self.axis, self.ridge = axis, _with_curves(fit.ridge, curves)
        position = axis.variable.feature.position
        of_column = [
            term.evaluate(lambda _: axis.variable.values)
            for term in fit.named
            if len(term.factors) == 1 and term.factors[0].feature.position == position
        ]
        named = np.hstack([curves.jumps, *of_column])
        jumps = named[:, np.isin(named, (0, 1)).all(axis=0)]
        self.points = [axis.spread(rows, jumps) for _, rows in groups]
        others, twins = self._other_columns(fit, splitting)
        self._prepare_regression(curves, _standardised(named), others)

        # Other columns' terms are held fixed, but not a near copy's, which cannot be told apart.
        drawn = np.ones(len(self.ridge.design), dtype=bool)
        n_own = len(fit.ridge.design) - len(fit.involved)
        moving = {position, *splitting, *twins}
        drawn[n_own : len(fit.ridge.design)] = [not moving.isdisjoint(p) for p in fit.involved]
        contrasts = self._solver @ (self.ridge.design @ self._both * drawn[:, None]).T
        response = fit.response
        start = self._solver @ ((response.base - response.start) @ self._both)
        estimates = contrasts @ self.ridge.coefficients + start
        values, vectors = np.linalg.eigh(self.ridge.covariance_along(contrasts))
        root = vectors * np.sqrt(values.clip(min=0))
        self.gaps = [self._basis[points] @ estimates for points in self.points]
        roots = [self._basis[points] @ root for points in self.points]
        errors = [np.linalg.norm(each, axis=1) + 1e-300 for each in roots]
        draws = generator(0, "bands").standard_normal((len(root), 2000))
        largest = np.abs(np.vstack(roots) @ draws / np.concatenate(errors)[:, None]).max(axis=0)
        self.bands = [np.quantile(largest, 1 - alpha) * error for error in errors]
        pairs = zip(self.gaps, self.bands, strict=True)
        self.reach = np.array([np.abs(gap / band).max() for gap, band in pairs])

    def _other_columns(
        self, fit: AdditiveFit, splitting: list[int | None]
    ) -> tuple[list[Array], list[int | None]]:
        """Smooth functions of the other columns; and the positions of the *twins*, which say
        nearly the same as the drawn one, and so move with it.
        """
        variable, catalogue = self.axis.variable, fit.catalogue
        if variable.feature.position is None:
            return [], []
        nearest = catalogue.nearest(catalogue.places, _ADDITIVE_COLUMNS)
        positions = [j for j in (*splitting, *catalogue.positions(tuple(nearest))) if j is not None]
        line, others, twins = _line(variable), list[Array](), list[int | None]()
        for other in map(catalogue.variable_at, dict.fromkeys(positions)):
            is_twin = np.abs(line.T @ _line(other)).max(initial=0) > ALIKE * len(line)
            is_same = other.feature.position == variable.feature.position
            if (is_twin or is_same) and not self.axis.cycle:
                twins.append(other.feature.position)
                continue
            functions = ColumnFunctions.of(other).at(other.values).T
            smooth = functions if other.categorical else functions[:, :_SMOOTHEST] / _FAINT
            others += [_line(other), smooth]
        return others, twins

    def _prepare_regression(self, curves: Curves, named: Array, others: list[Array]) -> None:
        """The other columns are centred in each group, so that they are held at its means."""
        members = curves.members
        rest = np.hstack([members[:, :0], *others])
        rest -= members @ (members.T @ rest / members.sum(axis=0)[:, None])
        bent = np.hstack([curves.smooth, named]) if curves.smooth.size else curves.smooth
        self._basis = np.hstack([curves.free, row_products([members, bent]) if bent.size else bent])
        self._both = np.hstack([self._basis, rest]) * members.max(axis=1, keepdims=True)
        gram = self._both.T @ self._both
        # The slight ridge leaves to the lines, whose columns are larger, all that they can explain.
        inverse = np.linalg.inv(gram + 1e-9 * len(members) * np.eye(len(gram)))
        self._solver = inverse[: self._basis.shape[1]]

    def along(self, values: Array, group: int) -> Array:
        """The part of some values on the rows that is a function of the column, at a group's
        points, by a regression that is additive in the other columns.
        """
        return self._basis[self.points[group]] @ (self._solver @ (self._both.T @ values))

    def binned_residuals(self, rows: Array) -> tuple[Array, Array]:
        """The middles of some bins, and the scoring step that each would take from the fit.

        A time gets finer bins, which show the residuals' runs.
        """
        places, is_time = self.axis.places[rows], self.axis.variable.feature.role == "time"
        size = int(np.clip(places.size // (1 if is_time else 40), 5, 100 if is_time else 20))
        bins = np.searchsorted(np.sort(places), places) * size // places.size
        bins = np.unique(bins, return_inverse=True)[1]
        middles = np.array([np.median(places[bins == k]) for k in range(bins.max() + 1)])
        working = self.ridge.response.working(self.ridge.index)
        sums, mass = (np.bincount(bins, each[rows]) for each in working)
        return middles, sums / (mass + 0.01 * mass.mean() + 1e-300)
