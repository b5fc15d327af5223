"""The search for the place where the residuals are largest: studentising, scanning and ranking."""

from .ranking import Evidence, Lead
from .scan import scope_of, search
from .studentise import Noise

__all__ = ["Evidence", "Lead", "Noise", "scope_of", "search"]
