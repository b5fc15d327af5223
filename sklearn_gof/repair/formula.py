"""A repaired model as a formula for statsmodels.

A pipeline does not say what it does to each column, so that is found out: a term in the raw columns
is part of the model if it lies in the span of the model's design.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain as chain_of
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ..adapters import Chain, unwrap
from ..inputs import Columns, Sample, as_text, column_names, read_column, take_rows
from ..models import Whitening
from ..numerics import Array, dense, orthonormalizer
from ..terms import Candidates, Feature, Levels, Missing, NamedBasis, Transform, quoted
from ..terms.curves import TRANSFORMS
from .columns import RepairedColumns, bent_columns

_ROWS, _MOST_PRODUCTS = 5000, 40
_SCALES = {
    "{}": np.positive,
    "np.log({})": np.log,
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
}


def write_formula(outcome: str, repaired: Pipeline, sample: Sample) -> str:
    """A column of the model that no term in X gives appears by its name in the pipeline."""
    columns, chain = repaired[0], unwrap(repaired)
    right = [
        *_own_terms(columns, sample.X),
        *(term.formula for term in columns.terms),
    ]
    return f"{_left(quoted(outcome), chain, sample.y)} ~ {' + '.join(right) or '1'}" + " - 1" * (
        not chain.claim.intercept
    )


def _left(name: str, chain: Chain, y: Array) -> str:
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
        return next(texts, "transformed({})").format(name)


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
                    " + ".join(levels.formulas) if gaps else f"C({quoted(name)})",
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
            yield f"C({quoted(name)})", values[:, None] == column.distinct[1:]
    for (first, a), (second, b) in combinations(lines[:_MOST_PRODUCTS], 2):
        yield f"{first}:{second}", a * b


@np.errstate(all="ignore")
def _own_terms(repaired: RepairedColumns, X: Any) -> list[str]:
    rows = slice(None, None, X.shape[0] // _ROWS + 1)
    design, bent = repaired.base_.transform(take_rows(X, rows)), bent_columns(repaired.terms)
    names = repaired.get_feature_names_out()[: design.shape[1]].tolist()
    if design.shape[1] > design.shape[0] / 2 and names == column_names(X):
        return [quoted(name) for name in names]  # too wide for spans to tell anything
    design = np.asarray(dense(design), dtype=float)
    span = Whitening(design, np.ones(len(design)), True).basis / np.sqrt(len(design))
    found, explained = [], span[:, :1]
    fallback = ((f"Q({name!r})", design[:, [j]]) for j, name in enumerate(names))
    for text, columns in chain_of(
        ((text, columns[rows]) for text, columns in _candidates(X, bent)), fallback
    ):
        if explained.shape[1] == span.shape[1]:
            break
        columns = columns - columns.mean(axis=0)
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
    return found
