"""From residual vectors, or their sums against features, to a kernel statistic."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels import FeatureMap, SketchKernel
from ..numerics import Array
from .sums import Sums


@dataclass(frozen=True)
class KernelReader:
    """The weighted sum of v'Kv / n over outputs, or with ``supremum`` the process's largest."""

    kernel: Any
    output_weights: Array
    supremum: bool = False
    #: Row weights d, scaled so that the data's sum of d v^2 is one. Each vector's statistic is
    #: divided by its own such sum.
    diagonal: Array | None = None

    @property
    def outputs(self) -> list[int]:
        """Those that have any weight."""
        return np.flatnonzero(self.output_weights).tolist()

    @property
    def features(self) -> FeatureMap | None:
        """The features, for a sketch."""
        return self.kernel.features if isinstance(self.kernel, SketchKernel) else None

    def from_block(self, block: Array) -> Array:
        """The statistic of each vector."""
        if self.supremum:
            return self._combine(block, lambda output: _largest(self.kernel.process(output)))
        values = self._combine(block, self.kernel.quadratic)
        if self.diagonal is None:
            return values
        return values / np.einsum("tbi,tbi,ti->b", block, block, self.diagonal).clip(min=1e-300)

    def from_sums(self, outputs: Iterable[Sums]) -> Array:
        """The statistic of the data and each draw, from their sums against a sketch's features."""
        total: Any = 0.0
        for sums in outputs:
            weight = self.output_weights[sums.output] / self.kernel.groups.labels.size
            if self.supremum:
                values = np.concatenate([_largest(batch) for batch in sums.batches()])
                total = np.maximum(total, np.sqrt(weight) * values)
            else:
                mixed = map(self.kernel.mix, sums.batches())
                total += weight * np.concatenate(
                    [np.square(m).sum(axis=1, dtype=float) for m in mixed]
                )
        return total

    def _combine(self, outputs: Array, measure: Any) -> Array:
        n_rows = self.kernel.groups.labels.size
        pairs = zip(self.output_weights / n_rows, outputs, strict=True)
        if self.supremum:
            return np.max([np.sqrt(a) * measure(output) for a, output in pairs if a], axis=0)
        return np.sum([a * measure(output) for a, output in pairs if a], axis=0)


def _largest(process: Array) -> Array:
    return np.maximum(process.max(axis=1), -process.min(axis=1))
