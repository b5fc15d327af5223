"""A model of class probabilities."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ...exceptions import NothingToTest, quietly, warn
from ...models import LogitRegression
from ..adapters import train, unwrap
from ..dependence import Draws
from ..families import BINOMIAL, Family
from ..inputs import Sample
from ..numerics import Array
from .forms import LinearForm, predict
from .model import FittedModel, Kind


@dataclass(frozen=True)
class OutcomeDraws(Draws):
    """Class indicators drawn from the fitted probabilities, minus those probabilities.

    Unlike multipliers, these can place an event where the sample happened to have none.
    """

    probabilities: Array

    bits: ClassVar[Any] = np.uint32

    def _residuals(self, bits: Array, dtype: Any) -> Array:
        # The classes share out the unit interval in the order of the row's own probabilities,
        # which does not depend on their names. With two classes, the rarer one comes first.
        q = self.probabilities
        if len(q) == 1:
            lower = np.where(q <= 0.5, 0.0, 1 - q)
        else:
            order = np.argsort(q, axis=0, kind="stable")
            lower = np.empty_like(q)
            np.put_along_axis(lower, order, np.take_along_axis(q, order, 0).cumsum(axis=0), 0)
            lower -= q
        start, width = (np.clip(a * 2.0**32, 0, 2**32 - 1).astype(np.uint32) for a in (lower, q))
        drawn = bits - start[:, None, :] < width[:, None, :]  # unsigned, so it wraps below start
        residuals = drawn - q[:, None, :].astype(dtype)
        residuals *= self.scale[:, None, :].astype(dtype)
        return residuals


def event_variance(chance: Array, event: Array, sample: Sample) -> tuple[Array, Array]:
    """The variance of each weighted residual of an event, and a bound on that of its square.

    A sampling weight may depend on the outcome, as in a case-control study. So each row's weight
    is rescaled to what it would have been with the event, and without.
    """
    weights, q = sample.unit_weights / sample.copies, chance
    means = [
        (np.sum(side * sample.unit_weights, axis=1) + 1)
        / (np.sum(side * sample.copies, axis=1) + 1 / weights.mean())
        for side in (event, ~event)
    ]
    up, down = (m[:, None] / np.where(event, *(m[:, None] for m in means)) for m in means)
    variance = sample.copies * weights**2 * q * (1 - q) * ((1 - q) * up + q * down)
    return variance, variance * (np.maximum((1 - q) * up, q * down) * weights) ** 2


@dataclass(frozen=True, kw_only=True, eq=False)
class ClassModel(FittedModel):
    """``target`` holds an indicator for each of the ``classes``, or for the second of two."""

    classes: Array

    kind = Kind(output_noun="class", unit="probability", has_events=True)

    @classmethod
    def read(cls, estimator: Any, sample: Sample, **fields: Any) -> Any:
        """A fitted classifier on these rows."""
        chain, (fitted, form) = unwrap(estimator), predict(estimator, sample.X, sample.offset)
        claim, classes = chain.claim, chain.adapter.classes
        target, subject = sample.y[None], "the chance of success"
        if sample.trials is None:
            target, subject = _indicators(sample.y, classes), "the class probabilities"
        return cls(
            estimator=estimator,
            claim=claim,
            sample=sample,
            form=form,
            fitted=fitted,
            target=target,
            residuals=target - fitted,
            subject=(claim.subject or subject) + claim.scale,
            classes=classes,
            **fields,
        )

    @property
    def outputs(self) -> list[Any]:
        return self.classes.tolist()[-len(self.residuals) :]

    @property
    def n_free(self) -> int:
        return self.classes.size - 1

    @cached_property
    def class_sizes(self) -> Array:
        """The number of rows in each class."""
        sizes = np.sum(self.target * self.sample.copies, axis=1)
        return np.append(self.sample.size - sizes, sizes) if sizes.size == 1 else sizes

    @property
    def indices(self) -> Array:
        index = self.form.within_index  # several are defined only up to a common shift
        return (index - index.mean(axis=1, keepdims=True) * (index.shape[1] > 1))[:, :5]

    @property
    def family(self) -> Family:
        return BINOMIAL

    @cached_property
    def precision(self) -> Array:
        if len(self.fitted) == 1 or self.form.by_class:
            return self.working_precision
        return 1 / self.fitted.clip(min=1e-12)

    @property
    def working_precision(self) -> Array:
        return 1 / BINOMIAL.variance(self.fitted)

    def _dispersion(self, errors: Array) -> float:
        return len(self.sample) / self.sample.size

    def _without_rounding(self, residuals: Array) -> Array:
        largest = np.abs(self.residuals).max()
        if largest < 1e-6:
            raise NothingToTest("The classes are separated: every row is predicted with certainty.")
        if largest < 0.5 and self.parametric:
            warn(
                "The classes are separated: the model classifies every row correctly, so its "
                "unpenalised fit does not exist and the p-value is unreliable. Use fewer columns "
                "or more rows."
            )
        return residuals

    def warn_if_small(self, n_params: int) -> None:
        super().warn_if_small(n_params // self.n_free)

    def _sizes(self, n_rows: float, n_params: int) -> list[tuple[str, float, int]]:
        present = self.class_sizes[self.class_sizes > 0]
        rarest = present.min() * (present.size > 1)
        return [
            *super()._sizes(n_rows, n_params),
            ("rows in the rarest class", rarest, max(n_params, 10)),
        ]

    def null_variance(self, squares: Array) -> tuple[Array, Array]:
        return event_variance(self.fitted, self.target > 0.5, self.sample)

    def simulated(self, inflation: Array, seed: int) -> Draws | None:
        if self.form.instruments is not None or self.distance_from_maximum > 1:
            return None  # the probabilities do not describe these rows
        return OutcomeDraws(inflation, self.dependence.units, seed, self.fitted)

    def labels(self, target: Array) -> Array | None:
        """The y that gives this target, or None if it lacks a class."""
        codes = target.argmax(axis=0) if len(target) > 1 else target[0].astype(int)
        return self.classes[codes] if np.unique(codes).size == self.classes.size else None

    def deviances(self) -> Array:
        if self.n_free == 1:
            return super().deviances()
        return -2 * np.log(np.sum(self.target * self.fitted, axis=0).clip(min=1e-300))

    def _pearson(self) -> Array:
        return np.sum(self.precision * self.residuals**2, axis=0)

    def refit(self, design: Array, start: Array | None = None) -> "ClassModel | None":
        form = self.form
        if self.n_free == 1 or not (isinstance(form, LinearForm) and form.refittable):
            return super().refit(design, start)
        if (y := self.labels(self.target)) is None:
            return None
        inner = replace(self.sample, X=design if design.size else np.zeros((y.size, 1)), y=y)
        with quietly(ConvergenceWarning):  # separation has its own warning
            fitted, new = predict(train(LogitRegression(form.intercept), inner), inner.X)
        return replace(
            self, form=replace(form, **vars(new)), fitted=fitted, residuals=self.target - fitted
        )


def is_binary(model: FittedModel) -> bool:
    """Whether it gives the probability of one of two classes."""
    return isinstance(model, ClassModel) and model.classes.size == 2


def suits_plain_multipliers(model: FittedModel) -> bool:
    """Whether the papers' bootstrap is known to hold its size with no correction: in a random
    sample in which each class has ten rows a parameter, 80, and 2% of all.
    """
    if not isinstance(model, ClassModel):
        return False
    least = max(10 * model.form.n_params // len(model.residuals), 80, 0.02 * model.sample.size)
    return model.dependence.is_random_sample and model.class_sizes.min() >= least


def _indicators(y: Array, classes: Array) -> Array:
    target = np.array([y == label for label in classes]).reshape(classes.size, -1)
    if (unseen := ~target.any(axis=0)).any():
        raise ValueError(
            f"y holds the class {y[unseen].tolist()[0]!r}, which the estimator never saw (it knows "
            f"{classes.tolist()}). Use stratified folds, or merge rare classes."
        )
    return (target[1:] if classes.size == 2 else target).astype(float)
