"""The joint moments of mean and variance: Remark 2.1 of Escanciano, Sant'Anna and Song (2025)."""

from dataclasses import replace

import numpy as np

from .core import Prediction


def with_variance(mean: Prediction, variance: Prediction | float) -> Prediction:
    """Add the variance as a second level, whose residual is e^2 - Var(y | X).

    ``variance`` is a fitted model, or the factor in front of the mean model's variance function.
    The mean's parameters do not move E[e^2 | X] to first order, so they enter the new scores
    only through that function.
    """
    fitted = mean.fitted[0]
    if isinstance(variance, Prediction):
        modelled, slope = variance.fitted[0], np.zeros(fitted.size)
        own = variance.gradients[0][:], variance.scores[0][:]
    else:
        shape = np.abs(fitted) ** mean.power
        modelled, own = variance * shape, (shape[:, None], shape[:, None])
        slope = mean.power * modelled / fitted if mean.power else np.zeros(fitted.size)
    gradients, scores = (
        [np.hstack([first[:], 0 * second]), np.hstack([slope[:, None] * first[:], second])]
        for first, second in zip((mean.gradients[0], mean.scores[0]), own, strict=True)
    )
    both = np.vstack([fitted, modelled])
    return replace(
        mean,
        fitted=both,
        gradients=gradients,
        scores=scores,
        power=0.0,
        overdispersion=0.0,
        shares=False,
        linear=False,
        form=None,
    )
