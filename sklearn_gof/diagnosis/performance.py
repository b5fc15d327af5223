"""How well a model predicts: the figures that a page shows beside the verdict."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.door import open_model
from ..core.fitted import at_few_outputs, bin_means, drawn_along
from ..core.numerics import Array
from ..core.performance.differences import loss_differences
from ..core.performance.losses import Loss
from ..core.performance.measures import calibration_slope, measures_of
from ..core.terms import MIN_ROWS
from ..exceptions import quietly
from ..storage import Stored
from .diagnosis import Diagnosis
from .profiles import binned_gaps

#: Of more classes, targets or quantiles than this, only the first are tabulated.
MOST_TABULATED = 5


@dataclass(frozen=True, eq=False)
class Calibration(Stored):
    """One output's rows in tenths by their prediction, or in fewer groups if rows are few or tied.

    Right predictions keep every ``observed`` mean within ``band`` of the ``predicted`` one, with
    probability 1 - alpha. ``places`` are the groups' means of what they were sorted by, and
    ``slope`` holds the calibration slope and the ends of its interval.
    """

    output: int
    n_rows: Array
    places: Array
    predicted: Array
    observed: Array
    band: Array
    slope: tuple[float, float, float] | None


class Performance(NamedTuple):
    """The measures of fit by name, and the calibration of each output."""

    measures: dict[str, float]
    calibrations: list[Calibration]


def performance_of(subject: Diagnosis, alpha: float) -> Performance:
    """That of the predictions as they stand, on the rows of the check."""
    subject = Diagnosis(at_few_outputs(subject.model), subject.settings)
    outputs = range(min(len(subject.model.residuals), MOST_TABULATED))
    calibrations = [_calibration(subject, output, alpha) for output in outputs]
    return Performance(measures_of(subject.model), calibrations)


def _calibration(subject: Diagnosis, output: int, alpha: float) -> Calibration:
    model, sample = subject.model, subject.model.sample
    along, weights = drawn_along(model, output), sample.unit_weights
    codes = np.unique(along, return_inverse=True)[1]
    counts = np.bincount(codes, sample.counts)
    shares = (counts.cumsum() - counts / 2) / counts.sum()
    tenths = (shares * np.clip(sample.size // MIN_ROWS, 1, 10)).astype(int)
    labels = np.unique(tenths, return_inverse=True)[1][codes]
    band = binned_gaps(subject, model, labels, labels.max() + 1, alpha)[0][output]
    shown = np.isfinite(band)  # the mean of a very few rows would give them away
    places = np.bincount(labels, weights * along)[shown] / np.bincount(labels, weights)[shown]
    means = (own[shown] for own in bin_means(model, output, weights, labels, band))
    n_rows = np.bincount(labels, sample.counts)[shown].astype(int)
    slope = calibration_slope(model, output, alpha)
    return Calibration(output, n_rows, places, *means, slope)  # type: ignore[call-arg, arg-type]


class Improvement(NamedTuple):
    """A model and its repair on new rows. ``fall`` holds how far the named ``loss`` fell, and the
    ends of the interval for that.
    """

    before: Performance
    after: Performance
    n_rows: int
    loss: str
    fall: tuple[float, float, float]


def improvement_of(
    subject: Diagnosis, repair: Any, X: Any, y: Any, alpha: float, metadata: dict[str, Any]
) -> Improvement:
    """The model of the check, and its fitted repair, on the rows that are given."""
    settings, start = subject.settings, subject.model.estimator
    with quietly():  # the check has given the model's own warnings
        before, after = (open_model(own, X, y, settings, **metadata) for own in (start, repair))
    if repair.chose_terms_on(after.sample):
        raise ValueError(
            "The repair chose its terms on these rows, so they would flatter it. Pass as X and y "
            "rows that were held out of its fit."
        )
    if not np.array_equal(before.sample.positions, after.sample.positions):
        raise ValueError("The model and its repair cannot use the same rows. Drop those with gaps.")
    loss = Loss.of([start, repair], ["The model", "the repair"])
    losses = np.array([loss(start, before.sample), loss(repair, after.sample)])
    found = loss_differences(losses, before.sample, alpha, settings.seed, loss.dispersion)
    fall, margin = float(found.loss[0] - found.loss[1]), float(np.max(found.high - found.low) / 2)
    both = (performance_of(Diagnosis(m, settings), alpha) for m in (before, after))
    ends = fall, fall - margin, fall + margin
    return Improvement(next(both), next(both), before.sample.size, loss.name, ends)
