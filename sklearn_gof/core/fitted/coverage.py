"""Prediction intervals. Being covered is an event whose chance should not depend on X."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..adapters import Claim, GivenPredictions
from ..inputs import Sample
from ..numerics import Array
from .classes import ClassModel
from .history import with_history
from .model import FittedModel


@dataclass(frozen=True, kw_only=True, eq=False)
class CoverageModel(ClassModel):
    """The model that every row is covered with the same chance, estimated from these rows.

    ``ends`` holds the lower and the upper ends, ``outcome`` is y, and ``nominal`` the level.
    """

    ends: Array
    outcome: Array
    nominal: float

    kind = ClassModel.kind._replace(test_name="Omnibus test of coverage", has_nominal_rate=True)
    _by_row = (*ClassModel._by_row, "ends", "outcome")

    @classmethod
    def of(cls, given: GivenPredictions, sample: Sample, nominal: float) -> "CoverageModel":
        """From the ends that were ``given``."""
        ends = given.values.T
        covered = (ends[0] <= sample.y) & (sample.y <= ends[1])
        rate = np.average(covered, weights=sample.unit_weights)
        estimator = replace(
            given,
            claim=Claim(name="the intervals", predicts="probabilities", form="constant"),
            values=np.tile([1 - rate, rate], (len(sample), 1)),
            classes_=np.array([False, True]),
        )
        fields: Any = dict(ends=ends, outcome=sample.y, nominal=float(nominal))
        return with_history(cls.read(estimator, replace(sample, y=covered), **fields))

    @property
    def is_black_box(self) -> bool:
        return True

    @property
    def can_vary(self) -> bool:
        """Not if every row is covered, or none."""
        return bool(np.ptp(self.target))

    def misses(self, weights: Array) -> tuple[float, float]:
        """The weights of the outcomes below the intervals, and above."""
        low, high = self.ends
        return float(weights @ (self.outcome < low)), float(weights @ (self.outcome > high))


def is_harmless(model: FittedModel, bias: Array) -> Array:
    """Whether a region's bias only mirrors a worse one elsewhere, as too much coverage does."""
    return (bias > 0) & isinstance(model, CoverageModel)


def misses(model: FittedModel, weights: Array) -> tuple[float | None, float | None]:
    """The weights of the outcomes below and above, if the model is one of intervals."""
    return model.misses(weights) if isinstance(model, CoverageModel) else (None, None)
