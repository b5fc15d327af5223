import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_gof import datasets, models

DESIGNS = [
    *((datasets.make_double_projection, (dgp,)) for dgp in range(1, 11)),
    *((datasets.make_propensity_score, (dgp,)) for dgp in range(1, 11)),
    *((datasets.make_icm_regression, (dgp,)) for dgp in range(1, 5)),
    *((datasets.make_mean_independence, (dgp,)) for dgp in range(1, 10)),
    *((datasets.make_quantile_regression, (dgp,)) for dgp in range(1, 9)),
    (datasets.make_icm_logit, ()),
]


@pytest.mark.parametrize(("make", "design"), DESIGNS)
def test_designs_are_seeded(make, design):
    (X, y), again, other = (make(*design, 50, random_state=seed) for seed in (0, 0, 1))
    assert len(X) == len(y) == 50
    assert_array_equal(y, again[1])
    assert not np.array_equal(y, other[1])


def test_the_null_designs_have_their_coefficients():
    probit = models.ProbitRegression().fit(
        *datasets.make_double_projection(1, 50_000, random_state=0)
    )
    assert_allclose(probit.coef_, -1 / 6, atol=0.03)
    logit = models.LogitRegression().fit(
        *datasets.make_double_projection(6, 50_000, random_state=0)
    )
    assert_allclose(logit.coef_.mean(axis=1), [0, 0.4, 0.2], atol=0.03)


@pytest.mark.parametrize("scenario", range(1, 6))
@pytest.mark.parametrize("family", ["binary", "normal", "gamma"])
def test_about_a_fifth_of_outcomes_are_missing(family, scenario):
    _, y = datasets.make_nonignorable(family, scenario, 20_000, random_state=0)
    assert np.isnan(y).mean() == pytest.approx(0.2, abs=0.05)


def test_an_unknown_design():
    with pytest.raises(ValueError, match="from 1 to 10"):
        datasets.make_double_projection(11)
