"""Estimates of effects, written out literally."""

import numpy as np


def aipw(y, treated, p, m0, m1, estimand):
    """The doubly robust estimate for a binary treatment, and its standard error."""
    scores = m1 - m0 + treated * (y - m1) / p - (1 - treated) * (y - m0) / (1 - p)
    counts = np.ones(len(y))
    if estimand == "att":
        scores, counts = treated * (y - m0) - (1 - treated) * p / (1 - p) * (y - m0), treated
    if estimand == "ato":
        counts = (treated - p) ** 2
        scores = counts * (m1 - m0) + (treated - p) * (y - np.where(treated, m1, m0))
    estimate = scores.sum() / counts.sum()
    influence = (scores - counts * estimate) / counts.mean()
    return estimate, influence.std(ddof=1) / np.sqrt(len(y))


def imputation(frame):
    """Borusyak, Jaravel and Spiess (2024): the treated rows less the fit to the untreated ones."""
    design = np.column_stack(
        [frame[c] == level for c in ("unit", "year") for level in frame[c].unique()]
    ).astype(float)
    untreated = frame.d.to_numpy() == 0
    coefficients = np.linalg.lstsq(design[untreated], frame.y[untreated], rcond=None)[0]
    return np.mean((frame.y - design @ coefficients)[~untreated])


def robustness_value(t, df):
    """Cinelli and Hazlett (2020), for the estimate of least squares."""
    f = abs(t) / np.sqrt(df)
    return (np.sqrt(f**4 + 4 * f**2) - f**2) / 2
