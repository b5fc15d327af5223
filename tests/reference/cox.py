"""A Cox model's sums, with a loop over the events and their risk sets."""

import numpy as np


def slots(start, stop, event, stratum, risks, efron):
    """Each event's row, its time, and the chance of every row."""
    for s, t in sorted(set(zip(stratum[event], stop[event], strict=True))):
        tied = event & (stop == t) & (stratum == s)
        for j, row in enumerate(np.flatnonzero(tied)):
            own = (
                risks
                * ((start < t) & (t <= stop) & (stratum == s))
                * (1 - efron * tied * j / tied.sum())
            )
            yield row, t, own / own.sum()


def t_statistic(f, g, X, each):
    """The score for f g(t), over its standard error given the coefficients.

    A third of the variance is rescaled by the events' squares of f, against their expectation.
    """
    total, information = 0.0, np.zeros((X.shape[1] + 1,) * 2)
    for row, t, chances in each:
        both = np.column_stack([f * g(t), X])
        both = both - chances @ both
        total, information = total + both[row, 0], information + (both.T * chances) @ both
    left = f - X @ np.linalg.solve(information[1:, 1:], information[1:, 0])
    weights = sum(g(t) ** 2 * chances for _, t, chances in each)
    squares = (left - np.average(left, weights=weights)) ** 2
    ratio = sum(g(t) ** 2 * squares[row] for row, t, _ in each) / (weights @ squares)
    return total * np.sqrt(np.linalg.inv(information)[0, 0] / (2 / 3 + ratio / 3))
