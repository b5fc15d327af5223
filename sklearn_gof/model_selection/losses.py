"""One loss for all the models of an outcome, row by row, in and out of folds."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from ..adapters import unwrap
from ..dependence import dependence_of
from ..families import BINOMIAL, NORMAL, Family
from ..fitted import fit_estimator, predict, read_model
from ..inputs import Sample, check_integer, generator
from ..numerics import Array

Split = tuple[Array, Array]
_KINDS = {
    "mean": "a mean",
    "probabilities": "class probabilities",
    "quantiles": "quantiles",
    "hazards": "hazard ratios",
    "survival": "survival curves",
}


class Loss(NamedTuple):
    """The loss that suits what some models predict. ``family`` is for a mean."""

    predicts: str
    family: Family
    levels: list[Any]

    @classmethod
    def of(cls, estimators: Sequence[Any], labels: Sequence[str]) -> "Loss":
        """Means are judged by their family's deviance if they share one, or by squared error."""
        chains = [unwrap(estimator) for estimator in estimators]
        aims = [(c.claim.predicts, np.ravel(c.claim.levels).tolist()) for c in chains]
        for aim, label in zip(aims, labels, strict=True):
            if aim[0] not in _KINDS:
                raise ValueError(f"{label} is neither a classifier nor a regressor. Leave it out.")
            if aim != aims[0]:
                raise ValueError(
                    f"{labels[0]} predicts {_words(*aims[0])} and {label} {_words(*aim)}, so no "
                    "loss suits both. Compare models that predict the same thing."
                )
        families = {None if c.target_steps else c.claim.family for c in chains}
        shared = families.pop() if len(families) == 1 else None
        return cls(aims[0][0], shared or NORMAL, aims[0][1])

    @property
    def name(self) -> str:
        """In words."""
        if self.predicts == "mean":
            return "squared error" if self.family == NORMAL else f"{self.family.words} deviance"
        names = {"probabilities": "log loss", "quantiles": "check loss", "survival": "Brier score"}
        return names.get(self.predicts, "negative log partial likelihood")

    def __call__(self, estimator: Any, sample: Sample) -> Array:
        """That of a fitted estimator in each row."""
        chain = unwrap(estimator)
        if chain.claim.is_censored:
            return read_model(estimator, sample).censored_losses  # type: ignore[attr-defined]
        if sample.offset is None and not chain.adapter.is_foreign:
            method = "predict_proba" if self.predicts == "probabilities" else "predict"
            if not hasattr(estimator, method):
                chain.adapter.predict(sample.X)  # it says what to do
            values = np.asarray(getattr(estimator, method)(sample.X), float)
        else:
            values = predict(estimator, sample.X, sample.offset).fitted.T
        values = values.reshape(len(sample), -1)
        with np.errstate(all="ignore"):
            losses = self._of_predictions(values, sample, chain.adapter.classes)
        if not np.isfinite(losses).all():
            raise ValueError(f"Its {self.name} is not finite in some rows. Check its predictions.")
        return losses

    def _of_predictions(self, values: Array, sample: Sample, classes: Array) -> Array:
        if self.predicts == "probabilities" and sample.trials is not None:
            return sample.trials * BINOMIAL.deviance(sample.y, values[:, -1]) / 2
        if self.predicts == "probabilities":
            values = np.hstack([1 - values, values]) if values.shape[1] < classes.size else values
            chances = np.sum(values * np.transpose([sample.y == c for c in classes]), axis=1)
            return -np.log(chances.clip(min=np.finfo(float).eps))
        y = sample.y.astype(float).reshape(len(sample), -1)
        if self.predicts == "mean":
            return self.family.deviance(y, values).mean(axis=1)
        return np.mean((y - values) * (np.array(self.levels) - (y < values)), axis=1)


def _words(predicts: str, levels: list[Any]) -> str:
    return _KINDS[predicts] + f" at {levels}" * (predicts == "quantiles")


def splits_of(cv: Any, sample: Sample, classes: bool, seed: int) -> list[Split]:
    """A number gives random folds that keep clusters and stretches of time whole."""
    if not isinstance(cv, Integral | None):
        splitter = check_cv(cv)
        groups = (
            {} if sample.series is None or not hasattr(cv, "split") else {"groups": sample.series}
        )
        return [
            (np.array(a), np.array(b))
            for a, b in splitter.split(sample.X, sample.outcome, **groups)
        ]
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
