"""From a term's sums to t statistics whose distribution the data and the draws share."""

from itertools import islice

import numpy as np

from ..fitted import FittedModel
from ..numerics import Array
from .bootstrap import Bootstrap
from .sums import Sums

# A term with less than this share of its variance left after projection is in the model.
ALREADY_MODELLED = 0.01
# A break's critical value is 4.8 near a random walk, and 3 otherwise (Zivot and Andrews, 1992).
_BESIDE_LAGS = (4.8 / 3) ** 2


def moderated(model: FittedModel, own: Array, expected: Array, error: Array) -> Array:
    """A sum's sandwich variance, moved towards the model's by at most two standard errors.

    Under skewed noise a sum and its own variance move together, which skews t one way. The model's
    variance skews it half as far the other way, so taking two thirds from the model cancels the
    skew. A variance that is itself estimated gets only half. The limit keeps the sandwich's
    validity where the model's variance is wrong.
    """
    share, known = 2 / 3 if model.has_independent_events else 1 / 2, expected > 0
    if not model.dependence.has_independent_rows and known.any():
        # The model's variance is for independent rows, so it gets the typical design effect.
        expected = expected * max(np.median(own[known] / expected[known]), 1.0)
    return own + np.clip(share * (expected - own), -2 * error, 2 * error)


class Studentiser:
    """Divides each term's sums by their standard error."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        self.bootstrap, self.summation = bootstrap, bootstrap.sums
        variance, of_square = (
            values[:, self.summation.pilot] * self.summation.pilot_weights
            for values in bootstrap.null_variance
        )
        self.variance = variance.astype(np.float32)
        self.error_of_square = np.sqrt(of_square.clip(min=0)).astype(np.float32)

    def __call__(self, sums: Sums, beside_lags: bool = False) -> tuple[Array, Array]:
        """The data's |t| for each term, and each draw's largest.

        ``beside_lags`` is for a term in time beside lags of y. Near a random walk those match it by
        chance, so it gets back the variance that projection took, up to a limit.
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
            of_draws, of_data = own, moderated(self.bootstrap.model, own, expected, error)
        whole = self.variance[t] @ np.square(raw, out=squares)
        free = expected > ALREADY_MODELLED * whole
        if beside_lags:
            of_data = of_data * np.minimum(whole / expected.clip(min=1e-30), _BESIDE_LAGS)
        free &= (of_draws > 0) & (of_data > 0)
        of_draws, of_data = (np.where(free, v, np.inf) ** -0.5 for v in (of_draws, of_data))
        largest = [largest_size(values, of_draws) for values in islice(sums.batches(), 1, None)]
        return np.abs(sums.observed) * of_data, np.concatenate(largest)


def largest_size(values: Array, factors: Array) -> Array:
    """Each draw's largest scaled sum, in place."""
    values *= factors
    return np.abs(values, out=values).max(axis=1)
