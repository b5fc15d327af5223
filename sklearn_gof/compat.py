"""Opens the pickles of releases 0.1 and 0.2 (formats 1 and 2), whose classes have since changed.

A pickle names each class by its module. The modules that are gone are registered here as aliases.
What was worked out from an estimator is loaded as a plain record, and then worked out again.
"""

import sys
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

from . import terms
from .adapters import GivenPredictions, ResponseModel, StatsmodelsAdapter
from .exceptions import quietly
from .families import tilting
from .families.links import ClassSlopes
from .fitted import CoverageModel, FittedModel, read_for_distribution, read_model
from .fitted.scores import IndexScores
from .report import Finding
from .search import Diagnosis, Region
from .search.region_sums import GridScan
from .search.regions import RegionSearch, with_predictions
from .settings import Settings
from .statistics import DistributionCheck


class Record(SimpleNamespace):
    """Stands for any class or function that is gone. A tuple's items are not kept."""

    def __new__(cls, *items: Any) -> "Record":
        return super().__new__(cls)


def _becoming(convert: Callable[[Any], Any]) -> type:
    """A class whose instances, once they have their stored state, turn into ``convert`` of it."""

    class Stored:
        def __setstate__(self, state: dict[str, Any]) -> None:
            with quietly():
                new = convert(SimpleNamespace(**state))
            vars(self).update(vars(new))
            self.__class__ = type(new)

    return Stored


def _model(problem: Any, read: Any = read_model) -> FittedModel:
    if not hasattr(problem, "model"):  # a report and its regions share one
        given, sample = problem.estimator, problem.sample
        if isinstance(given, GivenPredictions) and vars(given).get("bounds") is not None:
            ends, outcome = vars(given)["bounds"], vars(given)["outcome"]
            problem.model = CoverageModel.of(
                replace(given, values=ends), replace(sample, y=outcome), given.claim.levels
            )
        else:
            problem.model = replace(read(given, sample), held_out=problem.held_out)
    return problem.model


def _first_diagnosis(old: Any) -> Diagnosis:
    """Format 1 held a test, for its estimator and its options."""
    test = vars(old.test)
    problem = SimpleNamespace(
        estimator=test["estimator_"], sample=old.sample, held_out=test["holdout_indices_"]
    )
    return Diagnosis(
        _model(problem), Settings.of(**{**test, "random_state": None, "seed": test["_seed"]})
    )


def _diagnosis(old: Any) -> Diagnosis:
    """A search for regions that was run is kept, since the findings came from it."""
    new = Diagnosis(_model(old.problem), old.settings)
    search = getattr(vars(old).get("audit"), "search", None)
    if search is not None:
        model = new.model.at_few_outputs()
        table, scans = with_predictions(model, new.table), list[GridScan]()
        for s in search.scans:
            pairs = zip(s.grid.which, s.grid.cells, strict=True)
            cells = tuple(terms.Cells(table.columns[j], own.of_bin) for j, own in pairs)
            grid = terms.Grid(s.grid.which, cells, s.grid.sets)
            # With nothing explained, regions rank by t, as they did when the findings were made.
            arrays = s.regions, s.share, s.bias, s.error, s.outer_error, 0 * s.bias
            scans.append(GridScan(grid, s.level, *arrays))
        vars(new)["regions"] = RegionSearch(model, table, scans, search.largest, search.unit)
    return new


def _region(old: Any) -> Region:
    public = {field.name: getattr(old, field.name) for field in fields(Region)[:-2]}
    term = terms.Term(vars(old)["_conditions"], (-1,))
    model = _model(vars(old)["_problem"]).at_few_outputs()
    return Region(**public, _term=term, _model=model)


def _condition(old: Any) -> terms.NamedBasis:
    feature = terms.Feature(old.name, old.position, old.type)
    if old.levels is not None:
        return terms.LevelSet(feature, old.levels, old.negated)
    if old.only is not None:
        return terms.Value(feature, old.only)
    return terms.Missing(feature) if old.missing else terms.Range(feature, old.low, old.high)


def _basis(old: Any) -> terms.NamedBasis:
    feature = terms.Feature(old.name, old.position, old.type, old.fill, old.limits)
    if old.shape in ("levels", "spline"):
        return (terms.Levels if old.shape == "levels" else terms.Spline)(feature, old.points)
    kinds: Any = {"step": terms.Range, "equals": terms.Value, "missing": terms.Missing}
    return (
        kinds[old.shape](feature, *old.points)
        if old.shape in kinds
        else terms.Transform(feature, old.shape)
    )


def _distribution_check(old: Any) -> DistributionCheck:
    family = old.family or "auto"
    model = _model(old.problem, partial(read_for_distribution, family=family))
    return DistributionCheck.of(model, old.settings, family)


# For each module that is gone, its names that are more than a record.
_GONE: dict[str, dict[str, Any]] = {
    "moments.statsmodels_adapter": {"StatsmodelsAdapter": StatsmodelsAdapter},
    "report._subject": {"Subject": _becoming(_first_diagnosis), "_Response": ResponseModel},
    "report.subject": {"Subject": _becoming(_diagnosis)},
    "report.regions": {"Region": _becoming(_region)},
    # A fitted test of many classes keeps its scores in factors.
    "adapters.links": {
        "_ClassSlopes": _becoming(lambda old: ClassSlopes(old.q, old.level, old.inner))
    },
    "moments.scores": {"IndexScores": IndexScores},
    "report.findings": {"Finding": Finding},
    "engine.settings": {"Settings": Settings},
    "engine.distribution": {"LawProblem": _becoming(_distribution_check)},
    "kernels.rules": {"Condition": _becoming(_condition)},
    "kernels.mends": {
        "Piece": _becoming(_basis),
        "Term": _becoming(lambda old: terms.Term(old.pieces, old.kept, old.mark)),
    },
    "models._families": {
        name: getattr(tilting, name) for name in ("Binary", "Normal", "Gamma", "Poisson")
    },
}
_RECORDS = """bootstrap.multipliers engine.outcomes engine.problem engine.regions
engine.search.ranking kernels.columns kernels.directions kernels.grids moments.core moments.families
moments.forms moments.laws moments.quantile procedures._search"""


def _record(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    return Record


def register_aliases() -> None:
    """Make the old module names importable."""
    for path in (*_RECORDS.split(), *_GONE):
        module = ModuleType(f"{__package__}.{path}")
        vars(module).update(_GONE.get(path, {}), __getattr__=_record)
        sys.modules[module.__name__] = module
