"""What each of a pipeline's columns is made of.

A pipeline does not say, so its columns are compared with plain functions of X. Two columns are the
same in some units just when their correlations with random numbers are the same in size.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..core.inputs import Columns, column_names
from ..core.numerics import Array
from ..core.terms import TRANSFORMS, Feature, LevelSet, Missing, NamedBasis, Term, Transform
from ..diagnosis.variables import Variable
from .columns import Limits, RepairedColumns

# Products, and indicators of a number's values, are tried among this many.
_MOST = 40


class Origin(NamedTuple):
    """A column is ``level`` plus ``slope`` times a term. With no term, it is unknown or constant.

    The term is not zero in this ``share`` of the rows. An indicator's category has ``n_levels``, or
    0 if it has gaps.
    """

    term: Term | None
    slope: float = 1.0
    level: float = 0.0
    share: float = 1.0
    n_levels: int = 0


def _indicators(own: Variable) -> tuple[list[Term], Any]:
    """Each level's, and that of the commonest with the gaps that an imputer would give it."""
    sets = [(label,) for label in own.distinct.astype(str).tolist()]
    columns = sparse.csr_matrix((np.ones(own.codes.size), own.codes, np.arange(own.codes.size + 1)))
    if ("(missing)",) in sets:
        gaps = own.distinct == "(missing)"
        filled = gaps | (np.arange(gaps.size) == np.argmax(own.counts * ~gaps))
        sets.append((*own.distinct[filled].tolist(),))
        columns = sparse.hstack([columns, filled[own.codes, None] * 1.0], format="csr")
    return [Term((LevelSet(own.feature, levels),)) for levels in sets], columns


def _clipped(feature: Feature, limits: Limits) -> Feature:
    """As the model's own columns see it."""
    return replace(feature, limits=limits.get(feature.position or 0, (-np.inf, np.inf)))


def _numbers(own: Variable, limits: Limits, shapes: Sequence[str]) -> tuple[list[Term], Array]:
    """With each usual way to fill gaps, and powers of the centred column too."""
    known, feature = own.values[~np.isnan(own.values)], own.feature
    fills: list[float | None] = [None]
    bases: list[NamedBasis] = []
    if feature.fill is not None:
        (values, counts), bases = np.unique(known, return_counts=True), [Missing(feature)]
        fills = [feature.fill, float(known.mean()), 0.0, float(values[counts.argmax()])]
    for fill, shape in product(fills, shapes):
        plain = replace(_clipped(feature, limits), fill=fill)
        bases.append(Transform(plain, shape))
        if shape in ("square", "cube"):
            bases.append(Transform(plain, shape, float(plain.filled(own.values).mean())))
    return [Term((basis,)) for basis in bases], np.hstack([b.matrix(own.values) for b in bases])


def _candidates(X: Any, limits: Limits) -> Iterator[tuple[list[Term], Any, int]]:
    """Terms that pipelines commonly make, plainest first, with their columns and ``n_levels``."""
    table, names = Columns(X), enumerate(column_names(X))
    variables = [Variable(Feature.of(table, j, name), table.read(j)) for j, name in names]
    lines = [own for own in variables if not (own.categorical or np.isnan(own.values).all())]

    def indicators(own: Variable) -> tuple[list[Term], Any, int]:
        return *_indicators(own), own.distinct.size * ("(missing)" not in own.distinct.tolist())

    yield from ((*_numbers(own, limits, ["line"]), 0) for own in lines)
    yield from (indicators(own) for own in variables if own.categorical)
    yield from (indicators(own) for own in lines if own.distinct.size <= _MOST)
    yield from ((*_numbers(own, limits, list(TRANSFORMS)), 0) for own in lines)
    for pair in combinations(lines[:_MOST], 2):
        for centred in (False, True):
            plain = (_clipped(v.feature, limits) for v in pair)
            means = (float(v.distinct @ v.counts / v.values.size * centred) for v in pair)
            term = Term(tuple(map(Transform, plain, ["line"] * 2, means)), kept=(2,))
            yield [term], term.evaluate(lambda f: variables[f.position or 0].values), 0


def _signature(columns: Any, probes: Array) -> tuple[Array, Array, Array]:
    """Each column's covariances with the centred probes over its spread; that spread; its mean."""
    means = np.asarray(columns.mean(axis=0)).ravel()
    if sparse.issparse(columns):
        spreads = np.sqrt(np.asarray(columns.power(2).mean(axis=0)).ravel() - means**2)
    else:
        spreads = (columns := columns - means).std(axis=0)
    spreads[~(spreads > 1e-12 * np.abs(means))] = 0.0
    return np.nan_to_num(columns.T @ probes / spreads[:, None], posinf=0, neginf=0), spreads, means


@np.errstate(all="ignore")
def origins_of(repaired: RepairedColumns, X: Any) -> list[Origin]:
    """That of each of the model's own columns."""
    design = repaired.own_columns(X)
    probes = np.random.default_rng(0).standard_normal((X.shape[0], 4))
    probes = (probes - probes.mean(axis=0)) / np.sqrt(len(probes))
    marks, spreads, means = _signature(design, probes)
    origins = [
        Origin(None, float(size > 0), mean * (size == 0))
        for size, mean in zip(spreads, means, strict=True)
    ]
    unknown, tree = set(np.flatnonzero(spreads).tolist()), KDTree(np.abs(marks))
    for terms, columns, n_levels in _candidates(X, repaired.limits or {}) if unknown else ():
        own_marks, own_spreads, own_means = _signature(columns, probes)
        shares = np.asarray((columns != 0).mean(axis=0)).ravel()
        for k, near in enumerate(tree.query_ball_point(np.abs(own_marks), 1e-5)):
            for j in unknown.intersection(near):
                slope = np.sign(own_marks[k] @ marks[j]) * spreads[j] / own_spreads[k]
                if slope < 0 and len(terms) == 2 == n_levels:
                    continue  # it is the other level's indicator
                level = means[j] - slope * own_means[k]
                level *= abs(level) > 1e-6 * spreads[j]
                origins[j] = Origin(terms[k], slope, level, shares[k], n_levels)
                unknown.remove(j)
        if not unknown:
            break
    return origins
