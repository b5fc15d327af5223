"""Output of R's pstest, goffda and rms, which were given standardised columns. We get raw ones."""

import pytest

from sklearn_gof import (
    DoubleProjectionGPSTest,
    PropensityScoreTest,
    SumOfSquaresTest,
    clear_kernel_cache,
)
from sklearn_gof.models import ProbitRegression
from tests.data import real

STATISTICS = [
    ("lalonde", "logit", "cvm", "indicator", 0.021400030629099, 0.001),
    ("lalonde", "logit", "ks", "indicator", 0.303554525554335, 1e-06),
    ("lalonde", "logit", "cvm", "exp", 0.0106852882187964, 1e-06),
    ("lalonde", "logit", "cvm", "logistic", 0.000778714046870146, 1e-06),
    ("lalonde", "logit", "cvm", "sin", 6.35194189989433e-07, 1e-06),
    ("lalonde", "logit", "cvm", "sincos", 0.0107886019098894, 1e-06),
    ("lalonde", "probit", "cvm", "indicator", 0.0127881974777771, 1e-06),
    ("lalonde", "probit", "ks", "indicator", 0.267918711093702, 1e-06),
    ("mroz", "logit", "cvm", "indicator", 0.0370552337364556, 1e-06),
    ("mroz", "logit", "ks", "indicator", 0.499358810541174, 1e-06),
    ("mroz", "logit", "cvm", "exp", 0.0893114623403124, 1e-06),
    ("mroz", "logit", "cvm", "logistic", 0.00510762530835425, 1e-06),
    ("mroz", "logit", "cvm", "sin", 0.00288338393979946, 1e-06),
    ("mroz", "logit", "cvm", "sincos", 0.0646961923222069, 1e-06),
    ("mroz", "probit", "cvm", "indicator", 0.0366892751691651, 1e-06),
    ("mroz", "probit", "ks", "indicator", 0.487157934319443, 1e-06),
    ("birthwt", "logit", "cvm", "indicator", 0.0307360042017587, 1e-06),
    ("birthwt", "logit", "ks", "indicator", 0.392697020738296, 1e-06),
    ("birthwt", "logit", "cvm", "exp", 0.0259355037323806, 1e-06),
    ("birthwt", "logit", "cvm", "logistic", 0.00170484671964387, 1e-06),
    ("birthwt", "logit", "cvm", "sin", 0.000303971519132026, 1e-06),
    ("birthwt", "logit", "cvm", "sincos", 0.0234189273477694, 1e-06),
    ("birthwt", "probit", "cvm", "indicator", 0.0278758796331424, 1e-06),
    ("birthwt", "probit", "ks", "indicator", 0.401481196991752, 1e-06),
]
PVALUES = [
    ("lalonde", "cvm", 0.0935),
    ("lalonde", "ks", 0.152),
    ("mroz", "cvm", 0.0055),
    ("mroz", "ks", 0.0015),
    ("birthwt", "cvm", 0.086),
    ("birthwt", "ks", 0.1065),
]


@pytest.mark.parametrize(("data", "link", "functional", "weight", "value", "tolerance"), STATISTICS)
def test_pstest_statistics(data, link, functional, weight, value, tolerance):
    model = ProbitRegression() if link == "probit" else None
    test = PropensityScoreTest(model, functional=functional, weight=weight, n_bootstrap=9)
    assert test.fit(*real(data)).statistic_ == pytest.approx(value, rel=tolerance, abs=0)


@pytest.mark.parametrize(("data", "functional", "value"), PVALUES)
def test_pstest_pvalues(data, functional, value):
    test = PropensityScoreTest(functional=functional, n_bootstrap=9999, random_state=0)
    assert test.fit(*real(data)).pvalue_ == pytest.approx(value, abs=0.03)


@pytest.mark.parametrize("numpy_only", ["", "1"])
@pytest.mark.parametrize(
    ("data", "value"),
    [("mroz", 0.0553206800465514), ("lalonde", 0.02258527), ("birthwt", 0.02220639)],
)
def test_double_projection(data, value, numpy_only, monkeypatch):
    monkeypatch.setenv("SKLEARN_GOF_NO_NUMBA", numpy_only)
    clear_kernel_cache()
    assert DoubleProjectionGPSTest(n_bootstrap=9).fit(*real(data)).statistic_ == pytest.approx(
        value, rel=1e-6
    )


@pytest.mark.parametrize(
    ("data", "z"),
    [("lalonde", 1.58301736549984), ("mroz", -0.413166982692087), ("birthwt", 1.00170603653964)],
)
def test_sum_of_squares(data, z):
    assert SumOfSquaresTest().fit(*real(data)).statistic_ == pytest.approx(z, abs=1e-4)
