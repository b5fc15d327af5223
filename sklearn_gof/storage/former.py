"""The names in the pickles of formats 1 to 3, which give each class by the module that held it.

Only names that such a pickle can contain are served. ``tests/release/names.txt`` lists them all,
so a class that moves or goes fails a test until it is entered here.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .format import Stored, make, stored_class
from .upgrades import State

# For each module that is gone, what it held. "Old=New" is a stored class that was renamed, and
# "Old=" one of the same name that has moved. The rest were derived from an estimator and its rows.
_FORMER = {
    "adapters.base": "ForeignModel=",
    "adapters.claim": "Claim= FirstStage Gradient",
    "adapters.given": "GivenPredictions=",
    "adapters.libraries.glum": "_by_column",
    "adapters.libraries.pygam": "",
    "adapters.libraries.sklearn": "ScikitLearn",
    "adapters.libraries.sklearn_gof": "Native",
    "adapters.libraries.statsmodels": "Statsmodels StatsmodelsAdapter=",
    "adapters.links": "Link Softmax _ClassSlopes=ClassSlopes _complement _doubled "
    "_logistic_density",
    "adapters.response": "ResponseModel=",
    "adapters.wrappers": "Chain HeldOut=",
    "bootstrap.multipliers": "MultiplierDraws OutcomeDraws PermutedDraws QuantileDraws",
    "compat": "Record _Lead _Term",
    "dependence.blocks": "Blocks CrossedBlocks",
    "dependence.kinds": "Clusters Dependence RepeatedRows TwoWayClusters",
    "dependence.series": "RandomEffects Series",
    "dependence.timeline": "Cells Filter Timeline",
    "engine.distribution": "Fault LawProblem",
    "engine.outcomes": "Outcomes",
    "engine.problem": "Problem",
    "engine.regions": "RegionSearch Scan",
    "engine.search.ranking": "Evidence",
    "engine.settings": "Settings=",
    "families.distributions": "Tweedie ZeroInflated binomial gamma inverse_gaussian nb1 "
    "negative_binomial normal poisson zero_inflated",
    "families.family": "Family= _Binomial=",
    "families.links": "ClassSlopes= Link= Softmax= SymmetricLink=",
    "families.risk_sets": "Hazards RiskSets",
    "families.supports": "Support _is_count _is_non_negative _is_positive",
    "families.tilting": "Binary= Gamma= Normal= Poisson=",
    "fitted.absorbed": "AbsorbedForm AbsorbedProjection",
    "fitted.classes": "ClassModel",
    "fitted.coverage": "CoverageModel",
    "fitted.curves": "CurveModel",
    "fitted.distribution": "Distribution FamilyDistribution _Scaled",
    "fitted.forms": "Form LinearForm",
    "fitted.hazards": "CoxForm CoxModel",
    "fitted.mean": "MeanModel",
    "fitted.projection": "Projection SomeLevels",
    "fitted.quantiles": "QuantileModel",
    "fitted.scores": "IndexScores=",
    "fitted.sparse": "SparseForm",
    "inputs.columns": "AddedColumn=",
    "inputs.encoder": "TableEncoder=",
    "inputs.sample": "Sample=",
    "kernels.columns": "Columns Variable",
    "kernels.directions": "Term",
    "kernels.grids": "Grid",
    "kernels.mends": "Piece Term",
    "kernels.rules": "Cells Condition",
    "models._families": "Binary= Gamma= Normal= Poisson=",
    "moments.core": "Moments",
    "moments.families": "LawFamily Tweedie ZeroInflated _binomial _gamma _inflated "
    "_inverse_gaussian _negative_binomial _negative_binomial_1 _normal _poisson",
    "moments.forms": "LinearForm",
    "moments.laws": "FamilyLaw Law _Scaled",
    "moments.quantile": "QuantileMoments",
    "moments.scores": "IndexScores=",
    "moments.statsmodels_adapter": "StatsmodelsAdapter=",
    "numerics.effects": "Effects",
    "procedures._search": "Lead",
    "procedures.balance": "CovariateBalanceTest=",
    "procedures.chi_square": "ICMChiSquareTest=",
    "procedures.distribution": "DistributionTest=",
    "procedures.double_projection": "DoubleProjectionGPSTest=",
    "procedures.hosmer_lemeshow": "HosmerLemeshowTest=",
    "procedures.nonignorable": "NonignorablePropensityTest=",
    "procedures.omnibus": "OmnibusTest=",
    "procedures.projected_icm": "ProjectedICMTest=",
    "procedures.propensity_score": "PropensityScoreTest=",
    "procedures.quantile": "QuantileCvMTest=",
    "procedures.shaikh": "ShaikhKernelTest=",
    "procedures.sum_of_squares": "SumOfSquaresTest=",
    "repair.selection": "RepairStep=",
    "report._subject": "Subject _Response=ResponseModel",
    "report.findings": "Finding=",
    "report.regions": "Audit Region=",
    "report.subject": "Subject",
    "result": "SpecificationResult=",
    "search.dependent_rows": "RowDependence=",
    "search.diagnosis": "Diagnosis",
    "search.region_sums": "GridScan",
    "search.regions": "Region= RegionSearch",
    "settings": "Settings=",
    "statistics.coverage": "Coverage=",
    "statistics.distribution": "DistributionCheck",
    "terms.bins": "BinnedColumn BinnedTable",
    "terms.curves": "Powers= Spline= Transform= Waves=",
    "terms.cycles": "Cycle= Periodogram",
    "terms.indicators": "LevelSet= Levels= Missing= Range= Value=",
    "terms.regions": "Cells Grid",
    "terms.term": "Feature= NewLink= Term=",
}
# The functions that such a module held, which are now in the module of the same name in ``core``.
_MOVED_FUNCTIONS = {
    "adapters.libraries.pygam": "_by_column",
    "adapters.libraries.sklearn": "_huber",
    "adapters.libraries.statsmodels": "_mirrored",
    "families.links": "_cloglog _cloglog_mean _cloglog_slope _complement _doubled "
    "_log_logistic_density _log_logistic_slope _log_normal_density _logistic_density _loglog "
    "_loglog_mean _loglog_slope _normal_density",
}
# What a module that still exists has lost.
_LOST = {"repair.columns": "Support= _Support=Support", "repair.fitting": "Bounds="}


class Record(Stored):
    """Stands for a class or a function that is gone. It keeps a tuple's ``items``."""

    def __new__(cls, *items: Any) -> "Record":
        record = super().__new__(cls)
        vars(record).update({"items": items} if items else {})
        return record


def _condition(old: State) -> Any:
    feature = stored_class("Feature")(old["name"], old["position"], old["type"])
    if old["levels"] is not None:
        return make("LevelSet", feature=feature, levels=old["levels"], negated=old["negated"])
    if old["only"] is not None:
        return make("Value", feature=feature, value=old["only"])
    if old["missing"]:
        return make("Missing", feature=feature)
    return make("Range", feature=feature, low=old["low"], high=old["high"])


def _piece(old: State) -> Any:
    feature = stored_class("Feature")(*map(old.get, ("name", "position", "type", "fill", "limits")))
    shape, points = old["shape"], old["points"]
    if shape in ("levels", "spline"):
        return stored_class(shape.title())(feature, points)
    kinds = {"step": "Range", "equals": "Value", "missing": "Missing"}
    if shape in kinds:
        return stored_class(kinds[shape])(feature, *points)
    return make("Transform", feature=feature, shape=shape)


def _becoming(convert: Callable[[State], Any]) -> type:
    """A class whose objects, once they have their stored state, turn into ``convert`` of it."""

    class Former:
        def __setstate__(self, state: State) -> None:
            new = convert(state)
            vars(self).update(vars(new))
            self.__class__ = type(new)

    return Former


def _of_one_index(function: Any, index: Any) -> Any:
    return make("OfOneIndex", function=function)(index)


_CONVERTED = {
    "adapters.libraries.glum._by_column": _of_one_index,
    # Format 2 had one class for all conditions, and one for all functions of a column.
    "kernels.rules.Condition": _becoming(_condition),
    "kernels.mends.Piece": _becoming(_piece),
    "kernels.mends.Term": _becoming(
        lambda old: make("Term", factors=old["pieces"], kept=old["kept"], mark=old["mark"])
    ),
}


def _members(path: str) -> dict[str, Any]:
    members = {}
    for entry in (_FORMER | _LOST).get(path, "").split():
        name, moved, kind = entry.partition("=")
        today = stored_class(kind or name) if moved else Record
        members[name] = _CONVERTED.get(f"{path}.{name}", today)
    for name in _MOVED_FUNCTIONS.get(path, "").split():
        members[name] = getattr(import_module(f"sklearn_gof.core.{path}"), name)
    return members


class _FormerModules(MetaPathFinder, Loader):
    """Makes a module that is gone, or a package above one, when a pickle asks for it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, own = name.partition(".")
        if package == "sklearn_gof" and any(f"{p}.".startswith(f"{own}.") for p in _FORMER):
            return ModuleSpec(name, self, is_package=own not in _FORMER)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_members(module.__name__.partition(".")[2]))


def serve_former_names() -> None:
    """Let ``pickle`` find them. It is called once all the classes of today exist."""
    sys.meta_path.append(_FormerModules())
    for path in _LOST:
        vars(import_module(f"sklearn_gof.{path}")).update(_members(path))
