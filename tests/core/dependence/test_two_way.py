"""Two-way clusters, and the check of a distribution under clusters and weights."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import sklearn_gof as gof
from sklearn_gof.core.dependence import dependence_of
from sklearn_gof.core.inputs import read_sample
from tests.data import FEW, assert_not_liberal, assert_uniform, simulated


def panel(seed, curve=0.0):
    """Firms and years each share a part of a column, and of the errors."""
    rng = np.random.default_rng(seed)
    groups = np.argwhere(rng.random((50, 40)) < 0.3)
    firm, year = (rng.standard_normal((50, 2))[codes] for codes in groups.T)
    X = np.column_stack([firm[:, 0], year[:, 0], rng.standard_normal(len(groups))])
    noise = firm[:, 1] + year[:, 1] + rng.standard_normal(len(groups))
    return X, X.sum(axis=1) + curve * X[:, 2] ** 2 + noise, groups


def test_the_variance_is_that_of_statsmodels():
    X, y, groups = panel(0)
    mean = sm.OLS(y, np.ones(len(y))).fit()
    expected = cov_cluster_2groups(mean, groups, use_correction=False)[0][0, 0] * len(y) ** 2
    dependence = dependence_of(read_sample(X, y, groups))
    assert_allclose(np.sum(dependence.unit_sums(mean.resid) ** 2), expected)
    blocks = dependence.multipliers(mean.resid[None], 0, "rademacher").blocks
    blocks.calibrate(sums := blocks.adder(mean.resid) @ np.ones((len(y), 1)))
    assert_allclose(np.sum(sums**2), expected)


def test_a_total_is_counted_in_its_own_variance_once():
    """In a full grid, a shift adds to the variance what it adds to the coarser way's alone."""
    groups = np.argwhere(np.ones((50, 40)))
    X, errors = np.zeros((2000, 1)), np.random.default_rng(0).standard_normal((50, 41))
    errors = (errors[:, :1] + errors[0, 1:] + errors[:, 1:]).ravel()
    errors -= errors.mean()

    def added(groups):
        sums = dependence_of(read_sample(X, errors, groups)).unit_sums
        return np.sum(sums(errors + 1) ** 2) - np.sum(sums(errors) ** 2)

    assert_allclose(added(groups), added(groups[:, 1]))


def test_both_ways_are_allowed_for(seeds):
    def pvalues(which):
        test = gof.OmnibusTest(n_bootstrap=99, sketch_size=128, random_state=0)
        return [test.fit(X, y, groups[:, which]).pvalue_ for X, y, groups in map(panel, seeds)]

    assert_not_liberal(pvalues([0, 1]))
    assert np.mean(np.array(pvalues(0)) <= 0.05) > 0.25


def test_the_calls_take_two_way_clusters():
    X, y, groups = panel(0, curve=1.0)
    options = {"groups": groups, "n_bootstrap": 199, "random_state": 0}
    report = gof.check_specification(None, X, y, **options)
    assert report.findings[0].features == ("x2",)
    assert report.plot().axes[0].get_title() == "Effect of x2"
    assert (
        "x2"
        in gof.check_predictions(X.sum(axis=1), X, y + 3 * (X[:, 2] > 0), **options)
        .regions[0]
        .features
    )
    assert gof.check_distribution(None, X, np.exp(y / 4), **options).rejected
    assert gof.SpecificationRepair(random_state=0, test_size=None).fit(X, y, groups).terms_
    assert gof.ICMChiSquareTest().fit(X, y, groups).pvalue_ < 0.05
    with pytest.warns(gof.SpecificationWarning, match="conservative"):
        gof.PropensityScoreTest().fit(X, y > 1, groups)


def test_a_way_that_nests_in_the_other_adds_nothing():
    (X, y), rows = simulated("continuous", 400), np.arange(400)
    test = gof.OmnibusTest(n_bootstrap=99, random_state=0)
    assert test.fit(X, y, (rows // 2, rows // 8)).statistic_ == test.fit(X, y, rows // 8).statistic_


@pytest.mark.parametrize("design", ["groups", "sample_weight"])
@pytest.mark.filterwarnings("ignore:The test takes the rows as independent")
def test_a_distribution_under_a_design(design, seeds):
    def pvalue(seed, allowed):
        rng, groups = np.random.default_rng(seed), np.arange(900) // 10
        X, y = simulated("continuous", 900, seed)
        rows, given = slice(None), groups
        if design == "groups":
            y += 2 * rng.standard_normal(90)[groups]
        else:
            chance = np.where(y > 1, 0.9, 0.2)
            given = 1 / chance[rows := rng.random(900) < chance]
        test = gof.DistributionTest(n_bootstrap=99, random_state=seed)
        return test.fit(X[rows], y[rows], **{design: given} if allowed else {}).pvalue_

    assert_uniform([pvalue(seed, True) for seed in seeds])
    if len(seeds) > FEW:  # the design matters
        assert np.mean([pvalue(seed, False) <= 0.05 for seed in seeds]) > 0.1
