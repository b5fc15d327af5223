"""What must not change an answer, on tables and changes that Hypothesis picks."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from tests.data import simulated

# The counts are skewed, and only the statistic of the ICM test is read.
pytestmark = [
    pytest.mark.filterwarnings("ignore:The residuals are so skewed"),
    pytest.mark.xdist_group("invariances"),  # they share the answers for the unchanged tables
]

N, NAMES = 400, ["a", "b", "c"]
NEWTON = {"solver": "newton-cholesky", "tol": 1e-10}
MODELS = {
    "continuous": LinearRegression(),
    "binary": LogisticRegression(C=1e12, **NEWTON),
    "count": PoissonRegressor(alpha=0, **NEWTON),
}
seeded = settings(
    max_examples=1, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
seeds = st.integers(0, 10**6)
each_kind = pytest.mark.parametrize("kind", MODELS)


def table(kind, seed):
    X, y = simulated(kind, N, seed, curve=0.8)
    y = y.clip(max=15)  # or one count would outweigh the rest
    return pd.DataFrame(X, columns=NAMES), y


def answers(kind, X, y, model=None, guess=None, **options):
    """From all four calls: what is observed, what depends on the draws, and what is named."""
    model, shared = model or MODELS[kind], {"n_bootstrap": 99, "random_state": 0, **options}
    shared["dependence"] = "ignore"  # counts that are written out would be named as copies
    guess = np.full(len(y), 0.5) if guess is None else guess
    reports = [gof.check_specification(model, X, y, **shared)]
    reports.append(gof.check_predictions(guess, X, y, **shared))
    if kind != "binary":
        reports.append(gof.check_distribution(model, X, y, **shared))
    rows = {k: v for k, v in options.items() if k != "n_jobs"}
    repair = gof.SpecificationRepair(model, test_size=None, random_state=0).fit(X, y, **rows)
    test = gof.ProjectedICMTest(model, n_bootstrap=19).fit(X, y, **rows)
    observed = [test.statistic_, reports[0].findings[0].gain]
    observed += [repair.path_[-1].loss / repair.path_[0].loss, reports[1].regions[0].share]
    names = [str(name) for name in getattr(X, "columns", ["x0", "x1", "x2"])]
    return {
        "observed": observed,
        # The draws decide which family of terms speaks for a finding.
        "drawn": [reports[0].findings[0].statistic, *(r.result.statistic for r in reports)],
        "named": [names.index(name) for name in reports[0].findings[0].features],
    }


@cache
def unchanged(kind, seed):
    return answers(kind, *table(kind, seed))


def of_a_pipeline(kind, seed):
    rows = {"sample_weight": 1.0 + np.arange(N) % 2, "groups": np.arange(N) // 2}
    return answers(kind, *table(kind, seed), make_pipeline(StandardScaler(), MODELS[kind]), **rows)


unchanged_pipeline = cache(of_a_pipeline)


def assert_same(first, second, keys=("observed", "drawn", "named")):
    for key in keys:
        assert_allclose(first[key], second[key], rtol=1e-3, err_msg=key)


@each_kind
@seeded
@given(seed=seeds)
def test_the_order_of_the_rows(kind, seed):
    (X, y), order = table(kind, seed), np.random.default_rng(seed).permutation(N)
    assert_same(
        unchanged(kind, seed), answers(kind, X.iloc[order], y[order]), ["observed", "named"]
    )


@each_kind
@seeded
@given(
    seed=seeds,
    order=st.permutations(range(3)).filter(lambda order: order != [0, 1, 2]),
    names=st.lists(st.text("ayI µ_1", min_size=1, max_size=4), min_size=3, max_size=3, unique=True),
)
def test_the_order_and_names_of_the_columns(kind, seed, order, names):
    X, y = table(kind, seed)
    other = answers(kind, X.iloc[:, order].set_axis(names, axis=1), y)
    assert_same(unchanged(kind, seed), {**other, "named": [order[j] for j in other["named"]]})


@each_kind
@seeded
@given(seed=seeds, powers=st.lists(st.sampled_from([3, -3, 1]), min_size=3, max_size=3))
def test_units(kind, seed, powers):
    (X, y), unit = table(kind, seed), 1000.0 if kind == "continuous" else 1
    scaled = answers(kind, X * 10.0 ** np.array(powers), y * unit, guess=np.full(N, 0.5 * unit))
    assert_same(unchanged(kind, seed), scaled)


CONTAINERS = {
    "numpy": lambda X: X.to_numpy(),
    "sparse": lambda X: sparse.csr_matrix(X.to_numpy()),
    "polars": lambda X: pl.DataFrame(X.to_dict("list")),
    "nullable": lambda X: X.astype("Float64"),
    "arrow": lambda X: X.astype("float64[pyarrow]"),
}
OUTCOMES = {
    "polars": pl.Series,
    "nullable": lambda y: pd.Series(y).convert_dtypes(),
    "arrow": lambda y: pd.Series(y).convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.mark.parametrize("container", CONTAINERS)
@seeded
@given(seed=seeds, kind=st.sampled_from(list(MODELS)))
def test_containers(container, seed, kind):
    X, y = table(kind, seed)
    other = answers(kind, CONTAINERS[container](X), OUTCOMES.get(container, np.array)(y))
    assert_same(unchanged(kind, seed), other)


@pytest.mark.parametrize("labels", [("no", "yes"), (7, -1), (False, True), ("b", "a")], ids=str)
@seeded
@given(seed=seeds)
def test_the_labels_of_the_classes(labels, seed):
    X, y = table("binary", seed)
    assert_same(unchanged("binary", seed), answers("binary", X, np.array(labels)[y]))


@each_kind
@seeded
@given(seed=seeds)
def test_counts_against_repeated_rows(kind, seed):
    (X, y), counts = table(kind, seed), np.random.default_rng(seed).integers(3, size=N)
    rows = np.repeat(np.arange(N), counts)
    assert_same(answers(kind, X, y, freq_weight=counts), answers(kind, X.iloc[rows], y[rows]))


@seeded
@given(seed=seeds, kind=st.sampled_from(list(MODELS)))
def test_n_jobs(seed, kind):
    X, y = table(kind, seed)
    assert_same(unchanged(kind, seed), answers(kind, X, y, n_jobs=2))


@pytest.mark.parametrize(
    "config",
    [
        {"transform_output": "pandas"},
        {"transform_output": "polars"},
        {"enable_metadata_routing": True},
        {"assume_finite": True, "skip_parameter_validation": True},
    ],
    ids=str,
)
@seeded
@given(seed=seeds, kind=st.sampled_from(list(MODELS)))
def test_scikit_learns_configuration(config, seed, kind):
    (X, y), expected = table(kind, seed), [unchanged_pipeline(kind, seed), unchanged(kind, seed)]
    with config_context(**config):
        assert_same(expected[0], of_a_pipeline(kind, seed))
        assert_same(expected[1], answers(kind, X, y))
        assert gof.check_specification(None, X.assign(c=X.c.gt(0).map(str)), y).rejected


@each_kind
@seeded
@given(seed=seeds)
def test_a_pickle_round_trip(kind, seed):
    (X, y), model = table(kind, seed), MODELS[kind]
    made = [
        gof.check_specification(model, X, y, n_bootstrap=99),
        gof.check_predictions(np.full(N, 0.5), X, y, n_bootstrap=99),
        gof.SpecificationRepair(model).fit(X, y),
    ]
    first, second, repair = pickle.loads(pickle.dumps(made))
    assert (str(first), str(second)) == (str(made[0]), str(made[1]))
    assert_allclose(repair.predict(X), made[2].predict(X))


@settings(seeded, max_examples=6)
@given(
    seed=seeds,
    order=st.permutations(range(3)),
    names=st.permutations(["id", "order_id", "Subject", "date", "latitude", "longitude"]),
    by_outcome=st.booleans(),
)
def test_the_verdict_survives_any_order_and_any_names(seed, order, names, by_outcome):
    """With a weak fault, so that the p-value is free to move. Two sets of 999 draws differ by
    about sqrt(2 p (1 - p) / 999).
    """
    X, y = simulated("continuous", 200, seed, curve=0.1)
    X = pd.DataFrame((X * [1, 1, 5]).round(1), columns=NAMES)
    rows = np.argsort(y) if by_outcome else np.argsort(X.a.to_numpy())
    moved = X.iloc[rows, order].set_axis(names[:3], axis=1)
    first, second = (
        gof.check_specification(None, *each, random_state=0).pvalue
        for each in ((X, y), (moved, y[rows]))
    )
    middle = (first + second) / 2
    assert abs(first - second) <= 4 * np.sqrt(2 * middle * (1 - middle) / 999)
