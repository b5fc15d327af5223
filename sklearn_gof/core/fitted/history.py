"""What a model's claim about its rows adds to the search: its past, or its clusters' means."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..dependence import Cells, Timeline
from ..inputs import AddedColumn, column_names, lag_name, read_column, take_rows
from ..kernels import standardized
from ..numerics import Array
from .model import FittedModel
from .quantiles import default_output

_M = TypeVar("_M", bound=FittedModel)

# Hours in a day, two days and a week; weeks, and days, in a year.
_SEASONS = (24, 48, 168, 52, 364, 365)


def with_history(model: _M) -> _M:
    """The model with those columns beside X. One that uses lags of y is a model of the past."""
    sample = model.sample
    if sample.time is None and not model.claim.random_effects:
        return model
    added = [column for column in sample.added if column.source is None]
    if model.claim.random_effects and sample.groups is not None and sample.groups.ndim == 1:
        sample, added = replace(sample, random_effects=True), added + _cluster_means(model)
    elif sample.time is not None:
        timeline = Timeline(sample.time, sample.series)
        if horizon := sample.horizon or _nearest_lag(model, timeline):
            sample, added = (
                replace(sample, horizon=horizon),
                added + _lags(model, timeline, horizon),
            )
    return replace(model, sample=replace(sample, added=tuple(added)))


def _numbers(model: FittedModel, rows: Array | slice = slice(None)) -> dict[str, Array]:
    """The columns that are tested against and hold numbers, on these rows."""
    X = take_rows(model.sample.X, rows)
    wanted = [j for j in range(min(X.shape[1], 1000)) if j not in model.sample.excluded]
    names, columns = column_names(X), (read_column(X, j) for j in wanted)
    return {names[j]: c.values for j, c in zip(wanted, columns, strict=True) if not c.categorical}


def _nearest_lag(model: FittedModel, timeline: Timeline) -> int | None:
    """The shortest lag of y that is a column of X, in any units."""
    sample, n_cells = model.sample, timeline.depth.size
    if sparse.issparse(sample.X) or n_cells < len(sample) or sample.y.ndim > 1:
        return None
    rows, depth = np.argsort(timeline.labels)[:1000], timeline.depth[:1000]
    if not (numbers := _numbers(model, rows)):
        return None
    outcomes = [
        model.target[-1, rows],
        *([sample.y[rows] * 1.0] if sample.y.dtype.kind in "biuf" else []),
    ]
    # Changes, since two trends can be all but perfectly correlated.
    X, y = (
        np.diff(np.nan_to_num(np.column_stack(v), posinf=0, neginf=0), axis=0)
        for v in (list(numbers.values()), outcomes)
    )
    for lag in (*range(1, 61), 168, 364, 365):
        if (later := np.flatnonzero(depth[1:] > lag)).size < 20:
            break
        own = standardized(y[later - lag])
        # A y that repeats exactly is matched by any column of the calendar.
        repeats = np.allclose(y[later], y[later - lag])
        if not repeats and np.abs(standardized(X[later]).T @ own).max() > (1 - 1e-6) * later.size:
            return lag
    return None


def _lags(model: FittedModel, timeline: Timeline, horizon: int) -> list[AddedColumn]:
    """The errors that were known at the forecast's origin, and, for a model with a form, y."""
    sample, output = model.sample, default_output(model)
    lags = sorted({*range(horizon, horizon + 14), *(k for k in _SEASONS if k >= horizon)})
    past = timeline.means(
        np.vstack([model.residuals[output], model.target[min(output, len(model.target) - 1)]])
    )
    past = np.column_stack([past, [np.nan] * 2])
    added, names = [], column_names(sample.X)
    for lag in (k for k in lags if k <= max((timeline.depth.max() + 1) // 3, horizon)):
        errors, outcome = past[:, timeline.earlier(lag, horizon)[timeline.labels]]
        added.append(AddedColumn(lag_name("error", lag), errors, "error", source=lag))
        if not model.is_black_box and (name := lag_name(sample.y_name, lag)) not in names:
            added.append(AddedColumn(name, outcome, "lag", source=lag))
    return added


def _cluster_means(model: FittedModel) -> list[AddedColumn]:
    """An effect that is correlated with a column shows along its means (Mundlak, 1978)."""
    cells, added = Cells(np.asarray(model.sample.groups)), []
    for name, values in list(_numbers(model).items())[:100]:
        means = cells.means(values[None])[0, cells.labels]
        if np.isfinite(means).all() and np.var(values - means) > 1e-9 * np.var(values):
            added.append(AddedColumn(f"mean({name})", means, "group mean", source=name))
    return added


def absorbed_columns(model: FittedModel) -> list[str]:
    """Numbers that are constant within each cluster, if the model has an effect for each."""
    groups = model.sample.groups
    if (
        groups is None
        or groups.ndim > 1
        or groups.max() >= model.projection.rank + model.projection.n_absorbed
    ):
        return []
    first = np.unique(groups, return_index=True)[1][groups]
    names = [
        name
        for name, values in _numbers(model).items()
        if np.ptp(values) and (values == values[first]).all()
    ]
    return names if names and model.projection.absorbs(groups) else []
