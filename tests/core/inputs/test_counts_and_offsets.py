import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_validate

import sklearn_gof as gof
from sklearn_gof.core import door
from tests.catalogue import NAMES, case
from tests.data import assert_alike, assert_uniform, simulated


@pytest.mark.parametrize("written_out", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_counts_give_the_statistic_of_the_repeated_rows(name, written_out, monkeypatch):
    monkeypatch.setattr(door, "_EXPAND_UP_TO", 10**6 * written_out)
    (test, kind), counts = case(name), np.arange(200) % 4
    X, y = simulated(kind)
    expected = clone(test).fit(X.repeat(counts, axis=0), y.repeat(counts))
    test.fit(X, y, freq_weight=counts)
    assert (test.result_.n_samples, len(test.residuals_)) == (300, 200)
    if written_out or not name.startswith("omnibus"):
        assert test.statistic_ == pytest.approx(expected.statistic_, rel=1e-5)
    else:  # its statistic is a bootstrap p-value, so is compared on enough draws to be steady
        many = clone(test).set_params(n_bootstrap=1999)
        written = clone(many).fit(X.repeat(counts, axis=0), y.repeat(counts))
        assert_alike(many.fit(X, y, freq_weight=counts).pvalue_, written.pvalue_)


def cells(seed, curve):
    """Ten billion rows in 100 cells."""
    X = np.tile(np.indices((10, 5)).reshape(2, -1).T / 3, (2, 1))
    q = 1 / (1 + np.exp(1 - X[:50] @ [0.5, 0.3] - curve * X[:50, 0] ** 2))
    events = np.random.default_rng(seed).binomial(2 * 10**8, q)
    return X, np.repeat([1, 0], 50), np.concatenate([events, 2 * 10**8 - events])


@pytest.mark.parametrize(
    "test", [gof.OmnibusTest, gof.DoubleProjectionGPSTest, gof.PropensityScoreTest]
)
def test_billions_of_rows(test, seeds):
    def pvalue(seed, curve=0.0):
        X, y, counts = cells(seed, curve)
        return test(n_bootstrap=99, random_state=seed).fit(X, y, freq_weight=counts).pvalue_

    assert_uniform([pvalue(seed) for seed in seeds])
    assert pvalue(0, 0.001) == 0.01


def test_a_report_on_billions_of_rows():
    X, y, counts = cells(0, 0.15)
    report = gof.check_specification(None, X, y, freq_weight=counts, n_bootstrap=99, random_state=0)
    assert (report.result.n_samples, report.findings[0].features) == (10**10, ("x0",))
    assert report.findings[0].suggestion == "adding x0^2"
    with pytest.raises(gof.TooLargeError, match="cannot honour freq_weight"):
        gof.ICMChiSquareTest().fit(X, y, freq_weight=counts)


@pytest.mark.parametrize("name", ["projected_icm", "chi_square", "quantile"])
def test_an_offset_on_the_identity_link_is_a_shift_of_y(name):
    test, (X, y) = case(name)[0], simulated("continuous")
    offset = X[:, 0] ** 2
    assert test.fit(X, y + offset, offset=offset).statistic_ == pytest.approx(
        clone(test).fit(X, y).statistic_, rel=1e-5
    )
    with pytest.raises(ValueError, match="fitted with offset"):
        test.score(X, y)


def test_routing():
    X, y = simulated("binary", 400)
    metadata = {"offset": X[:, 2] / 3, "freq_weight": 1 + np.arange(400) % 3}
    test = gof.PropensityScoreTest(random_state=0)
    expected = [
        clone(test)
        .fit(X[a], y[a], **{k: v[a] for k, v in metadata.items()})
        .score(X[b], y[b], **{k: v[b] for k, v in metadata.items()})
        for a, b in KFold(2).split(X)
    ]
    with config_context(enable_metadata_routing=True):
        both = dict.fromkeys(metadata, True)
        test.set_fit_request(**both).set_score_request(**both)
        scores = cross_validate(test, X, y, cv=KFold(2), params=metadata)["test_score"]
    assert scores.tolist() == expected


@pytest.mark.parametrize(
    ("test", "metadata", "message"),
    [
        (gof.OmnibusTest(), {"freq_weight": 1.5}, "whole numbers"),
        (gof.OmnibusTest(), {"freq_weight": -1}, "non-negative"),
        (gof.OmnibusTest(), {"offset": -np.inf}, "finite"),
        (gof.OmnibusTest(), {"offset": "years"}, "not text"),
        (gof.OmnibusTest(LogisticRegression()), {"offset": 1}, "cannot be fitted with an offset"),
        (
            gof.OmnibusTest(RandomForestRegressor(criterion="poisson", n_estimators=2)),
            {"offset": [1]},
            "inconsistent",
        ),
        (gof.NonignorablePropensityTest(instruments=[2]), {"offset": 1}, "cannot honour offset"),
    ],
)
def test_refusals(test, metadata, message):
    with pytest.raises(ValueError, match=message):
        test.fit(*simulated("binary"), **metadata)
