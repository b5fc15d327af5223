"""Which rows are independent, and how much does each count?"""

from .autoregression import fit_autoregression
from .blocks import Blocks, Features
from .draws import MULTIPLIERS, Draws, MultiplierDraws
from .evidence import Evidence, nearness, serial_correlation, sharing
from .kinds import FEW_CLUSTERS, Dependence
from .places import Places
from .series import dependence_of
from .timeline import Cells, Filter, Timeline
