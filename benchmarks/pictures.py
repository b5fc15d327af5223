"""How often a right model leaves the band of a picture, and how much of the truth that covers."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.linear_model import LinearRegression, PoissonRegressor

from sklearn_gof import CumulativeResidualDisplay, EffectDisplay, GapDisplay
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.models import CoxRegression, LinearQuantileProcess, LogitRegression
from sklearn_gof.report.displays.effect import smooth_factors

from .harness import main, replications, simulate, within, write_table

N, DRAWS = 500, 299


def classes(rng, X, count):
    utility = 0.5 * X @ rng.standard_normal((3, count)) + rng.gumbel(size=(N, count))
    return LogitRegression(), X, utility.argmax(axis=1), {}


def censored(rng, X):
    event, end = rng.exponential(np.exp(-0.5 * X[:, 0])), rng.exponential(2, N)
    y = np.rec.fromarrays([event <= end, np.minimum(event, end)], names=["event", "time"])
    return CoxRegression(), X, y, {}


def clustered(rng, X):
    groups = np.arange(N) // 10
    X[:, 0] += rng.standard_normal(N)[groups]
    y = X[:, 0] + rng.standard_normal(N)[groups] + rng.standard_normal(N)
    return LinearRegression(), X, y, {"groups": groups}


def series(rng, X):
    X[:, 0], noise = lfilter([0.7], [1, -0.7], [X[:, 0], rng.standard_normal(N)])
    return LinearRegression(), X, X[:, 0] + noise, {"time": np.arange(N)}


def long_tailed(rng, X, model):
    X[:, 0] = np.exp(2 * X[:, 0])
    return model, X, X[:, 0] * rng.normal(1, 0.5, N), {}


def with_levels(rng, X):
    table = pd.DataFrame({"x": X[:, 0], "level": rng.choice(list("abcdefghij"), N)})
    return None, table, X[:, 0] + rng.standard_normal(N), {}


def linear(noise):
    return lambda rng, X: (LinearRegression(), X, (X[:, 0] + noise(rng, X)).T, {})


def events(index):
    return lambda rng, X: (LogitRegression(), X, rng.random(N) < expit(index + X[:, 0]), {})


DESIGNS = {
    "normal noise": linear(lambda rng, X: rng.standard_normal(N)),
    "skewed noise": linear(lambda rng, X: rng.exponential(size=N)),
    "noise that grows along the column": linear(lambda rng, X: rng.normal(0, np.exp(X[:, 0] / 2))),
    "a pair with a category of ten levels": with_levels,
    "three targets, skewed noise": linear(lambda rng, X: rng.exponential(size=(3, N))),
    "two classes": events(0),
    "7% events": events(-3),
    "three classes": lambda rng, X: classes(rng, X, 3),
    "five classes": lambda rng, X: classes(rng, X, 5),
    "overdispersed counts": lambda rng, X: (
        PoissonRegressor(alpha=0),
        X,
        rng.poisson(np.exp(0.5 * X[:, 0]) * rng.gamma(2, 0.5, N)),
        {},
    ),
    "quartiles": lambda rng, X: (
        LinearQuantileProcess((0.25, 0.5, 0.75)),
        X,
        X[:, 0] + rng.standard_normal(N),
        {},
    ),
    "a mean, of long-tailed spread": partial(long_tailed, model=LinearRegression()),
    "a median, of long-tailed spread": partial(long_tailed, model=LinearQuantileProcess([0.5])),
    "Cox": censored,
    "50 clusters": clustered,
    "AR(0.7) errors": series,
}


def leaves_band(seed, design):
    rng = np.random.default_rng(seed)
    model, X, y, rows = DESIGNS[design](rng, rng.standard_normal((N, 3)))
    subject = Diagnosis.of(model, X, y, Settings.of(seed, n_bootstrap=DRAWS), **rows)

    def effect(features):
        display = EffectDisplay.from_subject(subject, smooth_factors(subject, features), None, 0.05)
        return any((abs(curve.data - curve.model) > curve.band).any() for curve in display.curves)

    def gap(features):
        display = GapDisplay.from_subject(subject, features, None, 0.05)
        return (abs(display.observed - display.predicted) > display.band).any()

    summed = CumulativeResidualDisplay.from_subject(subject, 0, None, 0.05)
    return effect(0), effect((0, 1)), gap(0), gap((0, 1)), (abs(summed.process) > summed.band).any()


def bands():
    def rows():
        for design in DESIGNS:
            rates = simulate(leaves_band, replications(1000), design).mean(axis=0)
            yield design, *(within(rate, 0, 0.075) for rate in rates)

    caption = (
        f"How often a right model leaves a 95% band somewhere, n = {N}, in 1,000 replications of "
        f"{DRAWS} draws. Bold is above 7.5%."
    )
    header = ["design", "effect", "effect of a pair", "gap", "gap over a pair", "cumulative"]
    write_table("bands", header, rows(), caption)


FAULTS = {
    "a square": lambda x: x**2 / 4,
    "a slight square": lambda x: x**2 / 20,
    "a wave": lambda x: np.sin(3 * x) / 2,
    "a hinge": lambda x: np.maximum(x - 0.5, 0),
    "a bump": lambda x: np.exp(-4 * x**2),
    "a step": lambda x: 1.0 * (x > 0.3),
}
OUTCOMES = {
    "least squares": lambda rng, index: (LinearRegression(), rng.normal(index)),
    "uneven noise": lambda rng, index: (LinearRegression(), rng.normal(index, np.exp(index / 3))),
    "logit": lambda rng, index: (LogitRegression(), rng.logistic(index) > 0),
    "Poisson": lambda rng, index: (PoissonRegressor(alpha=0), rng.poisson(np.exp(index))),
}


def covered_share(seed, fault, outcome):
    """Of evenly spaced places along the curve, less those within 0.1 of a jump."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (2 * N, 3)) + rng.uniform(-0.5, 0.5, (2 * N, 1))
    others = (X[:, 1] - X[:, 2]) / 3
    model, y = OUTCOMES[outcome](rng, X[:, 0] / 3 + FAULTS[fault](X[:, 0]) + others)
    subject = Diagnosis.of(model, X, y, Settings.of(seed))
    (curve,) = EffectDisplay.from_subject(subject, smooth_factors(subject, 0), None, 0.05).curves
    x = np.linspace(*curve.places[[0, -1]], 200)
    x = x[np.abs(x - 0.3) > 0.1] if fault == "a step" else x
    data, band = (np.interp(x, curve.places, v) for v in (curve.data, curve.band))
    return np.mean(np.abs(data - x / 3 - FAULTS[fault](x) - others.mean()) <= band)


def true_curves():
    def rows():
        for fault in FAULTS:
            shares = (simulate(covered_share, replications(100), fault, y) for y in OUTCOMES)
            yield fault, *(within(own.mean(), 0.9, 1) for own in shares)

    caption = (
        f"The share of the true curve that the 95% band of `EffectDisplay` covers, n = {2 * N}, "
        "averaged over 100 replications. Bold is below 90%."
    )
    write_table("true_curves", ["the model lacks", *OUTCOMES], rows(), caption)


if __name__ == "__main__":
    main(bands, true_curves)
