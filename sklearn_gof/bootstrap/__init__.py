"""Calibration: how large is a statistic when the model is right?"""

from .batches import over_draws
from .blocks import Blocks
from .multipliers import (
    MULTIPLIERS,
    Draws,
    MultiplierDraws,
    OutcomeDraws,
    PermutedDraws,
    QuantileDraws,
)
from .projection import Projection
from .pvalues import bootstrap_pvalue, log_pvalue, smallest_pvalue
from .running import running_statistics
from .sums import ROW_DRAWS_UP_TO, BlockSummer, LevelSums, RowSummer, Summer

__all__ = [
    "BlockSummer",
    "Blocks",
    "Draws",
    "LevelSums",
    "MULTIPLIERS",
    "MultiplierDraws",
    "OutcomeDraws",
    "PermutedDraws",
    "Projection",
    "QuantileDraws",
    "ROW_DRAWS_UP_TO",
    "RowSummer",
    "Summer",
    "bootstrap_pvalue",
    "log_pvalue",
    "over_draws",
    "running_statistics",
    "smallest_pvalue",
]
