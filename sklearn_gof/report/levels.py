"""The classes, targets or quantile levels of a model, by the user's names for them."""

from typing import Any

from ..engine import Problem
from ..moments import QuantileMoments


def level_names(problem: Problem) -> list[Any]:
    """The class, quantile level or target's position behind each residual."""
    moments = problem.moments
    if isinstance(moments, QuantileMoments):
        return moments.levels.round(9).tolist()
    n_levels = len(moments.residuals)
    return (
        list(range(n_levels)) if moments.classes is None else moments.classes.tolist()[-n_levels:]
    )


def choose_level(problem: Problem, level: Any) -> tuple[int, str]:
    """A level's position, and words for it if there are several."""
    labels, quantile = level_names(problem), isinstance(problem.moments, QuantileMoments)
    noun = "quantile" if quantile else "target" if problem.moments.classes is None else "class"
    if level is not None and level not in labels:
        raise ValueError(f"level must be one of {labels}; got {level!r}.")
    default = len(labels) // 2 if quantile else len(labels) - 1
    t = default if level is None else labels.index(level)
    return t, f" ({noun} {labels[t]})" if len(labels) > 1 else ""
