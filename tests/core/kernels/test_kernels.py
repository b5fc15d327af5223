import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_gof import TooLargeError, clear_kernel_cache
from sklearn_gof.core.inputs import Columns
from sklearn_gof.core.kernels import KERNELS, Covariates, KernelSpec, SketchKernel, angles, tied
from sklearn_gof.core.kernels.angles import projection_matrix
from sklearn_gof.core.terms import BinnedTable
from tests.reference import formulas


def points(d, n=24, repeats=True):
    X = np.random.default_rng(d).standard_normal((n, d))
    return X[np.random.default_rng(0).integers(n // 2, size=n)] if repeats else X


def dense(kernel):
    return kernel.apply(np.eye(kernel.groups.labels.size))


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize("name", KERNELS)
def test_exact_kernels_match_their_formulas(name, d, repeats):
    X = points(d, repeats=repeats)
    kernel, expected = (
        KernelSpec(Covariates.of(X), name, 1.3, one_pass=True).exact(),
        formulas.kernel(name, X, 1.3),
    )
    assert_allclose(dense(kernel), expected, atol=2e-7)
    assert_allclose(kernel.diagonal(), np.diag(expected), atol=2e-7)
    assert_allclose(kernel.quadratic(X.T), np.diag(X.T @ expected @ X), rtol=1e-6)


def test_numba_and_numpy_agree(monkeypatch):
    assert angles.use_numba()
    X, counts = (
        np.vstack([points(4, 140, False), np.outer(np.arange(10.0), np.ones(4))]),
        np.arange(150) % 3 + 1,
    )
    compiled = angles.projection_matrix(X, counts)
    monkeypatch.setenv("SKLEARN_GOF_NO_NUMBA", "1")
    plain = angles.projection_matrix(X, counts)
    assert_allclose(plain, compiled, rtol=1e-6)
    assert not np.array_equal(plain, compiled)  # so the other path did run


@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_sketches_approach_the_kernel(name, one_pass):
    spec = KernelSpec(Covariates.of(points(3, 60, False)), name, one_pass=one_pass)
    sketch, rows = spec.sketch(30_000, 0), np.arange(60)
    assert_allclose(dense(sketch), dense(spec.exact()), atol=0.03)
    assert_allclose(sketch.entries(rows, rows), dense(sketch), atol=1e-3)


@pytest.mark.parametrize("sizes", [[1] * 300, [3] * 100, [200, 1, 2, 97]])
@pytest.mark.parametrize("method", ["exact", "sketch"])
def test_pairs_within_a_cluster_are_left_out(sizes, method):
    clusters = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    X = points(2, 300, False)
    kernel = KernelSpec(Covariates.of(X), "gaussian", one_pass=True).build(method, 64, 0, None)
    expected = X.T @ (dense(kernel) * (clusters[:, None] != clusters))
    assert_allclose(kernel.apply_between(X.T, clusters), expected, atol=1e-3)


def test_auto_counts_distinct_rows():
    many = points(3, 6000, False)
    assert isinstance(
        KernelSpec(Covariates.of(many), "projection").build("auto", 8, 0, 1), SketchKernel
    )
    assert KernelSpec(Covariates.of(many.round()), "projection").is_exact("auto")
    assert KernelSpec(Covariates.of(many[:, :1]), "projection").is_exact("auto")


def test_an_exact_run_that_cannot_fit_is_refused_with_its_size():
    spec = KernelSpec(Covariates.of(points(2, 100_000, False)), "projection")
    with pytest.raises(TooLargeError, match=r"240\.0 GB.*method='sketch'"):
        spec.is_exact("exact")


def test_the_cache_returns_only_the_same_rows():
    clear_kernel_cache()
    X = points(3)
    first, again, other = (
        KernelSpec(Covariates.of(Z), "projection").exact().matrix for Z in (X, X[::-1], X**2)
    )
    assert again is first
    assert other is not first
    clear_kernel_cache()
    assert KernelSpec(Covariates.of(X), "projection").exact().matrix is not first


def test_values_split_by_rounding_tie():
    values = tied(np.array([[0.3], [0.1 + 0.2], [0.3 + 1e-9]]))[:, 0]
    assert values[0] == values[1] != values[2]


@pytest.mark.parametrize("n_vectors", [1, 3])
def test_block_sums_are_the_same_on_every_path(n_vectors, monkeypatch):
    rng = np.random.default_rng(0)
    features = (
        KernelSpec(Covariates.of(rng.integers(5, size=(900, 7)) * 1.0), "projection")
        .sketch(300, 0)
        .features
    )
    vectors, starts = rng.standard_normal((n_vectors, 900)), np.append(np.arange(0, 900, 71), 900)
    literal = np.add.reduceat(vectors[:, :, None] * features.matrix(), starts[:-1], axis=1)
    assert_allclose(features.block_sums(vectors, starts), literal, atol=1e-5)
    monkeypatch.setenv("SKLEARN_GOF_NO_NUMBA", "1")
    assert_allclose(features.block_sums(vectors, starts), literal, atol=1e-5)


def test_the_quick_kernel_agrees_with_the_careful_one(monkeypatch):
    """Some of these points are in line, and so fall back to double precision."""
    points = np.unique(np.random.default_rng(0).integers(3, size=(150, 5)) * 1.0, axis=0)
    quick = projection_matrix(points, np.ones(len(points)))
    monkeypatch.setenv("SKLEARN_GOF_NO_NUMBA", "1")
    assert_allclose(quick, projection_matrix(points, np.ones(len(points))), atol=2e-7)


@pytest.mark.parametrize("shape", [np.positive, np.round, lambda z: np.exp(9 * z) + 1e9])
def test_many_rows_fall_between_the_ends_of_their_bins(shape):
    values = shape(np.random.default_rng(0).standard_normal(70_000))
    columns = BinnedTable.of(Columns(np.append(values, np.nan)[:, None]), [0])
    (variable,), codes = columns.columns, columns.codes[:, 0]
    assert codes[-1] == 255
    assert ((variable.lows[codes[:-1]] <= values) & (values <= variable.highs[codes[:-1]])).all()
