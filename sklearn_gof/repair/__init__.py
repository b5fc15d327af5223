"""From a rejected model to a better one that can still be read."""

from .columns import RepairedColumns
from .display import RepairPathDisplay
from .estimator import SpecificationRepair
from .selection import RepairStep
