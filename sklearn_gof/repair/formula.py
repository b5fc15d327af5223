"""A repaired model as a formula for statsmodels.

Each of a pipeline's columns is written down only if it equals a plain function of X in some units.
"""

import re
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ..core.adapters import Chain, unwrap
from ..core.inputs import Sample, column_names, holds_periods
from ..core.numerics import Array
from ..core.terms import FORMULA_NAMES, LevelSet, quoted
from .origins import Origin

_SCALES = {
    "{}": np.positive,
    "np.log({})": np.log,
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
}


class NoFormula(Exception):
    """The message says why no formula gives the model."""


def write_formula(repaired: Pipeline, sample: Sample, origins: list[Origin]) -> str:
    """One whose unpenalised fit to X and y has the model's columns."""
    columns, chain, outcome = repaired[0], unwrap(repaired), sample.y_name
    searched = [name for j, name in enumerate(column_names(sample.X)) if j not in sample.excluded]
    while outcome in searched:
        outcome = "outcome" if outcome == "y" else f"{outcome}_"
    right = " + ".join(
        [
            *_own_terms(columns, origins, chain.claim.intercept),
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


def _own_terms(columns: Any, origins: list[Origin], intercept: bool) -> list[str]:
    """A category is written whole where its indicators leave out one level at most."""
    texts, levels = list[str](), dict[str, list[Origin]]()
    for j, origin in enumerate(origins):
        if origin.term is None and origin.slope or origin.level and not intercept:
            raise NoFormula(
                f"The model's column {columns.get_feature_names_out()[j]!r} is no scaling, "
                "indicator, imputation, log, power or product of the columns of X, so has no "
                "formula."
            )
        if origin.term and isinstance(factor := origin.term.factors[0], LevelSet):
            levels.setdefault(factor.feature.quoted, []).append(origin)
        elif origin.term:
            texts.append(origin.term.formula)
    for name, own in levels.items():
        formulas = list(dict.fromkeys(each.term.formula for each in own if each.term))
        if len(formulas) + intercept >= own[0].n_levels > 0:
            texts.append(f"C({name})")
        else:
            texts += formulas[int(intercept and np.isclose(sum(each.share for each in own), 1)) :]
    return list(dict.fromkeys(texts))
