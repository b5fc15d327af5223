import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import sklearn_gof as gof
from sklearn_gof import simplest_not_rejected, specification_scorer
from sklearn_gof.core.kernels import angles
from tests.data import simulated

X, y = simulated("continuous", 300, curve=0.7, d=2)
MODEL = make_pipeline(PolynomialFeatures(), LinearRegression())


def test_a_grid_over_a_test_computes_each_folds_kernel_once(monkeypatch):
    strips, original = [], angles._strip
    monkeypatch.setattr(angles, "_strip", lambda *args: strips.append(args[-1]) or original(*args))
    gof.clear_kernel_cache()
    grid = {"estimator__polynomialfeatures__degree": [1, 2, 3]}
    search = GridSearchCV(
        gof.OmnibusTest(MODEL, method="exact", random_state=0),
        grid,
        cv=3,
        refit=simplest_not_rejected,
    )
    assert search.fit(X, y).best_index_ == 1
    assert strips.count(0) == 7  # three training sets, three validation sets, and the refit


@pytest.mark.parametrize(
    "scoring",
    [specification_scorer, {"r2": "r2", "spec": specification_scorer(gof.ICMChiSquareTest())}],
)
@pytest.mark.filterwarnings("ignore:The residuals are (so skewed|largest)")
def test_the_scorer_alone_and_beside_other_metrics(scoring):
    grid = {"polynomialfeatures__degree": [1, 2, 3]}
    search = GridSearchCV(
        MODEL, grid, scoring=scoring, cv=2, refit=simplest_not_rejected(alpha=0.01)
    )
    assert search.fit(X, y).best_params_ == {"polynomialfeatures__degree": 2}


def test_a_black_box_is_scored_on_the_whole_fold_without_a_warning():
    assert (
        cross_val_score(KNeighborsRegressor(100), X, y, cv=2, scoring=specification_scorer) < -5
    ).all()


def results(*scores):
    return {
        "params": [{"size": -i} for i in range(len(scores))],
        "split0_test_score": scores,
        "split1_test_score": scores,
    }


def test_folds_are_combined_by_fishers_method():
    # Two p-values of 0.08 combine to 0.039, and two of 0.1 to 0.056.
    assert simplest_not_rejected(results(np.nan, np.log(0.08), np.log(0.1), 0)) == 2
    assert simplest_not_rejected(complexity=lambda p: p["size"])(results(-1, -1, -9)) == 1


def test_searches_with_no_answer():
    with pytest.warns(gof.SpecificationWarning, match="Every candidate is rejected"):
        assert simplest_not_rejected(results(-9, -7, -8)) == 1
    with pytest.raises(ValueError, match="not a log p-value"):
        simplest_not_rejected(results(0.9))
    with pytest.raises(ValueError, match="Cannot tell which"):
        simplest_not_rejected({"split0_test_a": [-1], "split0_test_b": [-1]})
