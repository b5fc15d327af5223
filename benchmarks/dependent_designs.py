"""Series and panels on simulated and on real columns."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr
from sklearn.linear_model import PoissonRegressor

from .designs import NEWTON, table

BURN_IN = 300


def filtered(rng, n, moving=(1,), autoregressive=(1,), width=()):
    """A stationary ARMA series of variance one."""
    response = lfilter(moving, autoregressive, np.eye(1, 2000)[0])
    noise = rng.standard_normal((n + BURN_IN, *width))
    return lfilter(moving, autoregressive, noise, axis=0)[BURN_IN:] / np.linalg.norm(response)


def ar(rng, n, phi, *width):
    return filtered(rng, n, autoregressive=(1, -phi), width=width)


def garch(rng, n):
    errors, variance = rng.standard_normal(n + BURN_IN), 1.0
    for t, noise in enumerate(errors):
        errors[t] = np.sqrt(variance) * noise
        variance = 0.05 + 0.15 * errors[t] ** 2 + 0.8 * variance
    return errors[BURN_IN:]


ERRORS = {
    "independent": lambda rng, n: rng.standard_normal(n),
    "AR(0.3)": lambda rng, n: ar(rng, n, 0.3),
    "AR(0.7)": lambda rng, n: ar(rng, n, 0.7),
    "AR(0.95)": lambda rng, n: ar(rng, n, 0.95),
    "moving sum of four": lambda rng, n: filtered(rng, n, moving=np.ones(4)),
    "0.7 at lag 12": lambda rng, n: filtered(rng, n, autoregressive=np.r_[1, np.zeros(11), -0.7]),
    "GARCH": garch,
}


@cache
def macro():
    """Three quarterly series of AER's USMacroG, one of them with a strong trend."""
    X = table("AER", "USMacroG")[["unemp", "tbill", "government"]].to_numpy()[:200]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def series(rng, errors, n=200, real=False, product=0.0):
    """The model, X and y. Binary and count outcomes follow a hidden AR(0.8) series."""
    X = macro() if real else ar(rng, n, 0.8, 3)
    index = X.sum(axis=1) + product * X[:, 0] * X[:, 1]
    if errors == "binary":
        return None, X, ndtr(ar(rng, n, 0.8)) < expit(index / 2)
    if errors == "counts":
        return (
            PoissonRegressor(**NEWTON),
            X,
            rng.poisson(np.exp(1 + index / 4 + ar(rng, n, 0.8) / 2)),
        )
    return None, X, index + ERRORS[errors](rng, n)


@cache
def cigarettes():
    """Fifty runs of eight years from plm's Cigar: the logs of price, income and population."""
    frame = table("plm", "Cigar").sort_values(["state", "year"])
    early, late = frame[frame.year.between(70, 77)], frame[frame.year.between(85, 92)][:32]
    X = pd.concat([early, late])[["price", "ndi", "pop"]].div(pd.concat([early, late]).cpi, axis=0)
    X = np.log(X.to_numpy())
    return (X - X.mean(axis=0)) / X.std(axis=0)


def panel(rng, real=False, fault=None, count=False):
    """Fifty firms in eight years, with an effect for each firm and AR(0.6) errors inside it."""
    firm, year = np.divmod(np.arange(400), 8)
    own = ar(rng, 8, 0.5, 50, 3).transpose(1, 0, 2).reshape(400, 3)
    X = cigarettes() if real else 0.8 * own + 0.6 * rng.standard_normal((50, 3))[firm]
    errors = ar(rng, 8, 0.6, 50).T.ravel() + rng.standard_normal(50)[firm]
    index = X @ [0.5, -0.5, 0.3]
    index += {None: 0, "square": 0.3 * X[:, 0] ** 2, "product": 0.35 * X[:, 0] * X[:, 1]}[fault]
    y = rng.poisson(np.exp(1.5 + index / 2 + errors / 3)) if count else index + errors
    return pd.DataFrame(dict(firm=firm, year=2000 + year, a=X[:, 0], b=X[:, 1], c=X[:, 2], y=y))


def fit_panel(library, d):
    import linearmodels
    import pyfixest
    import statsmodels.formula.api as smf

    indexed, effects = d.set_index(["firm", "year"]), d[["firm", "year"]].astype("category")
    return {
        "feols": lambda: pyfixest.feols("y ~ a + b + c | firm + year", d),
        "fepois": lambda: pyfixest.fepois("y ~ a + b + c | firm", d),
        "PanelOLS": lambda: linearmodels.PanelOLS.from_formula(
            "y ~ a + b + c + EntityEffects", indexed
        ).fit(),
        "AbsorbingLS": lambda: linearmodels.iv.AbsorbingLS(
            d.y, d[["a", "b", "c"]], absorb=effects
        ).fit(),
        "RandomEffects": lambda: linearmodels.RandomEffects.from_formula(
            "y ~ 1 + a + b + c", indexed
        ).fit(),
        "MixedLM": lambda: smf.mixedlm("y ~ a + b + c", d, groups="firm").fit(),
        "GEE": lambda: smf.gee("y ~ a + b + c", "firm", d).fit(),
    }[library]()


def gravity(rng, n_countries=20, n_years=4):
    """Trade with an effect for each exporter's and importer's year, and skewed noise."""
    ex, im, yr = np.indices((n_countries, n_countries, n_years)).reshape(3, -1)
    d = pd.DataFrame({"ex": ex, "im": im, "yr": yr, "x": rng.standard_normal(ex.size)})
    out, into = rng.normal(0, 1.5, (2, n_countries, n_years))
    mean = np.exp(d.x / 2 + out[ex, yr] + into[im, yr])
    return d.assign(y=mean * rng.gamma(2, 0.5, ex.size)).query("ex != im").reset_index(drop=True)


def field(rng, places, reach, smooth=False, width=1):
    """Gaussian fields of variance one, with an exponential or a squared-exponential covariance."""
    scaled = cdist(places, places) / reach
    covariance = np.exp(-(scaled ** (1 + smooth))) + 1e-6 * np.eye(len(places))
    return np.linalg.cholesky(covariance) @ rng.standard_normal((len(places), width))


def on_a_map(rng, errors, n=400, square=0.0):
    """The model, X and y. X holds the two coordinates, a field of reach 0.2, and plain noise."""
    places = rng.random((n, 2))
    if errors == "towns":  # twenty of them, and each place has two rows
        places = rng.random((20, 2))[rng.integers(20, size=n // 2)] + places[: n // 2] / 30
        places = places.repeat(2, axis=0)
    x, z = field(rng, places, 0.2)[:, 0], rng.standard_normal(n)
    reach = {"independent": 1e-9, "short": 0.05, "long": 0.5}.get(errors, 0.2)
    noise = 0.9 * field(rng, places, reach, errors == "smooth")[:, 0] + 0.44 * rng.normal(size=n)
    X, index = pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "x": x, "z": z}), x + z
    index = index + square * x**2
    if errors == "binary":
        return None, X, ndtr(noise) < expit(index / 2)
    return None, X, index + noise * (np.exp(x / 2) if errors == "uneven" else 1)
