"""Forward selection of single columns, and the weighted regression that scores what to add."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from ..numerics import Array, dense

#: A column with less than this share of its variance left over is in the model already.
ALIASED = 1e-7


@dataclass(frozen=True, eq=False)
class Regression:
    """The least-squares problem of one scoring step, for each output.

    Attributes
    ----------
    roots : ndarray of shape (n_outputs, n_rows)
        The roots of the working weights.
    errors : ndarray of that shape
        The working residuals, times those roots.
    bases : list of ndarray
        Orthonormal columns with the span of the design, times those roots.
    dispersion : float
        The variance of an error.
    n_free : int
        The number of outputs, less one if they add up to a constant.
    sweep : callable or None
        Takes from weighted columns the absorbed effects, which ``bases`` lacks.
    """

    roots: Array
    errors: Array
    bases: list[Array]
    dispersion: float
    n_free: int = 1
    sweep: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, y: Array, dispersion: float) -> "Regression":
        """Unweighted, and with no columns yet."""
        return cls(np.ones((1, y.size)), y[None], [np.empty((y.size, 0))], dispersion)

    @property
    def regression(self) -> "Regression":
        """It is its own."""
        return self

    @cached_property
    def loss(self) -> float:
        """The sum of squared errors."""
        return float(np.sum(self.errors**2))

    def weighted(self, columns: Array, output: int) -> Array:
        """Columns times the roots, without the absorbed effects."""
        weighted = columns * self.roots[output][:, None]
        return self.sweep(weighted) if self.sweep else weighted

    def new_directions(self, columns: Array, output: int) -> tuple[Array, Array]:
        """The weighted columns A, and a matrix T for which AT, off the design, is orthonormal.

        The columns must have length one.
        """
        weighted = self.weighted(columns, output)
        values, vectors = np.linalg.eigh(self.gram(weighted, output))
        free = values > ALIASED * np.mean(self.roots[output] ** 2)
        return weighted, vectors[:, free] / np.sqrt(values[free])

    def gram(self, weighted: Array, output: int) -> Array:
        """The cross products of what the design leaves of weighted columns."""
        inside = self.bases[output].T @ weighted
        return weighted.T @ weighted - inside.T @ inside

    def off_design(self, weighted: Array, output: int) -> Array:
        """What the design leaves of weighted columns."""
        return weighted - self.bases[output] @ (self.bases[output].T @ weighted)

    def statistics(self, columns: Any, squares: Any) -> Array:
        """The score statistic of each column alone. ``squares`` holds the columns' squares."""
        total = np.zeros(columns.shape[1])
        for root, errors, basis in zip(self.roots, self.errors, self.bases, strict=True):
            whole, inside = squares.T @ root**2, columns.T @ (basis * root[:, None])
            sizes = whole - np.einsum("ij,ij->i", inside, inside)
            scores = columns.T @ (root * errors)
            total += scores**2 / np.where(sizes > ALIASED * whole, sizes, np.inf)
        return total * self.n_free / len(self.roots) / self.dispersion

    def with_columns(self, columns: Array) -> "Regression":
        """The least-squares fit with one more column."""
        new = self.off_design(self.weighted(columns, 0), 0)
        new /= np.linalg.norm(new)
        errors = self.errors - self.errors @ new @ new.T
        return replace(self, errors=errors, bases=[np.hstack([self.bases[0], new])])


class Fit(Protocol):
    """What forward selection asks of a model."""

    @property
    def loss(self) -> float: ...

    @property
    def regression(self) -> Regression: ...

    def with_columns(self, columns: Array) -> Any: ...


_F = TypeVar("_F", bound=Fit)


def select_columns(
    fit: _F, columns: Any, threshold: float, most: int
) -> tuple[list[int], _F, Array]:
    """Add single columns while the best one's score statistic is above the threshold.

    Returns their positions, the last fit, and the statistics that were last looked at.
    """
    squares = columns.power(2) if sparse.issparse(columns) else columns**2
    chosen, statistics = list[int](), np.zeros(columns.shape[1])
    while len(chosen) < most:
        statistics = fit.regression.statistics(columns, squares)
        best = int(statistics.argmax())
        if not statistics[best] > threshold:
            break
        if not (wider := fit.with_columns(dense(columns[:, [best]]))).loss < fit.loss:
            break
        chosen, fit = [*chosen, best], wider
    return chosen, fit, statistics
