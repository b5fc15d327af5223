"""A column's effect in the model and in the data: the numbers behind a partial residual plot.

The model's effect is read from an additive regression of its index on all the columns, which is
exact for a model that is linear in them. The data's adds the regression of the working residuals on
a few functions of the column. The band comes from the same regression of each bootstrap draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..calibration import Bootstrap
from ..fitted import FittedModel
from ..inputs import Column, Columns, as_text, generator, round_between
from ..kernels import FeatureMap, tied
from ..numerics import Array
from ..settings import Settings
from ..terms import (
    MIN_ROWS,
    Candidates,
    Cycle,
    Feature,
    Levels,
    LevelSet,
    Missing,
    NamedBasis,
    Range,
    Transform,
    Value,
)

# The additive regression uses at most this many rows, and this many of the other columns.
_ADDITIVE_ROWS, _ADDITIVE_COLUMNS = 20_000, 60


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
class PartialEffect:
    """Curves along one column.

    Attributes
    ----------
    levels : list of str or None
        A category's levels, which the curves' places number.
    cycle : Cycle or None
        That into one of whose periods the column is folded.
    means : (places, gaps)
        For a single curve, the mean working residual in bins of the column.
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


def smooth_basis(feature: Feature, column: Column, knots: int = 2) -> NamedBasis:
    """A spline with as many of these knots as the rows allow, or a line, or a category's levels."""
    own = Candidates(feature, column)
    if own.categorical:
        return Levels(feature, tuple(own.levels))
    return [Transform(own.feature), *own.splines((0, min(knots, 2), knots))][-1]


def _parts(factor: NamedBasis, column: Column, most: int) -> list[tuple[str, Array]]:
    """A column's rows in a few named parts: a condition and the rest, levels, or quantiles."""
    (values, categorical), feature = column, replace(factor.feature, fill=np.nan)
    if factor.is_indicator and not isinstance(factor, Levels):
        inside, rest = factor.matrix(values)[:, 0] > 0, f"not {factor.label}"
        if isinstance(factor, LevelSet):
            rest = replace(factor, negated=not factor.negated).label
        elif isinstance(factor, Range) and np.isinf([factor.low, factor.high]).sum() == 1:
            ends = (factor.high, np.inf) if np.isinf(factor.low) else (-np.inf, factor.low)
            rest = Range(feature, *ends).label
        elif isinstance(factor, Missing):
            rest = Range(feature).label
        return [(rest, ~inside), (factor.label, inside)]
    conditions: list[NamedBasis]
    if categorical:
        levels, counts = np.unique(as_text(values), return_counts=True)
        common = sorted(levels[np.argsort(-counts, kind="stable")[: most + 1]].tolist())
        conditions = [LevelSet(feature, (level,)) for level in common]
    elif (distinct := np.unique(values[~np.isnan(values)])).size <= most:
        conditions = [Value(feature, value) for value in distinct.tolist()]
    else:
        cuts = np.searchsorted(distinct, np.nanquantile(values, np.arange(1, most) / most))
        cuts, kind = np.unique(cuts.clip(max=distinct.size - 2)), feature.type
        edges = [-np.inf, *(round_between(distinct[k], distinct[k + 1], kind) for k in cuts)]
        conditions = [
            Range(feature, *ends) for ends in zip(edges, [*edges[1:], np.inf], strict=True)
        ]
    return [(each.label, each.matrix(values)[:, 0] > 0) for each in conditions]


def _clearer_axis(
    factors: Sequence[NamedBasis], columns: list[Column], table: Columns
) -> tuple[str, Feature, Array] | None:
    """For the terms that their own columns would hardly show.

    Where a column varies mostly between groups, its slope absorbs the group's mean, and is wrong
    within groups. Halving two numbers of a triple would keep only 40% of its evidence.
    """
    own = factors[0].feature
    if len(factors) == 1 and own.role == "group mean":
        position = table.columns.index(name := str(own.source))
        values = table.read(position).values - columns[0].values
        if values.var() < columns[0].values.var():
            return "within", Feature(name, position), tied(values[:, None])[:, 0]
    if len(factors) == 3 and not any(factor.is_indicator for factor in factors):
        parts = [f.matrix(column.values) for f, column in zip(factors, columns, strict=True)]
        if all(part.shape[1] == 1 for part in parts):
            values = np.prod([part[:, 0] - np.nanmean(part) for part in parts], axis=0)
            return "product", Feature(" * ".join(f.label for f in factors), None), values
    return None


@dataclass(frozen=True)
class _Axis:
    """Each row's place, or NaN if it is not drawn, and the functions of a row's value that the
    residuals and the model's index are regressed on.
    """

    places: Array
    values: Array
    levels: list[str] | None = None
    cycle: Cycle | None = None
    of_gap: Sequence[NamedBasis] = ()
    of_model: Sequence[NamedBasis] = ()

    @classmethod
    def of(cls, factor: NamedBasis, column: Column, most_levels: int) -> "_Axis":
        own = Candidates(factor.feature, column)
        if own.categorical or own.distinct.size <= 2 or isinstance(factor, Missing):
            few = isinstance(factor, LevelSet) and len(own.levels) < most_levels
            whole = Levels(factor.feature, ()) if few else factor
            parts = _parts(whole, column, most_levels)
            places = np.select([rows for _, rows in parts], np.arange(len(parts)), np.nan)
            names = [name.removeprefix(f"{factor.feature.name} = ") for name, _ in parts]
            return cls(places, places, names)
        values, line = column.values, Transform(own.feature)
        if isinstance(factor, Cycle) and np.ptp(own.known) > 4 * factor.period:
            folded = (values - own.known[0] * (factor.feature.type == "number")) % factor.period
            return cls(folded, values, None, factor, [factor], [factor])
        low, high = own.feature.limits
        drawn = (values >= low) & (values <= high)
        if factor.is_indicator and (factor.matrix(values[drawn]).std() == 0):
            drawn = ~np.isnan(values)  # the condition lies among the far values
        logs = [f for f in own.singles if isinstance(f, Transform) and "log" in f.shape]
        curves = [line, *logs, smooth_basis(factor.feature, column, 5)]
        of_gap = [factor] if factor.is_indicator else [line, factor]
        return cls(np.where(drawn, values, np.nan), values, None, None, of_gap, curves)

    def matrix(self, bases: Sequence[NamedBasis], rows: Array) -> Array:
        """A constant and these functions, or else the levels' indicators, on some rows."""
        if self.levels is not None:
            return 1.0 * (self.places[rows, None] == np.arange(len(self.levels)))
        return np.hstack([np.ones((rows.size, 1)), *(b.matrix(self.values[rows]) for b in bases)])

    def spread(self, rows: Array) -> Array:
        """Some of these rows, in order, whose places are spread over the range."""
        places, first = np.unique(self.places[rows], return_index=True)
        even = np.searchsorted(places, np.linspace(places[0], places[-1], 150))
        ranks = np.linspace(0, places.size - 1, 150).astype(int)
        marked = np.flatnonzero(np.diff(self.matrix(self.of_gap[:1], rows[first])[:, -1]) ** 2 == 1)
        chosen = np.concatenate([even.clip(max=places.size - 1), ranks, marked, marked + 1])
        return rows[first[np.unique(chosen)]]


def _orthonormal(matrix: Array, weights: Array) -> Array:
    """The map from these columns to ones that are orthonormal under the weights."""
    sizes = np.sqrt(weights @ matrix**2)
    scaled = matrix * np.sqrt(weights)[:, None] / (sizes := np.where(sizes > 0, sizes, np.inf))
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


def partial_effect(
    model: FittedModel,
    factors: Sequence[NamedBasis],
    output: int | None,
    settings: Settings,
    alpha: float,
) -> PartialEffect:
    """Along the finest of a term's columns, in parts of the others. With no factor, along the
    index. With no ``output``, for the one whose gap is clearest.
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
    if clearer := _clearer_axis(factors, columns, table):
        along, feature, values = clearer
        factors, columns = [Transform(feature)], [Column(values, False)]
    fineness = [
        (not f.is_indicator, f.is_curved, 0 if c.categorical else np.unique(c.values).size)
        for f, c in zip(factors, columns, strict=True)
    ]
    first = fineness.index(max(fineness))
    axis = _Axis.of(factors[first], columns[first], 40 if len(factors) == 1 else 10)
    others = [k for k in range(len(factors)) if k != first]
    groups = []
    for parts in product(*(_parts(factors[k], columns[k], 4 - len(others))[:4] for k in others)):
        rows = np.flatnonzero(np.all([~np.isnan(axis.places), *(own for _, own in parts)], axis=0))
        groups += [(", ".join(name for name, _ in parts), rows)] * int(rows.size >= MIN_ROWS // 2)
    if not groups:
        raise ValueError("Too few rows have a value in these columns. Choose other features.")
    groups = [groups[k] for k in sorted(np.argsort([-rows.size for _, rows in groups])[:4])]

    information = model.sample.unit_weights * precision * slope**2
    bootstrap = Bootstrap.around(
        model, replace(settings, standardize=False), model.projection, observed
    )
    outputs = list(range(len(observed))) if free else [shown]
    points, gaps = [axis.spread(rows) for _, rows in groups], []
    for (_, rows), at in zip(groups, points, strict=True):
        design = axis.matrix(axis.of_gap, rows)
        rotation = _orthonormal(design, information[rows])
        matrix = np.zeros((len(model.sample), rotation.shape[1]), np.float32)
        matrix[rows] = design @ rotation * (precision * slope)[rows, None]
        sums = bootstrap.sums(FeatureMap(np.asarray, (matrix,), matrix.shape[1]), outputs)
        to_curve = (axis.matrix(axis.of_gap, at) @ rotation).T / bootstrap.unit[0]
        gaps.append([own.whole() @ to_curve for own in sums])
    # By output, the data and each draw, and point. The band does not close where the draws do.
    drawn = np.concatenate(gaps, axis=2)
    errors = drawn[:, 1:].std(axis=1, keepdims=True)
    errors += 0.1 * np.median(errors, axis=2, keepdims=True) + 1e-300
    largest = np.abs(drawn / errors).max(axis=2)
    t = int(largest[:, 0].argmax())
    band = np.quantile(largest[t, 1:], 1 - alpha) * errors[t, 0]

    features = [factor.feature for factor in factors]
    if along == "product":
        own_effects = [np.zeros(points[0].size)]
    else:
        own_effects = _model_effects(
            model, index[outputs[t]], axis, first, features, groups, points, settings
        )
    pieces = (np.split(v, np.cumsum([at.size for at in points])[:-1]) for v in (drawn[t, 0], band))
    curves = [
        EffectCurve(label, axis.places[at], own, own + gap, half)
        for (label, _), at, own, gap, half in zip(groups, points, own_effects, *pieces, strict=True)
    ]
    working = observed[outputs[t]] * precision * slope
    rows = groups[0][1] if not others and axis.levels is None else np.empty(0, dtype=int)
    means = _binned_means(axis.places[rows], working[rows], information[rows], features[first])
    return PartialEffect(features[first], axis.levels, axis.cycle, curves, means, outputs[t], along)


def _binned_means(
    places: Array, sums: Array, weights: Array, feature: Feature
) -> tuple[Array, Array]:
    """A time gets finer bins, which show the residuals' runs."""
    rows_in_bin, most = (1, 100) if feature.role == "time" else (40, 20)
    size = int(np.clip(places.size // rows_in_bin, 5, most))
    bins = np.searchsorted(np.sort(places), places) * size // max(places.size, 1)
    bins = np.unique(bins, return_inverse=True)[1]
    middles = np.array([np.median(places[bins == k]) for k in range(bins.max(initial=-1) + 1)])
    return middles, np.bincount(bins, sums) / np.bincount(bins, weights).clip(min=1e-300)


def _model_effects(
    model: FittedModel,
    index: Array,
    axis: _Axis,
    first: int,
    features: list[Feature],
    groups: list[tuple[str, Array]],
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
