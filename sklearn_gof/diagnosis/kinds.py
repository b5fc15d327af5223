"""The kinds of fault. Each is a row of ``KINDS``, and a new kind is one more row.

A *term* is a kind of fault in particular columns. It is the product of some functions of each of
those columns, and the coefficients of these products have a normal prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.numerics import Array
from .bases import MOST_LEVELS, Basis

#: Gives, for one column, the tables of its part in a kind's terms: (n_terms, n_functions, 256).
Factor = Callable[[Basis], Array]
_NONE = np.empty((0, 1, 256))
# How many contrasts of a category enter a pair.
_PAIRED_CONTRASTS = 6


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of fault.

    Attributes
    ----------
    component : str
        The key of ``component_pvalues_`` under which it is reported.
    odds : float
        Its prior odds, which its terms share.
    factors : tuple of callable
        One for each column of a term. The kinds with none have a statistic of their own.
    most_columns : int or None
        If there are more, it is searched among those that are nearest to the model's index.
    in_follow_up : str
        For a model of hazards, the family of functions of time that multiply the term.
    """

    name: str
    component: str
    odds: float
    factors: tuple[Factor, ...] = ()
    most_columns: int | None = None
    in_follow_up: str = ""


def _is_ordinary(basis: Basis) -> bool:
    """Whether it is a column of X, and not the time, a lag or a cluster's mean."""
    return basis.column.feature.role in ("", "identifier")


def _is_number(basis: Basis) -> bool:
    return _is_ordinary(basis) and basis.bends


def _is_time(basis: Basis) -> bool:
    return basis.column.feature.role == "time"


def _curve(basis: Basis) -> Array:
    if not _is_ordinary(basis):
        return _NONE
    return basis.smoothest(8 if basis.column.is_ordered else MOST_LEVELS, 1)[None]


def _rough(basis: Basis) -> Array:
    return basis.smoothest(16, 1 / 3)[None] if _is_number(basis) else _NONE


def _square(basis: Basis) -> Array:
    return basis.square()[None] if _is_number(basis) else _NONE


def _step(basis: Basis) -> Array:
    return basis.steps(6)[:, None] if _is_number(basis) else _NONE


def _spike(basis: Basis) -> Array:
    return basis.spikes()[:, None] if _is_number(basis) else _NONE


def _wave(basis: Basis) -> Array:
    if not _is_number(basis) or basis.column.n_bins <= 12:
        return _NONE
    return basis.waves(np.arange(5.0, 13.0))


def _missing(basis: Basis) -> Array:
    return basis.missingness()[:, None] if _is_ordinary(basis) else _NONE


def _link(basis: Basis) -> Array:
    """A smooth curve in the index, and its square, which is the test of Pregibon (1980)."""
    curve = basis.smoothest(8, 1)
    return np.stack([curve, np.vstack([basis.square(), 0 * curve[1:]])])


def _slope(basis: Basis) -> Array:
    """A number's normal scores, or the leading contrasts of a category."""
    if not _is_ordinary(basis):
        return _NONE
    if basis.column.is_ordered:
        return basis.column.scores[None, None]
    return basis.smoothest(_PAIRED_CONTRASTS, 1)[None]


def _each_slope(basis: Basis) -> Array:
    """The same, with each contrast as a term of its own."""
    return _slope(basis).reshape(-1, 1, 256)


def _leading_slope(basis: Basis) -> Array:
    return _each_slope(basis)[:2]


def _smooth(basis: Basis) -> Array:
    if not _is_ordinary(basis):
        return _NONE
    return basis.smoothest(3 if basis.column.is_ordered else _PAIRED_CONTRASTS, 2 / 3)[None]


def _trend(basis: Basis) -> Array:
    """Polynomials, which unlike cosines can follow steep growth at the end of a series."""
    if not _is_time(basis):
        return _NONE
    line = basis.column.line[: basis.column.n_bins]
    degrees = np.arange(1, min(basis.column.n_bins, 5))
    powers = np.polynomial.legendre.legvander(line / np.abs(line).max(), degrees[-1])[:, 1:]
    return (basis.column.standardized(powers.T) / degrees[:, None])[None]


def _break(basis: Basis) -> Array:
    return basis.steps(40)[:, None] if _is_time(basis) else _NONE


def _slow_wave(basis: Basis) -> Array:
    if not _is_time(basis) or basis.column.n_bins <= 12:
        return _NONE
    return basis.waves(np.arange(2.0, 10.0))


def _change(basis: Basis) -> Array:
    """A steady change with time, or a sudden one at a quartile."""
    if not _is_time(basis):
        return _NONE
    return np.vstack([basis.column.line, basis.steps(4)])[:, None]


def _lag(basis: Basis) -> Array:
    """A lag or a cluster's mean is tried as a line. Past errors enter by their normal scores."""
    column = basis.column
    if not column.feature.is_linear_only:
        return _NONE
    return (column.scores if column.feature.role == "error" else column.line)[None, None]


# fmt: off
CURVE   = Kind("curve",   "columns", 2,    (_curve,))
ROUGH   = Kind("rough",   "detail",  0.5,  (_rough,))
SQUARE  = Kind("square",  "squares", 3,    (_square,))
STEP    = Kind("step",    "columns", 1,    (_step,))
SPIKE   = Kind("spike",   "detail",  0.25, (_spike,))
WAVE    = Kind("wave",    "detail",  0.1,  (_wave,), most_columns=100)
MISSING = Kind("missing", "columns", 1,    (_missing,))
LINK    = Kind("link",    "fitted",  3,    (_link,))
PRODUCT = Kind("product", "pairs",   3,    (_slope, _slope))
SURFACE = Kind("surface", "pairs",   1,    (_smooth, _smooth), most_columns=24)
TRIPLE  = Kind("triple",  "triples", 2,    (_leading_slope,) * 3, most_columns=12)
TREND   = Kind("trend",   "time",    1.25, (_trend,))
BREAK   = Kind("break",   "time",    1,    (_break,))
SEASON  = Kind("season",  "time",    0.5,  (_slow_wave,))
CHANGE  = Kind("change",  "changes", 0.75, (_each_slope, _change))
LAG     = Kind("lag",     "lags",    7,    (_lag,))
DRIFT   = Kind("drift",   "drift",   6,    (_slope,), in_follow_up="drift")
PHASE   = Kind("phase",   "changes", 2.5,  (_slope,), in_follow_up="changes")

#: An effect for each level of a category, and for each value of a number that repeats.
LABELS  = Kind("labels",  "categories", 1)
REPEATS = Kind("repeats", "repeats",    0.75)
#: A cycle of any period, at the peak of a periodogram.
CYCLE   = Kind("cycle",   "cycles",     0.1)
#: A constant, which a model with no intercept and a black box can miss.
LEVEL   = Kind("level",   "fitted",     2)
#: A fault of any shape, by the double projection of Escanciano, Sant'Anna and Song (2025).
DIFFUSE = Kind("diffuse", "projection", 0.5)
#: For a black box, a shift in some region; and for intervals, their coverage over all rows.
REGION  = Kind("region",  "regions",    12)
OVERALL = Kind("overall", "overall",    24)
# fmt: on

#: Those whose terms are products of tables of the columns. ``LINK`` has those of the indices.
KINDS = (
    *(CURVE, ROUGH, SQUARE, STEP, SPIKE, WAVE, MISSING, PRODUCT, SURFACE, TRIPLE),
    *(TREND, BREAK, SEASON, CHANGE, LAG, DRIFT, PHASE),
)
