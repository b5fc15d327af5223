"""Each column's whole effect in a repaired model, against a reference row.

The effects come from calling the model on rows that differ from the reference in one column, or in
the two or three of a product. With the reference row's own index, they add up to the model's.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.adapters import unwrap
from ..core.fitted import FittedModel, LinearForm, capped, in_periods, moved_columns
from ..core.inputs import Columns, as_text, recombined, round_between, with_numbers
from ..core.numerics import Array, dense
from ..core.terms import Feature, Range, Term, Value
from ..diagnosis.additive import AdditiveFit, Response, response_of
from ..diagnosis.scope import positions_of
from ..diagnosis.variables import Variable
from .coefficients import MOST_PARAMETERS, Table, as_linear, critical_value, slopes_covariance

# For a column alone, in a pair and in a triple: at how many values a number is read, and at how
# many of its commonest levels a category.
_N_VALUES, _N_LEVELS = {1: 12, 2: 5, 3: 3}, {1: None, 2: 12, 3: 6}
# If the model's own columns make more pairs than this, those are left out.
_MOST_PAIRS = 200


class Grid(NamedTuple):
    """The values at which a column is read.

    Attributes
    ----------
    values : ndarray
        Numbers, with NaN for a gap; or, for a category, a row that has each level.
    shown : list
        The same for a reader.
    places : ndarray of shape (n_rows,)
        The value that each row is nearest to, or -1 if its level is not among them.
    reference : int
        The place of the median, or of the commonest level.
    """

    values: Array
    shown: list[Any]
    places: Array
    reference: int


def _grid(variable: Variable, order: int, terms: Sequence[Term]) -> Grid:
    if variable.categorical:
        common = np.sort(np.argsort(-variable.counts, kind="stable")[: _N_LEVELS[order]])
        donors = np.unique(variable.codes, return_index=True)[1][common]
        places = np.full(variable.distinct.size, -1)
        places[common] = np.arange(common.size)
        reference = int(variable.counts[common].argmax())
        return Grid(donors, variable.distinct[common].tolist(), places[variable.codes], reference)
    feature, is_known = variable.feature, ~np.isnan(variable.values)
    known = variable.values[is_known]
    values = np.unique(known)
    # Values of the knots have few digits, and give no row away.
    knots = np.rint(variable.knots) if (values == np.rint(values)).all() else variable.knots
    median = knots[np.abs(knots - np.median(known)).argmin()]
    if values.size > _N_VALUES[order]:
        # A product is read at values that its columns have too, so that the table adds up.
        chosen = values if values.size <= _N_VALUES[1] else _spread(knots, _N_VALUES[1])
        for higher in range(2, order + 1):
            chosen = _spread(chosen[1:-1] if higher == 2 else chosen, _N_VALUES[higher])
        values = np.unique([*chosen, median, *_jumps(variable, terms, order)])
    places = np.searchsorted(values[1:] / 2 + values[:-1] / 2, variable.values)
    reference = int(np.searchsorted(values, median))
    shown = [
        value if feature.type == "number" else feature.show(value) for value in values.tolist()
    ]
    if is_known.all():
        return Grid(values, shown, places, reference)
    places[~is_known] = values.size
    return Grid(np.append(values, np.nan), [*shown, "(missing)"], places, reference)


def _spread(values: Array, count: int) -> Array:
    """So many of some sorted values, from the first to the last."""
    return values[np.linspace(0, values.size - 1, count).round().astype(int)]


def _jumps(variable: Variable, terms: Sequence[Term], order: int) -> list[float]:
    """The values on each side of a column's steps, and those that have an indicator."""
    values = []
    for factor in (f for term in terms if len(term.factors) >= order for f in term.factors):
        if factor.feature.position != variable.feature.position:
            continue
        if isinstance(factor, Value):
            values.append(factor.value)
        elif isinstance(factor, Range):
            above = variable.distinct[variable.distinct > factor.low][:2]
            values += (
                [factor.low, round_between(above[0], above[1], factor.feature.type)]
                if above.size > 1
                else []
            )
    return values


def _column_sets(
    model: FittedModel, terms: Sequence[Term], used: list[int]
) -> list[tuple[int, ...]]:
    """Each column that the model uses, and then each pair and triple that may interact."""
    moved = moved_columns(model.estimator, model.sample.X, used)[
        :, : None if not terms else -sum(len(t.labels) for t in terms)
    ]
    shared = np.argwhere(np.triu(1.0 * moved @ moved.T, 1))
    sets: set[tuple[int, ...]] = (
        {(used[j], used[k]) for j, k in shared.tolist()} if len(shared) <= _MOST_PAIRS else set()
    )
    for term in terms:
        positions = [j or 0 for j in positions_of(term)]
        sets |= {each for size in (2, 3) for each in combinations(positions, size)}
    return [*((j,) for j in used), *sorted(sets, key=lambda each: (len(each), each))]


class _Cell(NamedTuple):
    """A row of the table: some columns, a place in the grid of each, and the rows that it has."""

    positions: tuple[int, ...]
    grids: list[Grid]
    places: tuple[int, ...]
    n_rows: int


def _cells(
    variables: dict[int, Variable],
    sets: list[tuple[int, ...]],
    terms: Sequence[Term],
    counts: Array | None,
) -> list[_Cell]:
    cells = []
    for positions in sets:
        grids = [_grid(variables[j], len(positions), terms) for j in positions]
        shape = [grid.values.size for grid in grids]
        inside = np.all([grid.places >= 0 for grid in grids], axis=0)
        flat = np.ravel_multi_index([grid.places[inside] for grid in grids], shape)
        sizes = np.bincount(flat, None if counts is None else counts[inside], np.prod(shape))
        for places, size in zip(product(*map(range, shape)), sizes.tolist(), strict=True):
            cells.append(_Cell(positions, grids, places, round(size)))
    return cells


def _rows_and_contrasts(
    X: Any, variables: dict[int, Variable], cells: list[_Cell]
) -> tuple[Any, Any]:
    """A table whose first row is the reference, and each cell's contrast of its rows.

    A product's is what is left when those of its columns, and of any pairs of them, are taken out.
    """
    rows: dict[tuple[tuple[int, float], ...], int] = {(): 0}
    entries = []
    for k, cell in enumerate(cells):
        settings = [
            (j, np.nan_to_num(grid.values[place], nan=np.inf).item())
            for j, grid, place in zip(cell.positions, cell.grids, cell.places, strict=True)
        ]
        for size in range(len(settings) + 1):
            for some in combinations(settings, size):
                entries.append(
                    (k, rows.setdefault(some, len(rows)), (-1) ** (len(settings) - size))
                )
    grids = {j: _grid(variable, 1, ()) for j, variable in variables.items()}
    columns = {j: np.full(len(rows), grid.values[grid.reference]) for j, grid in grids.items()}
    for some, row in rows.items():
        for j, value in some:
            columns[j][row] = np.nan if value == np.inf else value
    donors = {j: values for j, values in columns.items() if variables[j].categorical}
    numbers = {j: values for j, values in columns.items() if j not in donors}
    table = with_numbers(recombined(X, np.zeros(len(rows), dtype=int), donors), numbers)
    which, row, sign = np.transpose(entries)
    return table, sparse.csr_matrix((1.0 * sign, (which, row)), (len(cells), len(rows)))


def _against_first(model: FittedModel, output: int) -> Response:
    """The logit of one class against the first, on the rows of those two (Begg and Gray, 1984)."""
    response = response_of(model, output, linearise=False)
    logs = np.log(model.fitted[[0, output]].clip(min=1e-300))
    index, weights = logs[1] - logs[0], response.weights * (model.target[0] + model.target[output])
    return replace(response, weights=weights, start=index, index=index, base=index)


def _variances(
    model: FittedModel,
    terms: Sequence[Term],
    fit: AdditiveFit | None,
    output: int,
    is_against_first: bool,
    table: Any,
    contrasts: Any,
) -> Array:
    """Those of one output's index in the reference row, and of the contrasts.

    A spline's or a surface's column holds a shape that was itself estimated. So the products of
    the additive ``fit`` take its place, with their prior; and a label's effect is as uncertain as
    the mean of its own rows.
    """
    chain, model = unwrap(model.estimator), in_periods(capped(model))
    if not isinstance(model.form, LinearForm):
        return np.full(1 + contrasts.shape[0], np.nan)
    design, at_rows = model.form.design, chain.adapter.design(chain.transform(table))
    shapes = [term for term in terms if term.is_fitted_shape and fit is not None]
    is_kept = np.ones(design.shape[1], dtype=bool)
    for term in shapes:
        values = term.matrix(table)[:, 0]
        squares = np.ravel(dense(sparse.csr_matrix(at_rows).power(2).sum(axis=0))) * (
            values @ values
        )
        is_kept &= (at_rows.T @ values) ** 2 <= (1 - 1e-12) * squares
    if is_kept.sum() > MOST_PARAMETERS:
        return np.full(1 + contrasts.shape[0], np.nan)
    added, variances, columns = (
        np.empty((0, design.shape[0])),
        np.empty(0),
        [np.ones((table.shape[0], 1)), dense(at_rows[:, is_kept])],
    )
    if fit is not None and len(fit.products):
        added = fit.products_at(lambda feature: feature.read(model.sample.columns), design.shape[0])
        variances = fit.ridge.variances[-len(added) :]
        columns.append(fit.products_at(lambda feature: feature.read(table), table.shape[0]).T)
    response = (
        _against_first(model, output)
        if is_against_first
        else response_of(model, output, linearise=False)
    )
    covariance = slopes_covariance(response, dense(design[:, is_kept]), added, variances)
    every = sparse.vstack([sparse.eye(1, table.shape[0]), contrasts]).tocsr()
    loadings = every @ np.hstack(columns)
    variances = np.sum(loadings @ covariance * loadings, axis=1).clip(min=0)
    scores, information = response.working(response.index)
    dispersion = response.dispersion or np.sum(scores**2 / (information + 1e-300)) / response.size
    for feature in (term.factors[0].feature for term in shapes if term.is_lookup):
        labels, codes = np.unique(as_text(feature.read(model.sample.columns)), return_inverse=True)
        wanted = np.searchsorted(labels, as_text(feature.read(table))).clip(max=labels.size - 1)
        members = sparse.csr_matrix(
            (np.ones(wanted.size), wanted, np.arange(wanted.size + 1)), (wanted.size, labels.size)
        )
        variances += (every @ members).power(2) @ (
            dispersion / (np.bincount(codes, information) + 1e-300)
        )
    return variances


def rating_table(
    model: FittedModel,
    terms: Sequence[Term],
    used: list[int],
    fits: dict[int, AdditiveFit],
    alpha: float,
) -> Table:
    """For a repaired ``model`` that uses these columns of X. ``fits`` gave its outputs' shapes."""
    model, chain = as_linear(model), unwrap(model.estimator)
    source = Columns(model.sample.X)
    variables = {
        j: Variable(Feature.of(source, j, source.columns[j]), source.read(j)) for j in used
    }
    cells = _cells(variables, _column_sets(model, terms, used), terms, model.sample.counts)
    table, contrasts = _rows_and_contrasts(model.sample.X, variables, cells)
    slopes, intercepts = chain.adapter.coefficients()
    index = chain.adapter.design(chain.transform(table)) @ slopes.T + intercepts
    effects = np.vstack([index[:1], contrasts @ index]).T
    places, outputs = range(len(effects)), model.outputs
    has_classes = len(effects) > 1 and model.claim.predicts == "probabilities"
    if has_classes:
        effects, places, outputs = effects[1:] - effects[0], places[1:], outputs[1:]
    variances = np.array(
        [_variances(model, terms, fits.get(t), t, has_classes, table, contrasts) for t in places]
    )

    # A product that adds nothing is left out, as when the model's own columns only mix theirs.
    sizes, largest = np.abs(effects).max(axis=0), dict[tuple[int, ...], float]()
    for cell, size in zip(cells, sizes[1:], strict=True):
        largest[cell.positions] = max(largest.get(cell.positions, 0.0), size)
    kept = [
        k
        for k, cell in enumerate(cells)
        if len(cell.positions) == 1 or largest[cell.positions] > 1e-9 * sizes.max()
    ]
    rows, cells = [0, *(1 + k for k in kept)], [cells[k] for k in kept]
    effects, margins = effects[:, rows], critical_value(model, alpha) * np.sqrt(variances[:, rows])

    result: Table = {}
    for k in range(max([2, *(len(cell.positions) for cell in cells)])):
        suffix = f"_{k + 1}" if k else ""
        has = [cell if len(cell.positions) > k else None for cell in cells]
        result["column" + suffix] = [
            None if k else "(reference)",
            *(c and source.columns[c.positions[k]] for c in has),
        ]
        result["value" + suffix] = [None, *(c and c.grids[k].shown[c.places[k]] for c in has)]
        result["reference" + suffix] = [
            None,
            *(c and c.grids[k].shown[c.grids[k].reference] for c in has),
        ]
    result["n_rows"] = [model.sample.size, *(cell.n_rows for cell in cells)]
    result = {name: values * len(effects) for name, values in result.items()}
    ends = dict(effect=effects, low=effects - margins, high=effects + margins)
    result |= {name: values.ravel().tolist() for name, values in ends.items()}
    if len(slopes) > 1:
        result[model.kind.output_noun] = np.repeat(outputs, len(rows)).tolist()
    first = ["column", "value", "effect", "low", "high", "n_rows", "reference"]
    return {name: result[name] for name in dict.fromkeys([*first, *result])}
