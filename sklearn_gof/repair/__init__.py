"""From a rejected model to a better one that can still be read."""

from ..report import SpecificationReport
from .columns import RepairedColumns
from .display import RepairPathDisplay
from .estimator import SpecificationRepair, repair_report
from .selection import RepairStep

SpecificationReport.repairer = staticmethod(repair_report)
