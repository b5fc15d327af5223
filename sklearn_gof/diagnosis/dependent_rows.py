"""What a check does about the dependence of its rows, and what it records of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..core.conclusion import USUAL_LEVEL
from ..core.dependence import Evidence
from ..core.fitted import FittedModel, searched, standardised_residuals, with_history
from ..core.inputs import Sample, check_choice
from ..core.settings import Settings
from ..exceptions import quietly, warn
from ..storage import Stored
from .diagnosis import Diagnosis
from .path import Step
from .stepwise import Entry
from .undeclared import MATERIAL, Found, Inspection, cyclic_columns

# The chance of calling independent rows dependent. A warning, which only asks the user to act,
# needs twenty times the evidence.
_LEVEL = 0.006
# The level at which a series that was found is said to leave a trace.
_TRACE = 0.2


@dataclass(frozen=True)
class RowDependence(Stored):
    """How a report's rows depend on each other.

    Attributes
    ----------
    kind : {"serial", "cluster", "spatial", "repeat"}
        "repeat" is for rows that are copies of each other.
    column : str or None
        The time, the clusters' labels, or the two coordinates joined by "and". None is the order
        of the rows, or an array with no name.
    strength : float
        The correlation of two residuals that are neighbours in time or space, or share a cluster.
    pvalue : float
        For the hypothesis that they are not correlated.
    declared : bool
        Whether the user or the model said so.
    """

    kind: str
    column: str | None
    strength: float
    pvalue: float
    declared: bool
    #: In a report of format 4, the two columns that were taken for coordinates.
    _pair: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def of(
        cls, kind: str, column: str | None, evidence: Evidence, declared: bool
    ) -> "RowDependence":
        """From the evidence."""
        pvalue = max(float(np.exp(evidence.log_pvalue)), float(np.finfo(float).tiny))
        return cls(
            kind, column, float(np.clip(evidence.correlation, -1, 1)), min(pvalue, 1.0), declared
        )

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that it follows."""
        return self._pair or (() if self.column is None else (self.column,))

    @property
    def argument(self) -> str:
        """The argument that declares it."""
        if self.kind == "repeat":
            return "groups=pd.DataFrame(X).astype(str).agg(' '.join, axis=1)"
        if self.kind == "spatial":
            return f"coords={list(self._pair or (self.column or '').split(' and '))}"
        own = {None: "np.arange(len(y))", "the index": "X.index"}.get(
            self.column, repr(self.column)
        )
        return f"{'time' if self.kind == 'serial' else 'groups'}={own}"

    @property
    def description(self) -> str:
        """In words."""
        if self.kind == "repeat":
            return "rows repeat each other: those that agree in X agree in the outcome too"
        if self.kind == "spatial":
            rows = f"rows that are near each other in {self.column or 'space'}"
            return f"{rows} have alike residuals (correlation {self.strength:.2f})"
        if self.kind == "cluster":
            rows = f"rows with the same {self.column}"
            return f"{rows} share their residuals (correlation {self.strength:.2f})"
        return (
            f"the residuals are serially correlated along {self.column or 'the order of the rows'} "
            f"({self.strength:.2f} at lag one)"
        )


class Examined(NamedTuple):
    """A model with any dated series allowed for, and what is known of its rows' dependence.

    ``may_look`` is whether the order of the rows and copies of rows may still be looked for.
    """

    diagnosis: Diagnosis
    dependence: RowDependence | None = None
    may_look: bool = False


class Suspected(NamedTuple):
    """Dependence that the verdict does not allow for, and the model with it allowed for."""

    record: RowDependence
    allowed: Diagnosis


def _record(found: Found) -> RowDependence:
    return RowDependence.of(found.kind, found.column, found.evidence, False)


def _allowing(diagnosis: Diagnosis, found: Found) -> Diagnosis:
    model = replace(diagnosis.model, sample=found.declare(diagnosis.model.sample))
    if found.kind == "serial":
        with_lags = with_history(model)
        model = with_lags if with_lags.sample.horizon else model
    return Diagnosis(model, diagnosis.settings)


def examine(
    model: FittedModel,
    settings: Settings,
    dependence: str = "auto",
    refit: Callable[[Callable[[Sample], Sample]], FittedModel] | None = None,
) -> Examined:
    """Dates are data, so a series along them changes the test.

    ``refit`` fits again to an amended sample, so that the rows held out respect a series.
    """
    check_choice("dependence", dependence, ("auto", "ignore"))
    diagnosis = Diagnosis(model, settings)
    declared = model.dependence.evidence(standardised_residuals(model)[:8])
    if declared is not None:
        return Examined(diagnosis, RowDependence.of(*declared, True))
    if dependence == "ignore":
        return Examined(diagnosis)
    dated = Inspection(diagnosis.best, settings, _LEVEL).dated_series()
    if dated is None:
        return Examined(diagnosis, may_look=True)
    if refit and model.held_out is not None:
        return Examined(Diagnosis(refit(dated.declare), settings), _record(dated))
    return Examined(_allowing(diagnosis, dated), _record(dated))


def clusters_of(entry: Entry) -> RowDependence:
    """The record of a term that gives an effect to each of many labels."""
    assert entry.sharing is not None
    return RowDependence.of("cluster", entry.taken.step.features[0], entry.sharing, False)


def suspect(
    diagnosis: Diagnosis, alpha: float, level: float = _LEVEL, *, seeks_clusters: bool = True
) -> Suspected | None:
    """Copies of rows, a series along their order, or clusters. None of them changes the verdict.

    A missing curve makes neighbours agree in a sorted table, and a series makes curves appear by
    chance. So a series is set aside if named functions and clusters leave no trace. A fitted shape
    could follow any series, so it counts only if it stands with the series allowed for.
    Terms are worked out only if a quick look at the residuals calls for them. Without
    ``seeks_clusters``, clusters are looked at only as the rivals of a series.
    """
    inspection = Inspection(diagnosis.best, diagnosis.settings, level)
    if copies := inspection.copies():
        return Suspected(_record(copies), _allowing(diagnosis, copies))
    series = inspection.undated_series()
    if series is None and not seeks_clusters:
        return None
    if series is None and not (diagnosis.has_terms or inspection.may_have_clusters()):
        return None
    clusters = _clusters_among_terms(diagnosis, alpha)
    if series is None or (clusters and _contain(clusters, series)):
        return clusters
    rigid = [entry for entry in diagnosis.terms(alpha) if entry.sharing or not entry.n_free]
    left = inspection.after([each.taken.step for each in rigid if each.pvalue <= alpha])
    left_over = replace(left, level=_TRACE).undated_series()
    if left_over is None:
        return clusters
    with quietly():  # the series is our reading of the rows, and not the user's
        allowed = _allowing_series(diagnosis, series, alpha)
        left_over = inspection.after(_clear_steps(allowed, alpha)).undated_series()
    return clusters if left_over is None else Suspected(_record(series), allowed)


def _contain(clusters: Suspected, series: Found) -> bool:
    """Whether each cluster is one run of rows, at whose end the series stops.

    It stops if the correlation across those ends is nearer to zero than to the series' own.
    """
    model = clusters.allowed.model
    codes = np.asarray(model.sample.groups)
    ends = np.flatnonzero(np.diff(codes))
    if ends.size != codes.max():
        return False
    errors = standardised_residuals(model)[0]
    across = np.corrcoef(errors[ends], errors[ends + 1])[0, 1]
    return bool(across < abs(series.evidence.correlation) / 2)


def _clear_steps(diagnosis: Diagnosis, alpha: float) -> list[Step]:
    """The steps of the terms that are significant by themselves."""
    return [entry.taken.step for entry in diagnosis.terms(alpha) if entry.pvalue <= alpha]


def _clusters_among_terms(diagnosis: Diagnosis, alpha: float) -> Suspected | None:
    for entry in diagnosis.terms(alpha):
        if entry.sharing and entry.pvalue <= alpha:
            record = clusters_of(entry)
            sample = diagnosis.model.sample.in_clusters_of(str(record.column))
            model = replace(diagnosis.model, sample=replace(sample, random_effects=True))
            return Suspected(record, Diagnosis(model, diagnosis.settings))
    return None


def _allowing_series(diagnosis: Diagnosis, series: Found, alpha: float) -> Diagnosis:
    """With the series filtered, or else with its runs as clusters.

    A filter takes a curve for a season where its column goes round in a cycle, as the time since a
    dose does from one patient to the next. So if the filter leaves no term, such columns are
    searched with runs. Slow columns are not, since neighbouring runs are not independent in them.
    """
    filtered = _allowing(diagnosis, series)
    runs = filtered.model.dependence.units
    cyclic = cyclic_columns(diagnosis.table, runs)
    if not cyclic or _clear_steps(filtered, alpha):
        return filtered
    model = replace(diagnosis.model, sample=replace(diagnosis.model.sample, groups=runs))
    return Diagnosis(model, replace(diagnosis.settings, covariates=cyclic))


def is_explained(examined: Examined, steps: list[Step]) -> bool:
    """Whether a series that was found along a date is no more than these steps."""
    if examined.dependence is None or examined.dependence.declared or not steps:
        return False
    inspection = Inspection(examined.diagnosis.best, examined.diagnosis.settings, _LEVEL)
    return bool(inspection.after(steps).declared_series().log_pvalue > np.log(3 * _LEVEL))


def warn_of_undeclared(model: FittedModel, pvalue: float, settings: Settings) -> None:
    """A test class takes the rows as it is told, and says if that may be why it rejects."""
    if pvalue > 0.1 or model.sample.declares_dependence:
        return
    with quietly():  # the test has given its own warnings
        record = _material_dependence(model, replace(settings, n_bootstrap=99))
    if record is not None:
        warn(
            f"The test takes the rows as independent, but {record.description}, which can get a "
            f"right form rejected. Pass {record.argument}, or use check_specification."
        )


def _material_dependence(model: FittedModel, settings: Settings) -> RowDependence | None:
    level = _LEVEL / 20
    inspection = Inspection(searched(model), settings, level)
    if replace(inspection, level=1.0).copies():  # they may be counts that were written out
        return None
    diagnosis = Diagnosis(inspection.first_rows, settings)
    if dated := inspection.dated_series():
        examined = Examined(_allowing(diagnosis, dated), _record(dated))
        steps = _clear_steps(examined.diagnosis, USUAL_LEVEL)
        is_material = dated.evidence.largest > MATERIAL and not is_explained(examined, steps)
        return examined.dependence if is_material else None
    suspected = suspect(diagnosis, USUAL_LEVEL, level)
    return suspected.record if suspected and abs(suspected.record.strength) > MATERIAL else None
