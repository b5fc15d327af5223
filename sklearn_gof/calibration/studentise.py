"""From a term's sums to t statistics whose distribution the data and the draws share."""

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

    def __call__(self, sums: Sums) -> tuple[Array, Array]:
        """The data's |t| for each term, and each draw's largest."""
        assert sums.features is not None
        (raw, swept), t = sums.features, sums.output
        left, right = self.summation.pilot_factors(t)
        squares = swept - right @ (left @ swept if sums.loadings is None else sums.loadings)
        expected = self.variance[t] @ np.square(squares, out=squares)
        free = expected > _ALREADY_MODELLED * (self.variance[t] @ np.square(raw))
        of_draws = of_data = expected
        if (own := self.summation.variance(sums)) is not None:
            error = np.sqrt(self.of_square[t] @ np.square(squares, out=squares))
            of_draws, of_data = own, self.bootstrap.moderated(own, expected, error)
        values = sums.whole()
        np.square(values, out=values)
        free &= (of_draws > 0) & (of_data > 0)
        observed = values[0] / np.where(free, of_data, np.inf)
        values[1:] *= 1 / np.where(free, of_draws, np.inf)
        return np.sqrt(observed), np.sqrt(values[1:].max(axis=1))
