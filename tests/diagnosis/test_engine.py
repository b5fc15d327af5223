"""The engine against literal formulas, and against outside values."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_gof as gof
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis import kinds
from sklearn_gof.diagnosis.bayes_factors import (
    bayes_factors,
    log_bayes_factors,
    principal_directions,
)
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.diagnosis.regression import columns_as_features
from tests.data import assert_uniform, simulated
from tests.reference import bayes_factors as literal


def diagnosis_of(X, y):
    return Diagnosis.of(None, X, y, Settings.of(0, n_bootstrap=19))


def test_the_bayes_factor_is_a_ratio_of_two_densities(rng):
    X, features = sm.add_constant(rng.normal(size=(40, 2))), rng.normal(size=(40, 4)) * [3, 2, 1, 1]
    y = features[:, 0] / 5 + 1.5 * rng.normal(size=40)
    G = literal.left_by(X, features)
    directions, shares = principal_directions(1.5**2 * (G.T @ G)[None], np.ones(1))
    ours = log_bayes_factors(shares, (directions @ (G.T @ y)) ** 2)
    assert np.exp(ours[0]) == pytest.approx(literal.by_densities(X, y, features, 1.5**2))


@pytest.mark.parametrize("kind", [kinds.CURVE, kinds.SQUARE, kinds.PRODUCT, kinds.SURFACE])
def test_a_kind_has_the_mean_factor_of_its_terms(kind, monkeypatch):
    monkeypatch.setattr("sklearn_gof.core.fitted.mean.relative_variance", lambda *_: None)
    X, y = simulated("continuous", 80, curve=0.3)
    diagnosis = diagnosis_of(X, y)
    catalogue, bootstrap = diagnosis.catalogue, diagnosis.search.regression.bootstrap
    functions = [
        kind.factors[0](basis)[0][:, codes].T
        for basis, codes in zip(catalogue.bases, catalogue.table.codes.T, strict=True)
    ]
    if len(kind.factors) == 2:
        pairs = combinations(functions, 2)
        functions = [np.einsum("ni,nj->nij", *pair).reshape(80, -1) for pair in pairs]
    design, signs = sm.add_constant(X), bootstrap.draws.bare(slice(0, 19))
    residuals = sm.OLS(y, design).fit().resid
    factors = [literal.of_a_term(design, residuals, each, signs) for each in functions]
    ours = np.exp(diagnosis.search.evidence.by_kind[kind])
    assert_allclose(ours, kind.odds * np.mean(factors, axis=0), rtol=2e-3)


def test_a_logits_z_is_statsmodels_score_test():
    X, y = simulated("binary", 500, curve=0.4)
    square = X[:, :1] ** 2
    scores = diagnosis_of(X, y).search.regression.scores_at(columns_as_features(square), 0)
    variance = scores.covariances(slice(0, 1), 1)[0]
    z = scores.standardised(slice(0, 1), variance**-0.5)[0, 0, 0]
    fit = sm.GLM(y * 1.0, sm.add_constant(X), sm.families.Binomial()).fit()
    assert z**2 == pytest.approx(np.ravel(fit.score_test(exog_extra=square)[0])[0], rel=1e-3)


def test_the_verdict_is_the_weighted_mean_over_the_kinds():
    diagnosis = diagnosis_of(*simulated("continuous", 200, curve=0.2))
    by_kind = {kind: np.exp(logs) for kind, logs in diagnosis.search.evidence.by_kind.items()}
    diffuse = diagnosis._half_spaces.log_bayes_factors(diagnosis.search.regression)
    by_kind[kinds.DIFFUSE] = kinds.DIFFUSE.odds * np.exp(diffuse)
    mean, result = sum(by_kind.values()) / sum(kind.odds for kind in by_kind), diagnosis.test()
    assert_allclose(np.exp([result.statistic, *result.null_distribution]), mean)
    assert result.pvalue == np.mean(mean >= mean[0])


def test_a_bayes_factor_has_a_mean_of_one_under_the_model(rng):
    """At a faint size, for which its variance is finite."""
    shares, squares = (
        np.full((200_000, 2), 0.5),
        stats.chi2.rvs(1, size=(200_000, 2), random_state=rng),
    )
    logs = log_bayes_factors(shares, squares, np.array([1.0]))
    assert np.exp(logs).mean() == pytest.approx(1, abs=0.01)


def test_the_double_projection_finds_what_no_term_holds(rng):
    """A product of four signs is orthogonal to every function of three columns or fewer."""
    X = rng.choice([-1.0, 1.0], (2000, 4))
    test = gof.OmnibusTest(n_bootstrap=199, random_state=0).fit(
        X, X.prod(axis=1) + rng.normal(size=2000)
    )
    assert test.pvalue_ == test.component_pvalues_["projection"] == 0.005


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_small_true_models_have_uniform_pvalues(kind):
    def pvalue(seed):
        test = gof.OmnibusTest(n_bootstrap=99, random_state=seed)
        return test.fit(*simulated(kind, 100, seed)).pvalue_

    assert_uniform([pvalue(seed) for seed in range(300)])


def test_a_draw_with_a_huge_factor_keeps_it():
    shares, squares = np.ones((1, 1)), np.array([[[1.0, 400.0]]], dtype=np.float32)
    expected = log_bayes_factors(np.ones((2, 1)), squares[0].T)
    assert_allclose(np.log(bayes_factors(shares, squares)[0]), expected, rtol=1e-5)


def test_the_statistic_of_clusters_does_not_depend_on_the_batches(rng):
    groups = np.arange(400) % 40
    X = rng.normal(size=(400, 6)) + rng.normal(size=(40, 6))[groups]
    y = rng.normal(size=400) + rng.normal(size=40)[groups]

    def observed(most_features):
        diagnosis = Diagnosis.of(None, X, y, Settings.of(0, n_bootstrap=19), groups=groups)
        diagnosis.search.regression.most_features = most_features
        return [logs[0] for logs in diagnosis.search.evidence.by_kind.values()]

    assert_allclose(sorted(observed(5)), sorted(observed(5000)), atol=1e-4)
