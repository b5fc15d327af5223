"""A repaired model's columns, its coefficients and its link, put together in SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import preprocessing

from ...core.adapters import unwrap
from ...core.families import LINKS
from ...core.fitted import FittedModel, LinearForm, used_columns
from ...core.inputs import as_text, check_choice
from ...core.terms import Feature, Term
from ...storage import Stored
from ..coefficients import as_linear, readable_names
from ..columns import Limits, ModelColumns, RepairedColumns
from ..rowless import ResultColumns
from .expressions import DIALECTS, Column, Unwritable, Value, clip, number, weighted_sum
from .formulas import FormulaColumns
from .steps import function_of, through
from .terms import term_columns

_MEANS = {
    "identity": "{}",
    "log": "EXP({})",
    "logit": "(1e0 / (1e0 + EXP(0e0 - {})))",
    "cloglog": "(1e0 - EXP(0e0 - EXP({})))",
    "loglog": "EXP(0e0 - EXP(0e0 - {}))",
}


@dataclass(frozen=True)
class Schema(Stored):
    """What the SQL needs to know beside the fitted model.

    Attributes
    ----------
    features : list of Feature
        The columns of X.
    limits : dict
        Those of the columns that are clipped.
    link : str
        The name of the link, which is "unknown" for a model with no linear index.
    levels : dict
        For a library's result, the labels of each column that it may treat as a category.
    """

    features: list[Feature]
    limits: Limits
    link: str
    levels: dict[str, list[str]]
    n_outputs: int

    @classmethod
    def of(cls, start: FittedModel, repaired: FittedModel, limits: Limits) -> "Schema":
        """For a model and its repair, on the same rows."""
        table, form, levels = start.sample.columns, as_linear(repaired).form, {}
        features = [Feature.of(table, j, table.columns[j]) for j in range(table.X.shape[1])]
        link = form.link.name if isinstance(form, LinearForm) else "unknown"
        if isinstance(form, LinearForm) and link in LINKS:  # a library may mean another by its name
            index = np.linspace(-2, 2, 5)[:, None]
            link = (
                link
                if np.allclose(form.link.values(index), LINKS[link].values(index))
                else f"{link} (reversed or rescaled)"
            )
        names = " ".join(unwrap(start.estimator).adapter.design_names() or ())
        for j in used_columns(start) if "[" in names else ():
            values, categorical = table.read(j)
            if (
                categorical
                or table.describe(j)["type"] == "flag"
                or f"C({features[j].quoted}" in names
            ):
                levels[features[j].name] = np.unique(as_text(values)).tolist()
        return cls(
            features,
            limits,
            "identity" if start.claim.is_censored else link,
            levels,
            len(repaired.fitted),
        )


def write_sql(predictor: Any, terms: Sequence[Term], schema: Schema, dialect: str | None) -> str:
    """For the fitted ``predictor`` of a repair that has these terms."""
    if dialect is not None:
        check_choice("dialect", dialect, tuple(DIALECTS))
    chain = unwrap(predictor)
    name = chain.claim.name
    if chain.adapter.knows_own_rows_only:
        raise Unwritable(
            f"this {name}, which predicts only for its own rows,", "Read coefficients()"
        )
    if schema.n_outputs > 1:
        raise Unwritable(f"the {schema.n_outputs} predictions of this {name} as one value")
    if schema.link not in _MEANS:
        part = f"the form of this {name}" if schema.link == "unknown" else f"the {schema.link} link"
        raise Unwritable(part)
    slopes, intercepts = chain.adapter.coefficients()

    def raw(feature: Feature) -> Column:
        return Column.of(feature, dialect)

    def as_clipped(position: int) -> Column:
        column = raw(schema.features[position])
        limits = schema.limits.get(position)
        return column if limits is None else Column(clip(column.number, *limits))

    names = [feature.name for feature in schema.features]
    formula = FormulaColumns(names, lambda name: as_clipped(names.index(name)), schema.levels)
    added = [Column(sql) for term in terms for sql in term_columns(term, raw)]
    columns = chain.steps[0] if chain.steps else None
    if isinstance(columns, RepairedColumns):
        own = _own_columns(
            columns.base_, [partial(as_clipped, j) for j in range(len(names))], formula
        )
        weights = slopes[0] / np.append(np.ones(len(own)), columns.scale_)
        index = weighted_sum([*own, *added], weights, intercepts[0])
    else:
        by_label = dict(zip((label for term in terms for label in term.labels), added, strict=True))
        # A result of an array knows the added columns by their places alone.
        by_label |= {
            f"x{j}": column for j, column in enumerate(added, len(names)) if f"x{j}" not in names
        }
        design = (
            columns.names if isinstance(columns, ResultColumns) else chain.adapter.design_names()
        )
        if design is None:
            raise Unwritable(f"the columns of this {name}")
        labels = readable_names(design, terms, schema.limits)
        values = [by_label.get(label) or Column(formula.column(label)) for label in labels]
        index = weighted_sum(values, slopes[0], intercepts[0])
    prediction = _MEANS[schema.link].format(index)
    for step in reversed(chain.target_steps):
        prediction = _inverse(step, prediction)
    return prediction


def _own_columns(base: Any, columns: list[Any], formula: FormulaColumns) -> list[Value]:
    if isinstance(base, ResultColumns):
        return [Column(formula.column(name)) for name in base.names]
    if not isinstance(base, ModelColumns):
        return [column() for column in through(base, columns)]
    chain = unwrap(base.estimator)
    names = chain.adapter.design_names()
    if chain.claim.form != "linear" or (chain.adapter.is_foreign and names is None):
        raise Unwritable(f"the columns of this {chain.claim.name}")
    if names is not None:
        values: list[Value] = [Column(formula.column(name)) for name in names]
    else:
        encoder = getattr(chain.final, "encoder_", None)
        for step in (*chain.steps, encoder):
            columns = through(step, columns)
        values = [column() for column in columns]
    if not base.index_only:
        return values
    slopes, intercepts = chain.adapter.coefficients()
    return [Column(weighted_sum(values, slopes[0], intercepts[0]))]


def _inverse(step: Any, value: str) -> str:
    """What takes a prediction back from the scale on which y was fitted."""
    if type(step) is preprocessing.FunctionTransformer and not step.inv_kw_args:
        if step.inverse_func is None:
            return value
        return function_of(step.inverse_func, "TransformedTargetRegressor").format(value)
    if type(step) in (
        preprocessing.StandardScaler,
        preprocessing.RobustScaler,
        preprocessing.MinMaxScaler,
        preprocessing.MaxAbsScaler,
    ):
        zero, one = np.ravel(step.inverse_transform(np.array([[0.0], [1.0]])))
        return f"({number(zero)} + {number(one - zero)} * {value})"
    raise Unwritable(f"the transformation of y by {type(step).__name__}")
