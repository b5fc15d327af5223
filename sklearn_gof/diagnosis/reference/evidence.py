"""Which blocks of columns belong in a regression, and under what penalties.

A block's coefficients are independent normals, whose variance is v times the dispersion. Its ridge
penalty is then 1 / v. Let S be the cross products of what the other blocks leave of its columns,
with eigenvalues d, and u the columns' products with the residuals along those eigenvectors. The
block raises twice the log marginal likelihood by

    sum(v u^2 / (1 + v d)) / dispersion - sum(log(1 + v d)).

The largest value of this over v is the block's *evidence*. Blocks are added, swapped and removed
one at a time, as in Tipping and Faul (2003).
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...core.numerics import Array, solve_lower

# The values of v that are tried, times the largest eigenvalue.
_GRID = np.logspace(-1, 9, 41)
# A direction with less than this share of its block's variance left is in the model already.
_ALIASED = 1e-8
# However many terms a model has, another needs this much evidence.
_LEAST = 2.0
_MOST_PASSES = 3


class Block(Protocol):
    """``cost`` is minus twice the log of its prior odds. Those of one ``place`` are rivals, and
    those of one ``term`` count as one.
    """

    @property
    def cost(self) -> float: ...

    @property
    def place(self) -> Hashable: ...

    @property
    def term(self) -> Hashable: ...


class Noise(NamedTuple):
    """The family's dispersion, or None if it is estimated on these degrees of freedom."""

    dispersion: float | None
    n_free: float

    def of(self, squares: Any) -> float:
        """The dispersion, given the residuals' penalised sum of squares."""
        return self.dispersion or max(squares / self.n_free, 1e-300)

    def deviance(self, gains: Array, squares: float) -> Array:
        """What taking these gains from that sum is worth."""
        if self.dispersion:
            return gains / self.dispersion
        return -self.n_free * np.log1p(-(gains / max(squares, 1e-300)).clip(max=1 - 1e-9))


class BlockEvidence(NamedTuple):
    """That of each of some blocks; the same if its dispersion is inflated; and its best v then."""

    plain: Array
    robust: Array
    v: Array


def evidence_of(
    d: Array, u: Array, noise: Noise, squares: Any, inflation: Any = 1.0, least: float = 0.0
) -> BlockEvidence:
    """For each row of eigenvalues. ``least`` bounds v times the largest."""
    largest = d.max(axis=1, keepdims=True)
    v = _GRID.clip(min=least) / np.where(largest > 0, largest, 1.0)
    scaled = v[:, :, None] * d[:, None]
    gains = v * np.sum(np.where(d > 0, u**2, 0.0)[:, None] / (1 + scaled), axis=2)
    gains, sizes = noise.deviance(gains, squares), np.log1p(scaled).sum(axis=2)
    robust = gains / np.reshape(inflation, (-1, 1)) - sizes
    best = np.arange(len(d)), robust.argmax(axis=1)
    return BlockEvidence((gains - sizes).max(axis=1), robust[best], v[best])


class Selection:
    """The regression of z on a pool of blocks, beside the model's own columns.

    Parameters
    ----------
    sizes : ndarray
        Each block's number of columns.
    columns : ndarray of shape (sum(sizes), n_rows)
        Those columns, weighted.
    own : ndarray
        A matrix Q for which QQ' is the hat matrix of the model's own weighted columns.

    Attributes
    ----------
    active : dict
        The v of each block that is in the fit, by its position in the pool.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        sizes: Array,
        columns: Array,
        own: Array,
        z: Array,
        noise: Noise,
    ) -> None:
        self.blocks, self.sizes, self.columns = blocks, sizes, columns
        self.own, self.noise = own, noise
        self.inside, self.z = self.columns @ own, z - own @ (z @ own)
        self.products, self.squares = self.columns @ self.z, float(z @ self.z)
        self._spans = np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1])
        self.grams, self.floors = [], np.zeros(len(blocks))
        for j, span in enumerate(self._spans):
            whole, inside = columns[span[0] : span[-1] + 1], self.inside[span]
            self.floors[j] = _ALIASED * (gram := whole @ whole.T).trace()
            self.grams.append(gram - inside @ inside.T)
        self.active: dict[int, float] = {}
        self.inflation, self._costs = np.ones(len(blocks)), np.array([b.cost for b in blocks])
        # Only the rows of the blocks that have been active are ever worked out.
        self._crossed, self._known = np.empty((len(columns),) * 2), set[int]()

    def _span(self, which: Iterable[int]) -> Array:
        return np.concatenate([np.empty(0, dtype=int), *(self._spans[j] for j in which)])

    def is_new(self, block: int) -> bool:
        """Whether the model's own columns leave anything of it."""
        return bool(self.grams[block].trace() > self.floors[block])

    def _root(self, active: dict[int, float]) -> Array:
        """That of the posterior precision of these blocks' coefficients."""
        if (new := self._span(active.keys() - self._known)).size:
            self._crossed[new] = (
                self.columns[new] @ self.columns.T - self.inside[new] @ self.inside.T
            )
            self._known |= active.keys()
        which, span = list(active), self._span(active)
        ridges = np.maximum(1 / np.array([*active.values()]), self.floors[which] * 1e-3)
        precision = self._crossed[span[:, None], span]
        precision.flat[:: span.size + 1] += np.repeat(ridges, self.sizes[which])
        return np.linalg.cholesky(precision)

    def evidence(
        self, which: Sequence[int], given: dict[int, float], least: float = 0.0
    ) -> BlockEvidence:
        """That of each of these blocks beside the given ones."""
        root, span, rows, sizes = (
            self._root(given),
            self._span(which),
            self._span(given),
            self.sizes[which],
        )
        both = np.column_stack([self._crossed[rows[:, None], span], self.products[rows]])
        both = solve_lower(root, both) if given else both
        taken, fitted = both[:, :-1].T, both[:, -1]
        products = self.products[span] - taken @ fitted
        squares = max(self.squares - fitted @ fitted, _ALIASED * self.squares)
        found = np.zeros((3, len(which)))
        for size in set(sizes.tolist()):
            places = np.flatnonzero(sizes == size)
            own = (sizes.cumsum() - sizes)[places, None] + np.arange(size)
            blocks = np.asarray(which)[places]
            grams = np.array([self.grams[j] for j in blocks])
            grams -= (part := taken[own]) @ part.transpose(0, 2, 1)
            d, vectors = np.linalg.eigh(grams) if size > 1 else (grams[:, 0], np.ones(grams.shape))
            d[d < self.floors[blocks, None]] = 0.0
            u = (products[own][:, None] @ vectors)[:, 0]
            found[:, places] = evidence_of(d, u, self.noise, squares, self.inflation[blocks], least)
        return BlockEvidence(*found)

    def add_best(self, which: list[int], forced: bool = False) -> list[int] | None:
        """Of those whose robust evidence exceeds their cost, add the one whose plain evidence does
        so by most, and return the others.

        The more terms a model needs, the likelier it is to need another (Scott and Berger, 2010).
        """
        if not which:
            return None
        evidence = self.evidence(which, self.active)
        costs = self._costs[which] - 2 * np.log1p(len({self.blocks[j].term for j in self.active}))
        if not (paying := np.flatnonzero((evidence.robust > costs.clip(min=_LEAST)) | forced)).size:
            return None
        best = paying[(evidence.plain - costs)[paying].argmax()]
        self.active[which[best]] = evidence.v[best]
        return [which[k] for k in paying if k != best]

    def _revise(self) -> None:
        """Take each block out in turn, and put back the best of its rivals, itself included."""
        for j in list(self.active):
            del self.active[j]
            rivals = (k for k, b in enumerate(self.blocks) if b.place == self.blocks[j].place)
            self.add_best([k for k in rivals if k not in self.active])

    def _grow(self, most_terms: int) -> None:
        """Those that paid in the last pass over the whole pool are tried first."""
        likely: list[int] | None = []
        while len(self.active) < 2 * most_terms:
            terms = {self.blocks[j].term for j in self.active}
            tried = likely or [j for j in range(len(self.blocks)) if j not in self.active]
            tried = [j for j in tried if len(terms) < most_terms or self.blocks[j].term in terms]
            was_whole, likely = not likely, self.add_best(tried)
            if was_whole and likely is None:
                return

    def select(
        self, most_terms: int, unit_sums: Callable[[Array], Array], copies: Array | float
    ) -> None:
        """Add what has evidence, and remove what has lost it."""
        measured: set[int] = set()
        for _ in range(_MOST_PASSES):
            self._grow(most_terms)
            if measured >= self.active.keys():
                return
            measured |= self.active.keys()
            self._measure_inflation(unit_sums, copies)
            self._revise()

    def _measure_inflation(
        self, unit_sums: Callable[[Array], Array], copies: Array | float
    ) -> None:
        """Uneven noise, clusters and far rows can make a block's score vary more than the
        dispersion says. The ratio comes from its sandwich variance, on leave-one-out residuals.
        """
        span, root = self._span(list(self.active)), self._root(self.active)
        inverse = solve_lower(root, np.eye(len(root)))
        left = self.columns[span] - self.inside[span] @ self.own.T
        unit = np.abs(inverse).max()  # single precision is twice as fast, and ample for a ratio
        basis = (inverse / unit).astype(np.float32) @ (left * unit).astype(np.float32)
        fitted = inverse @ self.products[span]
        leverage = np.einsum("ij,ij->j", basis, basis) + np.einsum("ij,ij->i", self.own, self.own)
        errors = (self.z - fitted @ inverse @ left) / np.maximum(1 - leverage / copies, 0.05)
        dispersion = self.noise.of(max(self.squares - fitted @ fitted, _ALIASED * self.squares))
        for j in self.active:
            own = (
                np.linalg.qr(inverse[:, np.isin(span, self._spans[j])])[0].T.astype(np.float32)
                @ basis
            )
            seen = np.sum(unit_sums((own * errors).T) ** 2)
            self.inflation[j] = max(seen / (dispersion * np.sum(own**2) + 1e-300), 1.0)

    def ranked(self) -> list[int]:
        """The active blocks, each with the most evidence beside those before it."""
        given: dict[int, float] = {}
        while rest := [j for j in self.active if j not in given]:
            best = rest[self.evidence(rest, given).plain.argmax()]
            given[best] = self.active[best]
        return list(given)
