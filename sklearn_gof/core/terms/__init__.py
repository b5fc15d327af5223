"""Along which named function of the columns might a model be wrong?"""

from .bins import MIN_ROWS, MISSING, BinnedColumn, BinnedTable, has_long_tail
from .contrasts import TRIPLED, curves, simple_contrasts, simple_features, spread_contrasts
from .curves import TRANSFORMS, Shape, Spline, Transform
from .cycles import Cycle, Periodogram
from .indicators import Levels, LevelSet, Lookup, Missing, Range, Value
from .term import (
    FORMULA_NAMES,
    Basis,
    Feature,
    NamedBasis,
    NewLink,
    Surface,
    Term,
    quoted,
    row_products,
)
from .together import TermColumns
