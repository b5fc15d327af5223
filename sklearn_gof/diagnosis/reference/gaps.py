"""The gap between the reference fit and a model along one column, and its band.

The fit is given a curve in the column, whatever its evidence. The gap is a linear function of the
coefficients, whose covariance is the sandwich variance plus the squared bias that their prior
expects. A band from it covers the true curve on average over its length (Marra and Wood, 2012).
"""

import numpy as np

from ...core.inputs import generator
from ...core.numerics import Array
from ...core.terms import NamedBasis, Transform, row_products
from .axis import EffectAxis, Groups
from .candidates import TWINS
from .fit import PenalisedFit

# A curve's penalty leaves at least this ratio of signal to noise in its smoothest direction.
_LEAST_SIGNAL = 10.0
# The additive regression uses at most this many of the other columns.
_ADDITIVE_COLUMNS = 40


class Gaps:
    """For each group of rows, the ``gaps`` and ``bands`` at the places of its ``points``.

    ``reach`` is each group's largest gap over its band.
    """

    def __init__(
        self,
        fit: PenalisedFit,
        axis: EffectAxis,
        factor: NamedBasis,
        groups: Groups,
        splitting: list[int | None],
        alpha: float,
    ) -> None:
        self.axis, own = axis, axis.variable
        self._members = np.zeros((axis.places.size, len(groups)))
        for k, (_, rows) in enumerate(groups):
            self._members[rows, k] = 1.0
        position = own.feature.position
        self.fit = fit = fit.with_blocks(
            *self._blocks(factor),
            _LEAST_SIGNAL,
            without=(
                lambda c: (
                    bool(splitting) and position in c.place and not {*splitting}.isdisjoint(c.place)
                )
            ),
        )
        design, drawn, jumps = fit.design, np.ones(fit.coefficients.size, dtype=bool), []
        basis = [np.ones((len(design), 1))]
        for candidate, span in fit.spans.items():
            if candidate.place in ((position,), ()):
                basis.append(design[:, span])
                jumps += [design[:, span]] * any(f.is_indicator for f in candidate.factors)
            drawn[span] = not candidate.place or not {position, *splitting}.isdisjoint(
                candidate.place
            )
        jumps_at = np.hstack([np.empty((len(design), 0)), *jumps])
        self.points = [axis.spread(rows, jumps_at) for _, rows in groups]
        self._prepare_regression(np.hstack(basis), splitting)
        change = fit.coefficients - np.pad(
            fit.first_coefficients, (0, len(drawn) - len(fit.first_coefficients))
        )
        maps = [self.along(design * drawn, k) for k in range(len(groups))]
        self.gaps = [each @ change for each in maps]
        covariance = fit.covariance()
        values, vectors = np.linalg.eigh(covariance)
        roots = [each @ vectors * np.sqrt(values.clip(min=0)) for each in maps]
        errors = [np.linalg.norm(root, axis=1) + 1e-300 for root in roots]
        draws = generator(0, "bands").standard_normal((len(covariance), 2000))
        largest = np.abs(np.vstack(roots) @ draws / np.concatenate(errors)[:, None]).max(axis=0)
        self.bands = [np.quantile(largest, 1 - alpha) * error for error in errors]
        self.reach = np.array(
            [np.abs(g / b).max() for g, b in zip(self.gaps, self.bands, strict=True)]
        )

    def _blocks(self, factor: NamedBasis) -> tuple[Array, list[Array]]:
        """Columns with no penalty, and blocks with one each: a line and a curve in every group."""
        axis, own, members = self.axis, self.axis.variable, self._members
        if axis.levels is not None:
            return row_products(
                [members, 1.0 * (axis.places[:, None] == np.arange(len(axis.levels)))]
            ), []
        plain = [] if axis.cycle else [own.matrix(Transform(own.feature))]
        if factor.is_indicator or axis.cycle:
            plain.append(own.matrix(factor))
        curves = [own.matrix(own.curve)] * (not axis.cycle)
        if members.shape[1] > 1 and not axis.cycle:
            curves.append(row_products([members, own.matrix(own.smooth)]))
        return row_products([members, np.hstack([np.ones((len(members), 1)), *plain])]), curves

    def _prepare_regression(self, basis: Array, splitting: list[int | None]) -> None:
        """The other columns are centred in each group, so that they are held at its means."""
        catalogue, members, own = self.fit.catalogue, self._members, self.axis.variable
        others, line = [np.empty((len(basis), 0))], basis[:, :0]
        if not own.categorical:
            line = own.matrix(Transform(own.feature))
        positions = [j for j in (*splitting, *catalogue.positions) if j is not None]
        for j in (
            [*dict.fromkeys(positions)][:_ADDITIVE_COLUMNS]
            if own.feature.position is not None
            else ()
        ):
            other = catalogue[j]
            plain = other.matrix(other.labels if other.categorical else Transform(other.feature))
            is_twin = np.abs(line.T @ plain).max(initial=0) > TWINS * len(line)
            if (j != own.feature.position and not is_twin) or self.axis.cycle:
                others += [plain, *([other.matrix(other.smooth) / 100] if other.bends else [])]
        rest = np.hstack(others)
        rest -= members @ (members.T @ rest / members.sum(axis=0)[:, None])
        basis = np.hstack(
            [basis, *([own.matrix(own.labels) / 100] if own.bends and not self.axis.cycle else [])]
        )
        self._basis, self._both = (
            basis,
            np.hstack([basis, rest]) * members.max(axis=1, keepdims=True),
        )
        gram = self._both.T @ self._both
        # The slight ridge leaves to the lines, whose columns are larger, all that they can explain.
        self._solver = np.linalg.inv(gram + 1e-9 * len(basis) * np.eye(len(gram)))[: basis.shape[1]]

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
        sums, mass = (np.bincount(bins, v[rows]) for v in self.fit.response.working(self.fit.index))
        return middles, sums / (mass + 0.01 * mass.mean() + 1e-300)
