"""From a term's sums to t statistics whose distribution the data and the draws share."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import ClassVar, NamedTuple

import numpy as np

from ..fitted import FittedModel, has_independent_events
from ..numerics import Array, memory_budget
from ..terms import Batch
from .bootstrap import Bootstrap
from .sums import Sums

# A term with less than this share of its variance left after projection is in the model.
ALREADY_MODELLED = 0.01
# A break's critical value is 4.8 near a random walk, and 3 otherwise (Zivot and Andrews, 1992).
_BESIDE_LAGS = (4.8 / 3) ** 2


class TermSums(NamedTuple):
    """Some terms' sums in the data and, some draws at a time, in the draws, with the variances
    that the model gives them. Terms that are not ``free`` are in the model already.
    """

    observed: Array
    drawn: Iterable[Array]
    of_data: Array
    of_draws: Array
    free: Array

    def studentised(self) -> tuple[Array, Array]:
        """The data's |t| for each term, and each draw's largest. The draws are used up."""
        of_data, of_draws = (
            np.where(self.free, v, np.inf) ** -0.5 for v in (self.of_data, self.of_draws)
        )
        scaled = (np.multiply(values, of_draws, out=values) for values in self.drawn)
        largest = [np.abs(values, out=values).max(axis=1) for values in scaled]
        return np.abs(self.observed) * of_data, np.concatenate(largest)


def moderated(model: FittedModel, own: Array, expected: Array, error: Array) -> Array:
    """A sum's sandwich variance, moved towards the model's by at most two standard errors.

    Under skewed noise a sum and its own variance move together, which skews t one way. The model's
    variance skews it half as far the other way, so taking two thirds from the model cancels the
    skew. A variance that is itself estimated gets only half. The limit keeps the sandwich's
    validity where the model's variance is wrong.
    """
    share, known = 2 / 3 if has_independent_events(model) else 1 / 2, expected > 0
    if not model.dependence.has_independent_rows and known.any():
        # The model's variance is for independent rows, so it gets the typical design effect.
        expected = expected * max(np.median(own[known] / expected[known]), 1.0)
    return own + np.clip(share * (expected - own), -2 * error, 2 * error)


class RowSums:
    """What a scan needs of a model with a residual for each row."""

    #: The families whose terms are multiplied by functions of time.
    in_time: ClassVar[dict[str, float]] = {}

    def __init__(self, bootstrap: Bootstrap) -> None:
        self.bootstrap, self.summation, self.model = bootstrap, bootstrap.sums, bootstrap.model
        # A batch's features on the pilot rows, and its sums in every draw, stay near the cache.
        cells = min(2**21, memory_budget() / 64)
        self.width = max(1, int(cells / max(self.summation.n_pilot, self.summation.n_draws)))
        variance, of_square = (
            values[:, self.summation.pilot] * self.summation.pilot_weights
            for values in bootstrap.null_variance
        )
        self.variance = variance.astype(np.float32)
        self.error_of_square = np.sqrt(of_square.clip(min=0)).astype(np.float32)

    def workers(self, n_batches: int) -> tuple[int | None, int | None]:
        """How many share out the batches, and how many the rows of each."""
        n_jobs = self.bootstrap.settings.n_jobs
        if not isinstance(self.summation.pilot, slice) and n_batches < 8:
            return 1, n_jobs
        return 1 if self.summation.n_pilot < 500 else n_jobs, 1

    def __call__(self, batch: Batch, n_jobs: int | None) -> Iterator[TermSums]:
        """A batch's sums at each output."""
        beside_lags = batch.family == "time" and self.model.sample.horizon is not None
        for sums in self.summation(batch.features, range(len(self.summation.observed)), n_jobs):
            yield self.with_variances(sums, beside_lags)

    def with_variances(self, sums: Sums, beside_lags: bool = False) -> TermSums:
        """``beside_lags`` is for a term in time beside lags of y. Near a random walk those match it
        by chance, so it gets back the variance that projection took, up to a limit.
        """
        assert sums.features is not None
        (raw, swept), t = sums.features, sums.output
        left, right = self.summation.pilot_factors(t)
        squares = right @ (left @ swept if sums.loadings is None else sums.loadings)
        squares -= swept
        of_draws = of_data = expected = self.variance[t] @ np.square(squares, out=squares)
        if (own := self.summation.variance(sums)) is not None:
            # Scaled first: at a far row of little weight, the fourth power alone would overflow.
            squares *= self.error_of_square[t][:, None]
            error = np.sqrt(np.einsum("ij,ij->j", squares, squares))
            of_draws, of_data = own, moderated(self.model, own, expected, error)
        whole = self.variance[t] @ np.square(raw, out=squares)
        free = expected > ALREADY_MODELLED * whole
        if beside_lags:
            of_data = of_data * np.minimum(whole / expected.clip(min=1e-30), _BESIDE_LAGS)
        free &= (of_draws > 0) & (of_data > 0)
        return TermSums(sums.observed, islice(sums.batches(), 1, None), of_data, of_draws, free)
