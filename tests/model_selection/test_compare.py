import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sksurv.ensemble import RandomSurvivalForest
from sksurv.metrics import brier_score

import sklearn_gof as gof
from benchmarks.searches import best_is_kept
from sklearn_gof import compare_models
from sklearn_gof.core.fitted import read_model
from sklearn_gof.core.inputs import read_sample
from sklearn_gof.core.performance.differences import loss_differences
from tests.data import assert_not_liberal, simulated

X, y = simulated("continuous", 400, curve=0.7, d=2)
SQUARES = make_pipeline(PolynomialFeatures(), LinearRegression())


def test_ours_a_repair_and_a_booster():
    models = {
        "base <b>": gof.models.LeastSquares(),
        "squares": SQUARES,
        "repaired": gof.SpecificationRepair(),
        "trees": HistGradientBoostingRegressor(max_iter=5),
    }
    folds = KFold(2, shuffle=True, random_state=0)
    found = compare_models(models, X, y, cv=folds, random_state=0)
    table = found.to_frame()
    assert table.index.tolist() == list(models)
    assert table.in_best_set.tolist() == [False, True, True, False]
    assert (table.pvalue <= 0.05).tolist() == [True, False, False, True]
    assert_allclose(
        table.loss["squares"], np.mean((y - cross_val_predict(SQUARES, X, y, cv=folds)) ** 2)
    )
    assert "as good" in str(found) and "base &lt;b&gt;" in found.to_html()
    assert json.loads(json.dumps(found.to_dict()))["best_set"] == ["squares", "repaired"]
    assert len(found.plot().axes) == 1


def test_two_models_get_the_paired_t_interval(rng):
    losses = rng.exponential(size=(2, 40)) + [[0], [1]]
    found = loss_differences(losses, read_sample(np.ones((40, 1)), np.zeros(40)), 0.05, 0, 0.0)
    interval = stats.ttest_rel(losses[1], losses[0]).confidence_interval()
    assert_allclose([found.low[1], found.high[1]], interval, atol=0.02 * np.ptp(interval))


@pytest.mark.parametrize("design", ["four equally good", "two equally good, 30 clusters"])
def test_the_best_model_is_in_the_set(design, seeds):
    assert_not_liberal([1.0 * best_is_kept(seed, design) for seed in seeds])


def test_fitted_models_of_any_library_are_judged_on_the_rows_given():
    X, y = simulated("binary", 1000, curve=0.7, d=2)
    table = pd.DataFrame(X, columns=["a", "b"]).assign(y=y)
    old, new = table[:500], table[500:]
    models = {
        "sklearn": LogisticRegression().fit(old[["a", "b"]], old.y),
        "statsmodels": smf.logit("y ~ a + b + I(a ** 2)", old).fit(disp=0),
    }
    found = compare_models(models, new[["a", "b"]], new.y, random_state=0).to_frame()
    assert_allclose(found.loss["statsmodels"], log_loss(new.y, models["statsmodels"].predict(new)))
    assert found.in_best_set.tolist() == [False, True]
    with pytest.warns(gof.SpecificationWarning, match="fitted to these rows"):
        assert "flatters" in str(compare_models(models, old[["a", "b"]], old.y, random_state=0))


def test_a_fitted_black_box_gets_the_usual_warning():
    trees = HistGradientBoostingRegressor(max_iter=5).fit(X, y)
    with pytest.warns(gof.SpecificationWarning, match="new to it"):
        compare_models([trees, LinearRegression()], X, y, random_state=0)


def test_a_shared_family_gives_the_loss():
    X, y = simulated("count", 400)
    models = [PoissonRegressor(alpha=a).fit(X[:200], y[:200]) for a in (0, 1)]
    found = compare_models(models, X[200:], y[200:], random_state=0)
    assert found.loss == "Poisson deviance"
    assert_allclose(
        found.models[0].loss, mean_poisson_deviance(y[200:], models[0].predict(X[200:]))
    )


def test_the_losses_of_censored_outcomes(rng):
    times, ends = rng.exponential(np.exp(-X[:, 0])), rng.exponential(2, 400)
    spells = np.rec.fromarrays([times < ends, np.minimum(times, ends)], names="event,time")
    sample = read_sample(X, spells)
    cox = read_model(gof.models.CoxRegression().fit(X, spells), sample)
    assert_allclose(cox.censored_losses.sum(), -cox.hazards.log_likelihood)
    curves = read_model(RandomSurvivalForest(3, max_depth=2).fit(X, spells), sample)
    theirs = brier_score(spells, spells, 1 - curves.fitted.T, curves.horizons)[1]
    assert_allclose(curves.censored_losses.mean(), theirs.mean(), rtol=1e-3)


def test_bad_input():
    table = pd.DataFrame(X, columns=["a", "b"]).assign(y=np.exp(y))
    with pytest.raises(ValueError, match="different outcomes"):
        compare_models([smf.ols(f"{left} ~ a", table).fit() for left in ("y", "np.log(y)")])
    with pytest.raises(ValueError, match="no loss suits both"):
        compare_models([LinearRegression(), LogisticRegression()], X, y > 0)
    with pytest.raises(ValueError, match="'broken' failed in a fold"):
        compare_models({"fine": SQUARES, "broken": PoissonRegressor()}, X, y)
    with pytest.raises(ValueError, match="two or more"):
        compare_models([SQUARES], X, y)
