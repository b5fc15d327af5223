"""Which term is furthest off, allowing for having looked?"""

from .dependent_rows import Examined, RowDependence, examine, warn_of_undeclared, with_places
from .detectable import detectable_gap
from .diagnosis import Diagnosis
from .influence import influence_of
from .performance import Calibration, Improvement, Performance, improvement_of, performance_of
from .profiles import balance_curves, binned_gaps, cumulative_residuals
from .region import Region, region_without_rows
from .regions import BOUNDED_SHARE
from .scan import Peak, Scan
from .undeclared import MATERIAL
