"""Outcomes that are times to an event, which some rows were not followed up to."""

from typing import Any

import numpy as np

from ..numerics import Array


def is_censored(y: Any) -> bool:
    """Whether y is a structured array, as scikit-survival's outcomes are."""
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def censored(event: Any, stop: Any, start: Any = None) -> Array:
    """The structured array (event, time), with a field ``start`` for late entry, checked."""
    event = np.asarray(event)
    if event.dtype.kind not in "biuf" or not np.isin(event, (0, 1)).all():
        raise ValueError(
            f"The status must be 1 for an event and 0 for a censored time, and holds "
            f"{np.unique(event.astype(str))[:5].tolist()}. Recode it, as in status == 2. For "
            "several kinds of event, test one at a time, with the others censored."
        )
    if not event.any():
        raise ValueError("There are no events: every time is censored. Check the status column.")
    times = {"time": stop} if start is None else {"time": stop, "start": start}
    y = np.empty(len(event), dtype=[("event", bool), *((name, float) for name in times)])
    y["event"] = event
    for name, values in times.items():
        y[name] = np.asarray(values, dtype=float)
        if not (np.isfinite(y[name]).all() and y[name].min() >= 0):
            raise ValueError(
                "Survival times must be finite and not negative. Correct or drop those rows."
            )
    if start is not None and ((y["start"] >= y["time"]) & (y["start"] > 0)).any():
        raise ValueError("Some rows end no later than they start. Correct or drop them.")
    return y


def read_censored(y: Array) -> tuple[Array, Array]:
    """Each row's event, and its spell: the start, the stop and a stratum of 0.

    The first field is the status. One more is the time, and of two, the start is the earlier.
    """
    status, *names = y.dtype.names or ()
    if len(names) not in (1, 2) or y.ndim != 1:
        raise ValueError(
            f"A censored y has the fields (event, time), or (event, start, stop); got {y.dtype}."
        )
    names.sort(key=lambda name: -np.sum(y[name]))
    y = censored(y[status], *(y[name] for name in names))
    # A row that starts at 0 is at risk at 0 too.
    start = y["start"] if names[1:] else np.zeros(len(y))
    return y["event"] * 1.0, np.column_stack(
        [np.where(start > 0, start, -1.0), y["time"], 0 * start]
    )


def as_censored(event: Array, spells: Array) -> Array:
    """The reverse."""
    return censored(
        event, spells[:, 1], spells[:, 0].clip(min=0) if spells[:, 0].max() > 0 else None
    )
