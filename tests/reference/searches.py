"""The region scan and the averaged Legendre polynomials, written out literally."""

from itertools import combinations, product

import numpy as np
from scipy import integrate, special


def largest_region_t(X, q, y, least_shares):
    """Over rules on columns of few values: a range of one, or a one-sided cut in each of
    several.
    """
    largest = [0.0] * 3
    for size in (1, 2, 3):
        for chosen in combinations(X.T, size):
            menus = []
            for x in chosen:
                values = np.unique(x)
                ends = [
                    (a, b)
                    for a in values
                    for b in values
                    if a <= b and (size == 1 or a == values[0] or b == values[-1])
                ]
                menus.append(
                    [(a <= x) & (x <= b) for a, b in ends if (a, b) != (values[0], values[-1])]
                )
            for conditions in product(*menus):
                inside = np.all(conditions, axis=0)
                if inside.sum() >= 20 and inside.mean() >= least_shares[size - 1]:
                    t = abs(np.sum((y - q)[inside])) / np.sqrt(np.sum((q * (1 - q))[inside]))
                    largest[size - 1] = max(largest[size - 1], t)
    return largest


def mean_legendre(degree, low, high):
    return integrate.quad(lambda u: special.eval_legendre(degree, 2 * u - 1), low, high)[0] / (
        high - low
    )


def deans_score(y, mean):
    """Dean and Lawless's (1989) score for overdispersion, with each row over the root of its
    mean.
    """
    terms = ((y - mean) ** 2 - y) / np.sqrt(mean)
    return terms.sum() / np.sqrt(2 * mean.sum())
