"""scikit-learn's own checks."""

from dataclasses import dataclass

import numpy as np
import pytest
import sklearn
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_gof as gof
from sklearn_gof import models

# The checks' data are tiny and often separated, which we rightly warn about.
pytestmark = pytest.mark.filterwarnings("ignore")


@dataclass(frozen=True)
class Line:
    """A function would put its address in the test ids, which all workers must agree on."""

    def __call__(self, X, theta):
        return theta[0] + X[:, :10] @ theta[1 : 1 + X.shape[1]]


class SomeMissing(models.NonignorableLogisticModel):
    """The checks pass complete outcomes, so this hides some."""

    def fit(self, X, y):
        if y is not None and np.ndim(np.asarray(y)) == 1 and np.asarray(y).dtype.kind in "fi":
            y = np.where(np.arange(len(np.asarray(y))) % 4 == 3, np.nan, np.asarray(y))
        return super().fit(X, y)


QUICK = dict(n_bootstrap=9)
ESTIMATORS = [
    gof.DoubleProjectionGPSTest(**QUICK),
    gof.DoubleProjectionGPSTest(LogisticRegression(), **QUICK),
    gof.PropensityScoreTest(**QUICK),
    gof.ProjectedICMTest(**QUICK),
    gof.ProjectedICMTest(LinearRegression(), **QUICK),
    gof.ICMChiSquareTest(LinearRegression()),
    gof.OmnibusTest(LogisticRegression(), **QUICK),
    gof.QuantileCvMTest(quantile_range=(0.5, 0.5), **QUICK),
    gof.SumOfSquaresTest(),
    gof.DistributionTest(LinearRegression(), **QUICK),
    gof.SpecificationRepair(LinearRegression(), random_state=0),
    gof.SpecificationRepair(LogisticRegression(), test_size=None, random_state=0),
    gof.SpecificationRepair(test_size=None, random_state=0),
    gof.SpecificationSearchCV(
        LogisticRegression(), {"C": [0.1, 1]}, test=gof.OmnibusTest(**QUICK), cv=2, random_state=0
    ),
    gof.SpecificationSearchCV(LinearRegression(), {"fit_intercept": [True]}, cv=2, random_state=0),
    models.LogitRegression(),
    models.ProbitRegression(),
    models.HeteroskedasticProbit(),
    models.OrdinalRegression(),
    models.LeastSquares(),
    models.IVRegression(),
    models.NonlinearRegression(Line(), [0.0] * 11),
    models.LinearQuantileProcess(),
    models.NonlinearQuantileProcess(Line(), [0.0] * 11),
    SomeMissing(LinearRegression(), instruments=[0]),
]


def expected_failures(estimator):
    if isinstance(estimator, SomeMissing):
        reason = "it passes an outcome with nothing missing, which gets our own error first"
        return {"check_dtype_object": reason, "check_fit2d_1sample": reason}
    equivalence = [
        f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")
    ]
    tags = get_tags(estimator).classifier_tags
    if sklearn.__version__.startswith("1.6") and tags and not tags.multi_class:
        reason = "in 1.6 the check merges classes differently in the two data sets that it compares"
        return dict.fromkeys(equivalence, reason)
    if isinstance(estimator, models.NonlinearRegression):
        return dict.fromkeys(equivalence, "with fewer rows than parameters the fit is not unique")
    if isinstance(estimator, gof.ProjectedICMTest) and estimator.estimator is None:
        reason = "it reads a regressor's tags, then passes a y that the default takes for classes"
        return dict.fromkeys(
            ["check_estimator_sparse_array", "check_estimator_sparse_matrix"], reason
        )
    return {}


@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_nonlinear_weights_equal_repeated_rows_where_the_fit_is_unique():
    rng = np.random.default_rng(0)
    X, counts = rng.standard_normal((60, 3)), rng.integers(0, 4, 60)
    y = np.exp(X[:, 0]) + rng.standard_normal(60)
    model = models.NonlinearRegression(Line(), [0.0] * 4)
    weighted = model.fit(X, y, sample_weight=counts).theta_
    repeated = model.fit(X.repeat(counts, axis=0), y.repeat(counts)).theta_
    np.testing.assert_allclose(weighted, repeated, rtol=1e-7)
