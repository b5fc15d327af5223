"""Cycles in a column, however often they repeat."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from scipy import fft, optimize

from ..inputs import is_whole
from ..numerics import Array
from .term import Feature, NamedBasis

# An ordinate of the periodogram is compared with this many neighbours on each side.
_NEIGHBOURS = 32
_MOST_CELLS = 2**20
# In days: an hour, a day, a week, a month, a quarter and a year.
_CALENDAR = (1 / 24, 1.0, 7.0, 365.25 / 12, 365.25 / 4, 365.25)


@dataclass(frozen=True)
class Cycle(NamedBasis):
    """A sine and a cosine of this period, and of its half, its third and so on.

    A ``local`` one follows the clock in the column's time zone, with its summer time.
    """

    period: float
    harmonics: int = 1
    local: bool = False

    is_level_beyond = False

    def clock(self, values: Array) -> Array:
        """The times that it is a function of."""
        values = self.feature.filled(values)
        if not self.local:
            return values
        hours, which = np.unique(np.floor(values * 24 + 1e-6), return_inverse=True)
        times = (datetime.fromtimestamp(hour * 3600, self.feature.zone) for hour in hours)
        offsets = [(time.utcoffset() or timedelta()) / timedelta(days=1) for time in times]
        return values + np.array(offsets)[which]

    def matrix(self, values: Array) -> Array:
        phases = self.clock(values)[:, None] * (2 * np.pi / self.period)
        phases = phases * np.arange(1, self.harmonics + 1)
        return np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(len(values), -1)

    @property
    def length(self) -> str:
        """The period in words."""
        if self.feature.type not in ("date", "duration"):
            return f"{self.period:.5g}"
        if self.period == _CALENDAR[-1]:
            return "one year"
        return f"{24 * self.period:.4g} hours" if self.period <= 1 else f"{self.period:.5g} days"

    @property
    def label(self) -> str:
        return f"cycle({self.feature.name}, {self.length})"

    @property
    def labels(self) -> list[str]:
        return [f"{self.label}[{f}{k + 1}]" for k in range(self.harmonics) for f in ("sin", "cos")]

    @property
    def formulas(self) -> list[str]:
        name, times = self.feature.quoted, self.feature.expression
        if self.local:
            times = times.replace(f"({name},", f"({name}.dt.tz_localize(None),", 1)
        return [
            f"np.{f}({2 * (k + 1)} * np.pi * {times} / {self.period!r})"
            for k in range(self.harmonics)
            for f in ("sin", "cos")
        ]

    @property
    def advice(self) -> str:
        return f"a sine and a cosine of {self.feature.name} with a period of {self.length}"


@dataclass(frozen=True, eq=False)
class Periodogram:
    """A column on a grid of this ``step``. ``crowding`` is 1 if its values are evenly spread."""

    feature: Feature
    places: Array
    known: Array
    step: float
    crowding: float

    @classmethod
    def of(cls, feature: Feature, values: Array) -> "Periodogram | None":
        """For a time, or any evenly spread number, with more values than the scan tries alone."""
        known = ~np.isnan(values)
        values = values[known]
        if not values.size or not 0 < (span := np.ptp(values)) < np.inf:
            return None
        values = values - values.min()
        shares = np.bincount((values * (16 / span)).astype(int).clip(max=15)) / values.size
        crowding, dated = 16 * shares @ shares, feature.type in ("date", "duration")
        counted = dated or is_whole(values)  # as hours and days are, however unevenly they fall
        if crowding > (4 if counted else 1.4) and feature.role != "time":
            return None
        if (gaps := np.diff(np.unique(values))).size < _NEIGHBOURS:
            return None
        # Past the spacing of a regular series a cycle is only the alias of a slower one.
        if gaps.min() > 0.85 * np.median(gaps):
            step = span / np.rint(gaps / np.median(gaps)).sum()
        else:
            step = min(span / (8 * values.size), 1 / 12 if dated else np.inf)
            step = max(step, 1.0) if (gaps == np.rint(gaps)).all() else step
        step = max(step, span / _MOST_CELLS)
        return cls(feature, np.rint(values / step).astype(np.int32), known, step, crowding)

    def _power(self, residuals: Array, size: int) -> Array:
        sums = [np.bincount(self.places, own[self.known]) for own in residuals]
        return np.sum(np.abs(fft.rfft(sums, size)) ** 2, axis=0)

    def peak(self, residuals: Array) -> tuple[float, float]:
        """For residuals (k, n_rows), the clearest frequency in cycles a cell, and its log p-value.

        Over the mean of m neighbours, an ordinate has the F(2, 2m) distribution wherever the
        spectrum is smooth, so under any short dependence too. Bonferroni pays for the search.
        Cycles that repeat under five times are left to the scan's waves.
        """
        length = int(self.places.max()) + 1
        power = self._power(residuals, 2 * (half := fft.next_fast_len(length, True)))
        every = np.arange(10, half + 1)  # at twice the Fourier frequencies, to fall near any peak
        mirrored = np.append(power, power[-2::-1])
        totals = np.empty(mirrored.size)
        totals[0::2], totals[1::2] = mirrored[0::2].cumsum(), mirrored[1::2].cumsum()
        reach = np.minimum(_NEIGHBOURS, every // 2 - 1).clip(max=half // 2 - 1)
        around = (
            totals[every + 2 * reach]
            - totals[every + 2]
            + totals[every - 4]
            - totals[every - 2 * reach - 2]
        )
        # Within reach of the highest frequency the neighbours repeat, and an ordinate is real.
        n_free = (reach - 1 + np.minimum(reach - 1, (half - every) // 2)) / self.crowding
        ratios = power[every] / np.maximum(around / (2 * reach - 2), 1e-12 * power.mean() + 1e-300)
        evidence = n_free * np.log1p(ratios / np.where(every < half - 1, 1, 2) / n_free)
        best = int(evidence.argmax())
        return every[best] / (2 * half), min(float(np.log(every.size) - evidence[best]), 0.0)

    def cycles(self, residuals: Array) -> list[Cycle]:
        """Those that fit the clearest peak, which may be a harmonic of a longer one."""
        length, own = int(self.places.max()) + 1, residuals[:, self.known]
        near = self.peak(residuals)[0]

        def weakness(frequency: float) -> Any:
            return -np.sum(np.abs(own @ np.exp(2j * np.pi * frequency * self.places)) ** 2)

        bounds = near - 0.5 / length, min(near + 0.5 / length, 0.5)
        options = {"xatol": 1e-3 / length}
        frequency = optimize.minimize_scalar(weakness, bounds=bounds, options=options).x
        found = []
        for order in range(1, 5):
            cells = order / frequency
            period = self._simplest(cells * self.step, 0.15 / (length * frequency))
            counts = (min(max(k, order), max(int(cells / 2 + 0.1), 1)) for k in (1, 3, 6))
            clocks = {False, self.feature.zone is not None and period in (1, 7)}
            found += [Cycle(self.feature, period, k, local) for k in counts for local in clocks]
        return list(dict.fromkeys(found))

    def _simplest(self, period: float, tolerance: float) -> float:
        """A period of the calendar, or one of few digits, within this relative error."""
        natural = _CALENDAR if self.feature.type in ("date", "duration") else ()
        rounded = (float(f"{period:.{digits}g}") for digits in range(2, 17))
        return next(p for p in (*natural, *rounded, period) if abs(p / period - 1) <= tolerance)
