"""One random_state gives one result on every back end, in bounded memory."""

import tracemalloc

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_gof as gof
from benchmarks.harness import simulate
from sklearn_gof.core.numerics import run_tasks
from tests.data import simulated

CASES = [
    (gof.DoubleProjectionGPSTest(), "multiclass", 300),
    (gof.DoubleProjectionGPSTest(sketch_size=64, n_bootstrap=199), "binary", 14_000),
    (gof.PropensityScoreTest(), "binary", 6000),
    (gof.OmnibusTest(method="sketch", sketch_size=64, n_bootstrap=199), "continuous", 14_000),
    (gof.ProjectedICMTest(bootstrap="refit", n_bootstrap=700), "binary", 200),
    (gof.QuantileCvMTest(method="sketch", sketch_size=64, quantile_step=0.08), "continuous", 6000),
    (gof.NonignorablePropensityTest(instruments=[2], n_bootstrap=120), "missing", 300),
]


@pytest.fixture(scope="module")
def cluster():
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as local, Client(local) as client:
        yield client


@pytest.mark.filterwarnings("ignore:::distributed")
@pytest.mark.parametrize(("test", "kind", "n"), CASES, ids=str)
def test_back_ends_agree(test, kind, n, cluster):
    X, y = simulated(kind, n)

    def run(n_jobs):
        gof.clear_kernel_cache()
        with config_context(working_memory=8):  # so that there are several blocks of rows
            return clone(test).set_params(random_state=0, n_jobs=n_jobs).fit(X, y)

    alone, others = run(1), [run(2)]
    before = cluster.run(lambda dask_worker: dask_worker.state.executed_count)
    for backend in ("loky", "dask"):
        with joblib.parallel_config(backend=backend):
            others.append(run(2))
    assert cluster.run(lambda dask_worker: dask_worker.state.executed_count) != before
    for other in others:
        assert other.pvalue_ == alone.pvalue_
        assert_allclose(other.null_distribution_, alone.null_distribution_, rtol=1e-4)


def replicate(seed):
    return gof.PropensityScoreTest(random_state=seed).fit(*simulated("binary", seed=seed)).pvalue_


def test_a_simulation_study_runs_on_dask(cluster):
    with joblib.parallel_config(backend="sequential"):
        alone = simulate(replicate, 4)
    with joblib.parallel_config(backend="dask"):
        assert simulate(replicate, 4).tolist() == alone.tolist()


def test_a_very_wide_sparse_design_is_tested_on_every_row():
    X = sparse.random(
        3000, 20_000, density=0.001, format="csr", random_state=np.random.default_rng(0)
    )
    report = gof.check_specification(
        LogisticRegression(), X, simulated("binary", 3000)[1], n_bootstrap=19, random_state=0
    )
    assert report.result.n_samples == 3000
    assert "for some value of its parameters" in report.null_hypothesis


def test_threads_do_not_multiply_with_blas():
    def blas_threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        assert list(run_tasks(blas_threads, [(), ()], 2, n_jobs=2)) == [1, 1]
        assert blas_threads() == 2


def peak_megabytes(test, X, y):
    tracemalloc.start()
    test.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@pytest.mark.parametrize(
    "test",
    [
        gof.PropensityScoreTest(),
        gof.DoubleProjectionGPSTest(sketch_size=128),
        gof.ICMChiSquareTest(sketch_size=64),
    ],
    ids=str,
)
def test_no_array_of_rows_by_draws(test):
    assert peak_megabytes(test, *simulated("binary", 60_000)) < 100  # one would take 240 MB


def test_a_large_sparse_design_stays_sparse():
    X = sparse.random(60_000, 300, density=0.01, format="csr", random_state=0)
    test = gof.DoubleProjectionGPSTest(LogisticRegression(), n_bootstrap=19, sketch_size=64)
    with config_context(working_memory=64):
        assert peak_megabytes(test, X, simulated("binary", 60_000)[1]) < 140  # dense, 144 MB a copy
    assert sparse.issparse(test.scores_)
    assert test.method_ == "sketch"


def test_many_classes_follow_the_working_memory(rng):
    X, y = rng.standard_normal((3000, 2)), rng.integers(30, size=3000)
    test = gof.OmnibusTest(sketch_size=32, random_state=0)
    with config_context(working_memory=64):
        assert peak_megabytes(test, X, y) < 150  # classes by draws by rows would take 360 MB
    assert test.pvalue_ > 0.01


def test_working_memory_is_respected():
    X, y = simulated("binary", 500)
    with config_context(working_memory=1):
        assert gof.DoubleProjectionGPSTest(sketch_size=64).fit(X, y).result_.computation == "sketch"
        with pytest.raises(MemoryError, match=r"6\.0 MB"):
            gof.DoubleProjectionGPSTest(method="exact").fit(X, y)
