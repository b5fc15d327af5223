"""Rows in space."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import Ridge

import sklearn_gof as gof
from benchmarks.dependent_designs import on_a_map
from sklearn_gof.core.dependence.places import Field, Places
from tests.data import assert_not_liberal, first_is_quick
from tests.reference.series import vecchia_innovations

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")
COORDS = ["east", "north"]


def cs(*arguments, **options):
    return gof.check_specification(*arguments, n_bootstrap=199, random_state=0, **options)


@pytest.mark.parametrize("is_smooth", [False, True])
def test_the_filter_against_its_formula(is_smooth, rng):
    places, errors = Places(rng.random((80, 2))), rng.normal(size=80)
    field, by_cell = Field(0.3, 0.1, is_smooth), np.argsort(places.labels)
    expected = vecchia_innovations(
        places.points, places.earlier, field.covariance, 0.1, errors[by_cell]
    )
    assert_allclose(places.filter(field)(errors[:, None])[by_cell, 0], expected, atol=1e-10)


@pytest.mark.parametrize("is_smooth", [False, True])
def test_the_filter_whitens_scikit_learns_matern_field(is_smooth, rng):
    places = Places(rng.random((150, 2)))
    kernel = Matern(0.4 * 3**0.5, nu=1.5) if is_smooth else Matern(0.4, nu=0.5)
    covariance = 0.9 * kernel(places.points) + 0.1 * np.eye(150)
    matrix = places.filter(Field(0.4, 0.1, is_smooth)).matrix.toarray()
    left = matrix @ covariance @ matrix.T / 0.1
    assert_allclose(left.diagonal(), 1)
    assert np.abs(left - np.eye(150)).mean() < 0.01 < 0.1 < np.abs(covariance).mean()


def test_blocks_are_compact_and_grow_with_the_range(rng):
    places = Places(coords := rng.random((1024, 2)))
    blocks = places.blocks(6)
    assert np.bincount(blocks).tolist() == [16] * 64
    assert cdist(coords, coords)[blocks[:, None] == blocks].max() < 0.35
    depths = [places.depth_for(Field(reach, 0.1, False), 0.1) for reach in (0.002, 0.03, 0.5)]
    assert depths[0] > depths[1] > depths[2]


@pytest.mark.parametrize("errors", first_is_quick("medium", "binary"))
def test_size(errors, seeds):
    def pvalue(seed):
        _, X, y = on_a_map(np.random.default_rng(seed), errors, 200)
        test = gof.OmnibusTest(n_bootstrap=99, random_state=seed)
        return test.fit(X, y, coords=COORDS).pvalue_

    assert_not_liberal(list(map(pvalue, seeds)), size=0.1)


def test_a_field_is_a_surface_until_it_is_declared(rng):
    _, X, y = on_a_map(rng, "short", 600, square=0.5)
    report = cs(None, X, y)
    assert {("east", "north"), ("x",)} <= {f.features for f in report.findings}
    assert report.dependence is None
    assert len(pickle.loads(pickle.dumps(report)).plot().axes) >= 2
    declared = cs(None, X, y, coords=COORDS)
    assert [f.features for f in declared.findings] == [("x",)]
    assert declared.dependence.declared and declared.dependence.strength > 0.2
    assert [term.features for term in declared.repair().terms_] == [("x",)]


def test_every_way_to_give_them_agrees(rng):
    _, X, y = on_a_map(rng, "medium", 150)
    ways = COORDS, X[COORDS], X[COORDS].to_numpy() * 1000 + 5, (X.east, X.north)
    fits = [gof.ProjectedICMTest(random_state=0).fit(X, y, coords=own) for own in ways]
    assert len({fit.pvalue_ for fit in fits}) == 1
    assert fits[0].pvalue_ != gof.ProjectedICMTest(random_state=0).fit(X, y).pvalue_


def test_the_other_calls_take_them(rng):
    _, X, y = on_a_map(rng, "medium", 150)
    options = dict(coords=COORDS, random_state=0)
    reports = [
        gof.check_predictions(X.x + X.z, X, y, **options),
        gof.check_distribution(None, X, y, **options),
        gof.check_specification(smf.ols("y ~ x + z", X.assign(y=y)).fit(), **options),
    ]
    assert [report.dependence.kind for report in reports] == ["spatial"] * 3
    models = {"plain": Ridge(), "flat": Ridge(1e9)}
    assert gof.compare_models(models, X, y, **options).best == "plain"
    search = gof.SpecificationSearchCV(Ridge(), {"alpha": [1e9, 1]}, random_state=0)
    assert search.fit(X, y, coords=COORDS).report_.dependence.kind == "spatial"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(coords=["east"]), "two columns"),
        (dict(coords=["east", "west"]), "'west', which is not a column"),
        (dict(coords=np.zeros((40, 2))), "same in every row"),
        (dict(coords=np.full((40, 2), np.nan)), "missing or infinite"),
        (dict(coords=np.ones((39, 2))), "inconsistent"),
        (dict(coords=pd.DataFrame({"a": ["n"] * 40, "b": 1})), "must hold numbers"),
        (dict(coords=COORDS, time=np.arange(40)), "cannot be combined"),
    ],
)
def test_bad_input(options, message, rng):
    with pytest.raises(ValueError, match=message):
        cs(*on_a_map(rng, "medium", 40), **options)
