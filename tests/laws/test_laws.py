"""What no public call may let change its answer. Each law is run on every call and kind."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace
from fnmatch import fnmatch
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_gof as gof
from tests.laws.calls import CALLS
from tests.laws.cases import MEASURED, ROLES, N, case_of, generator
from tests.laws.exceptions import EXCEPTIONS, NOT_YET

# The laws compare answers. What each call warns of is tested beside that call.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")
EVERYTHING = ("observed", "drawn", "named")


def reason_in(table, *words):
    """The reason that a table gives for a law, a call and a kind, if it lists them."""
    for patterns, reason in table.items():
        choices = (pattern.split("|") for pattern in patterns)
        if all(any(fnmatch(w, p) for p in each) for w, each in zip(words, choices, strict=True)):
            return reason
    return None


def law(test):
    """Run a test on every call and kind, less those that are listed with a reason."""
    name, cases = test.__name__.removeprefix("test_"), []
    for call, entry in CALLS.items():
        for kind in entry.kinds.split():
            if reason_in(EXCEPTIONS, name, call, kind):
                continue
            marks = [pytest.mark.xdist_group(call)]  # they share the unchanged answers
            if reason := reason_in(NOT_YET, name, call, kind):
                marks.append(pytest.mark.xfail(reason=reason, strict=True))
            cases.append(pytest.param(call, kind, marks=marks))
    return pytest.mark.parametrize(("call", "kind"), cases)(test)


def ask(call, case):
    return CALLS[call].read(CALLS[call].run(case), case)


@cache
def unchanged(call, kind):
    return ask(call, case_of(kind))


def assert_same(first, second, parts=EVERYTHING):
    assert any(first[part].size for part in parts), "the law compares nothing"
    for part in parts:
        assert_allclose(first[part], second[part], rtol=1e-3, atol=1e-6, err_msg=part)


def test_every_public_call_is_in_the_catalogue():
    calls = {
        name
        for name in gof.__all__
        if name.startswith("check_") or name.endswith(("Test", "_test", "CV", "_effect", "_models"))
    }
    assert calls - {"BaseSpecificationTest"} | {"SpecificationRepair"} <= set(CALLS)


def test_every_exception_is_to_some_law():
    laws = [name.removeprefix("test_") for name in globals() if name.startswith("test_")]
    every = [(n, c, k) for n in laws for c, entry in CALLS.items() for k in entry.kinds.split()]
    for patterns in (*EXCEPTIONS, *NOT_YET):
        assert any(reason_in({patterns: "listed"}, *words) for words in every), patterns


# What the rows stand for


@law
def test_counts_equal_rows_written_out(call, kind):
    case, counts = case_of(kind), generator("counts").integers(3, size=N)
    written = case.take(np.repeat(np.arange(N), counts))
    assert_same(ask(call, case.with_rows(freq_weight=counts)), ask(call, written))


def with_strays(case, weights):
    """The case with thirty far rows of no weight among the others."""
    rng = generator("strays")
    rows = np.sort(np.append(np.arange(N), rng.integers(N, size=30)))
    is_stray = np.append(False, np.diff(rows) == 0)
    longer = case.take(rows).with_rows(sample_weight=np.where(is_stray, 0, weights[rows]))
    longer.X.loc[is_stray, "curved"] = 999.0
    return longer


@law
def test_a_weight_of_zero_equals_a_dropped_row(call, kind):
    assert_same(ask(call, with_strays(case_of(kind), np.ones(N))), unchanged(call, kind))


@law
def test_a_weight_of_zero_equals_a_dropped_row_among_weights_and_clusters(call, kind):
    weights = generator("weights").uniform(0.5, 2, N)
    case = case_of(kind).with_rows(groups=generator("clusters").integers(100, size=N))
    expected = ask(call, case.with_rows(sample_weight=weights))
    assert_same(ask(call, with_strays(case, weights)), expected)


@law
def test_an_offset_equals_its_equivalent_outcome(call, kind):
    case = case_of(kind)
    offset = np.sin(3 * case.X.idle.to_numpy()) + generator("offset").standard_normal(N)
    shifted = replace(case, y=case.y + offset).with_rows(offset=offset)
    assert_same(ask(call, shifted), unchanged(call, kind))


# How the table is written


@law
def test_the_order_of_the_rows(call, kind):
    """Each row then meets other random numbers."""
    shuffled = case_of(kind).take(generator("rows").permutation(N))
    assert_same(ask(call, shuffled), unchanged(call, kind), ["observed", "named"])


@law
def test_the_order_and_the_names_of_the_columns(call, kind):
    case, labels = case_of(kind), dict(zip(ROLES, ["y", "I", "µ 1", "a_b"], strict=True))
    X = case.X[["idle", "treated", "curved", "straight"]].rename(columns=labels)
    assert_same(ask(call, replace(case, X=X, labels=labels)), unchanged(call, kind))


@law
def test_integer_labels(call, kind):
    case, labels = case_of(kind), dict(zip(ROLES, [3, 4, 1, 2], strict=True))
    renamed = replace(case, X=case.X.rename(columns=labels), labels=labels)
    assert_same(ask(call, renamed), unchanged(call, kind))


@law
def test_units(call, kind):
    case, unit = case_of(kind), 1000.0 if kind in MEASURED else 1
    y = case.y * unit if kind in MEASURED else case.y
    scaled = replace(case, X=case.X * [1e2, 1e-2, 10, 1], y=y, unit=unit)
    assert_same(ask(call, scaled), unchanged(call, kind))


@law
def test_a_shift_of_y(call, kind):
    case = case_of(kind)
    assert_same(ask(call, replace(case, y=case.y + 1e7, origin=1e7)), unchanged(call, kind))


@law
def test_the_labels_of_the_classes(call, kind):
    case = case_of(kind)
    renamed = replace(case, y=np.array(["no", "yes", "zero"])[case.y])
    assert_same(ask(call, renamed), unchanged(call, kind))


CONTAINERS = {
    "numpy": (lambda X: X.to_numpy(), np.array),
    "sparse": (lambda X: sparse.csr_matrix(X.to_numpy()), np.array),
    "polars": (lambda X: pl.DataFrame(X.to_dict("list")), pl.Series),
    "nullable": (lambda X: X.astype("Float64"), lambda y: pd.Series(y).convert_dtypes()),
    "arrow": (lambda X: X.astype("float64[pyarrow]"), pd.Series),
}


@law
def test_containers(call, kind):
    case = case_of(kind)
    for name, (as_table, as_outcome) in CONTAINERS.items():
        labels = {role: j if name in ("numpy", "sparse") else role for j, role in enumerate(ROLES)}
        y = case.y if kind == "cox" else as_outcome(case.y)
        other = replace(case, X=as_table(case.X), y=y, labels=labels)
        assert_same(ask(call, other), unchanged(call, kind))


# How the model is written

WRAPPERS = {
    "pipeline": lambda model: make_pipeline(FunctionTransformer(), model),
    "scaler": lambda model: make_pipeline(StandardScaler().set_output(transform="pandas"), model),
    "search": lambda model: GridSearchCV(model, {}, cv=2),
}


@law
def test_a_wrapper_that_leaves_the_predictions_alone(call, kind):
    case = case_of(kind)
    for wrap in WRAPPERS.values():
        assert_same(ask(call, replace(case, given_model=wrap(case.model))), unchanged(call, kind))


@law
def test_a_fitted_model_equals_an_unfitted_one(call, kind):
    case = case_of(kind)
    frozen = FrozenEstimator(case.model.fit(case.X, case.y))
    assert_same(ask(call, replace(case, given_model=frozen)), unchanged(call, kind))


@law
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest
def test_absorbed_effects_equal_indicators(call, kind):
    import pyfixest
    import statsmodels.formula.api as smf

    case, rng = case_of(kind), generator("effects")
    site = rng.integers(8, size=N)
    X = case.X.assign(site=pd.Categorical(site))
    X["treated"] = 1.0 * (rng.random(N) < 0.2 + site / 12)
    frame = X.assign(outcome=case.y + np.sin(site) + X.treated * site / 4)
    right = " + ".join(ROLES)
    fits = (
        pyfixest.feols(f"outcome ~ {right} | site", frame, vcov="hetero"),
        smf.ols(f"outcome ~ {right} + site", frame).fit(),
    )
    absorbed, written = (replace(case, X=X, y=frame.outcome, given_model=fit) for fit in fits)
    assert_same(ask(call, absorbed), ask(call, written))


# What goes on around the call


@law
def test_what_the_caller_does_afterwards(call, kind):
    """The call leaves its arguments as they were, and its result does not follow them."""
    weights = generator("weights").uniform(0.5, 2, N)

    def made():
        case = case_of(kind)
        if not reason_in(EXCEPTIONS, "a_weight_of_zero_equals_a_dropped_row", call, kind):
            case = case.with_rows(sample_weight=weights.copy())
        model = case.model
        if not reason_in(EXCEPTIONS, "a_fitted_model_equals_an_unfitted_one", call, kind):
            model = FrozenEstimator(model.fit(case.X, case.y, **case.rows))
        return replace(case, given_model=model)

    case = made()
    before = deepcopy((case.X, case.y, case.rows))
    result = CALLS[call].run(case)
    pd.testing.assert_frame_equal(case.X, before[0])
    np.testing.assert_equal((case.y, case.rows), before[1:])

    case.X.iloc[:, :2] = 10 * case.X.iloc[::-1, :2].to_numpy() + 50
    for values in (case.y, *case.rows.values()):
        values[:] = values[::-1].copy()
    if isinstance(case.model, FrozenEstimator):
        case.model.estimator.fit(case.X, case.y)
    elif kind == "formula":
        case.model.model.data.frame.iloc[:, :2] = 0.0
    assert_same(CALLS[call].read(result, case), ask(call, made()))


@law
def test_threads(call, kind):
    """They get the same answer, and leave no filter behind that would silence our warnings."""
    expected, case = unchanged(call, kind), case_of(kind)
    shared = replace(case, given_model=case.model)
    with warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.showwarning = lambda *_: None
        with ThreadPoolExecutor(2) as pool:
            answers = list(pool.map(ask, [call] * 2, [shared] * 2))
        left = [each for each in warnings.filters if issubclass(gof.SpecificationWarning, each[2])]
    assert not left
    for each in answers:
        assert_same(each, expected)


@law
def test_n_jobs(call, kind):
    with parallel_config(require="sharedmem"):
        shared = ask(call, replace(case_of(kind), options={"n_jobs": 2}))
    assert_same(shared, unchanged(call, kind))


@law
def test_a_pickle(call, kind):
    case = case_of(kind)
    stored = pickle.loads(pickle.dumps(CALLS[call].run(case)))
    assert_same(CALLS[call].read(stored, case), unchanged(call, kind))


CONFIGURATIONS = [
    {"transform_output": "pandas"},
    {"transform_output": "polars"},
    {"enable_metadata_routing": True},
    {"assume_finite": True, "skip_parameter_validation": True},
]


@law
def test_scikit_learns_configuration(call, kind):
    expected = unchanged(call, kind)
    for configuration in CONFIGURATIONS:
        with config_context(**configuration):
            assert_same(ask(call, case_of(kind)), expected)


# What every call refuses


@law
def test_the_same_refusals(call, kind):
    case = case_of(kind)
    case = replace(case, given_model=case.model)
    wide = replace(case.take(np.arange(60)), X=np.zeros((60, 26_000)))
    refused = [
        (replace(case, X=pl.LazyFrame(case.X.to_dict("list"))), "LazyFrame"),
        (wide, "26,000 columns"),
        (case.take(np.arange(4)), "Too few rows"),
        (case.with_rows(sample_weight=np.zeros(N)), "Every weight"),
        (case.with_rows(freq_weight=pd.Series(np.ones(N))[::-1]), "freq_weight has the index"),
    ]
    if kind != "cox":  # a structured array has no index
        refused.append((replace(case, y=pd.Series(case.y)[::-1]), r"\.loc\[X.index\].*to_numpy"))
    for bad, words in refused:
        with pytest.raises((TypeError, ValueError), match=words):
            CALLS[call].run(bad)


# Two calls that run the same test


def same_test(kinds, first, second):
    return [(kind, first, second) for kind in kinds.split()]


def verdict_of(result):
    result = getattr(result, "result_", None) or result.result
    return result.statistic, result.pvalue, result.n_samples


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        *same_test(CALLS["OmnibusTest"].kinds, "OmnibusTest", "check_specification"),
        *same_test("linear poisson", "DistributionTest", "check_distribution"),
    ],
)
def test_a_check_agrees_with_its_test(kind, first, second):
    one, other = (verdict_of(CALLS[call].run(case_of(kind))) for call in (first, second))
    assert one == pytest.approx(other, rel=1e-4)


@pytest.mark.parametrize("kind", ["linear", "logit"])
def test_a_search_reports_the_check_of_its_best_model(kind):
    case = case_of(kind)
    search = CALLS["SpecificationSearchCV"].run(case)
    alone = gof.check_specification(search.best_estimator_, case.X, case.y, random_state=0)
    assert search.report_.result.statistic == pytest.approx(alone.result.statistic, abs=0.05)


def test_an_effect_tests_its_propensity_model_as_the_test_class_does():
    case, model = case_of("linear"), case_of("logit").model
    name = case.labels["treated"]
    report = gof.check_effect(
        case.model, case.X, case.y, treatment=name, propensity=model, random_state=0
    )
    alone = gof.DoubleProjectionGPSTest(model).fit(case.X.drop(columns=name), case.X[name])
    assert report.propensity_test.statistic == pytest.approx(alone.statistic_, rel=1e-4)
