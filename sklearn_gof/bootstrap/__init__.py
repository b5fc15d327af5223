"""Calibration: how large is a statistic when the model is right?"""

from .batches import Features, feature_sums, over_draws
from .multipliers import MULTIPLIERS, Draws, MultiplierDraws, OutcomeDraws, QuantileDraws
from .projection import Projection
from .pvalues import bootstrap_pvalue, log_pvalue, smallest_pvalue
from .running import running_statistics

__all__ = [
    "MULTIPLIERS",
    "Draws",
    "Features",
    "MultiplierDraws",
    "OutcomeDraws",
    "Projection",
    "QuantileDraws",
    "bootstrap_pvalue",
    "feature_sums",
    "log_pvalue",
    "over_draws",
    "running_statistics",
    "smallest_pvalue",
]
