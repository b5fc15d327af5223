"""Every public call, the kinds of model that it takes, and how its answer is read.

A new call joins all the laws by one line in ``CALLS``.

An answer has three parts, none of which has units. ``observed`` does not depend on random numbers,
``drawn`` does, and ``named`` lists the columns that it blames.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array

import sklearn_gof as gof

from .cases import N, generator

QUICK = {"n_bootstrap": 49, "random_state": 0}


class Call(NamedTuple):
    """``run`` takes a case and gives a result. ``read`` takes both, and gives the answer."""

    kinds: str
    run: object
    read: object


def answer(observed=(), drawn=(), named=()):
    flat = [np.concatenate([[], *map(np.ravel, part)]).astype(float) for part in (observed, drawn)]
    return {"observed": flat[0], "drawn": flat[1], "named": np.array(named, dtype=float)}


def in_units(values, case):
    return (np.asarray(values, dtype=float) - case.origin) / case.unit


def testing(test, **options):
    def run(case):
        wanted = QUICK | case.options | options
        taken = {name: value for name, value in wanted.items() if name in test().get_params()}
        return test(case.model, **taken).fit(case.X, case.y, **case.rows)

    return run


def of_a_statistic(test, case):
    return answer([test.statistic_, test.result_.n_samples], [test.pvalue_])


def of_a_calibrated_statistic(test, case):
    """The omnibus statistics are themselves scaled by the draws."""
    return answer([test.result_.n_samples], [test.statistic_, test.pvalue_])


def checking(check, model=lambda case: case.model):
    # Rows that are written out would be named as copies, which counts are not.
    return lambda case: check(
        model(case), case.X, case.y, dependence="ignore", **QUICK, **case.options, **case.rows
    )


def constant_predictions(case):
    return np.full(len(case.ids), 0.4 if case.kind == "logit" else case.origin + case.unit / 2)


def of_a_report(report, case):
    """With what is worked out only when it is read: the misfit, the regions and the repair."""
    first, unit = report.findings[0], 1 if report.misfit_unit == "probability" else case.unit
    observed = [report.result.n_samples]
    drawn = [report.result.statistic, report.misfit / unit, report.bias_bound / unit]
    if first.kind == "region":  # the draws decide which regions are clear enough to be named
        drawn += [first.gain, first.region.share, first.region.bias / unit]
        return answer(observed, [*drawn, case.roles_of(first.features)])
    path = report.repair().path_
    observed += [first.gain, path[-1].loss / path[0].loss]
    return answer(observed, drawn, case.roles_of(first.features))


def of_a_distribution_report(report, case):
    return answer([report.result.n_samples], [report.result.statistic, report.mean_result.pvalue])


def repairing(case):
    repair = gof.SpecificationRepair(case.model, test_size=None, random_state=0, **case.options)
    return repair.fit(case.X, case.y, **case.rows)


def of_a_repair(repair, case):
    losses = [step.loss / repair.path_[0].loss for step in repair.path_]
    return answer([losses], [], case.roles_of(repair.terms_[0].features))


class Powers(TransformerMixin, BaseEstimator):
    """The standardised columns, and at degree 2 the squares of those that are no indicators."""

    def __init__(self, degree=1):
        self.degree = degree

    def fit(self, X, y=None):
        X = check_array(X.toarray() if sparse.issparse(X) else X)
        self.means_, self.scales_ = X.mean(axis=0), X.std(axis=0)
        self.squared_ = (X.round() != X).any(axis=0) & (self.degree == 2)
        return self

    def transform(self, X):
        X = (check_array(X.toarray() if sparse.issparse(X) else X) - self.means_) / self.scales_
        return np.hstack([X, X[:, self.squared_] ** 2])

    def get_feature_names_out(self, input_features=None):
        return np.array([f"c{j}" for j in range(self.means_.size + self.squared_.sum())], object)


def searching(case):
    model, grid = (
        Pipeline([("columns", Powers()), ("model", case.model)]),
        {"columns__degree": [1, 2]},
    )
    test = (gof.QuantileCvMTest if case.kind == "quantile" else gof.OmnibusTest)(**QUICK)
    search = gof.SpecificationSearchCV(model, grid, test=test, cv=2, random_state=0, **case.options)
    return search.fit(case.X, case.y, **case.rows)


def of_a_search(search, case):
    scores = search.cv_results_["mean_test_score"]
    drawn = [scores / scores[0], search.cv_results_["pvalue"], search.report_.pvalue]
    return answer([search.best_index_, search.comparison_.n_samples], drawn)


def comparing(case):
    constant = DummyClassifier() if is_classifier(case.model) else DummyRegressor()
    models = {"model": case.model, "constant": constant}
    return gof.compare_models(
        models, case.X, case.y, cv=2, random_state=0, **case.options, **case.rows
    )


def of_a_comparison(comparison, case):
    model, constant = comparison.models
    ratios = np.array([model.loss, constant.low, constant.high]) / constant.loss
    return answer([comparison.n_samples], [ratios, model.pvalue])


def checking_the_effect(case):
    options = {"treatment": case.labels["treated"], "random_state": 0, **case.options}
    return gof.check_effect(case.model, case.X, case.y, **options, **case.rows)


def of_an_effect_report(report, case):
    sizes = np.array([report.model_estimate, *report.model_interval]) / case.unit
    robust = np.array([report.estimate, report.standard_error]) / case.unit
    named = case.roles_of(report.findings[0].features)
    return answer([sizes, report.n_samples], [robust, report.heterogeneity_pvalue], named)


def weighting(case):
    outcome = generator("outcome").standard_normal(2 * N)[case.ids]
    labels = np.asarray(case.y)
    control = labels[np.argmin(case.ids)]
    return gof.ipw_effect(
        case.model, case.X, case.y, outcome, control=control, **case.options, **case.rows
    )


def of_an_effect(effect, case):
    return answer([effect.estimate, effect.standard_error], [effect.interval])


def of_independence(case):
    return gof.mean_independence_test(case.y, case.X, random_state=0, **case.options, **case.rows)


def scoring(case):
    fitted = case.model if case.given_model is not None else None
    if fitted is None or not hasattr(fitted, "n_features_in_"):
        fitted = testing(gof.OmnibusTest)(case).estimator_
    scorer = gof.specification_scorer(gof.OmnibusTest(**QUICK, **case.options))
    return scorer(fitted, case.X, case.y, **case.rows)


def drawing(display, feature=None):
    def run(case):
        options = {} if feature is None else {"feature": case.labels[feature]}
        return display.from_estimator(
            case.model, case.X, case.y, random_state=0, **options, **case.rows
        )

    return run


def of_a_process(display, case):
    size = np.abs(display.process).max()
    return answer([display.process[-20:] / size], [np.max(display.band) / size])


MEANS = "linear logit poisson classes tree formula"
CALLS = {
    "DoubleProjectionGPSTest": Call(
        "logit classes", testing(gof.DoubleProjectionGPSTest), of_a_statistic
    ),
    "PropensityScoreTest": Call("logit classes", testing(gof.PropensityScoreTest), of_a_statistic),
    "ProjectedICMTest": Call(MEANS, testing(gof.ProjectedICMTest), of_a_statistic),
    "ICMChiSquareTest": Call(MEANS, testing(gof.ICMChiSquareTest), of_a_statistic),
    "QuantileCvMTest": Call(
        "quantile",
        testing(gof.QuantileCvMTest, quantile_range=(0.4, 0.6), quantile_step=0.1),
        of_a_statistic,
    ),
    "NonignorablePropensityTest": Call(
        "missing", testing(gof.NonignorablePropensityTest, calibration="asymptotic"), of_a_statistic
    ),
    "SumOfSquaresTest": Call("logit", testing(gof.SumOfSquaresTest), of_a_statistic),
    "HosmerLemeshowTest": Call("logit", testing(gof.HosmerLemeshowTest), of_a_statistic),
    "ShaikhKernelTest": Call("logit", testing(gof.ShaikhKernelTest), of_a_statistic),
    "CovariateBalanceTest": Call("logit", testing(gof.CovariateBalanceTest), of_a_statistic),
    "OmnibusTest": Call(f"{MEANS} cox", testing(gof.OmnibusTest), of_a_calibrated_statistic),
    "DistributionTest": Call(
        "linear poisson", testing(gof.DistributionTest), of_a_calibrated_statistic
    ),
    "mean_independence_test": Call(
        "linear", of_independence, lambda result, case: answer([result.statistic])
    ),
    "specification_scorer": Call("linear", scoring, lambda score, case: answer([], [score])),
    "check_specification": Call(
        f"{MEANS} quantile cox", checking(gof.check_specification), of_a_report
    ),
    "check_predictions": Call(
        "linear logit", checking(gof.check_predictions, constant_predictions), of_a_report
    ),
    "check_distribution": Call(
        "linear poisson", checking(gof.check_distribution), of_a_distribution_report
    ),
    "SpecificationRepair": Call(
        "linear logit poisson classes formula quantile cox", repairing, of_a_repair
    ),
    "SpecificationSearchCV": Call("linear logit", searching, of_a_search),
    "compare_models": Call("linear logit", comparing, of_a_comparison),
    "check_effect": Call("linear logit formula", checking_the_effect, of_an_effect_report),
    "ipw_effect": Call("logit", weighting, of_an_effect),
    "CumulativeResidualDisplay": Call(
        "linear", drawing(gof.CumulativeResidualDisplay, "curved"), of_a_process
    ),
}
