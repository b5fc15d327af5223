"""Linear models with too many columns to project on, narrowed to a problem that can be tested."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..exceptions import warn
from ..families import BINOMIAL
from ..inputs import cluster_codes
from ..models import Whitening
from ..moments import indicator_sets, is_too_costly
from ..numerics import Array
from .glm import Likelihood, at_index, dense, neutral_index, refit, working_terms
from .problem import Problem

# Rows, or rows of the rarer class, for each column, below which an unpenalised fit is unsteady.
_ROWS_PER_COLUMN = 2.5
_LEAST_COLUMNS = 20
# A column is selected if its score statistic is above this times the log of the number of columns.
_THRESHOLD = 1.6
_MAX_SELECTED = 200
_ABSORB_FROM = 300
_LEAST_CLUSTERS = 50


def narrowed(problem: Problem, eager: bool) -> Problem:
    """The same model with its indicators absorbed, or on its selected columns, or as it is."""
    moments, sample = problem.moments, problem.sample
    form, likelihood = moments.form, Likelihood.of(moments)
    if form is None or moments.instruments is not None or moments.target is None:
        return problem
    n_rows, n_columns = form.design.shape
    costly = is_too_costly(n_rows, n_columns)
    if likelihood and (costly or (eager and n_columns >= _ABSORB_FROM)):
        runs = indicator_sets(form.design)
        n_others = n_columns - sum(run.stop - run.start for run in runs)
        if runs and _ROWS_PER_COLUMN * n_others < n_rows - n_columns:
            return _absorb(problem, likelihood, runs)
    room = float(sample.size)
    if moments.classes is not None:
        repeats = np.ones(n_rows) if sample.counts is None else sample.counts
        sizes = moments.target @ repeats
        room = 2 * min(sizes.min(), sample.size - sizes.max())
    crowded = _ROWS_PER_COLUMN * n_columns > room if eager else n_columns + 1 >= sample.size
    if costly or (crowded and n_columns >= _LEAST_COLUMNS and problem.claim.penalised):
        return _select(problem, likelihood)
    return problem


def _select(problem: Problem, likelihood: Likelihood | None) -> Problem:
    """Forward selection, with no penalty, of the columns that clearly matter.

    The model's own choice is not used: a ridge makes none, and a tuned lasso keeps much noise.
    """
    moments, sample = problem.moments, problem.sample
    assert moments.form is not None
    design, weights, chosen = moments.form.design, sample.unit_weights, list[int]()
    if not sparse.issparse(design) and moments.form.intercept:
        design = design - design.mean(axis=0)
    squares = design.power(2) if sparse.issparse(design) else design**2
    n_rows, n_columns = design.shape
    most, start = min(_MAX_SELECTED, n_rows // 10), None
    while True:
        selected = dense(design[:, chosen])
        fit = refit(moments, sample, selected, start)
        if fit is None:
            return problem
        start, statistics = fit.index[:, 0] if likelihood else None, np.zeros(n_columns)
        basis = Whitening(selected, weights, moments.form.intercept).basis
        for working, scores in zip(*working_terms(fit, sample), strict=True):
            cross = design.T @ (basis * working[:, None])
            gram = basis.T @ (basis * working[:, None])
            total = squares.T @ working
            sizes = total - np.einsum("ij,ij->i", cross @ np.linalg.pinv(gram), cross)
            dispersion = np.mean(scores**2 / sample.copies / np.maximum(working, 1e-300))
            dispersion = max(dispersion, 1e-300) if fit.classes is None else n_rows / sample.size
            statistics += (
                (design.T @ scores) ** 2
                / np.where(sizes > 1e-8 * total, sizes, np.inf)
                / dispersion
            )
        df = max(len(fit.residuals) - 1, 1)
        statistics *= df / len(fit.residuals)
        if statistics.max() < _THRESHOLD * np.log(n_columns) + 2 * (df - 1) or len(chosen) >= most:
            break
        chosen.append(int(statistics.argmax()))
    # Under a sparse truth the other columns' statistics average one.
    excess = (statistics.sum() / max(np.count_nonzero(statistics), 1) / df - 1) * np.sqrt(
        min(n_rows, n_columns) / 2
    )
    if len(chosen) >= most or excess > 2:
        warn(
            f"With {n_columns:,} columns for {sample.size:,} rows, the form is tested on the "
            f"{len(chosen)} column(s) that clearly matter. Others seem to matter a little, and "
            "then the test may not hold its size. To be safe, check the model's predictions on "
            "held-out rows with check_predictions."
        )
    return replace(problem, moments=fit, selected=selected)


def _absorb(problem: Problem, likelihood: Likelihood, runs: list[slice]) -> Problem:
    """Fit sparsely, and make each level of the largest category a cluster.

    Residuals sum to zero within a level. So do their multiples, so draws by level need no
    projection on its indicators. The indicators of other categories are left out of the draws'
    projection, which makes the test slightly conservative.
    """
    moments, sample = problem.moments, problem.sample
    assert moments.form is not None and moments.target is not None
    design, weights = sparse.csc_matrix(moments.form.design), sample.unit_weights
    absorbed = np.concatenate([np.arange(run.start, run.stop) for run in runs])
    others = design[:, np.setdiff1d(np.arange(design.shape[1]), absorbed)].toarray()
    basis = Whitening(others, weights, moments.form.intercept).basis
    full = sparse.hstack([design[:, absorbed], sparse.csc_matrix(basis)], format="csr")

    def solve(scores: Array, working: Array) -> Array:
        gram = (full.T @ full.multiply(working[0][:, None])).tocsc()
        gram += sparse.diags(1e-10 * gram.diagonal() + 1e-300)
        return (
            full
            @ splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(full.T @ scores[0])
        )[None]

    index = likelihood.fit(
        solve, moments.target, weights, neutral_index(likelihood, moments, sample)
    )[0]
    largest = design[:, max(runs, key=lambda run: run.stop - run.start)].tocsr()
    labels = cluster_codes(largest @ np.arange(1, largest.shape[1] + 1))
    slope = likelihood.slope(index)
    working = weights * slope**2 / likelihood.family.variance(likelihood.mean(index))
    totals = np.maximum(np.bincount(labels, working), 1e-300)[labels]
    within = (
        basis
        - replace(sample, groups=labels).cluster_sums(basis * working[:, None])[labels]
        / totals[:, None]
    )
    within = within[:, np.abs(within).max(axis=0) > 1e-6]
    fit = at_index(likelihood, moments, index, within if within.size else 0 * basis[:, :1], False)
    if likelihood.family == BINOMIAL:
        # Noise in a level's own coefficient biases the residuals (Cox and Snell, 1968).
        bias = working / totals * (0.5 - fit.fitted[0]) * (totals > 1e-6)
        bias -= slope * np.bincount(labels, weights * bias)[labels] / totals
        fit = replace(fit, residuals=fit.residuals + bias)
    if sample.groups is not None:  # levels that share a user's cluster go together
        links = sparse.csr_matrix((np.ones(len(sample)), (labels, sample.groups)))
        count, merged = connected_components(links @ links.T, directed=False)
        labels = merged[labels] if count >= _LEAST_CLUSTERS else sample.groups
    return replace(problem, moments=fit, sample=replace(sample, groups=labels), absorbed=True)
