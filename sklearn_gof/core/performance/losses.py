"""One loss for all the models of an outcome, row by row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adapters import unwrap
from ..families import BINOMIAL, NORMAL, Family
from ..fitted import predict, read_model
from ..inputs import Sample
from ..numerics import Array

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

    @property
    def dispersion(self) -> float | None:
        """The total that a useless coefficient gains, where the loss is a log likelihood."""
        return 0.5 if self.predicts in ("probabilities", "hazards") else None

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
