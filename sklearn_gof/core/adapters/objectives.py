"""What the objectives of the boosting libraries aim at. Each library maps its names to these."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..families import FAMILIES, IDENTITY, LOG, tweedie_family
from ..numerics import Array
from .claim import CLASS_WEIGHT, ROBUST_CENTRE, UNKNOWN_OBJECTIVE, Claim


def boosted_claim(
    name: str,
    classifier: bool,
    objective: Any,
    aim: str | None,
    level: Any,
    reweighted: str | None,
    power: Any = None,
) -> Claim:
    """The claim of a boosted model.

    ``aim`` is a family, "classes", "quantile", "median", "robust", or None for an objective that
    is not known. ``reweighted`` names an option that reweights the classes, if one is set.
    ``power`` is a Tweedie objective's.
    """
    claim = Claim(name=name, predicts="probabilities" if classifier else "mean")
    if reweighted:
        claim = claim.cautioned(CLASS_WEIGHT.format(reweighted))
    if aim in ("quantile", "median") and not classifier:
        return replace(claim.at_levels(level if aim == "quantile" else 0.5), links=(IDENTITY,))
    if aim == "robust":
        return claim.cautioned(ROBUST_CENTRE.format(f"{name} with the objective {objective!r}"))
    if aim == "tweedie":
        return replace(claim, family=tweedie_family(float(power or 1.5)), links=(LOG,))
    if aim in FAMILIES:
        return replace(claim, family=FAMILIES[aim], links=(FAMILIES[aim].link,))
    return claim if aim == "classes" else claim.cautioned(UNKNOWN_OBJECTIVE.format(name, objective))


def both_classes(values: Array) -> Array:
    """Every class's probability, from a booster that gives only the second of two."""
    return np.column_stack([1 - values, values]) if values.ndim == 1 else values
