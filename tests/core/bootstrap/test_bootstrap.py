from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context

from sklearn_gof import DoubleProjectionGPSTest
from sklearn_gof.core.bootstrap import (
    BlockSums,
    Bootstrap,
    FeatureSums,
    bootstrap_pvalue,
    log_pvalue,
    smallest_pvalue,
)
from sklearn_gof.core.bootstrap.running import running_statistics
from sklearn_gof.core.dependence import MultiplierDraws
from sklearn_gof.core.fitted import Projection
from sklearn_gof.core.fitted.classes import OutcomeDraws
from sklearn_gof.core.fitted.quantiles import QuantileDraws
from sklearn_gof.core.kernels import FeatureMap
from tests.data import simulated

RNG = np.random.default_rng


def draws(n, name="mammen", units=None, levels=1):
    return MultiplierDraws(np.ones((levels, n)), np.arange(n) if units is None else units, 0, name)


@pytest.mark.parametrize(
    ("name", "moments"),
    [("mammen", [0, 1, 1, 2]), ("rademacher", [0, 1, 0, 1]), ("normal", [0, 1, 0, 3])],
)
def test_multiplier_moments(name, moments):
    values = draws(2000, name).by_draw(slice(0, 1000))
    assert_allclose([np.mean(values**k) for k in (1, 2, 3, 4)], moments, atol=0.03)


def test_draws_do_not_depend_on_batches():
    source = draws(101)
    parts = [source.by_draw(slice(a, b)) for a, b in ((0, 3), (3, 4), (4, 10))]
    assert_array_equal(np.concatenate(parts, axis=1), source.by_draw(slice(0, 10)))
    parts = [source.take(rows).by_row(7) for rows in (slice(0, 33), slice(33, None))]
    assert_array_equal(np.concatenate(parts, axis=2), source.by_row(7))


def test_a_cluster_shares_its_multiplier():
    source = draws(30, "normal", np.repeat(np.arange(10), 3))
    for block in (source.by_draw(slice(0, 5))[0], source.by_row(5)[0]):
        assert_array_equal(block[:, ::3], block[:, 2::3])
        assert np.unique(block[0]).size == 10


@pytest.mark.parametrize("q", [[[0.02, 0.5, 0.9]], [[0.2, 0.7], [0.5, 0.1], [0.3, 0.2]]])
def test_outcome_draws_follow_the_probabilities(q):
    q = np.array(q)
    source = OutcomeDraws(np.ones(q.shape), np.arange(q.shape[1]), 0, q)
    indicators = source.by_draw(slice(0, 40_000)) + q[:, None]
    assert_allclose(indicators.mean(axis=1), q, atol=0.01)
    assert_allclose(indicators, indicators.round(), atol=1e-12)
    assert indicators.sum(axis=0).max() == pytest.approx(1)


@pytest.mark.parametrize("working_memory", [1024, 0.001])
def test_projection_is_weighted_instrumental_least_squares(working_memory):
    G, W, e, w = (
        RNG(0).normal(size=(90, 3)),
        RNG(1).normal(size=(90, 3)),
        RNG(2).normal(size=90),
        RNG(3).random(90),
    )
    W += G
    with config_context(working_memory=working_memory):
        projection = Projection([G], w, instruments=[W])
    expected = w * (e - G @ np.linalg.solve((W.T * w) @ G, W.T @ (w * e)))
    assert_allclose(projection.project((w * e)[None])[0], expected, atol=1e-12)
    assert projection.adjoint(e[None, None].copy())[0, 0] @ (w * e) == pytest.approx(e @ expected)


def test_projection_ignores_units_and_repeated_columns():
    G, e = RNG(0).normal(size=(50, 3)), RNG(1).normal(size=(1, 50))
    awkward = Projection(
        [np.column_stack([G * [1e12, 1, 1e-12], G[:, 0] + G[:, 1], 0 * e[0]])], np.ones(50)
    )
    assert awkward.rank == 3
    assert_allclose(awkward.project(e), Projection([G], np.ones(50)).project(e), atol=1e-12)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(
    ("summation", "n"), [(FeatureSums, 700), (BlockSums, 700), (BlockSums, 9000)]
)
@pytest.mark.parametrize("working_memory", [1024, 0.1])
def test_sums_equal_projecting_each_draw(summation, n, joint, working_memory):
    F, labels = RNG(0).normal(size=(n, 5)), np.arange(n) % 7
    projection = Projection(list(RNG(1).normal(size=(2, n, 3))), np.ones(n), joint=joint)
    source = MultiplierDraws(RNG(3).normal(size=(2, n)), np.arange(n), 0, "mammen")
    observed = RNG(2).normal(size=(2, n))
    factors = np.array([projection.factors(t, slice(None)) for t in (0, 1)])
    leverage = factors.prod(axis=1).sum(axis=2).mean(axis=0)
    with config_context(working_memory=working_memory):  # many tiles and tasks
        made = summation(observed, source, projection, 20)
        sums = np.array([level.whole() for level in made(FeatureMap(np.asarray, (F,), 5), [0, 1])])
        by_label = made.cross_products(1, labels, np.full(7, 2.0))
    if n > 1024:  # literally: one multiplier for each block, spread over its rows
        source = MultiplierDraws(source.scale, made.blocks.labels.astype(int), 0, "mammen")
    vectors = np.concatenate([observed[:, None], projection.apply(source.by_draw(slice(0, 20)))], 1)
    assert_allclose(sums, vectors @ F, atol=2e-3)
    # By block, the rows' own squares are those before the projection, less their leverage's share.
    shrunk = source.by_draw(slice(0, 20))[1] * np.sqrt(1 - leverage)
    own = vectors[1] if summation is FeatureSums else np.vstack([observed[1], shrunk])
    whole = np.sum((vectors[1] @ np.eye(7)[labels]) ** 2, axis=1)
    assert_allclose(by_label + np.sum(own**2, axis=1) / 2, whole / 2, rtol=1e-3)


def test_blocks_keep_clusters_whole_and_the_pilot_keeps_a_rare_category():
    n, units = 60_000, np.arange(60_000) // 3
    rare = np.arange(n) < 30
    projection = Projection([np.column_stack([np.ones(n), rare])], np.ones(n))
    made = BlockSums(np.zeros((1, n)), draws(n, units=units), projection, 50)
    assert (made.blocks.size, np.ptp(made.blocks.labels.reshape(-1, 3), axis=1).max()) == (1024, 0)
    assert made.n_pilot < n / 4
    sums = next(made(FeatureMap(np.asarray, (rare[:, None] * 1.0,), 1), [0])).whole()
    assert np.abs(sums).max() < 1e-3  # unprojected, they would be about 10


@pytest.mark.parametrize("supremum", [False, True])
def test_running_statistics_equal_cumulative_sums(supremum):
    labels, source = np.sort(np.arange(3001) % 700), draws(3001)
    projection = Projection([RNG(1).normal(1, 1, size=(3001, 3))], np.ones(3001))
    block = projection.apply(source.by_row(20).astype(float))[0]
    process = block @ (labels[:, None] <= labels)
    expected = np.abs(process).max(axis=1) if supremum else np.mean(process**2, axis=1)
    assert_allclose(
        running_statistics(labels, source, projection, 20, supremum), expected, rtol=1e-4
    )


def test_pvalue_counts_ties_and_has_a_floor():
    values = np.arange(1.0, 10)
    assert bootstrap_pvalue(7 + 1e-14, values) == 0.4
    assert bootstrap_pvalue(99, values) == 0.1
    with pytest.raises(ValueError, match="overflowed"):
        bootstrap_pvalue(np.nan, values)


def test_log_pvalue_follows_an_exponential_tail():
    values = -np.log((np.arange(999) + 1) / 1000)
    assert log_pvalue(2.0, values) == np.log(bootstrap_pvalue(2.0, values))
    assert log_pvalue(20.0, values) == pytest.approx(-20, rel=0.05)


def test_smallest_pvalue_treats_data_and_draws_alike():
    values, order = RNG(0).exponential(size=(200, 4)), RNG(1).permutation(200)
    assert_allclose(smallest_pvalue(values[order]), smallest_pvalue(values)[order])
    values[0, 2] = 100
    combined = smallest_pvalue(values)
    assert bootstrap_pvalue(combined[0], combined[1:]) == 1 / 200


def test_quantile_draws_have_the_law_of_a_true_models_residuals():
    levels = np.array([0.1, 0.5, 0.8])
    grid = np.repeat(levels[:, None], 500, axis=1)
    draws = QuantileDraws(np.ones(grid.shape), np.arange(500), 0, grid)
    values = draws.by_draw(slice(0, 400)).reshape(3, -1)  # so a standard error is at most 0.0012
    assert_allclose(values.mean(axis=1), 0, atol=0.005)
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    assert_allclose(np.cov(values), bridge, atol=0.005)


@pytest.mark.parametrize(("method", "is_moderated"), [("exact", False), ("sketch", True)])
def test_events_take_the_models_variance_only_where_no_diagonal_is_kept(method, is_moderated, rng):
    (X, y), weights = simulated("binary", 400), rng.uniform(0.5, 2, 400)
    test = DoubleProjectionGPSTest(n_bootstrap=19, method=method, random_state=0)
    draws = test.fit(X, y, sample_weight=weights).result_.null_distribution
    with mock.patch.object(Bootstrap, "with_model_variance", lambda bootstrap: bootstrap):
        plain = test.fit(X, y, sample_weight=weights).result_.null_distribution
    assert np.array_equal(draws, plain) != is_moderated
