"""A statsmodels result refers to the user's own arrays and frame, which the user may change."""

from copy import deepcopy
from typing import Any

import numpy as np

from ...inputs import as_pandas
from ...numerics import Array
from ..claim import CHANGED
from .statsmodels_formula import design_spec


def detached(result: Any, names: list[Any] | None = None) -> Any:
    """A copy of a result with its own rows. What statsmodels derived from those is shared.

    Of a formula's frame, which is the user's whole table, only the columns in ``names`` are kept.
    """
    model, data = result.model, result.model.data
    state = dict(vars(data))
    derived = [design_spec(model), getattr(model, "pinv_wexog", None)]
    derived.append(getattr(result, "results_constrained", None))
    if state.get("frame") is not None:
        derived += [data.orig_exog, data.exog, model.exog, getattr(model, "wexog", None)]
        frame = as_pandas(state["frame"])
        state["frame"] = frame[[name for name in frame if names is None or name in names]]
    # Left to itself, ``deepcopy`` would have the data evaluate their formula again.
    data_copy = object.__new__(type(data))
    copies = {id(part): part for part in derived} | {id(data): data_copy}
    vars(data_copy).update(deepcopy(state, copies))
    return deepcopy(result, copies)


def verify_arrays(result: Any) -> None:
    """Raise unless the arrays of a model with no formula still give what its fit recorded."""
    is_penalised = any(word in type(result).__name__ for word in ("Regularized", "L1"))
    if is_penalised or hasattr(result, "regularized") or hasattr(result, "constraints"):
        return  # these fits record nothing of their rows
    records = _RECORDS.get(type(result.model).__name__, _likelihood_records)
    for recorded, again in records(result, result.model, np.asarray(result.params, dtype=float)):
        if not np.allclose(again, recorded, rtol=1e-6, atol=1e-6 * np.abs(recorded).max()):
            raise ValueError(CHANGED.format("its fit"))


# Each function gives figures that a fit stored, beside their values from the arrays as they are.
Records = list[tuple[Any, Any]]


def _least_squares_records(result: Any, model: Any, params: Array) -> Records:
    """Residuals that are orthogonal to the columns spare the cost of solving again."""
    X, y = model.whiten(model.exog), model.whiten(model.endog)
    if y.ndim > 1:
        return []
    residuals = y - X @ params
    sizes = np.sqrt(np.einsum("ij,ij->j", X, X) * (residuals @ residuals))
    if (np.abs(residuals @ X) <= 1e-8 * sizes).all():
        return []
    return [(X @ params, X @ (np.linalg.pinv(X) @ y))]


def _glm_records(result: Any, model: Any, params: Array) -> Records:
    history = getattr(result, "fit_history", {})
    if result.method != "IRLS" or len(history["params"]) < 3:
        return _likelihood_records(result, model, params) if result.scale == 1 else []
    means = model.predict(history["params"][-1])
    if result.scale != 1:
        return [(result.scale, model.estimate_scale(means))]
    deviance = model.family.deviance(model.endog, means, model.var_weights, model.freq_weights)
    return [(history["deviance"][-1], deviance)]


def _likelihood_records(result: Any, model: Any, params: Array) -> Records:
    objective = (getattr(result, "mle_retvals", None) or {}).get("fopt")
    if objective is None or not np.isfinite(objective):
        return []
    return [(objective, -model.loglike(params.ravel(order="F")) / len(model.endog))]


def _quantile_records(result: Any, model: Any, params: Array) -> Records:
    """It records the mean square of the residuals as its last reweighting saw them."""
    errors = model.endog - model.exog @ params
    sizes = np.abs(errors).clip(min=1e-6) * np.where(errors < 0, result.q, 1 - result.q)
    return [(result.history["mse"][-1], np.mean(sizes**2))]


def _robust_records(result: Any, model: Any, params: Array) -> Records:
    return [(model.pinv_wexog, np.linalg.pinv(model.exog))]


def _cluster_records(result: Any, model: Any, params: Array) -> Records:
    """A GEE and a mixed model copy the rows of each cluster."""
    rows = getattr(model, "group_indices", None) or model.row_indices
    order = np.concatenate([rows[label] for label in model.group_labels])
    records = [(np.concatenate(model.endog_li), model.endog[order])]
    if getattr(model, "constraint", None) is None:  # a constraint rotates the copied columns
        records.append((np.concatenate(model.exog_li), model.exog[order]))
    return records


_RECORDS = {
    "OLS": _least_squares_records,
    "WLS": _least_squares_records,
    "GLM": _glm_records,
    "QuantReg": _quantile_records,
    "RLM": _robust_records,
    "GEE": _cluster_records,
    "MixedLM": _cluster_records,
}
