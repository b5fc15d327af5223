"""Random features F with FF' close to a kernel.

The features depend on X and the seed alone, so a test that uses them is valid for any number of
them; too few cost power only.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..numerics import Array, Rows, blocks, use_numba
from .operators import Kernel, RowGroups
from .pairwise import below

# The default number of features: enough to come within three points of the exact test's power.
SKETCH_SIZE = 4096
# Landmarks are far more informative than random features, and cost a decomposition.
_MAX_LANDMARKS = 512
_TILE_BLOCKS, _SHORT_BLOCK = 16, 256
# With more columns or vectors than these, matrix products beat the compiled loop.
_FUSED_COLUMNS, _FUSED_VECTORS = 20, 8


def _gathered(part: Any, rows: Rows) -> Any:
    listed = isinstance(part, np.ndarray) and isinstance(rows, np.ndarray)
    return part.take(rows, 0) if listed else part[rows]  # take is much faster


@dataclass(frozen=True)
class FeatureMap:
    """A function of rows, with the rows to which it applies.

    ``fused`` may give ``block_sums`` without making the features, or None where it cannot.
    """

    function: Callable[..., Array]
    data: tuple[Any, ...]
    n_features: int
    fused: Callable[..., Array | None] | None = None

    def take(self, rows: Rows) -> "FeatureMap":
        """The same features on some of the rows."""
        return replace(self, data=tuple(_gathered(part, rows) for part in self.data))

    __getitem__ = take

    def part(self, columns: slice) -> "FeatureMap":
        """Some of a sketch's features, which are the last axis of each parameter."""
        function, fused = (
            f and partial(f.func, *(values[..., columns] for values in f.args), **f.keywords)  # type: ignore[attr-defined]
            for f in (self.function, self.fused)
        )
        return FeatureMap(function, self.data, len(range(self.n_features)[columns]), fused)  # type: ignore[arg-type]

    def matrix(self) -> Array:
        """The features in single precision, of shape (n_rows, n_features)."""
        return self.function(*self.data).astype(np.float32, copy=False)

    def block_sums(self, vectors: Array, starts: Array) -> Array:
        """The features times each vector (k, n_rows), summed between ``starts``: (k, n_blocks,
        m).
        """
        if (
            self.fused is not None
            and (fused := self.fused(vectors, starts, *self.data)) is not None
        ):
            return fused
        k, n_rows = vectors.shape
        longest = int(np.diff(starts).max())
        if k > 2 and longest <= _SHORT_BLOCK and longest * (starts.size - 1) <= 2 * n_rows:
            return self._short_block_sums(vectors.astype(np.float32), starts, longest)
        sums = np.zeros((k, starts.size - 1, self.n_features), dtype=np.float32)
        labels = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        vectors = vectors.astype(np.float32)
        # A tile stays in the cache, and holds so few blocks that adding them up is a thin product.
        most = max(32, min(2**19 // self.n_features, _TILE_BLOCKS * n_rows // (starts.size - 1)))
        for low in range(0, n_rows, most):
            rows = slice(low, low + most)
            first, last = labels[low], labels[rows][-1] + 1
            adder = vectors[:, None, rows] * (labels[rows] == np.arange(first, last)[:, None])
            product = adder.reshape(-1, adder.shape[2]) @ self.take(rows).matrix()
            sums[:, first:last] += product.reshape(k, last - first, -1)
        return sums

    def _short_block_sums(self, vectors: Array, starts: Array, longest: int) -> Array:
        """Blocks of about one length are padded, and multiplied as a stack."""
        places = starts[:-1, None] + np.arange(longest)
        inside, places = places < starts[1:, None], np.minimum(places, starts[-1] - 1)
        parts = []
        for some in blocks(len(places), 4 * longest * (self.n_features + len(vectors)), 2**20):
            rows = places[some]
            features = self.take(rows.ravel()).matrix().reshape(*rows.shape, -1)
            parts.append((vectors.take(rows, 1) * inside[some]).transpose(1, 0, 2) @ features)
        return np.concatenate(parts).transpose(1, 0, 2)


class SketchKernel(Kernel):
    """The kernel FM(FM)', for features F and a mixing matrix M (by default, a mean over F).

    ``offset`` is a vector a for which a_i + a_j is taken off each entry.
    """

    def __init__(
        self,
        groups: RowGroups,
        features: FeatureMap,
        mixing: Array | None = None,
        offset: Array | None = None,
    ) -> None:
        self.groups, self.features, self.mixing, self.offset = groups, features, mixing, offset

    def mix(self, sums: Array) -> Array:
        """vFM from vF: a vector whose squared length is v'Kv."""
        if self.mixing is None:
            return sums / np.sqrt(self.features.n_features).astype(sums.dtype)
        return sums @ self.mixing

    def entries(self, rows: Array, columns: Array) -> Array:
        """A block of K."""
        left = self.mix(self.features.take(rows).matrix())
        right = left if columns is rows else self.mix(self.features.take(columns).matrix())
        values = (left @ right.T).astype(float)
        return (
            values
            if self.offset is None
            else values - self.offset[rows, None] - self.offset[columns]
        )

    def _apply_among(self, block: Array, rows: Array) -> Array:
        parts = blocks(rows.size, 8 * self.features.n_features, 2**22)
        sums = np.zeros((len(block), self.features.n_features))
        for part in parts:
            sums += block[:, part] @ self.features.take(rows[part]).matrix()
        sums = self.mix(self.mix(sums)) if self.mixing is None else self.mix(sums) @ self.mixing.T
        result = np.hstack([sums @ self.features.take(rows[part]).matrix().T for part in parts])
        if self.offset is not None:
            offset = self.offset[rows]
            result -= (block @ offset)[:, None] + block.sum(axis=1)[:, None] * offset
        return result


def _directions(n_dimensions: int, size: int, rng: np.random.Generator) -> Array:
    """Uniform unit vectors in orthogonal sets, which cover the sphere more evenly."""
    width = min(n_dimensions, size)
    frames = np.linalg.qr(rng.standard_normal((-(-size // width), n_dimensions, width)))[0]
    return np.hstack(list(frames))[:, :size] * rng.choice([-1.0, 1.0], size)


def _anchors(points: Array, groups: RowGroups, size: int, rng: np.random.Generator) -> Array:
    """Rows drawn evenly from the data, in random order."""
    return points[np.resize(rng.permutation(groups.spread(size)), size)]


def half_spaces(
    points: Array, groups: RowGroups, size: int, rng: np.random.Generator
) -> SketchKernel:
    """Indicators 1(b'x <= b'x_r), whose mean product is the projection kernel."""
    directions = _directions(points.shape[1], size, rng)
    edges = np.einsum("ij,ji->i", _anchors(points, groups, size, rng), directions)
    edges += 1e-12 * np.abs(edges) + 1e-300  # rows equal to x_r stay inside, despite rounding
    function, fused = partial(_inside, directions, edges), partial(_inside_sums, directions, edges)
    return SketchKernel(groups, FeatureMap(function, (points,), size, fused))


def _inside_sums(
    directions: Array, edges: Array, vectors: Array, starts: Array, points: Array
) -> Array | None:
    if len(directions) > _FUSED_COLUMNS or len(vectors) > _FUSED_VECTORS or not use_numba():
        return None
    from .sketches_numba import half_space_sums

    return half_space_sums(points, directions, edges, vectors, starts)


def _inside(directions: Array, edges: Array, points: Array) -> Array:
    result = np.empty((len(points), edges.size), dtype=np.float32)
    for rows in blocks(len(points), 8 * edges.size, 2**19):
        np.less_equal(points[rows] @ directions, edges, out=result[rows], casting="unsafe")
    return result


def at_or_below(corners: Array, points: Array) -> Array:
    """Whether each row is at or below each column of ``corners``."""
    return below(points, corners.T)


def orthants(points: Array, groups: RowGroups, size: int, rng: np.random.Generator) -> SketchKernel:
    """Indicators 1(x <= x_r)."""
    function = partial(at_or_below, _anchors(points, groups, size, rng).T)
    return SketchKernel(groups, FeatureMap(function, (points,), size))


def fourier(
    radius: Callable[[np.random.Generator, int], Array],
    points: Array,
    groups: RowGroups,
    size: int,
    rng: np.random.Generator,
) -> SketchKernel:
    """Random Fourier features, for a mixture of Gaussian kernels with scales ``radius``."""
    d = points.shape[1]
    lengths = np.sqrt(rng.chisquare(d, size)) * radius(rng, size)
    frequencies = (_directions(d, size, rng) * lengths).astype(np.float32)
    function = partial(_waves, frequencies, rng.uniform(0, 2 * np.pi, size).astype(np.float32))
    return SketchKernel(groups, FeatureMap(function, (points,), size))


def _waves(frequencies: Array, phases: Array, points: Array) -> Array:
    values = points.astype(np.float32) @ frequencies
    values += phases
    np.cos(values, out=values)
    values *= np.float32(np.sqrt(2))
    return values


def nystroem(
    pairwise: Callable[[Array, Array], Array],
    points: Array,
    groups: RowGroups,
    size: int,
    rng: np.random.Generator,
) -> SketchKernel:
    """The kernel's own values at landmark rows, for any positive definite kernel."""
    landmarks = np.unique(_anchors(points, groups, min(size, _MAX_LANDMARKS), rng), axis=0)
    values, vectors = np.linalg.eigh(pairwise(landmarks, landmarks))
    if values[0] < -1e-6 * np.abs(values).max():
        raise ValueError("Only a positive definite kernel can be sketched. Use method='exact'.")
    keep = values > 1e-6 * values[-1]  # the features are in single precision
    features = FeatureMap(
        partial(_against, landmarks.T, pairwise=pairwise), (points,), len(landmarks)
    )
    return SketchKernel(groups, features, vectors[:, keep] / np.sqrt(values[keep]))


def _against(landmarks: Array, points: Array, pairwise: Callable[[Array, Array], Array]) -> Array:
    return pairwise(points, landmarks.T)
