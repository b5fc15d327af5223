"""What a search records of its candidates."""

from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning

from ..core.inputs import Sample
from ..core.numerics import Array
from ..exceptions import warn
from .folds import Fold, Split
from .forms import GridPoint


def label_of(params: dict[str, Any]) -> str:
    """With each parameter by the last part of its name, where that tells it from the others."""
    ends = [name.rpartition("__")[2] for name in params]
    names = [end if ends.count(end) == 1 else name for end, name in zip(ends, params, strict=True)]
    pairs = zip(names, params.values(), strict=True)
    return (
        " ".join(", ".join(f"{name}={value}" for name, value in pairs).split()) or "the estimator"
    )


def distinct_labels(params: list[dict[str, Any]]) -> list[str]:
    """Numbered where two candidates print alike."""
    labels = list(map(label_of, params))
    return [f"{own} ({j + 1})" if labels.count(own) > 1 else own for j, own in enumerate(labels)]


def first_errors(fits: list[GridPoint], folds: list[list[Fold]], params: list[Any]) -> list[Any]:
    """Each candidate's first error, or None. Raises if all have one."""
    errors = [
        fit.error or next((fold.error for fold in own if fold.error), None)
        for fit, own in zip(fits, folds, strict=True)
    ]
    failed = [(own, error) for own, error in zip(params, errors, strict=True) if error]
    if len(failed) == len(params):
        raise failed[0][1]
    if failed:
        warn(
            f"{len(failed)} of {len(params)} candidates failed, and cannot be chosen. The first is "
            f"{failed[0][0]}: {failed[0][1]!r}",
            FitFailedWarning,
        )
    return errors


def grid_results(
    params: list[Any], folds: list[list[Fold]], splits: list[Split], sample: Sample, means: Array
) -> dict[str, Any]:
    """The entries that ``GridSearchCV`` has."""
    results: dict[str, Any] = {}
    for name in ("fit_time", "score_time"):
        times = np.array([[getattr(fold, name) for fold in own] for own in folds])
        results |= {f"mean_{name}": times.mean(axis=1), f"std_{name}": times.std(axis=1)}
    for j, own in enumerate(params):
        for name, value in own.items():
            results.setdefault(f"param_{name}", np.ma.masked_all(len(params), object))[j] = value
    weights = [
        sample.unit_weights[held] / max(sample.unit_weights[held].sum(), 1e-300)
        for _, held in splits
    ]
    scores = -np.array([[f.losses @ w for f, w in zip(own, weights, strict=True)] for own in folds])
    return results | {
        "params": params,
        **{f"split{k}_test_score": own for k, own in enumerate(scores.T)},
        "mean_test_score": np.where(np.isfinite(means), -means, np.nan),
        "std_test_score": scores.std(axis=1),
        "rank_test_score": rankdata(means, method="min").astype(np.int32),
    }
