"""No count of clusters takes a test above its level."""

import numpy as np
import pytest

import sklearn_gof as gof
from benchmarks.few_clusters import CALLS, clustered, pvalue_of
from tests.data import assert_not_liberal

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")


@pytest.mark.parametrize("n_clusters", [4, 6, 8])
def test_a_check_holds_its_level(n_clusters):
    pvalues = [pvalue_of(seed, "check_specification", n_clusters) for seed in range(100)]
    assert min(pvalues) >= 2.0 ** (1 - n_clusters)
    assert_not_liberal(pvalues)


@pytest.mark.parametrize("name", CALLS)
def test_every_call_holds_its_level(name):
    assert_not_liberal([pvalue_of(seed, name, 6) for seed in range(30)])


def test_the_chi_square_test_holds_its_level_where_each_cluster_has_its_own_curve():
    def pvalue(seed):
        rng, groups = np.random.default_rng(seed), np.arange(240) % 12
        X = rng.standard_normal((240, 3))
        errors = rng.standard_normal(240) + rng.standard_normal(12)[groups] * X[:, 0] ** 2 / 1.7
        return gof.ICMChiSquareTest().fit(X, X.sum(axis=1) + errors, groups=groups).pvalue_

    assert_not_liberal([pvalue(seed) for seed in range(300)])


@pytest.mark.parametrize(("n_clusters", "is_conclusive"), [(4, False), (5, False), (12, True)])
def test_a_level_that_no_pvalue_can_reach_is_inconclusive(n_clusters, is_conclusive):
    X, y, groups = clustered(np.random.default_rng(0), n_clusters)
    report = gof.check_specification(None, X, y + 3 * X[:, 2] ** 2, groups=groups, random_state=0)
    assert report.conclusive == report.rejected == is_conclusive


@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
def test_the_quantile_test_enlarges_its_draws_and_not_its_statistic(norm, monkeypatch):
    X, y, groups = clustered(np.random.default_rng(0), 12)
    test = gof.QuantileCvMTest(quantile_step=0.2, norm=norm, n_bootstrap=19, random_state=0)
    ours = test.fit(X, y, groups=groups).result_
    monkeypatch.setattr("sklearn_gof.papers.quantile.statistic.variance_lost", lambda model: 1.0)
    plain = test.fit(X, y, groups=groups).result_
    assert ours.statistic == plain.statistic
    assert (ours.null_distribution > 1.05 * plain.null_distribution).all()
