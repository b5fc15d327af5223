"""The dependence that a statsmodels result declares, by its model or its ``cov_type``."""

from typing import Any

import numpy as np

from ...exceptions import warn
from ...numerics import Array

_INDEPENDENT = (
    *("nonrobust", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3"),
    *("h1", "h2", "h3", "robust", "iid", "naive", "bias_reduced"),
)


def _runs(time: Array, max_lag: int | None) -> Array:
    """Runs of consecutive times, which are near independent if they are long beside the lag."""
    distinct, places = np.unique(time, return_inverse=True)
    length = max(np.sqrt(distinct.size), 2 * (1 + (max_lag or 0)))
    return places * max(int(distinct.size / length), 2) // distinct.size


def declared_groups(result: Any) -> Array | None:
    """Each row's cluster, or its two clusters, or None if the rows are taken as independent."""
    kind, options = str(getattr(result, "cov_type", "nonrobust")), getattr(result, "cov_kwds", {})
    n_rows, groups = len(result.model.endog), getattr(result.model, "groups", None)
    if groups is not None or kind.lower() in _INDEPENDENT:
        pass
    elif kind.lower() == "hac":
        groups = _runs(np.arange(n_rows), options["maxlags"])
    elif kind.lower() == "hac-groupsum":
        groups = _runs(np.asarray(options["time"]), options["maxlags"])
    elif kind.lower() == "hac-panel" and options["groups"] is None:  # a fall in time starts a unit
        groups = np.append(0, np.diff(np.asarray(options["time"])) < 0).cumsum()
    elif options.get("groups") is not None:
        groups = options["groups"]
    else:
        warn(f"cov_type={kind!r} is not known. If the rows are dependent, pass groups=.")
    if groups is None:
        return None
    groups = np.column_stack(groups) if isinstance(groups, tuple) else np.asarray(groups)
    groups = np.squeeze(groups if len(groups) == n_rows else groups.T)
    if len(groups) != n_rows:
        raise ValueError(
            "The model's clusters are not one label for each row that it used. Refit it without "
            "the rows that have missing values."
        )
    return groups
