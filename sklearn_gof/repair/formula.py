"""A repaired model as a formula for statsmodels.

A pipeline does not say what it does to each column, so that is found out: a term in the raw columns
is part of the model if it lies in the span of the model's design.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from ..adapters import Chain, unwrap
from ..inputs import (
    Columns,
    Sample,
    TableEncoder,
    as_text,
    column_names,
    holds_periods,
    read_column,
)
from ..models import Whitening
from ..numerics import Array, dense, orthonormalizer
from ..terms import (
    FORMULA_NAMES,
    Candidates,
    Feature,
    Levels,
    Missing,
    NamedBasis,
    Transform,
    quoted,
)
from ..terms.curves import TRANSFORMS
from .columns import RepairedColumns

_ROWS, _MOST_PRODUCTS = 5000, 40
_SCALES = {
    "{}": np.positive,
    "np.log({})": np.log,
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
}


class NoFormula(Exception):
    """The message says why no formula gives the model."""


def write_formula(repaired: Pipeline, sample: Sample) -> str:
    """One whose unpenalised fit to X and y has the model's columns."""
    columns, chain, outcome = repaired[0], unwrap(repaired), sample.y_name
    searched = [name for j, name in enumerate(column_names(sample.X)) if j not in sample.excluded]
    while outcome in searched:
        outcome = "outcome" if outcome == "y" else f"{outcome}_"
    right = " + ".join(
        [
            *_own_terms(columns, sample.X, chain.claim.intercept),
            *(term.formula for term in columns.terms),
        ]
    )
    formula = f"{_left(quoted(outcome), chain, sample.y)} ~ {right or '1'}"
    if "datetime64" in right and any(holds_periods(sample.X, j) for j in range(sample.X.shape[1])):
        raise NoFormula("A formula cannot take periods for dates. Convert them with to_timestamp.")
    return unshadowed(formula + " - 1" * (not chain.claim.intercept), sample.X, outcome)


def unshadowed(formula: str, X: Any, *others: str) -> str:
    """With any function that a column's name would hide called by its full name."""
    for name in set(FORMULA_NAMES) & {*column_names(X), *others}:
        full = (
            "__import__('numpy')"
            if name == "np"
            else f"__import__('patsy.builtins').builtins.{name}"
        )
        pattern = rf"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|(?<![\w.]){name}(?=[.(])"""
        formula = re.sub(pattern, lambda match: match[1] or full, formula)  # noqa: B023
    return formula


def _left(name: str, chain: Chain, y: Array) -> str:
    if chain.claim.is_censored:
        return "time"
    if chain.claim.predicts == "probabilities":
        classes = chain.adapter.classes.tolist()
        if y.dtype.kind in "iuf" and classes == list(range(len(classes))):
            return name
        if len(classes) == 2:
            return f"I(1 * ({name} == {classes[1]!r}))"
        return f"I(np.searchsorted({classes!r}, np.asarray({name})))"
    target = chain.transform_target(y.astype(float))
    with np.errstate(all="ignore"):
        texts = (text for text, scale in _SCALES.items() if np.allclose(scale(y * 1.0), target))
        if (text := next(texts, None)) is None:
            raise NoFormula("The transformation of y is not its log or root, so has no formula.")
    return text.format(name)


def _candidates(X: Any, bent: set[int]) -> Iterator[tuple[str, Array]]:
    """Terms that pipelines commonly make, plainest first, with their columns."""
    lines = []
    for j, name in enumerate(column_names(X)):
        column = Candidates(Feature.of(Columns(X), j, name), read_column(X, j))
        values, plain = column.values, replace(column.feature, limits=(-np.inf, np.inf))
        if column.categorical:
            levels = Levels(plain, tuple(column.levels))
            if len(column.levels) <= min(1000, len(values) / 2):
                gaps = "(missing)" in as_text(values)
                yield (
                    " + ".join(levels.formulas) if gaps else f"C({plain.quoted})",
                    levels.matrix(values),
                )
            continue
        if not column.known.size:
            continue
        bases: list[NamedBasis] = [Missing(plain)] * (plain.fill is not None)
        fills = [plain.fill, float(column.known.mean()), 0.0] if bases else [None]
        held = (float(column.known[0]), float(column.known[-1])) if j in bent else plain.limits
        bases += [
            Transform(
                replace(plain, fill=fill, limits=held if shape == "line" else plain.limits), shape
            )
            for shape in TRANSFORMS
            for fill in fills
        ]
        yield from ((basis.formulas[0], basis.matrix(values)) for basis in bases)
        lines.append((Transform(plain).formulas[0], Transform(plain).matrix(values)))
        yield f"I({lines[-1][0]} ** 3)", lines[-1][1] ** 3
        if 2 < column.distinct.size <= _MOST_PRODUCTS and plain.fill is None:
            yield f"C({plain.quoted})", values[:, None] == column.distinct[1:]
    for (first, a), (second, b) in combinations(lines[:_MOST_PRODUCTS], 2):
        yield f"{first}:{second}", a * b


@np.errstate(all="ignore")
def _own_terms(repaired: RepairedColumns, X: Any, intercept: bool) -> list[str]:
    design = repaired.base_.transform(X)
    design = (
        sparse.csr_matrix(design) if sparse.issparse(design) else np.asarray(design, dtype=float)
    )
    # Each column's extremes are among the rows, so that none passes for a constant.
    extremes = (np.ravel(pick(axis=0)) for pick in (design.argmin, design.argmax))
    rows = np.unique(
        np.concatenate([np.random.default_rng(0).permutation(X.shape[0])[:_ROWS], *extremes])
    )
    if design.shape[1] > rows.size / 2:  # too wide for spans to tell anything
        if isinstance(repaired.base_, TableEncoder) and repaired.base_.names_ == column_names(X):
            return [quoted(name) for name in column_names(X)]
        if design.shape[1] >= rows.size - 10:
            raise NoFormula("The model has too many columns for us to tell what each is made of.")
    design = np.asarray(dense(design[rows]))
    span = Whitening(design, np.ones(len(design)), intercept).basis / np.sqrt(len(design))
    found, explained = [], span[:, : int(intercept)]
    for text, columns in _candidates(X, repaired.held_positions_):
        if explained.shape[1] == span.shape[1]:
            break
        columns = columns[rows] - columns[rows].mean(axis=0) * intercept
        if not np.isfinite(columns).all() or not columns.any():
            continue
        columns = columns @ orthonormalizer([columns], columns.shape[1])
        if np.linalg.norm(columns - span @ (span.T @ columns)) < 1e-5:
            new, sizes, _ = np.linalg.svd(
                columns - explained @ (explained.T @ columns), full_matrices=False
            )
            if sizes[0] > 1e-5:
                found.append(text)
                explained = np.hstack([explained, new[:, sizes > 1e-5]])
    if explained.shape[1] < span.shape[1]:
        left = design - design.mean(axis=0) * intercept
        left = np.linalg.norm(left - explained @ (explained.T @ left), axis=0) / (
            np.linalg.norm(left, axis=0) + 1e-300
        )
        raise NoFormula(
            f"The model's column {repaired.get_feature_names_out()[left.argmax()]!r} is no "
            "scaling, indicator, imputation, log, power or product of the columns of X, so has no "
            "formula."
        )
    return found
