"""The check of predictions that come as arrays, from any source."""

from dataclasses import replace
from os.path import commonprefix
from typing import Any

import numpy as np

from ..core.adapters import Claim, GivenPredictions
from ..core.door import Needs, arrange, read_call
from ..core.fitted import CoverageModel, has_labels, read_model
from ..core.inputs import (
    Sample,
    check_aligned,
    check_choice,
    check_integer,
    check_real,
    fingerprint,
)
from ..core.numerics import Array, with_progress
from ..diagnosis.check import make_report, report_settings
from ..diagnosis.dependent_rows import examine
from ..exceptions import warn
from ..report import SpecificationReport


@with_progress
def check_predictions(
    predictions: Any,
    X: Any,
    y: Any,
    *,
    kind: str = "auto",
    level: Any = None,
    classes: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    tolerance: float | None = None,
    covariates: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    horizon: int | None = 1,
    dependence: str = "auto",
    method: str = "auto",
    n_bootstrap: int = 999,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> SpecificationReport:
    """Say for whom predictions are off, and by how much. The rows must be new to the model.

    The other arguments are those of :func:`check_specification`. An ``offset`` is refused: put it
    into the predictions.

    Parameters
    ----------
    predictions : array-like of shape (n_rows,) or (n_rows, k)
        Means; the probability of the second class, or of each; a quantile, or one for each level;
        or the lower and upper end of an interval, also as MAPIE returns them.
    X : array, sparse matrix or frame of shape (n_rows, n_columns)
        The columns that regions are made of. The model need not have used them.
    y : array-like of shape (n_rows,)
    kind : {"auto", "mean", "probability", "quantile", "interval", "survival"}, default="auto"
        With one ``level``, "auto" takes one column for a quantile and two for an interval. Without,
        it takes values in [0, 1] for probabilities if y holds labels, and otherwise for means.
    level : float or sequence of floats, default=None
        The quantile level or levels, or the intervals' nominal coverage.
    classes : sequence, default=None
        The labels in the order of the probabilities. By default, the names of a frame's columns if
        they are the labels of y, and otherwise those labels, sorted.
    times : sequence of floats, default=None
        For a censored y, the predictions are the chances of surviving past each of these.
    horizon : int or None, default=1
        With ``time``, how many steps ahead the forecasts were made. Their errors should not follow
        from those that were known by then. None is for predictions that make no such claim.

    Returns
    -------
    SpecificationReport

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof import check_predictions
    >>> rng = np.random.default_rng(0)
    >>> X = rng.integers(10, size=(2000, 3))
    >>> y = rng.random(2000) < np.where(X[:, 1] > 6, 0.6, 0.3)
    >>> check_predictions(np.full(2000, 0.3), X, y, random_state=0).regions[0].rule
    'x1 > 6'
    """
    check_choice("kind", kind, ("auto", "mean", "probability", "quantile", "interval", "survival"))
    if offset is not None:
        raise ValueError("check_predictions cannot honour offset. Put it into the predictions.")
    settings = report_settings(
        alpha,
        tolerance,
        random_state,
        covariates=covariates,
        method=method,
        n_bootstrap=n_bootstrap,
        n_jobs=n_jobs,
    )
    needs = Needs(name="check_predictions", default=lambda sample: None, several_outcomes=True)
    _, given, sample = read_call(
        None,
        X,
        y,
        needs,
        covariates,
        groups=groups,
        sample_weight=sample_weight,
        freq_weight=freq_weight,
        time=time,
        coords=coords,
    )
    if horizon is not None:
        check_integer("horizon, if not None,", horizon, 1)
        if time is None and horizon > 1:
            raise ValueError("horizon counts steps in time. Pass time too.")
        sample = sample if time is None else replace(sample, horizon=int(horizon))
    check_aligned(given.X, predictions=predictions)
    values = _read_predictions(predictions, len(given))
    kind = "survival" if kind == "auto" and given.spells is not None else kind
    if not (kind == "survival") == (times is not None) == (given.spells is not None):
        raise ValueError(
            "kind='survival' needs times, and y as a structured array of the event and the time."
        )
    kind = _guess(values[sample.positions], sample, level, classes) if kind == "auto" else kind
    if (level is None) == (kind in ("quantile", "interval")):
        raise ValueError(
            f"kind={kind!r} needs level: the quantile, or the nominal coverage, such as 0.9."
            if level is None
            else f"level has no use with kind={kind!r}. Leave it out."
        )
    if classes is not None and kind != "probability":
        raise ValueError(f"classes has no use with kind={kind!r}. Leave it out.")
    if kind != "interval" and np.isinf(values).any():
        raise ValueError("predictions contains infinity. Correct or drop those rows.")
    if kind != "mean" and given.y.ndim > 1:
        raise ValueError(f"With kind={kind!r}, y must be one column; got shape {given.y.shape}.")
    if kind == "probability":
        values = _in_order_of_classes(values, predictions, sample, classes)
    if kind == "quantile":
        sample = arrange(sample, replace(needs, single_rows=True))
    model = GivenPredictions(
        Claim(name="the predictions", predicts="mean"),
        values[sample.positions],
        values,
        fingerprint(given.X),
    )
    if kind == "probability":
        model = _as_probabilities(model, sample, classes)
    elif kind == "survival":
        model = _as_curves(model, times)
    elif kind == "quantile":
        model = _as_quantiles(model, level)
    fitted = (
        _as_intervals(model, sample, level) if kind == "interval" else read_model(model, sample)
    )
    return make_report(examine(fitted, settings, dependence), alpha, tolerance)


def _read_predictions(predictions: Any, n_rows: int) -> Array:
    try:
        pair = isinstance(predictions, tuple) and len(predictions) == 2
        if pair and np.ndim(predictions[1]) == 3:  # MAPIE's point predictions and intervals
            predictions, pair = predictions[1], False
        values = np.array(np.column_stack(predictions) if pair else predictions, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            "predictions must be an array of numbers. For a classifier pass its probabilities, and "
            "for a model use check_specification."
        ) from None
    values = values[:, :, 0] if values.ndim == 3 and values.shape[2] == 1 else values  # MAPIE's
    if values.ndim not in (1, 2) or len(values) != n_rows:
        raise ValueError(
            f"predictions has shape {values.shape}, and X has {n_rows} rows. Pass one row of "
            "predictions for each, and intervals at one level."
        )
    if np.isnan(values).any():
        raise ValueError("predictions contains NaN. Correct or drop those rows.")
    return values.reshape(n_rows, -1)


def _guess(values: Array, sample: Sample, level: Any, classes: Any) -> str:
    if level is not None:
        return "interval" if values.shape[1] == 2 and np.size(level) == 1 else "quantile"
    if classes is not None or (sample.y.ndim == 1 and sample.y.dtype.kind not in "iuf"):
        return "probability"
    shares = sample.y.ndim == 1 and values.min() >= 0 and values.max() <= 1
    if values.shape[1] == 1:
        return (
            "probability"
            if shares and has_labels(sample) and np.unique(sample.y).size == 2
            else "mean"
        )
    if sample.y.ndim > 1:
        return "mean"
    return "probability" if shares and _add_to_one(values) else "interval"


def _add_to_one(q: Array) -> bool:
    """As nearly as probabilities that are rounded to two decimals do."""
    return bool(np.abs(q.sum(axis=1) - 1).max() <= 0.005 * q.shape[1] + 1e-9)


def _in_order_of_classes(q: Array, predictions: Any, sample: Sample, classes: Any) -> Array:
    """Columns that are named for the labels are matched by name."""
    labels = np.unique(sample.y) if classes is None else np.asarray(classes)
    wanted = [str(label).removesuffix(".0") for label in labels]
    names = list(getattr(predictions, "columns", [getattr(predictions, "name", None)]))
    if len(names) == 1:  # of two classes, the column is the second one's unless it says otherwise
        return 1 - q if q.shape[1] == 1 and len(wanted) == 2 and names[0] == wanted[0] else q
    names = [str(name).removesuffix(".0") for name in names]
    # The names may share a prefix, as in "p_cat" and "p_dog".
    for start in range(len(commonprefix(names)) + 1):
        if sorted(own := [name[start:] for name in names]) == sorted(wanted):
            if classes is None or own == wanted:
                return q[:, [own.index(name) for name in wanted]]
            if not all(isinstance(name, int) for name in predictions.columns):
                raise ValueError(
                    f"The columns of predictions are named {names}, but classes has another "
                    "order. Leave classes out to match them by name."
                )
    return q


def _as_probabilities(model: GivenPredictions, sample: Sample, classes: Any) -> GivenPredictions:
    q = (
        np.column_stack([1 - model.values, model.values])
        if model.values.shape[1] == 1
        else model.values
    )
    if q.min() < 0 or not _add_to_one(q):
        raise ValueError("Probabilities must lie in [0, 1], and add up to 1 in each row.")
    if np.isin(q, (0, 1)).all():
        raise ValueError(
            "predictions holds only 0 and 1. Pass probabilities, not predicted labels."
        )
    labels = np.unique(sample.y) if classes is None else np.asarray(classes)
    if classes is None and q.shape[1] == 2 and labels.size == 1 and labels[0] in (0, 1):
        labels = np.array([0, 1], dtype=labels.dtype)  # rows with no event can still refute
    if labels.shape != q.shape[1:] or np.unique(labels).size < labels.size:
        raise ValueError(
            f"There are probabilities of {q.shape[1]} classes, but {np.unique(labels).size} "
            "labels. Pass classes, with one label for each column in order."
        )
    claim = replace(model.claim, name="the probabilities", predicts="probabilities")
    return replace(model, claim=claim, values=q / q.sum(axis=1, keepdims=True), classes_=labels)


def _as_quantiles(model: GivenPredictions, level: Any) -> GivenPredictions:
    for each in np.ravel(level).tolist():
        check_real("level", each, 0, 1)
    if np.size(level) != model.values.shape[1]:
        raise ValueError(
            f"predictions has {model.values.shape[1]} column(s). Pass a level for each."
        )
    return replace(model, claim=replace(model.claim, name="the quantiles").at_levels(level))


def _as_curves(model: GivenPredictions, times: Any) -> GivenPredictions:
    times, order = np.sort(np.ravel(times) * 1.0), np.argsort(np.ravel(times))
    if times.size != model.values.shape[1] or not (np.diff(times, prepend=-1e-300) > 0).all():
        raise ValueError(
            f"predictions has {model.values.shape[1]} column(s). Pass a different time for each."
        )
    curves = model.values[:, order]
    if curves.min() < 0 or curves.max() > 1 or np.diff(curves, axis=1).max(initial=0) > 1e-6:
        raise ValueError(
            "Chances of surviving must lie in [0, 1], and not rise with time. For risks, "
            "pass 1 - risk."
        )
    claim = replace(model.claim, name="the curves", predicts="survival", levels=times)
    return replace(model, claim=claim, values=curves)


def _as_intervals(model: GivenPredictions, sample: Sample, level: Any) -> CoverageModel:
    check_real("level", level, 0, 1)
    bounds = model.values
    crossed = bounds[:, 0] > bounds[:, -1]
    if bounds.shape[1] != 2 or crossed.mean() > 0.5:
        raise ValueError("Intervals need two columns, the lower end first. Swap or sort the ends.")
    if crossed.any():
        warn(
            f"In {crossed.sum():,} interval(s) the lower end is above the upper, so they count as "
            "misses. Sort each row's ends if that is not meant."
        )
    if sample.y.dtype.kind not in "biuf":
        raise ValueError("Intervals need a numeric y. For labels, pass probabilities.")
    return CoverageModel.of(model, sample, level)
