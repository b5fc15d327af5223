"""The pass over every term."""

import numpy as np
from scipy import special

from ...bootstrap import Summer, smallest_pvalue
from ...kernels import FAMILIES, Columns, Place, Scope, Terms, all_terms, standardized
from ...numerics import Array, memory_budget, run_tasks
from ..problem import Problem
from ..resampling import Resampling
from ..settings import Settings
from .ranking import Evidence
from .studentise import Noise, Studentiser

# The cells of a batch of features on the pilot rows, or of its sums for every draw.
_BATCH_CELLS = 2**21
# The places kept from each family.
_KEPT = 40
# Among more classes or targets than this, only the first indices are searched for a wrong link.
_MAX_INDICES = 5
# A category needs this many levels before their joint test adds to that of each level.
_BLOCK_LEVELS = 4
# Of a sparse model's columns, so many that follow its index are searched with the selected ones.
_NEAR_INDEX = 7


def scope_of(problem: Problem, settings: Settings) -> Scope:
    """The columns that the problem conditions on, and the model's indices."""
    moments, index = problem.moments, problem.moments.index
    if moments.classes is not None and index.shape[1] > 1:  # defined up to a common shift
        index = index - index.mean(axis=1, keepdims=True)
    index = index[:, :_MAX_INDICES]
    indices = {} if problem.absorbed else {f"index {t}": values for t, values in enumerate(index.T)}
    columns = Columns.of(
        *problem.conditioning(settings), indices, problem.sample.counts, settings.n_jobs
    )
    if problem.selected is None:
        return Scope(columns, index)
    # Each selected column of the design is put down to the variable that it follows most closely.
    named = [j for j, v in enumerate(columns.variables) if v.position is not None]
    values = columns.look_up(named, [columns.variables[j].values for j in named])
    nearest = (
        np.abs(values @ standardized(problem.selected)).argmax(axis=0)
        if problem.selected.size
        else []
    )
    # A column whose effect bends may not be selected, though its neighbours are.
    close = np.argsort(-np.abs(values @ standardized(index)).max(axis=1))[:_NEAR_INDEX]
    return Scope(columns, index, frozenset(named[j] for j in (*nearest, *close)))


def search(scope: Scope, resampling: Resampling, noise: Noise) -> Evidence:
    """Every term's t statistic, and each family's largest in every draw."""
    summer = resampling.summer(scope.columns.rarity)
    studentise, levels = Studentiser(summer, noise), range(len(resampling.observed))
    cells = min(_BATCH_CELLS, memory_budget() / 64)
    batches = all_terms(scope, max(8, int(cells / max(summer.n_pilot, resampling.n_draws))))
    # Many rows are shared out within each batch, and otherwise the batches are.
    by_rows = not isinstance(summer.pilot, slice) and len(batches) < 8

    def scan(terms: Terms) -> tuple[Array, Array]:
        sums = summer(terms.features, levels, resampling.n_jobs if by_rows else 1)
        observed, drawn = zip(*map(studentise, sums), strict=True)
        return np.max(observed, axis=0), np.max(drawn, axis=0)

    n_jobs = 1 if by_rows or summer.n_pilot < 500 else resampling.n_jobs
    results = run_tasks(scan, [(terms,) for terms in batches], len(batches), n_jobs, local=True)
    statistics: dict[str, Array] = {}
    best: dict[str, dict[Place, float]] = {}
    for terms, (observed, drawn) in zip(batches, results, strict=True):
        if drawn.any():
            own = np.append(observed.max(), drawn).astype(float)
            statistics[terms.family] = np.maximum(statistics.get(terms.family, 0.0), own)
            places = best.setdefault(terms.family, {})
            for j in np.argsort(-observed, kind="stable")[
                : _KEPT if terms.places.shape[1] > 1 else None
            ]:
                place = tuple(terms.places[j].tolist())
                places[place] = max(places.get(place, 0.0), float(observed[j]))
    if categories := _categories(scope, summer, noise):
        statistics["categories"] = np.max(list(categories.values()), axis=0)
        best["categories"] = {place: float(values[0]) for place, values in categories.items()}

    found = [
        (scope.names(place), family, size)
        for family, places in best.items()
        for place, size in sorted(places.items(), key=lambda item: -item[1])[:_KEPT]
        if size > 0
    ]
    weights = {name: FAMILIES[name].weight if name in FAMILIES else 1.0 for name in statistics}
    return Evidence(statistics, weights, found, scope.complete)


def _categories(scope: Scope, summer: Summer, noise: Noise) -> dict[Place, Array]:
    """For each category, whether rows of one level share their residuals, on the scale of |t|.

    Each row's product with itself is left out: in the data it is fixed, and in the draws it varies.
    """
    statistics: dict[Place, Array] = {}
    for j, variable in scope.variables() if scope.focus is None else ():
        if variable.labels is None or variable.labels.max() + 1 < _BLOCK_LEVELS:
            continue
        whole, own = np.zeros((2, 1 + summer.n_draws))
        for t, (variance, of_square) in enumerate(
            zip(noise.variance, noise.of_square, strict=True)
        ):
            # The typical square of a large residual is added, so that no one row decides a level.
            floor = of_square.sum() / max(variance.sum(), 1e-300) + 1e-300
            parts = summer.by_label(
                t, variable.labels, np.bincount(variable.labels, variance) + floor
            )
            whole, own = whole + parts[0], own + parts[1]
        if whole[1:].mean() > 0.01 * own[1:].mean():  # or the model has every level
            evidence = smallest_pvalue((whole - own)[:, None])
            statistics[(j,)] = -special.ndtri_exp(-evidence - np.log(2))
    return statistics
