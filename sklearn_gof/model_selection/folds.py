"""Folds, and each row's loss in the fold that holds it out."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from ..core.dependence import dependence_of
from ..core.fitted import fit_estimator
from ..core.inputs import Sample, check_integer, generator
from ..core.numerics import Array
from ..core.performance.losses import Loss

Split = tuple[Array, Array]


def splits_of(cv: Any, given: Sample, sample: Sample, classes: bool, seed: int) -> list[Split]:
    """Positions in ``sample`` of each fold's training rows and validation rows.

    A number gives random folds that keep clusters and stretches of time whole. A splitter sees
    the rows as the user has them, in ``given``, before any are dropped or written out.
    """
    if not isinstance(cv, Integral | None):
        return _by_splitter(cv, given, sample)
    check_integer("cv", n_folds := 5 if cv is None else int(cv), 2)
    dependence, rng = dependence_of(sample), generator(seed, "folds")
    if classes and not sample.declares_dependence:
        shuffled, folds = rng.permutation(len(sample)), np.empty(len(sample), int)
        folds[shuffled[np.argsort(sample.y[shuffled], kind="stable")]] = (
            np.arange(len(sample)) % n_folds
        )
    else:
        folds = dependence.folds(n_folds, rng)
    if np.unique(folds).size < 2:
        raise ValueError(f"Too few rows or clusters for folds: got {len(sample)} sample(s).")
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)]


def _by_splitter(cv: Any, given: Sample, sample: Sample) -> list[Split]:
    has_same_rows = np.array_equal(given.positions, sample.positions)
    rows = sample if has_same_rows else given
    groups = {} if rows.series is None or not hasattr(cv, "split") else {"groups": rows.series}
    splits = check_cv(cv).split(rows.X, rows.outcome, **groups)

    def in_sample(chosen: Any) -> Array:
        if has_same_rows:
            return np.array(chosen)
        return np.flatnonzero(np.isin(sample.positions, given.positions[chosen]))

    return [(in_sample(training), in_sample(validation)) for training, validation in splits]


class Fold(NamedTuple):
    """The losses of one fold's rows, and the seconds to fit and to score; or what went wrong."""

    losses: Array
    fit_time: float = 0.0
    score_time: float = 0.0
    error: Exception | None = None


def run_fold(estimator: Any, sample: Sample, split: Split, loss: Loss, seed: int) -> Fold:
    """Fit a clone to the training rows, and find its loss on the others."""
    start = perf_counter()
    try:
        fitted = fit_estimator(estimator, sample.take(split[0]), seed, table=sample.X)
        middle = perf_counter()
        losses = loss(fitted, sample.take(split[1]))
    except Exception as error:  # the user's estimator may raise anything
        return Fold(np.full(split[1].size, np.nan), perf_counter() - start, error=error)
    return Fold(losses, middle - start, perf_counter() - middle)


def by_row(folds: Iterable[Fold], splits: Sequence[Split]) -> Array:
    """The mean loss of each row that some fold has scored, in the order of ``scored_rows``."""
    rows = np.concatenate([held for _, held in splits])
    counts = np.bincount(rows)
    sums = np.bincount(rows, np.concatenate([fold.losses for fold in folds]))
    return sums[counts > 0] / counts[counts > 0]


def scored_rows(splits: Sequence[Split]) -> Array:
    """The positions of the rows that are in some validation fold."""
    return np.unique(np.concatenate([held for _, held in splits]))


def call(function: Any, *arguments: Any) -> Any:
    """So that tasks of several kinds can share one pool and one progress bar."""
    return function(*arguments)
