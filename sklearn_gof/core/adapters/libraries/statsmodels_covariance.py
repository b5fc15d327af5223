"""The dependence that a statsmodels result declares, by its model or its ``cov_type``."""

from typing import Any

import numpy as np

_INDEPENDENT = (
    *("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3"),
    *("h1", "h2", "h3", "robust", "iid", "naive", "bias_reduced"),
)


def row_times(model: Any) -> Any:
    """The dates or periods that label a model's rows, or else their positions."""
    labels: Any = getattr(model.data, "row_labels", None)
    dated = type(labels).__name__ in ("DatetimeIndex", "PeriodIndex")
    return labels if dated and labels.is_monotonic_increasing else np.arange(len(model.endog))


def declared_dependence(result: Any) -> dict[str, Any]:
    """Each row's cluster or two clusters and its time, or else what could not be read."""
    kind, options = str(getattr(result, "cov_type", "nonrobust")), getattr(result, "cov_kwds", {})
    n_rows, groups, time = len(result.model.endog), getattr(result.model, "groups", None), None
    if groups is not None or kind.lower() in _INDEPENDENT:
        pass
    elif kind.lower() == "hac":
        time = row_times(result.model)
    elif kind.lower() == "hac-groupsum":
        time = np.asarray(options["time"])
    elif kind.lower() == "hac-panel" and options["groups"] is None:  # a fall in time starts a unit
        groups = np.append(0, np.diff(np.asarray(options["time"])) < 0).cumsum()
    elif options.get("groups") is not None:
        groups = options["groups"]
    else:
        return {"unread": f"cov_type={kind!r}"}
    if groups is None:
        return {"time": time}
    groups = np.column_stack(groups) if isinstance(groups, tuple) else np.asarray(groups)
    groups = np.squeeze(groups if len(groups) == n_rows else groups.T)
    return {"groups": groups} if len(groups) == n_rows else {"unread": "clusters of other rows"}
