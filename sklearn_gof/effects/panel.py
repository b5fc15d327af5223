"""A treatment that starts at some time in some units, beside an effect for each unit and time.

Each cohort gets an effect of its own in each treated period, so the other coefficients rest on the
untreated rows alone (Borusyak, Jaravel and Spiess, 2024). A trend of the treated units is then
measured before their treatment, and cannot be confused with an effect that grows after it.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from ..core.adapters import unwrap
from ..core.fitted import FittedModel
from ..core.inputs import as_text, column_names, read_column
from ..core.numerics import Array
from .surface import ScenarioColumns
from .treatment import Treatment


def _ranks(labels: Any) -> Array:
    """In the order of their numbers, if they are numbers."""
    labels = np.asarray(labels)
    if labels.dtype.kind in "OU":
        labels = as_text(labels)
        with suppress(ValueError):
            labels = labels.astype(float)
    return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Panel:
    """Each row's ``time``, and the ``start`` of its unit's treatment, which may be infinite."""

    names: tuple[str, str]
    time: Array
    start: Array

    @classmethod
    def of(cls, model: FittedModel, treatment: Treatment) -> "Panel | None":
        """If the model has two sets of effects, and the treatment once begun goes on."""
        if treatment.levels is None or len(treatment.levels) > 2:
            return None
        X, treated = model.sample.X, treatment.values > 0
        names = column_names(X)[: 100 * (model.sample.X.shape[1] <= 100)]
        labels = {name: read_column(X, j).values for j, name in enumerate(names)}
        labels |= unwrap(model.estimator).adapter.effect_labels(X)
        codes = {name: _ranks(own) for name, own in labels.items() if name != treatment.name}
        effects = {
            n: own for n, own in codes.items() if own.any() and model.projection.absorbs(own)
        }
        # The finest units, and then the most times, where several sets would do.
        for unit, time in permutations(sorted(effects, key=lambda name: -effects[name].max()), 2):
            units, times = effects[unit], effects[time]
            starts = np.full(units.max() + 1, np.inf)
            np.minimum.at(starts, units[treated], times[treated])
            if np.array_equal(treated, times >= starts[units]) and np.unique(starts).size > 1:
                panel = cls((unit, time), times, starts[units])
                if panel.is_comparable.any():
                    return panel
        return None

    @property
    def since(self) -> Array:
        """The periods since each row's treatment began. It is negative before."""
        return self.time - self.start

    @property
    def is_comparable(self) -> Array:
        """The treated rows whose cohort, and whose time, also have untreated rows."""
        before = self.since < 0
        return (
            ~before
            & np.isin(self.time, self.time[before])
            & np.isin(self.start, self.start[before])
        )

    def cells(self) -> ScenarioColumns:
        """An indicator for each cohort in each treated period."""
        keys = np.where(self.since >= 0, self.start * (self.time.max() + 1) + self.time, -1)
        values = 1.0 * (keys[:, None] == np.unique(keys)[1:])
        return ScenarioColumns.of(values, [0 * values, values])

    def trend(self) -> ScenarioColumns:
        """The time in the units that are ever treated, or, if all are, times each one's start."""
        is_ever = np.isfinite(self.start)
        return ScenarioColumns.fixed(
            ((self.start if is_ever.all() else is_ever) * self.time)[:, None], 2
        )
