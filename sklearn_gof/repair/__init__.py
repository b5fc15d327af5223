"""From a rejected model to a better one that can still be read."""

from .account import RepairStep
from .columns import RepairedColumns
from .display import RepairPathDisplay
from .estimator import SpecificationRepair
