"""The effect of one column, by the user's model and by one that does not rest on its form."""

from .check import check_effect
from .ipw import TreatmentEffect, ipw_effect
