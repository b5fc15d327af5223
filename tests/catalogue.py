"""Every test class, and every scikit-learn estimator, with data that suit it."""

import warnings

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.utils import all_estimators

import sklearn_gof as gof

from .data import simulated

_CASES = {
    "double_projection": (gof.DoubleProjectionGPSTest(), "binary"),
    "propensity_score": (gof.PropensityScoreTest(), "binary"),
    "projected_icm": (gof.ProjectedICMTest(), "continuous"),
    "chi_square": (gof.ICMChiSquareTest(), "continuous"),
    "omnibus": (gof.OmnibusTest(), "continuous"),
    "omnibus_classes": (gof.OmnibusTest(), "binary"),
    "quantile": (gof.QuantileCvMTest(quantile_range=(0.3, 0.7), quantile_step=0.04), "continuous"),
    "nonignorable": (
        gof.NonignorablePropensityTest(instruments=[2], calibration="asymptotic"),
        "missing",
    ),
    "sum_of_squares": (gof.SumOfSquaresTest(), "binary"),
    "hosmer_lemeshow": (gof.HosmerLemeshowTest(), "binary"),
    "shaikh": (gof.ShaikhKernelTest(), "binary"),
    "balance": (gof.CovariateBalanceTest(), "binary"),
}
NAMES = list(_CASES)


def case(name, **options):
    """A quick, seeded test, and the kind of outcome that it takes."""
    test, kind = _CASES[name]
    quick = {"n_bootstrap": 99, "random_state": 0, **options}
    return clone(test).set_params(
        **{k: v for k, v in quick.items() if k in test.get_params()}
    ), kind


def every_estimator():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # some are deprecated
        return list(_instances())


def _instances():
    for kind, inner in (("classifier", LogisticRegression()), ("regressor", LinearRegression())):
        for name, cls in all_estimators(kind):
            if name.startswith(("Stacking", "Voting")):
                yield cls(
                    [("a", inner)], **({"voting": "soft"} if name == "VotingClassifier" else {})
                )
                continue
            try:
                yield cls(inner) if name == "SelfTrainingClassifier" else cls()
            except TypeError:
                yield cls(inner)


def outcome_of(estimator):
    """How the omnibus test treats the estimator, given data of the shape that it needs."""
    name = type(estimator).__name__
    X, y = simulated("binary" if is_classifier(estimator) else "positive", 200)
    X = (X > 0) * 1.0 if name.endswith("NB") and name != "GaussianNB" else X
    X = X[:, :1].clip(-1, 1) if name.startswith(("Isotonic", "RadiusNeighbors")) else X
    if name.startswith(("MultiTask", "MultiOutput", "CCA", "PLSCanonical")) or name.endswith(
        "Chain"
    ):
        y = np.column_stack([y, y[::-1]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            test = gof.OmnibusTest(estimator, n_bootstrap=19, random_state=0).fit(X, y)
        except ValueError as error:
            for remedy, outcome in (
                (
                    "CalibratedClassifierCV",
                    "error: no probabilities; wrap it in `CalibratedClassifierCV`",
                ),
                ("QuantileCvMTest", "error: a quantile model; use `QuantileCvMTest`"),
                ("Pass one outcome", "error: several labels a row; test one at a time"),
            ):
                if remedy in str(error):
                    return outcome
            raise
    assert 0 < test.pvalue_ <= 1
    if test.holdout_indices_ is None:
        return "tested on all rows, with scores"
    robust = any("robust centre" in str(warning.message) for warning in caught)
    return "tested on held-out rows" + robust * ", with a warning that it does not aim at the mean"
