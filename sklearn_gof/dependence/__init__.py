"""Which rows are independent, and how much does each count?"""

from .blocks import Blocks, Features
from .draws import MULTIPLIERS, Draws, MultiplierDraws
from .kinds import Dependence, dependence_of
