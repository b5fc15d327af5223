"""What does the truth look like? The model plus curves, pairs and labels, each under a penalty
that the data set. It gives estimates only: p-values come from the search.
"""

from .axis import drawn_basis
from .candidates import Scope, position_of
from .clear import ClearStep
from .effects import PartialEffect, partial_effect
from .fit import PenalisedFit
from .misfit import estimate_misfit
from .reference import Reference
