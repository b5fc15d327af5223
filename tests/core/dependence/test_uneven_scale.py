"""A series whose errors are not all on one scale."""

import numpy as np
import pytest
from scipy.special import expit, ndtr

import sklearn_gof as gof
from sklearn_gof.core.dependence import Timeline, fit_autoregression
from sklearn_gof.core.dependence.autoregression import unwhitened_share
from sklearn_gof.core.door import open_model
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from tests.data import assert_not_liberal, autoregressive, first_is_quick
from tests.reference import series as literal

N = 200
T = np.arange(N)
QUICK = dict(n_bootstrap=99, method="sketch", sketch_size=64)


@pytest.mark.parametrize("even", [False, True])
def test_the_share_that_a_filter_leaves(even, rng):
    terms = rng.standard_normal((N, 4))
    errors = autoregressive(rng, N, 0.8) * np.exp(terms[:, 2] / 3)
    fitted = fit_autoregression(Timeline(T * 1.0), errors[None])
    expected = literal.unwhitened_share(fitted(np.eye(N)), fitted.polynomial, errors, terms, even)
    ours = unwhitened_share(fitted, errors[None], [terms[:, :1], terms[:, 1:]], even)
    assert 0 < ours == pytest.approx(expected)


def test_runs_are_kept_only_where_the_filter_leaves_something(rng):
    def n_units(scale):
        y = X.sum(axis=1) + scale * errors
        model = open_model(None, X, y, Settings(), time=np.arange(2000))
        return Diagnosis(model, Settings()).search.error_model.left.n_units

    X, errors = rng.standard_normal((2000, 3)), autoregressive(rng, 2000, 0.8)
    assert n_units(1) == 2000
    many = X.sum(axis=1) ** 2  # six terms, of which the model of the variance takes four
    assert n_units(1 + many) < 500


def growing(rng):
    size = np.exp(5 * T / N + 0.2 * autoregressive(rng, N, 0.8))
    X = np.column_stack([size, rng.standard_normal(N)])
    return X, size * (1 + 0.2 * autoregressive(rng, N, 0.6)), {}


def rough(rng):
    X = rng.standard_normal((N, 2))
    return X, X.sum(axis=1) + np.exp(X[:, 0] / 2) * autoregressive(rng, N, 0.9), {}


def weighted(rng):
    X, weights = rng.standard_normal((N, 2)), rng.lognormal(0, 0.7, N)
    return X, X.sum(axis=1) + autoregressive(rng, N, 0.85), {"sample_weight": weights}


def classes(rng):
    X = rng.standard_normal((N, 3))
    return X, ndtr(autoregressive(rng, N, 0.95)) < expit(X.sum(axis=1)), {}


@pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")
@pytest.mark.parametrize("design", first_is_quick(classes, growing, rough, weighted))
def test_size(design, seeds):
    def pvalue(seed):
        X, y, rows = design(np.random.default_rng(seed))
        return gof.OmnibusTest(**QUICK, random_state=seed).fit(X, y, time=T, **rows).pvalue_

    assert_not_liberal([pvalue(seed) for seed in seeds])


def test_a_curve_in_a_growing_series_is_found(rng):
    X, y, _ = growing(rng)
    y += 0.3 * X[:, 0] * X[:, 1]
    report = gof.check_specification(None, X, y, time=T, random_state=0)
    # x0 is all but a function of the time, so x1 may be said to interact with either.
    assert report.findings[0].description in (
        "x0 and x1 interact",
        "the effect of x1 changes with time",
    )


def test_noisy_rows_do_not_hide_an_undeclared_series(rng):
    size = rng.lognormal(0, 2, N)
    X = np.column_stack([size, rng.standard_normal(N)])
    y = size * (1 + 0.2 * autoregressive(rng, N, 0.6))
    found = gof.check_specification(None, X, y, n_bootstrap=99, random_state=0).dependence
    assert (found.kind, found.declared) == ("serial", False)
    assert found.strength == pytest.approx(0.6, abs=0.2)
