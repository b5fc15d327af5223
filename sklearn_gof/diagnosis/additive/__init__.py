"""What does the truth look like? The model plus every curve and pair, each shrunken as far as the
data ask. It gives estimates only: p-values come from the search.
"""

from .axis import drawn_basis
from .fit import AdditiveFit
from .response import Response, residual_response, response_of
from .ridge import RidgeFit
