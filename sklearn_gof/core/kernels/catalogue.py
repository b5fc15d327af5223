"""Every kernel by name, and the choice between computing it exactly and sketching it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..inputs import check_choice, check_real, generator
from ..numerics import Array, blocks, memory_budget, require_memory
from . import pairwise, sketches
from .angles import projection_matrix
from .cache import cached_matrix
from .covariates import Covariates
from .operators import Kernel, MatrixKernel, TiledKernel
from .processes import CumulativeKernel

# The most distinct rows for which method="auto" is exact. They do not depend on the machine or
# on numba, so that one random_state gives one result everywhere.
_CUBIC_LIMIT = 2_000
_MATRIX_LIMIT = 5_000
_TILED_LIMIT = 40_000


@dataclass(frozen=True)
class _Recipe:
    """A kernel is a ``pairwise`` formula, or a ``matrix`` built from all the points at once."""

    sketch: Callable[..., sketches.SketchKernel]
    pairwise: Callable[[Array, Array], Array] | None = None
    matrix: Callable[[Array, Array, int | None], Array] | None = None
    #: The default bandwidth as a multiple of the median distance, if the kernel has one.
    median_factor: float | None = None


def _indicator_matrix(points: Array, counts: Array, n_jobs: int | None) -> Array:
    features = pairwise.below(points, points) * np.sqrt(counts / counts.sum())
    return features @ features.T


def _from_formula(formula: Callable[[Array, Array], Array]) -> _Recipe:
    return _Recipe(partial(sketches.nystroem, formula), formula)


#: A new kernel is one more entry.
KERNELS = {
    "gaussian": _Recipe(
        partial(sketches.fourier, lambda rng, size: np.ones(size)),
        pairwise.gaussian,
        median_factor=np.sqrt(0.5),
    ),
    "projection": _Recipe(sketches.half_spaces, matrix=projection_matrix),
    "euclidean": _from_formula(pairwise.anchored_distance),
    "laplace": _Recipe(
        partial(sketches.fourier, lambda rng, size: np.sqrt(2 * rng.exponential(size=size))),
        pairwise.laplace,
        median_factor=1.0,
    ),
    "indicator": _Recipe(sketches.orthants, matrix=_indicator_matrix),
}


def check_kernel(kernel: Any, bandwidth: Any) -> None:
    """Raise unless these name a kernel."""
    if not callable(kernel):
        check_choice("kernel", kernel, KERNELS)
    if not (isinstance(bandwidth, str) and bandwidth == "median"):
        check_real("bandwidth, if not 'median',", bandwidth, 0)


@dataclass(frozen=True)
class KernelSpec:
    """A kernel on given covariates, before it is computed.

    ``one_pass`` is for the chi-square test, which multiplies by the kernel once, so need not
    store it, and which takes the Euclidean kernel as printed, without an anchor.
    """

    covariates: Covariates
    kernel: Any
    bandwidth: Any = "median"
    one_pass: bool = False

    @property
    def _recipe(self) -> _Recipe:
        if callable(self.kernel):
            return _from_formula(partial(pairwise.checked, self.kernel))
        return KERNELS[self.kernel]

    @property
    def _is_cumulative(self) -> bool:
        return self._recipe.matrix is not None and self.covariates.points.shape[1] == 1

    def _exact_cost(self) -> tuple[float, float]:
        """The most distinct rows that take only seconds, and the bytes needed for these."""
        square = 8.0 * self.covariates.groups.size**2
        if self._is_cumulative:
            return np.inf, 0
        if self._recipe.matrix is not None:
            return _CUBIC_LIMIT, 3 * square
        return (_TILED_LIMIT, 0) if self.one_pass else (_MATRIX_LIMIT, square)

    def is_exact(self, method: str) -> bool:
        """Settle ``method``, refusing at once an exact run that cannot fit in memory."""
        (limit, n_bytes), size = self._exact_cost(), self.covariates.groups.size
        if method == "exact":
            what = f"The exact kernel on {size:,} distinct rows"
            require_memory(n_bytes, what, "Use method='sketch'")
            if self.covariates.reduced:
                raise ValueError(
                    "These sparse covariates are too large to make dense for an exact kernel. "
                    "Use method='sketch', or pick columns with covariates=."
                )
            return True
        affordable = size <= limit and n_bytes <= memory_budget()
        return method == "auto" and affordable and not self.covariates.reduced

    def _points(self) -> Array:
        """The covariates in units of the bandwidth."""
        points, factor = self.covariates.points, self._recipe.median_factor
        if callable(self.kernel) or self._recipe.pairwise is None:
            return points
        points = points - np.average(
            points, axis=0, weights=self.covariates.counts
        )  # distances lose accuracy far from the origin
        if factor is not None:
            width = self.bandwidth
            if isinstance(width, str):
                width = factor * pairwise.median_distance(
                    points[self.covariates.groups.spread(1000)]
                )
            points /= width
        return points

    def exact(self, n_jobs: int | None = None) -> Kernel:
        """The kernel itself."""
        groups, recipe = self.covariates.groups, self._recipe
        if self._is_cumulative:
            return CumulativeKernel(groups, both_ways=self.kernel == "projection")
        points = self._points()
        distinct = points[groups.first]
        if recipe.pairwise is None:
            assert recipe.matrix is not None
            build = partial(recipe.matrix, distinct, groups.counts, n_jobs)
        elif self.one_pass:
            formula = pairwise.negative_distance if self.kernel == "euclidean" else recipe.pairwise
            return TiledKernel(groups, points, formula, n_jobs)
        else:
            build = partial(_fill, recipe.pairwise, distinct)
        if callable(self.kernel):  # it may give other values next time
            return MatrixKernel(groups, build())
        return MatrixKernel(groups, cached_matrix(self.kernel, distinct, groups.counts, build))

    def sketch(self, size: int, seed: int) -> sketches.SketchKernel:
        """An approximation of rank at most ``size``."""
        points = self._points()
        rng = generator(seed, f"sketch {self.kernel if isinstance(self.kernel, str) else ''}")
        kernel = self._recipe.sketch(points, self.covariates.groups, size, rng)
        if self.one_pass and self.kernel == "euclidean":
            kernel.offset = np.linalg.norm(points, axis=1)
        return kernel

    def build(self, method: str, sketch_size: int, seed: int, n_jobs: int | None) -> Kernel:
        """The exact kernel or its sketch, as ``method`` asks."""
        return self.exact(n_jobs) if self.is_exact(method) else self.sketch(sketch_size, seed)


def _fill(formula: Callable[[Array, Array], Array], points: Array) -> Array:
    matrix = np.empty((len(points), len(points)))
    for rows in blocks(len(points), 8 * len(points), 2**20):
        matrix[rows] = formula(points[rows], points)
    return matrix
