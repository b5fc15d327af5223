"""A pipeline's fitted steps in SQL.

A step is known by its exact class, since a subclass may compute something else.
"""

from collections.abc import Callable
from copy import copy
from math import factorial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context, decomposition, impute, preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline

from ...core.inputs import TableEncoder, is_missing
from ...core.numerics import dense
from ..columns import FittedSteps
from .expressions import (
    ByLevel,
    Column,
    Unwritable,
    Value,
    clip,
    indicator,
    number,
    text,
    total,
    weighted_sum,
)

#: The NumPy functions that SQL has, by their names.
FUNCTIONS = {
    "log": "LN({})",
    "log1p": "LN(1e0 + {})",
    "log2": f"(LN({{}}) / {number(np.log(2))})",
    "log10": f"(LN({{}}) / {number(np.log(10))})",
    "sqrt": "SQRT({})",
    "exp": "EXP({})",
    "expm1": "(EXP({}) - 1e0)",
    "square": "POWER({}, 2)",
    "abs": "ABS({})",
    "absolute": "ABS({})",
    "sin": "SIN({})",
    "cos": "COS({})",
}
#: A column is made only if a step reads it, since one that is dropped may have no SQL.
Columns = list[Callable[[], Value]]


def through(step: Any, columns: Columns) -> Columns:
    """The output of a fitted step, given its input."""
    if step is None or isinstance(step, str):
        return [] if step == "drop" else columns
    if isinstance(step, FrozenEstimator):
        return through(step.estimator, columns)
    if type(step) in (Pipeline, FittedSteps):
        for each in step.steps:
            columns = through(each[1] if isinstance(step, Pipeline) else each, columns)
        return columns
    if type(step) is ColumnTransformer and not step.transformer_weights:
        return _side_by_side(step, columns)
    if type(step) is FeatureUnion and not step.transformer_weights:
        return [column for _, each in step.transformer_list for column in through(each, columns)]
    if isinstance(step, SelectorMixin):
        return [columns[j] for j in step.get_support(indices=True)]
    if type(step) is preprocessing.FunctionTransformer and step.func is None:
        return columns
    if type(step) is TableEncoder:
        values = _table_encoder(step, columns)
    elif type(step) in _STEPS:
        values = _STEPS[type(step)](step, [column() for column in columns])
    else:
        raise Unwritable(f"the step {type(step).__name__}")
    return [lambda value=value: value for value in values]  # type: ignore[misc]


def function_of(func: Any, step: str) -> str:
    """The SQL of one of NumPy's functions, with ``{}`` for its argument."""
    name = getattr(func, "__name__", repr(func))
    if name not in FUNCTIONS or func is not getattr(np, name):
        raise Unwritable(f"the function {name} of the step {step}")
    return FUNCTIONS[name]


def _side_by_side(step: ColumnTransformer, columns: Columns) -> Columns:
    names, output = list(getattr(step, "feature_names_in_", ())), []
    for name, part, chosen in step.transformers_:
        if step.output_indices_[name].stop == step.output_indices_[name].start:
            continue
        if isinstance(chosen, slice) and isinstance(chosen.start or chosen.stop, str):
            chosen = slice(
                chosen.start and names.index(chosen.start),
                chosen.stop and names.index(chosen.stop) + 1,
            )
        if not isinstance(chosen, slice):
            chosen = [
                names.index(j) if isinstance(j, str) else j for j in np.ravel(chosen).tolist()
            ]
        output += through(part, [columns[j] for j in np.arange(len(columns))[chosen]])
    return output


def _affine(values: list[Value], centres: Any, scales: Any) -> list[Value]:
    centres = np.zeros(len(values)) if centres is None else centres
    scales = np.ones(len(values)) if scales is None else scales
    parts = zip(values, centres, scales, strict=True)
    return [
        Column(f"(({v.number} - {number(centre)}) / {number(scale)})") for v, centre, scale in parts
    ]


def _standard_scaler(step: Any, values: list[Value]) -> list[Value]:
    return _affine(values, step.mean_ if step.with_mean else None, step.scale_)


def _robust_scaler(step: Any, values: list[Value]) -> list[Value]:
    return _affine(values, step.center_, step.scale_)


def _max_abs_scaler(step: Any, values: list[Value]) -> list[Value]:
    scaled = _affine(values, None, step.scale_)
    return (
        [Column(clip(v.number, -1, 1)) for v in scaled] if getattr(step, "clip", False) else scaled
    )


def _min_max_scaler(step: Any, values: list[Value]) -> list[Value]:
    scaled = _affine(values, -step.min_ / step.scale_, 1 / step.scale_)
    return [Column(clip(v.number, *step.feature_range)) for v in scaled] if step.clip else scaled


def _function_transformer(step: Any, values: list[Value]) -> list[Value]:
    if step.kw_args:
        raise Unwritable("the step FunctionTransformer with kw_args")
    function = function_of(step.func, "FunctionTransformer")
    return [Column(function.format(value.number)) for value in values]


def _is_null(value: Value) -> Column:
    is_text = isinstance(value, Column) and value.text is not None
    return Column(indicator(f"{value.text if is_text else value.number} IS NULL"))  # type: ignore[union-attr]


def _check_marks_gaps(step: Any) -> None:
    if not is_missing(np.array([step.missing_values], dtype=object))[0]:
        raise Unwritable(
            f"the step {type(step).__name__} with missing_values={step.missing_values!r}"
        )


def _missing_indicator(step: Any, values: list[Value]) -> list[Value]:
    _check_marks_gaps(step)
    return [_is_null(values[j]) for j in step.features_]


def _simple_imputer(step: Any, values: list[Value]) -> list[Value]:
    """A column that had no value at all is dropped."""
    _check_marks_gaps(step)
    filled: list[Value] = []
    for value, fill, is_empty in zip(
        values, step.statistics_, is_missing(step.statistics_), strict=True
    ):
        if isinstance(fill, str):
            assert isinstance(value, Column)
            labels = f"COALESCE({value.text}, {text(fill)})"
            filled.append(Column(f"CAST({labels} AS DOUBLE PRECISION)", labels))
        elif not is_empty:
            filled.append(Column(f"COALESCE({value.number}, {number(float(fill))})"))
    return filled + (_missing_indicator(step.indicator_, values) if step.add_indicator else [])


def _encoder(step: Any, values: list[Value]) -> list[Value]:
    """An encoder of categories is read by calling it on every level, on a gap and on a new level.

    It treats each column by itself, so the others are held at their first levels. What no level
    moves is a constant.
    """
    encoder = copy(step)  # so that it takes an array, and gives one
    for name in ("feature_names_in_", "_sklearn_output_config"):
        vars(encoder).pop(name, None)
    if getattr(step, "handle_unknown", None) == "warn":
        encoder.handle_unknown = "infrequent_if_exist"
    first = [levels[0] for levels in step.categories_]

    def encoded(position: int, levels: list[Any]) -> Any:
        table = np.array([first] * len(levels), dtype=object)
        table[:, position] = levels
        with config_context(transform_output="default"):
            return sparse.csc_matrix(encoder.transform(table), dtype=float)

    def if_taken(position: int, level: Any) -> list[float | None]:
        try:
            return encoded(position, [level]).toarray()[0].tolist()
        except (ValueError, TypeError):  # the model refuses such a row
            return [None] * len(constants)

    constants = encoded(0, first[:1]).toarray()[0]
    output: list[Value] = [Column(number(constant)) for constant in constants]
    for position, (value, categories) in enumerate(zip(values, step.categories_, strict=True)):
        is_gap = is_missing(categories)
        known = categories[~is_gap].tolist()
        column = value if isinstance(value, Column) else Column(value.number)
        key, levels = column.compared_with(known)
        is_text = any(isinstance(level, str) for level in known)
        new = max(map(str, known)) + "+" if is_text else max(known, default=0) + 2
        shared, by_level = tuple(levels), encoded(position, [*known, first[position]])
        missing = if_taken(position, categories[is_gap][-1] if is_gap.any() else np.nan)
        other = if_taken(position, new)
        is_moved = np.ravel(dense(by_level.max(axis=0) != by_level.min(axis=0)))
        for k, constant in enumerate(constants):
            if is_moved[k] or {missing[k], other[k]} - {None, constant}:
                entries = slice(*by_level.indptr[k : k + 2])
                cells = zip(
                    by_level.indices[entries].tolist(), by_level.data[entries].tolist(), strict=True
                )
                output[k] = ByLevel(key, shared, dict(cells), missing[k], other[k])
    return output


def _polynomial_features(step: Any, values: list[Value]) -> list[Value]:
    products = (
        [v.number for v, power in zip(values, powers, strict=True) for _ in range(power)]
        for powers in step.powers_
    )
    return [Column(f"({' * '.join(factors)})" if factors else number(1)) for factors in products]


def _binarizer(step: Any, values: list[Value]) -> list[Value]:
    return [Column(indicator(f"{value.number} > {number(step.threshold)}")) for value in values]


def _k_bins_discretizer(step: Any, values: list[Value]) -> list[Value]:
    output: list[Value] = []
    for value, edges in zip(values, step.bin_edges_, strict=True):
        cases = " ".join(
            f"WHEN {value.number} < {number(edge)} THEN {k}" for k, edge in enumerate(edges[1:-1])
        )
        code = f"(CASE {cases} WHEN {value.number} IS NOT NULL THEN {len(edges) - 2} END)"
        if step.encode == "ordinal":
            output.append(Column(code))
        else:
            levels = tuple(map(str, range(len(edges) - 1)))
            output += [ByLevel(code, levels, {k: 1.0}, None, None) for k in range(len(levels))]
    return output


def _pca(step: Any, values: list[Value]) -> list[Value]:
    axes = (
        step.components_ / np.sqrt(step.explained_variance_)[:, None]
        if step.whiten
        else step.components_
    )
    return [Column(weighted_sum(values, axis, -axis @ step.mean_)) for axis in axes]


def _spline_transformer(step: Any, values: list[Value]) -> list[Value]:
    """Each B-spline is a polynomial between two knots."""
    if step.extrapolation not in ("constant", "continue"):
        raise Unwritable(f"the step SplineTransformer with extrapolation={step.extrapolation!r}")
    output: list[Value] = []
    for value, splines in zip(values, step.bsplines_, strict=True):
        degree = splines.k
        knots = np.unique(splines.t[degree : splines.t.size - degree])
        x = (
            clip(value.number, knots[0], knots[-1])
            if step.extrapolation == "constant"
            else value.number
        )
        powers = [splines(knots[:-1], nu=order) / factorial(order) for order in range(degree + 1)]
        gap = number(0 if getattr(step, "handle_missing", "error") == "zeros" else None)
        for k in range(splines.c.shape[1] - (not step.include_bias)):
            pieces = [
                total(
                    [
                        f"{number(each[piece, k])} * POWER({x} - {number(knot)}, {order})"
                        for order, each in enumerate(powers)
                        if each[piece, k]
                    ]
                )
                for piece, knot in enumerate(knots[:-1])
            ]
            cases = " ".join(
                f"WHEN {x} < {number(end)} THEN {piece}"
                for end, piece in zip(knots[1:], pieces[:-1], strict=False)
            )
            output.append(
                Column(f"(CASE WHEN {x} IS NULL THEN {gap} {cases} ELSE {pieces[-1]} END)")
            )
    return output


def _table_encoder(step: TableEncoder, columns: Columns) -> list[Value]:
    output: list[Value] = []
    for position in np.unique(step.sources_).tolist():
        column, width = columns[position](), int(np.sum(step.sources_ == position))
        if position in step.levels_:
            assert isinstance(column, Column)
            labels = step.levels_[position].tolist()
            known = [label for label in labels if label != "(missing)"]
            key, levels = column.compared_with(known)
            shared, places = tuple(levels), {label: k for k, label in enumerate(known)}
            for label, share in list(zip(labels, step.level_shares(position), strict=True))[
                -width:
            ]:
                other = float(share) if step.allow_unseen else None
                missing = float(label == "(missing)") if known != labels else None
                output.append(
                    ByLevel(
                        key, shared, {places[label]: 1.0} if label in places else {}, missing, other
                    )
                )
        elif position in step.fill_:
            filled = Column(f"COALESCE({column.number}, {number(step.fill_[position])})")
            output += [filled, _is_null(column)]
        else:
            output.append(column)
    return output


_STEPS: dict[type, Callable[[Any, list[Value]], list[Value]]] = {
    preprocessing.StandardScaler: _standard_scaler,
    preprocessing.RobustScaler: _robust_scaler,
    preprocessing.MaxAbsScaler: _max_abs_scaler,
    preprocessing.MinMaxScaler: _min_max_scaler,
    preprocessing.FunctionTransformer: _function_transformer,
    preprocessing.OneHotEncoder: _encoder,
    preprocessing.OrdinalEncoder: _encoder,
    preprocessing.TargetEncoder: _encoder,
    preprocessing.PolynomialFeatures: _polynomial_features,
    preprocessing.Binarizer: _binarizer,
    preprocessing.KBinsDiscretizer: _k_bins_discretizer,
    preprocessing.SplineTransformer: _spline_transformer,
    impute.SimpleImputer: _simple_imputer,
    impute.MissingIndicator: _missing_indicator,
    decomposition.PCA: _pca,
}
