"""The terms of a penalised fit, as plain columns that any library can take.

A simple function stays as it is. The rest become one column each, of the shape that the fit gave
them, with its shrinkage.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.numerics import Array
from ...core.terms import (
    Basis,
    Levels,
    Missing,
    NamedBasis,
    Shape,
    Surface,
    Term,
    Transform,
)
from ..path import Step
from ..variables import Functions, Variable, rounded
from .candidates import FEW_COLUMNS, Candidate, position_of
from .fit import PenalisedFit

# A part of a surface is kept if it is at least this share of the largest.
_VISIBLE = 0.02


class ClearStep(NamedTuple):
    """A step, and the output that needs it.

    A refit multiplies a shrunken shape by one plus its penalty over its sum of squares. Past two,
    that is expected to predict worse than no term at all, and the step is not ``sound``.
    """

    step: Step
    output: int = 0
    sound: bool = True


def _named(basis: Basis, variable: Variable) -> NamedBasis | None:
    """A category's levels are all but its commonest. A curve has no name."""
    if not isinstance(basis, Functions):
        return basis  # type: ignore[return-value]
    if not variable.categorical:
        return None
    order = np.argsort(-variable.counts, kind="stable")[1:]
    levels = variable.distinct[order[variable.counts[order] > 1]]
    return Levels(variable.feature, tuple(sorted(levels.tolist()))) if levels.size else None


def _plain(fit: PenalisedFit, candidate: Candidate) -> Term | None:
    factors = [_named(f, fit.catalogue[position_of(f.feature)]) for f in candidate.factors]
    if len(named := [factor for factor in factors if factor]) < len(factors):
        return None
    n_columns = np.prod([len(f.levels) for f in named if isinstance(f, Levels)])
    return Term(tuple(named)) if n_columns <= FEW_COLUMNS else None


def _surface(fit: PenalisedFit, parts: dict[Candidate, Array]) -> Surface:
    """By a singular value decomposition of its heights, a sum of a few products."""
    place = next(iter(parts)).place
    variables = [fit.catalogue[position] for position in place]
    heights, straight = np.zeros(()), [True, True]
    for candidate, coefficients in parts.items():
        own = [
            v.heights(f)
            for f in candidate.factors
            for v in variables
            if v.feature.name == f.feature.name
        ]
        part = own[0] @ coefficients.reshape(own[0].shape[1], -1) @ own[1].T
        heights = heights + (part if candidate.factors[0].feature.position == place[0] else part.T)
        for f in candidate.factors:
            straight[f.feature.position == place[1]] &= isinstance(f, Transform) and not f.is_curved
    left, sizes, right = np.linalg.svd(heights, full_matrices=False)

    def shaped(k: int, heights: Array) -> NamedBasis:
        if straight[k]:
            feature = variables[k].feature
            return Shape(feature, feature.limits, rounded(heights[[0, -1]]))
        return variables[k].shaped(heights)

    factors, *others = (
        (shaped(0, left[:, k] * sizes[k]), shaped(1, right[k]))
        for k in np.flatnonzero(sizes >= _VISIBLE * sizes[0])
    )
    return Surface(factors, others=tuple(others))


def clear_terms(fit: PenalisedFit, output: int, in_turn: bool = False) -> list[ClearStep]:
    """In the fit's order. Many labels come first, unless their column has other terms.

    The shapes are those of the whole fit. ``in_turn`` gives each the shape that it has beside the
    earlier terms alone, so that its gain does not wait on a later one.
    """
    step, first, last = fit.working(), list[ClearStep](), list[ClearStep]()
    for position, label in fit.labels.items():
        term = Term((fit.catalogue[position].looked_up(np.append(label.effects, 0.0)),))
        is_sound = label.effects @ label.effects / label.v < label.effects**2 @ label.mass(
            step.roots
        )
        has_others = any(candidate.place == (position,) for candidate in fit.active)
        (last if has_others else first).append(ClearStep(term, output, bool(is_sound)))
    return [*first, *_dense_terms(fit, output, in_turn), *last]


def _dense_terms(fit: PenalisedFit, output: int, in_turn: bool) -> Iterator[ClearStep]:
    step, spans, groups = fit.working(), fit.spans, dict[Hashable, list[Candidate]]()
    for candidate in fit.active:
        # A gap counts as the median, so a curve that came before its indicator would mimic that.
        for other in fit.active:
            if other.place == candidate.place and isinstance(other.factors[0], Missing):
                groups.setdefault(other.term, [other])
        if candidate not in groups.setdefault(candidate.term, []):
            groups[candidate.term].append(candidate)
    earlier, solve = list[Candidate](), fit.solver(step) if in_turn else None
    for members in groups.values():
        earlier += members
        plain = [_plain(fit, candidate) for candidate in members]
        n_curved = sum(any(f.is_curved for f in term.factors) for term in plain if term)
        if all(plain) and n_curved <= 1:
            yield from (ClearStep(term, output) for term in plain if term)
            continue
        coefficients = solve(earlier) if solve else fit.coefficients
        parts = {candidate: coefficients[spans[candidate]] for candidate in members}
        if len(members[0].factors) > 1:
            term: Term = _surface(fit, parts)
        else:
            variable = fit.catalogue[members[0].place[0]]
            heights = np.sum([variable.heights(c.factors[0]) @ b for c, b in parts.items()], axis=0)
            is_label = variable.is_label_like and fit.has_labels(members[0].place[0])
            is_label = is_label and not variable.categorical and variable.knots is variable.distinct
            term = Term(
                (
                    variable.looked_up(np.append(heights, 0.0))
                    if is_label
                    else variable.shaped(heights),
                )
            )
        values = np.sum([fit.catalogue.matrix(c) @ b for c, b in parts.items()], axis=0)
        penalty = sum(b @ b / fit.active[candidate] for candidate, b in parts.items())
        yield ClearStep(term, output, bool(penalty < fit.new_squares(step, values)))
