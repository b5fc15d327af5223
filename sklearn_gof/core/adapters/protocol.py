"""How any model can tell us its scores, or its whole distribution."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..numerics import Array, jacobian


@runtime_checkable
class SupportsGradient(Protocol):
    """An estimator with a fixed set of parameters, which supplies its own gradient.

    Instead of ``prediction_gradient``, an estimator may have the methods ``get_theta()`` and
    ``set_theta(theta)``, which read and write its parameters as one vector. The gradient is then
    taken numerically.
    """

    def prediction_gradient(self, X: Any) -> Array:
        """The derivative of ``predict``, or of ``predict_proba``, with respect to the parameters.

        The shape is (n_rows, n_params), or (n_rows, k, n_params) for k classes or targets. With
        two classes, that of the second alone will do.
        """


@runtime_checkable
class SupportsDistribution(Protocol):
    """An estimator that gives its own conditional distribution. It is tested on held-out rows."""

    def predict_distribution(self, X: Any) -> Any:
        """That of y, as a frozen SciPy distribution with a parameter for each row.

        Any object will do that has ``cdf(y)``, ``mean()`` and ``rvs(size, random_state)``, and
        ``pmf(y)`` if some values have a chance of their own. The last axis of ``y`` and of
        ``size`` runs over the rows.
        """


def supplies_gradient(model: Any) -> bool:
    """Whether the model follows the protocol, in either form."""
    return isinstance(model, SupportsGradient) or hasattr(model, "set_theta")


def gradient_of(
    model: Any, X: Any, predict: Callable[[Any], Array], shape: tuple[int, ...]
) -> Array:
    """The gradient, of shape (n, k, n_params), of ``predict(model)``, whose shape is (n, k)."""
    if isinstance(model, SupportsGradient):
        return as_levels(model.prediction_gradient(X), shape, type(model).__name__)
    trial = deepcopy(model)

    def at(theta: Array) -> Array:
        trial.set_theta(theta)
        return predict(trial)

    return jacobian(at, np.asarray(model.get_theta(), dtype=float))


def as_levels(gradient: Any, shape: tuple[int, ...], name: str) -> Array:
    """Check a supplied gradient, and give it the shape (n, k, n_params)."""
    gradient = np.asarray(gradient, dtype=float)
    given = gradient.shape
    if gradient.ndim == 2:
        gradient = gradient[:, None, :]
    elif gradient.ndim == 3 and shape[1] == 1 and given[1] == 2:
        gradient = gradient[:, 1:]
    if gradient.ndim != 3 or gradient.shape[:2] != shape or not np.isfinite(gradient).all():
        raise ValueError(
            f"{name}.prediction_gradient must return finite values of shape (n_rows, n_params), or "
            f"(n_rows, k, n_params) for k classes or targets; got shape {given}."
        )
    return gradient
