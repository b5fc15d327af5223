"""From a term with evidence to the simplest function that does as well.

The term's own shape is a ridge fit on a broad basis of its columns. A named function, such as a
log, a step or a product, takes its place if it explains about as much.
"""

from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.numerics import Array
from ..core.terms import (
    Cycle,
    Levels,
    NamedBasis,
    Range,
    Term,
    Transform,
    row_products,
)
from . import kinds
from .bases import Basis
from .catalogue import Catalogue
from .evidence import Lead
from .regression import WorkingRegression, columns_as_features
from .shrinkage import PER_DEGREE, Fit, deviance_change, shrunken
from .variables import DEGREES, VISIBLE, Variable, index_variable, polynomials, surface_term

# How many functions of each number the broad basis has, by the number of columns in the term.
_BROAD = {1: 20, 2: 7}
# A named function may explain this share less than the term's own shape does.
_NEARLY = 0.03
# A curve is preferred to an effect for each value if it explains this share of what they do.
_MOST = 0.7
# A fault with a log Bayes factor above this is too large for one scoring step to show its shape.
_LARGE = 10.0
# A named term may have this many columns. Past that a category gets one column of fixed effects.
_FEW_COLUMNS = 4
# A named function is judged on at most so many classes or targets.
_MOST_OUTPUTS = 32


class _Problem:
    """The least-squares problem of some blocks of columns, on the model's working residuals."""

    def __init__(self, regression: WorkingRegression, output: int, blocks: list[Array]) -> None:
        ends = np.cumsum([block.shape[1] for block in blocks]).tolist()
        self.places = list(map(np.arange, [0, *ends], ends))
        self.scales = np.empty(ends[-1])
        matrix = np.empty((len(blocks[0]), ends[-1]), dtype=np.float32)
        for block, columns in zip(blocks, map(slice, [0, *ends], ends), strict=True):
            block = block - block.mean(axis=0) * regression.model.form.has_intercept
            sizes = np.sqrt(np.einsum("ij,ij->j", block, block, dtype=float) / len(block))
            self.scales[columns] = sizes = sizes.clip(min=1e-300)
            np.divide(block, sizes, out=matrix[:, columns])
        scores = regression.scores_at(columns_as_features(matrix), output)
        everything = slice(0, matrix.shape[1])
        self.observed = scores.observed.astype(float)
        self.covariance = scores.covariances(everything, matrix.shape[1])[0][0].astype(float)
        self.sizes = scores.covariances(everything, 1)[1]
        self.n_rows = regression.model.sample.size

    def _axes(self, places: Array, deviations: Array) -> tuple[Array, Array, Array]:
        """The principal axes of these columns times their ``deviations``: the variance and the
        score along each, and each as a combination of the columns.
        """
        variances, axes = np.linalg.eigh(
            self.covariance[np.ix_(places, places)] * np.outer(deviations, deviations)
        )
        kept = variances > 1e-6 * np.max(self.sizes[places] * deviations**2)
        axes = axes[:, kept] * deviations[:, None]
        return variances[kept], self.observed[places] @ axes, axes

    def least_squares(self, *blocks: int) -> Fit:
        """The unpenalised fit of some blocks."""
        places = np.concatenate([self.places[block] for block in blocks])
        variances, scores, axes = self._axes(places, np.ones(places.size))
        coefficients = axes @ (scores / variances) / self.scales[places]
        return Fit(coefficients, float(np.sum(scores**2 / variances)), variances.size)

    def ridge(self, block: int) -> Fit:
        """The fit of a block whose columns are scaled by their prior standard deviations."""
        places = self.places[block]
        variances, scores, axes = self._axes(places, self.scales[places])
        fit = shrunken(scores, variances, self.n_rows)
        return fit._replace(coefficients=axes @ fit.coefficients / self.scales[places])

    def criterion(self, fit: Fit) -> float:
        """Smaller is better."""
        return float(deviance_change(fit.explained, self.n_rows)) + PER_DEGREE * fit.n_free


class _Shapes(NamedTuple):
    """A term's best named function and its own shape, and whether the first does as well."""

    named: Term | None
    fitted: Term | None
    named_suffices: bool
    #: The effective degrees of freedom of its own shape.
    n_free: float = 0.0
    #: The named functions that are smooth curves.
    curves: tuple[Term, ...] = ()


def suggestions(
    lead: Lead, regression: WorkingRegression, catalogue: Catalogue
) -> list[tuple[Term, float]]:
    """The terms to try for a lead, each with its degrees of freedom if it is a fitted shape.

    There is none if the columns allow none. A large fault distorts the learnt variance, and under a
    curved link the scoring step too. So it gets the other likely shapes, for a refit to judge.
    """
    named, fitted, named_suffices, n_free, curves = _shapes(lead, regression, catalogue)
    if named is not None and named_suffices and lead.columns and regression.model.n_free > 1:
        named = _best_for_all(lead, regression, catalogue)
    terms = [(named, 0.0) if named_suffices else (fitted, n_free)]
    if lead.strength > _LARGE:
        rivals = [named] if regression.model.form.is_linear else [named, *curves]
        terms += [(each, 0.0) for each in rivals]
    return [(term, df) for term, df in dict.fromkeys(terms) if term is not None]


def _best_for_all(lead: Lead, regression: WorkingRegression, catalogue: Catalogue) -> Term:
    """A term enters at every class or target, so this is the named one that suits them all."""
    variables = _variables(lead, regression, catalogue)
    named = _named_terms(lead, variables, regression)
    blocks, totals = [_on_rows(term, variables) for term in named], np.zeros(len(named))
    for output in sorted({lead.output, *range(min(regression.model.n_free, _MOST_OUTPUTS))}):
        problem = _Problem(regression, output, blocks)
        fits = map(problem.least_squares, range(len(named)))
        totals += [problem.criterion(fit) if fit.n_free else np.inf for fit in fits]
    totals += [PER_DEGREE * _n_searched(term) for term in named]
    return named[totals.round(2).argmin()]


def _n_searched(term: Term) -> int:
    """The degrees of freedom that choosing a step's place or a period has used."""
    return 2 * any(isinstance(factor, Range | Cycle) for factor in term.factors)


def _on_rows(term: Term, variables: list[Variable]) -> Array:
    by_name = {variable.feature.name: variable.values for variable in variables}
    return term.evaluate(lambda feature: by_name[feature.name])


def rival_shapes(
    lead: Lead, regression: WorkingRegression, catalogue: Catalogue
) -> list[tuple[Array, int]]:
    """The columns of both shapes, each with its degrees of freedom, for a fit that judges them.

    A fitted shape counts at least as many as a trend has. A curve in time is given as that trend,
    since steep growth lies far off a spline between its knots.
    """
    named, fitted, _, n_free, _ = _shapes(lead, regression, catalogue)
    variables = _variables(lead, regression, catalogue)
    rivals = []
    if named is not None:
        columns = _on_rows(named, variables)
        # The cost of a first degree of freedom is that of the best break, so a step pays no more.
        is_cycle = isinstance(named.factors[0], Cycle)
        rivals.append((columns, columns.shape[1] + is_cycle * _n_searched(named)))
    if fitted is not None and len(variables) == 1 and variables[0].feature.role == "time":
        rivals.append((polynomials(variables[0].feature, variables[0].values, 1), DEGREES))
    elif fitted is not None:
        rivals.append((_on_rows(fitted, variables), max(round(n_free), DEGREES)))
    return rivals


def _variables(lead: Lead, regression: WorkingRegression, catalogue: Catalogue) -> list[Variable]:
    if lead.kind in (kinds.LINK, kinds.LEVEL):
        return [index_variable(regression.model)]
    variables = [catalogue.variable(place) for place in lead.columns]
    return [*variables, catalogue.follow_up] if lead.kind.in_follow_up else variables


def _shapes(lead: Lead, regression: WorkingRegression, catalogue: Catalogue) -> _Shapes:
    variables = _variables(lead, regression, catalogue)
    if lead.kind is kinds.LEVEL:
        return _Shapes(Term((variables[0].shaped(np.ones(variables[0].knots.size)),)), None, True)
    if lead.kind is kinds.LABELS:
        return _Shapes(None, _label_effects(variables[0], regression, lead.output)[0], False)
    named = _named_terms(lead, variables, regression)
    blocks = [_on_rows(term, variables) for term in named]
    has_shape = len(variables) <= 2 and lead.kind not in (kinds.MISSING, kinds.LAG)
    has_shape = has_shape and not lead.kind.in_follow_up
    tables = [_broad_basis(variable, len(variables)) for variable in variables] if has_shape else []
    if has_shape:
        broad = row_products([each[0].astype(np.float32) for each in tables])
        # A product is compared with the surface given the same curves in its columns alone.
        is_margin = np.zeros([each[0].shape[1] for each in tables], dtype=bool)
        if len(variables) == 2:
            is_margin[0, :] = is_margin[:, 0] = True
        blocks += [broad[:, is_margin.ravel()], broad]
    if not blocks:
        return _Shapes(None, None, False)

    problem = _Problem(regression, lead.output, blocks)
    main_effects = (len(named),) if has_shape and len(variables) == 2 else ()
    fits = [problem.least_squares(k, *main_effects) for k in range(len(named))]
    n_main = problem.least_squares(*main_effects).n_free if main_effects else 0
    is_new = [k for k, fit in enumerate(fits) if fit.n_free > n_main]
    fits = [f._replace(n_free=f.n_free + _n_searched(t)) for f, t in zip(fits, named, strict=True)]
    best = min(is_new, key=lambda k: round(problem.criterion(fits[k]), 2), default=None)
    if not has_shape:
        return _Shapes(None if best is None else named[best], None, True)
    whole = problem.ridge(len(blocks) - 1)
    fitted = _as_term(variables, [each[1] for each in tables], whole.coefficients)
    if len(lead.columns) == 1 and catalogue.may_be_labels(lead.columns[0]):
        effects, by_label = _label_effects(variables[0], regression, lead.output)
        if _are_labels(by_label, whole, variables[0].distinct.size):
            fitted, whole = effects, by_label
    if best is None:
        return _Shapes(None, fitted, False, whole.n_free)
    # The main effects were fitted for the comparison only, so each costs 1, as a chance term gains.
    fit = fits[best]._replace(n_free=fits[best].n_free - n_main * (1 - 1 / PER_DEGREE))
    is_as_likely = problem.criterion(fit) <= problem.criterion(whole)
    is_nearly = fit.explained - n_main >= (1 - _NEARLY) * whole.explained
    curves = tuple(
        named[k] for k in is_new if len(variables) == 1 and named[k].factors[0].is_curved
    )
    suffices = is_as_likely or is_nearly or fitted is None
    return _Shapes(named[best], fitted, suffices, whole.n_free, curves)


def _broad_basis(variable: Variable, n_columns: int) -> tuple[Array, Array]:
    """A column's functions, times their prior deviations, on the rows and at its knots or levels.

    In a pair the constant comes first, so that the products include each column's own curves.
    """
    basis = Basis.of(variable.binned)
    if variable.categorical:
        tables = basis.smoothest(len(basis.variances), 1 / 2)
        heights = tables[:, variable.bins_of_levels].T
        on_rows, heights = heights[variable.codes], np.vstack([heights, 0 * heights[0]])
    else:
        tables = basis.smoothest(_BROAD[n_columns], 2 / 3)
        heights = basis.at(tables, variable.knots)
        on_rows = variable.between_knots(heights, variable.values)
    if n_columns == 1:
        return on_rows, heights
    return tuple(np.insert(each, 0, 1.0, axis=1) for each in (on_rows, heights))  # type: ignore[return-value]


def _as_term(variables: list[Variable], heights: list[Array], coefficients: Array) -> Term | None:
    """The fitted shape as one column."""
    if not coefficients.any():
        return None
    if len(variables) == 1:
        return Term((variables[0].shaped(heights[0] @ coefficients),))
    grid = heights[0] @ coefficients.reshape(heights[0].shape[1], -1) @ heights[1].T
    return surface_term(variables, grid, VISIBLE)


def _label_effects(
    variable: Variable, regression: WorkingRegression, output: int
) -> tuple[Term, Fit]:
    """Each value's mean residual, shrunken by the variance between the values."""
    sums, mass = (np.bincount(variable.codes, values) for values in regression.by_row(output))
    fit = shrunken(sums, mass, regression.model.sample.size)
    return Term((variable.looked_up(np.append(fit.coefficients, 0.0)),)), fit


def _are_labels(by_label: Fit, curve: Fit, n_values: int) -> bool:
    """Whether a column's values are likelier to be labels, and a curve is no summary of them.

    A summary explains most of what they do, with under half a degree of freedom for each value.
    """
    is_summary = curve.explained > _MOST * by_label.explained and 2 * curve.n_free < n_values
    return by_label.evidence > curve.evidence and not is_summary


def _named_terms(
    lead: Lead, variables: list[Variable], regression: WorkingRegression
) -> list[Term]:
    """The functions that have names, the plainest first."""
    by_row = regression.by_row(lead.output)
    if len(variables) == 1:
        (variable,) = variables
        if lead.kind in (kinds.CYCLE, kinds.WAVE, kinds.SEASON) and variable.periodogram:
            cycles = variable.periodogram.cycles(regression.in_cycles(lead.output)[None])
        else:
            cycles = list[Cycle]()
        return [Term((basis,)) for basis in (*_functions_of(variable, lead, *by_row), *cycles)]
    choices = [_factors_of(variable, variables, *by_row) for variable in variables]
    if len(variables) > 2:
        choices = [each[:1] for each in choices]
    terms = [Term(factors) for factors in product(*choices)]
    terms = [term for term in terms if sum(map(_is_bent, term.factors)) <= 1]
    few = [term for term in terms if term.n_products <= _FEW_COLUMNS]
    return few or (terms if len(variables) > 2 or lead.kind.in_follow_up else [])


def _is_bent(factor: NamedBasis) -> bool:
    return factor.is_curved or isinstance(factor, Range)


def _levels(variable: Variable) -> list[NamedBasis]:
    """All but the commonest, less those of one row."""
    order = np.argsort(-variable.counts, kind="stable")[1:]
    levels = variable.distinct[order[variable.counts[order] > 1]][: 4 * _FEW_COLUMNS]
    return [Levels(variable.feature, tuple(sorted(levels.tolist())))] if levels.size else []


def _functions_of(
    variable: Variable, lead: Lead, residuals: Array, variances: Array
) -> list[NamedBasis]:
    """The named functions of a column alone."""
    if lead.kind is kinds.MISSING:
        return variable.indicators[:1]
    if variable.feature.position is None:
        return []
    if variable.categorical:
        return [each for each in _levels(variable) if len(each.labels) <= _FEW_COLUMNS]
    line = Transform(variable.feature)
    if not variable.bends:
        return [line]
    # The model's other columns can move the best place a little, so several places are fitted.
    steps = variable.best_steps(residuals, variances, count=8)
    return [line, *variable.transforms, *variable.indicators, *steps]


def _factors_of(
    variable: Variable, variables: list[Variable], residuals: Array, variances: Array
) -> list[NamedBasis]:
    """The named functions of a column that may enter a product with the other ``variables``."""
    if variable.categorical:
        return _levels(variable)
    line = variable.measured("line")
    if not variable.bends:
        return [line]
    others = [each for each in variables if each is not variable and not each.categorical]
    slope = reduce(np.multiply, (each.centred_values for each in others), np.ones(residuals.size))
    steps = variable.best_steps(residuals * slope, variances * slope**2, beside_line=False)
    return [line, *variable.transforms[:2], *steps]
