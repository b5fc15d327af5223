"""From a term's sums to t statistics whose distribution the data and the draws share."""

from itertools import islice

import numpy as np

from ..numerics import Array
from .bootstrap import Bootstrap
from .sums import Sums

# A term with less than this share of its variance left after projection is in the model.
_ALREADY_MODELLED = 0.01


class Studentiser:
    """Divides each term's sums by their standard error."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        self.bootstrap, self.summation = bootstrap, bootstrap.sums
        self.variance, self.of_square = (
            (values[:, self.summation.pilot] * self.summation.pilot_weights).astype(np.float32)
            for values in bootstrap.null_variance
        )

    def __call__(self, sums: Sums, beside_lags: bool = False) -> tuple[Array, Array]:
        """The data's |t| for each term, and each draw's largest.

        ``beside_lags`` is for a term in time beside lags of y. Near a random walk those match it by
        chance, so it gets back the variance that projection took, up to the square of the ratio of
        the critical values for a break, 4.8 to 3 (Zivot and Andrews, 1992).
        """
        assert sums.features is not None
        (raw, swept), t = sums.features, sums.output
        left, right = self.summation.pilot_factors(t)
        squares = right @ (left @ swept if sums.loadings is None else sums.loadings)
        squares -= swept
        of_draws = of_data = expected = self.variance[t] @ np.square(squares, out=squares)
        if (own := self.summation.variance(sums)) is not None:
            error = np.sqrt(self.of_square[t] @ np.square(squares, out=squares))
            of_draws, of_data = own, self.bootstrap.moderated(own, expected, error)
        whole = self.variance[t] @ np.square(raw, out=squares)
        free = expected > _ALREADY_MODELLED * whole
        if beside_lags:
            of_data = of_data * np.minimum(whole / expected.clip(min=1e-30), (4.8 / 3) ** 2)
        free &= (of_draws > 0) & (of_data > 0)
        of_draws, of_data = (np.where(free, v, np.inf) ** -0.5 for v in (of_draws, of_data))
        largest = [_largest(values, of_draws) for values in islice(sums.batches(), 1, None)]
        return np.abs(sums.observed) * of_data, np.concatenate(largest)


def _largest(values: Array, factors: Array) -> Array:
    values *= factors
    return np.abs(values, out=values).max(axis=1)
