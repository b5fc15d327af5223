from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, StandardScaler, TargetEncoder
from statsmodels.miscmodels.ordinal_model import OrderedModel

from sklearn_gof import DoubleProjectionGPSTest, ProjectedICMTest, SpecificationWarning, models
from sklearn_gof.core.fitted import predict
from tests.catalogue import every_estimator, outcome_of
from tests.data import simulated

# scikit-learn's own notices, which differ among the releases that we support.
pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def numerical_gradient(model, X, slots):
    """Central differences in each (object, attribute, position)."""
    columns = []
    for owner, name, position in slots:
        original, sides = deepcopy(getattr(owner, name)), []
        for step in (1e-6, -1e-6):
            moved = np.array(original, dtype=float)
            moved[position] += step
            setattr(owner, name, moved)
            sides.append(model.predict_proba(X) if is_classifier(model) else model.predict(X))
        setattr(owner, name, original)
        columns.append((sides[0] - sides[1]).reshape(len(X), -1) / 2e-6)
    gradient = np.stack(columns, axis=-1)
    return gradient[:, 1:] if is_classifier(model) and gradient.shape[1] == 2 else gradient


def linear_slots(model):
    for part in getattr(model, "estimators_", [model]):
        for row in np.ndindex(part.coef_.shape[:-1]):
            yield part, "intercept_", row if np.ndim(part.intercept_) else ()
            yield from ((part, "coef_", (*row, j)) for j in range(part.coef_.shape[-1]))


CLASSIFIERS = [
    lm.LogisticRegression(),
    lm.LogisticRegression(solver="saga", C=0.1),
    lm.LogisticRegressionCV(Cs=2, cv=2),
    lm.SGDClassifier(loss="log_loss", alpha=0.05, random_state=0),
    LinearDiscriminantAnalysis(),
    OneVsRestClassifier(lm.LogisticRegression(solver="liblinear")),
    models.LogitRegression(),
]
REGRESSORS = [
    *(lm.LinearRegression(), lm.Ridge(), lm.RidgeCV(), lm.Lasso(0.01), lm.LassoCV(cv=2)),
    *(lm.ElasticNet(0.01), lm.ElasticNetCV(cv=2), lm.BayesianRidge(), lm.ARDRegression()),
    *(lm.SGDRegressor(), lm.PoissonRegressor(), lm.GammaRegressor(), lm.HuberRegressor()),
    *(lm.TweedieRegressor(power=1.5), lm.TweedieRegressor(power=0), models.LeastSquares()),
]


@pytest.mark.parametrize(
    ("model", "kind"),
    [(m, k) for m in CLASSIFIERS for k in ("binary", "multiclass")]
    + [(m, "positive") for m in REGRESSORS],
    ids=str,
)
def test_analytic_scores_match_numerical_derivatives(model, kind):
    X, y = simulated(kind)
    model = clone(model).fit(X, y)
    ours = np.stack([level[:] for level in predict(model, X).form.gradients], axis=1)
    assert_allclose(ours, numerical_gradient(model, X, linear_slots(model)), atol=1e-7)


@pytest.mark.parametrize(
    ("model", "kind", "names"),
    [
        (models.ProbitRegression(), "binary", ["intercept_", "coef_"]),
        (models.HeteroskedasticProbit([0]), "binary", ["intercept_", "coef_", "scale_coef_"]),
        (models.OrdinalRegression(order=[2, 1, 0]), "ordered", ["thresholds_", "coef_"]),
        (models.OrdinalRegression("probit"), "ordered", ["thresholds_", "coef_"]),
        (models.NonlinearRegression(lambda X, t: np.exp(X @ t), [0, 0, 0]), "positive", ["theta_"]),
    ],
)
def test_our_models_gradients(model, kind, names):
    X, y = simulated(kind)
    model.fit(X, y)
    slots = [(model, name, at) for name in names for at in np.ndindex(getattr(model, name).shape)]
    ours = np.stack([level[:] for level in predict(model, X).form.gradients], axis=1)
    assert_allclose(ours, numerical_gradient(model, X, slots), atol=1e-6)


@pytest.mark.parametrize("estimator", list(every_estimator()), ids=lambda e: type(e).__name__)
def test_every_estimator_gives_a_pvalue_or_names_a_remedy(estimator):
    outcome, module = outcome_of(estimator), type(estimator).__module__
    assert outcome.startswith(("tested", "error"))
    if any(part in module for part in ("ensemble", "tree", "neighbors", "svm", "neural")):
        assert "all rows" not in outcome


def test_ransac_is_not_taken_for_a_median():
    assert "does not aim at the mean" in outcome_of(lm.RANSACRegressor())


def statistic(estimator, X, y, test=ProjectedICMTest):
    return test(estimator, n_bootstrap=9).fit(X, y).statistic_


def test_wrappers_are_opened():
    X, y = simulated("binary")
    logit = models.LogitRegression()
    columns = make_column_transformer((StandardScaler(), [2, 0]), remainder="passthrough")
    search = GridSearchCV(make_pipeline(columns, logit), {"logitregression__max_iter": [50]}, cv=2)
    for wrapped in (
        make_pipeline(StandardScaler(), make_pipeline(columns, logit)),
        search,
        FrozenEstimator(clone(search).fit(X, y)),
    ):
        assert statistic(wrapped, X, y) == pytest.approx(statistic(logit, X, y))


def test_a_pipeline_is_judged_on_the_columns_that_it_drops():
    X, y = simulated("continuous")
    blind = make_pipeline(make_column_transformer(("passthrough", [1, 2])), lm.LinearRegression())
    test = ProjectedICMTest(blind, random_state=0)
    assert test.fit(X, y).pvalue_ == 0.001
    assert test.scores_.shape == (200, 3)
    assert test.set_params(covariates=[1, 2]).fit(X, y).statistic_ == pytest.approx(
        statistic(None, X[:, 1:], y)
    )


def test_a_transformed_target_is_tested_on_its_own_scale():
    X, y = simulated("positive")
    model = TransformedTargetRegressor(lm.LinearRegression(), func=np.log, inverse_func=np.exp)
    assert statistic(model, X, y) == pytest.approx(statistic(None, X, np.log(y)))
    with pytest.warns(SpecificationWarning, match="transformation of y was estimated"):
        statistic(TransformedTargetRegressor(transformer=PowerTransformer()), X, y)


@pytest.mark.filterwarnings("ignore:The residuals are so skewed")
def test_several_targets_add_up():
    X, y = simulated("continuous")
    Y = np.column_stack([y, 1e6 * y**2])
    test = ProjectedICMTest(lm.Ridge(), n_bootstrap=9).fit(X, Y)
    assert test.residuals_.shape == (200, 2)
    assert test.statistic_ == pytest.approx(sum(statistic(None, X, column) for column in Y.T))


class Clipped(lm.LinearRegression):
    def predict(self, X):
        return super().predict(X).clip(-1, 1)


@pytest.mark.parametrize(
    "model", [Clipped(), make_pipeline(TargetEncoder(), lm.LinearRegression())]
)
def test_a_form_that_is_not_certain_is_held_out(model):
    X, y = simulated("continuous")
    test = ProjectedICMTest(model, n_bootstrap=9, random_state=0).fit(X.round(), y)
    assert test.holdout_indices_.size == test.result_.n_samples == 100
    assert "this fitted predictor" in test.result_.null_hypothesis


class WithParameters(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.theta_ = np.linalg.lstsq(sm.add_constant(X), y, rcond=None)[0]
        return self

    def predict(self, X):
        return sm.add_constant(X) @ self.theta_

    def get_theta(self):
        return self.theta_

    def set_theta(self, theta):
        self.theta_ = theta


class WithGradient(WithParameters):
    def prediction_gradient(self, X):
        return sm.add_constant(X)


class WithWrongGradient(WithParameters):
    def prediction_gradient(self, X):
        return X[:, 0]


def test_the_gradient_protocol():
    X, y = simulated("continuous")
    for model in (WithParameters(), WithGradient()):
        assert statistic(model, X * [1e6, 1, 1e-6], y) == pytest.approx(statistic(None, X, y))
    with pytest.raises(ValueError, match="prediction_gradient must return"):
        statistic(WithWrongGradient(), X, y)


@pytest.mark.parametrize(
    ("kind", "theirs", "ours"),
    [
        ("continuous", sm.OLS, None),
        ("binary", sm.Logit, None),
        ("binary", sm.Probit, models.ProbitRegression()),
        ("binary", lambda y, X: sm.GLM(y, X, sm.families.Binomial()), None),
        (
            "count",
            lambda y, X: sm.GLM(y, X, sm.families.Poisson()),
            lm.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10),
        ),
        ("multiclass", lambda y, X: sm.MNLogit(y + 5, X), models.LogitRegression()),
        (
            "ordered",
            lambda y, X: OrderedModel(y, X[:, 1:], distr="logit"),
            models.OrdinalRegression(),
        ),
    ],
)
def test_statsmodels_results(kind, theirs, ours):
    X, y = simulated(kind)
    model = theirs(y, sm.add_constant(X))
    result = model.fit(method="newton", disp=0) if kind == "ordered" else model.fit(disp=0)
    y = y + 5 * (kind == "multiclass")
    assert statistic(result, X, y) == pytest.approx(statistic(ours, X, y), rel=1e-5)


def test_statsmodels_formulas():
    X, y = simulated("binary")
    frame = pd.DataFrame(X, columns=list("abc"))
    result = smf.logit("y ~ c + a + b", frame.assign(y=y)).fit(disp=0)
    test = DoubleProjectionGPSTest
    assert statistic(result, frame, y, test) == pytest.approx(statistic(None, X, y, test), rel=1e-5)
