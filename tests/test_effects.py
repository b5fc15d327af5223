import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from sklearn_gof import ipw_effect
from sklearn_gof.datasets import make_double_projection, make_propensity_score
from sklearn_gof.models import ProbitRegression

DATA = make_propensity_score(1, 500, return_outcome=True, random_state=0)


def test_several_levels_recover_the_true_effects():
    data = make_double_projection(6, 100_000, return_outcome=True, random_state=0)
    effect = ipw_effect(None, *data)
    assert (effect.treated, effect.control) == ([1, 2], 0)
    assert (np.abs(effect.estimate - [1, 2]) < 3 * effect.standard_error).all()
    assert ipw_effect(None, *data, treated=2, control=1).estimate == pytest.approx(
        np.diff(effect.estimate)[0]
    )


def test_a_wrong_model_is_biased():
    effect = ipw_effect(
        ProbitRegression(), *make_propensity_score(4, 20_000, return_outcome=True, random_state=0)
    )
    assert effect.interval[0] > 1.05


def test_the_bootstrap_interval_is_near_the_normal_one():
    options = dict(trim=0.1, estimand="att", random_state=0)
    normal, one, two = (
        ipw_effect(None, *DATA, n_bootstrap=b, n_jobs=j, **options)
        for b, j in ((0, 1), (200, 1), (200, 2))
    )
    assert_allclose(one.interval, two.interval)
    assert_allclose(one.interval, normal.interval, atol=normal.standard_error)
    assert normal.n_trimmed > 0


def test_repeating_rows_within_clusters_adds_no_information():
    rows = np.repeat(np.arange(500), 3)
    repeated = ipw_effect(None, *(part[rows] for part in DATA), groups=rows)
    assert repeated.standard_error == pytest.approx(ipw_effect(None, *DATA).standard_error)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LinearRegression(), {}, "must be a classifier"),
        (None, dict(treated=7), "two different labels"),
        (None, dict(trim=0.6), "trim must be"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ValueError, match=message):
        ipw_effect(model, *DATA, **options)
