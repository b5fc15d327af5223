"""A column's effect in the model and in the data: the numbers behind a partial residual plot.

The model's effect is read from an additive regression of its index on all the columns, which is
exact for a model that is linear in them. The data's adds the regression of the working residuals on
a few functions of the column. The band comes from the same regression of each bootstrap draw.
Under a curved link the regression is iterated to convergence, and the band rescaled to suit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..calibration import Bootstrap
from ..fitted import FittedModel
from ..inputs import Column, generator
from ..kernels import FeatureMap
from ..numerics import Array, orthonormalizer
from ..settings import Settings
from ..storage import Stored, stored_tuple
from ..terms import (
    MIN_ROWS,
    Candidates,
    Cycle,
    Feature,
    Levels,
    NamedBasis,
    Transform,
)
from .effect_axis import Axis, clearer_axis, parts_of, smooth_basis
from .gap_fit import band_like, fitted_gap, gap_and_error, has_curved_link

# The additive regression uses at most this many rows, and this many of the other columns.
_ADDITIVE_ROWS, _ADDITIVE_COLUMNS = 20_000, 60
# The gap is found in this many of the largest groups of rows, and drawn in the clearest of them.
_GROUPS, _CURVES = 12, 4

Groups = list[tuple[str, Array]]


@stored_tuple
class EffectCurve(NamedTuple):
    """The two effects at some ``places``, among the rows that ``label`` names.

    ``band`` is the half-width of the gap between them that chance allows.
    """

    label: str
    places: Array
    model: Array
    data: Array
    band: Array


@dataclass(frozen=True)
class PartialEffect(Stored):
    """Curves along one column.

    Attributes
    ----------
    levels : list of str or None
        A category's levels, which the curves' places number.
    cycle : Cycle or None
        That into one of whose periods the column is folded.
    means : (places, gaps)
        For a single curve, the gap in bins of the column.
    along : {"column", "within", "product"}
        The column itself, its distance from its group's mean, or three columns' product.
    """

    feature: Feature
    levels: list[str] | None
    cycle: Cycle | None
    curves: list[EffectCurve]
    means: tuple[Array, Array]
    output: int
    along: str = "column"

    def without_rows(self) -> "PartialEffect":
        """The curves on a grid, in place of the rows' own values.

        The bins of a time may each be one row, so their means are left out.
        """
        if self.levels is not None:
            return self
        curves = []
        for label, places, *lines in self.curves:
            even = np.linspace(places[0], places[-1], 300)
            ratios = np.geomspace(places[0], places[-1], 100) if places[0] > 0 else even
            grid = np.union1d(even, ratios)
            curves.append(EffectCurve(label, grid, *(np.interp(grid, places, v) for v in lines)))
        places, gaps = (v[: 0 if self.feature.role == "time" else None] for v in self.means)
        places = grid[np.abs(grid[:, None] - places).argmin(axis=0)]
        return replace(self, curves=curves, means=(places, gaps))


def partial_effect(
    model: FittedModel,
    factors: Sequence[NamedBasis],
    output: int | None,
    settings: Settings,
    alpha: float,
) -> PartialEffect:
    """Along the finest of a term's columns, in parts of the others. With no factor, along the
    index. With no ``output``, for the one whose gap is clearest, with a band that allows for
    that choice.
    """
    table, _ = model.searched_columns(settings.covariates)
    observed = model.projection.project(model.weighted_residuals)
    index, slope, precision = model.working_scale
    if model.form.is_linear:  # the projection has refitted it by least squares
        index = index + model.residuals - model.sample.unweighted(observed)

    def read(feature: Feature) -> Column:
        if feature.position is not None:
            return table.read(feature.position)
        return Column(model.prediction_columns().get(feature.name, along_index), False)

    shown = model.default_output if output is None else output
    along_index = index[shown] if np.ptp(index[shown]) else model.drawn_along(shown)
    factors = factors or [smooth_basis(own := Feature("the index", None), read(own))]
    columns = [read(factor.feature) for factor in factors]
    free = output is None and all(f.feature.position is not None for f in factors)
    along = "column"
    if clearer := clearer_axis(factors, columns, table):
        along, feature, values = clearer
        factors, columns = [Transform(feature)], [Column(values, False)]
    fineness = [
        (not f.is_indicator, f.is_curved, 0 if c.categorical else np.unique(c.values).size)
        for f, c in zip(factors, columns, strict=True)
    ]
    first = fineness.index(max(fineness))
    orders = [table.order(factor.feature.position) for factor in factors]
    axis = Axis.of(factors[first], columns[first], 40 if len(factors) == 1 else 10, orders[first])
    others = [own for k, own in enumerate(zip(factors, columns, orders, strict=True)) if k != first]
    groups = _groups(axis, others)
    points = [axis.spread(rows) for _, rows in groups]

    bootstrap = Bootstrap.around(
        model, replace(settings, standardize=False), model.projection, observed
    )
    outputs = list(range(len(observed))) if free else [shown]
    shown, gaps, bands = _first_step(bootstrap, axis, groups, points, outputs, alpha)
    reach = [np.abs(gap / band).max() for gap, band in zip(gaps, bands, strict=True)]
    kept = sorted(np.argsort(reach)[-_CURVES:])
    groups, points = [groups[k] for k in kept], [points[k] for k in kept]
    gap, band = (np.concatenate([pieces[k] for k in kept]) for pieces in (gaps, bands))
    if has_curved_link(model):
        converged, error = np.hstack(
            [
                gap_and_error(model, rows, axis.matrix(axis.of_gap, rows))[:, rows.searchsorted(at)]
                for (_, rows), at in zip(groups, points, strict=True)
            ]
        )
        gap, band = converged, band_like(gap, band, converged, error, alpha)

    features = [factor.feature for factor in factors]
    if along == "product":
        own_effects = [np.zeros(points[0].size)]
    else:
        own_effects = _model_effects(
            model, index[shown], axis, first, features, groups, points, settings
        )
    pieces = _by_group(gap, points), _by_group(band, points)
    curves = [
        EffectCurve(label, axis.places[at], own, own + part, half)
        for (label, _), at, own, part, half in zip(
            groups, points, own_effects, *pieces, strict=True
        )
    ]
    means = np.empty(0), np.empty(0)
    if not others and axis.levels is None:
        rows, working = groups[0][1], observed[shown] * precision * slope
        means = _binned_means(
            model,
            rows,
            axis.places[rows],
            working[rows],
            _information(model)[rows],
            features[first],
        )
    return PartialEffect(features[first], axis.levels, axis.cycle, curves, means, shown, along)


def _groups(axis: Axis, others: list[tuple[NamedBasis, Column, list[str]]]) -> Groups:
    """The rows that are drawn, in parts of the other columns. Any of a category's levels may hold
    the fault, so it gets more parts than a number does.
    """
    splits = (
        parts_of(factor, column, _GROUPS if column.categorical else _CURVES - len(others), order)
        for factor, column, order in others
    )
    groups = []
    for parts in product(*splits):
        rows = np.flatnonzero(np.all([~np.isnan(axis.places), *(own for _, own in parts)], axis=0))
        groups += [(", ".join(name for name, _ in parts), rows)] * int(rows.size >= MIN_ROWS // 2)
    if not groups:
        raise ValueError("Too few rows have a value in these columns. Choose other features.")
    return [groups[k] for k in sorted(np.argsort([-rows.size for _, rows in groups])[:_GROUPS])]


def _by_group(values: Array, points: list[Array]) -> list[Array]:
    return np.split(values, np.cumsum([at.size for at in points])[:-1])


def _information(model: FittedModel) -> Array:
    _, slope, precision = model.working_scale
    return model.sample.unit_weights * precision * slope**2


def _first_step(
    bootstrap: Bootstrap,
    axis: Axis,
    groups: Groups,
    points: list[Array],
    outputs: list[int],
    alpha: float,
) -> tuple[int, list[Array], list[Array]]:
    """The clearest output, and each group's gap and band. The band covers all of them."""
    model, gaps, expected = bootstrap.model, [], []
    (_, slope, precision), roots = model.working_scale, np.sqrt(_information(model))
    for (_, rows), at in zip(groups, points, strict=True):
        design = axis.matrix(axis.of_gap, rows)
        rotation = orthonormalizer([design * roots[rows, None]], design.shape[1])
        matrix = np.zeros((len(model.sample), rotation.shape[1]), np.float32)
        matrix[rows] = design @ rotation * (precision * slope)[rows, None]
        sums = bootstrap.sums(FeatureMap(np.asarray, (matrix,), matrix.shape[1]), outputs)
        to_curve = (axis.matrix(axis.of_gap, at) @ rotation).T / bootstrap.unit[0]
        gaps.append([own.whole() @ to_curve for own in sums])
        expected.append([_model_variance(bootstrap, t, matrix, to_curve) for t in outputs])
    # By output, the data and each draw, and point. The band does not close where the draws do.
    drawn = np.concatenate(gaps, axis=2)
    errors = drawn[:, 1:].std(axis=1, keepdims=True)
    errors += 0.1 * np.median(errors, axis=2, keepdims=True) + 1e-300
    largest = np.abs(drawn[:, 1:] / errors).max(axis=(0, 2))
    # Skewed residuals that miss their long tail give a gap and a small variance together.
    errors = np.maximum(errors, np.sqrt(np.hstack(expected))[:, None])
    t = int(np.abs(drawn[:, :1] / errors).max(axis=2).argmax())
    band = np.quantile(largest, 1 - alpha) * errors[t, 0]
    return outputs[t], _by_group(drawn[t, 0], points), _by_group(band, points)


def _model_variance(bootstrap: Bootstrap, output: int, matrix: Array, to_curve: Array) -> Array:
    """That of the curve's points if the rows were independent."""
    left = bootstrap.projection.own_adjoint(output, matrix.T.astype(float))
    covariance = (left * bootstrap.null_variance[0][output]) @ left.T
    return np.einsum("ij,ij->j", covariance @ to_curve, to_curve).clip(min=0)


def _binned_means(
    model: FittedModel, rows: Array, places: Array, sums: Array, weights: Array, feature: Feature
) -> tuple[Array, Array]:
    """A time gets finer bins, which show the residuals' runs."""
    rows_in_bin, most = (1, 100) if feature.role == "time" else (40, 20)
    size = int(np.clip(places.size // rows_in_bin, 5, most))
    bins = np.searchsorted(np.sort(places), places) * size // max(places.size, 1)
    bins = np.unique(bins, return_inverse=True)[1]
    middles = np.array([np.median(places[bins == k]) for k in range(bins.max(initial=-1) + 1)])

    def step(sums: Array, weights: Array) -> Array:
        return np.bincount(bins, sums) / np.bincount(bins, weights).clip(min=1e-300)

    if not has_curved_link(model):
        return middles, step(sums, weights)
    gap = fitted_gap(model, rows, lambda s, w: step(s[0], w[0])[None, bins])
    return middles, step(gap, np.ones(rows.size))


def _model_effects(
    model: FittedModel,
    index: Array,
    axis: Axis,
    first: int,
    features: list[Feature],
    groups: Groups,
    points: list[Array],
    settings: Settings,
) -> list[Array]:
    """The index at each group's points, with the columns that are not drawn at their means."""
    if features[first].position is None and len(features) == 1 and np.ptp(index):
        return [index[at] for at in points]
    table, positions = model.searched_columns(settings.covariates)
    rng = generator(settings.seed, "effects")
    rows = model.form.for_subsample(model.dependence).subsample(_ADDITIVE_ROWS, rng)
    member = np.full(index.size, -1)
    for k, (_, inside) in enumerate(groups):
        member[inside] = k
    rows = rows[member[rows] >= 0]

    def along(some: Array) -> list[Array]:
        """A line and curves for all rows, and a line for each group."""
        matrix = axis.matrix(axis.of_model, some)
        straight = matrix if axis.levels is not None else matrix[:, :2]
        own = [straight * (member[some, None] == k) for k in range(len(groups))]
        return [straight, np.hstack([matrix, *own])]

    lines, curves = ([part] for part in along(rows))
    splitting = [
        f.position for k, f in enumerate(features) if k != first and f.position is not None
    ]
    skipped = [*splitting, *([] if axis.cycle else [features[first].position])]
    for j in [*splitting, *(j for j in positions if j not in skipped)][:_ADDITIVE_COLUMNS]:
        values, categorical = table.read(j)
        own = Candidates(Feature.of(table, j, ""), Column(values[rows], categorical))
        straight = [Levels(own.feature, tuple(own.levels[:30]))] if categorical else []
        if not categorical and own.distinct.size:
            straight = [Transform(replace(own.feature, limits=(-np.inf, np.inf)))]  # type: ignore[list-item]
        bent = own.splines((2,)) if straight and not categorical else []
        for parts, bases in ((lines, straight), (curves, bent)):
            parts.append(np.hstack([np.empty((rows.size, 0)), *map(own.matrix, bases)]))

    matrix, offset = np.hstack([*lines, *curves]), model.sample.offset
    target = index - (0 if offset is None or not model.has_link_scale else offset)
    matrix, level = matrix - matrix.mean(axis=0), target[rows].mean()
    sizes = np.where((sizes := matrix.std(axis=0)) > 0, sizes, np.inf)
    both = np.column_stack([matrix / sizes, target[rows] - level])
    both = sweep(both) if (sweep := model.form.take(rows).sweep(np.ones(rows.size))) else both
    # The slight penalty leaves to the lines all that they can explain.
    n_lines, gram = sum(part.shape[1] for part in lines), both.T @ both
    penalty = np.where(np.arange(sizes.size) < n_lines, 1e-8, 1e-1)
    coefficients = np.linalg.solve(gram[:-1, :-1] + np.diag(penalty), gram[:-1, -1]) / sizes
    pieces = np.split(coefficients, np.cumsum([part.shape[1] for part in lines + curves])[:-1])
    by_part = list(zip(pieces[: len(lines)], pieces[len(lines) :], strict=True))

    def effect(parts: Sequence[Array], k: int) -> Array:
        return parts[0] @ by_part[k][0] + parts[1] @ by_part[k][1]

    shift = np.zeros(rows.size)
    for k in range(1, 1 + len(splitting)):
        shift += effect((lines[k], curves[k]), k)
    level -= np.mean(effect((lines[0], curves[0]), 0) + shift)
    counts = np.bincount(member[rows], None, len(groups)).clip(min=1)
    shifts = np.bincount(member[rows], shift, len(groups)) / counts
    return [level + own + effect(along(at), 0) for at, own in zip(points, shifts, strict=True)]
