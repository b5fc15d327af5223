"""Along which named function of the columns might a model be wrong?"""

from .bins import MIN_ROWS, BinnedColumn, BinnedTable, has_long_tail
from .candidates import Candidates
from .curves import Spline, Transform
from .cycles import Cycle, Periodogram
from .indicators import Levels, LevelSet, Missing, Range, Value
from .regions import Cells, Grid, all_grids
from .scanned import (
    SHARES,
    TRIPLED,
    Batch,
    SearchSpace,
    all_batches,
    curves,
    factor_batches,
    simple_contrasts,
    simple_features,
    spread_contrasts,
    square_batches,
    strongest_terms,
)
from .term import FORMULA_NAMES, Basis, Feature, NamedBasis, NewLink, Term, quoted
