"""The three calls. Each runs a search, and fills a report."""

from .distribution import check_distribution
from .findings import clear_findings
from .predictions import check_predictions
from .specification import check_specification, make_report, report_settings
