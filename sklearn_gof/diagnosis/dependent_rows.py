"""What a check does about the dependence of its rows, and what it records of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..core.dependence import Evidence
from ..core.fitted import FittedModel, standardised_residuals, with_history
from ..core.inputs import Sample, check_choice
from ..core.settings import Settings
from ..exceptions import quietly, warn
from ..storage import Stored
from .diagnosis import Diagnosis
from .undeclared import MATERIAL, Found, Inspection

# The chance of calling independent rows clustered. A warning, which only asks the user to act,
# needs twenty times the evidence.
_LEVEL = 0.006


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
    #: The two columns that were found to be coordinates.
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

    ``suspected`` is the model with an allowance for dependence that the verdict does not make.
    """

    diagnosis: Diagnosis
    dependence: RowDependence | None = None
    suspected: Diagnosis | None = None
    #: The look at the rows, if it found no dependence, so that they may yet lie in space.
    inspection: Inspection | None = None


def _record(found: Found) -> RowDependence:
    return RowDependence.of(found.kind, found.column, found.evidence, False)


def examine(
    model: FittedModel,
    settings: Settings,
    dependence: str = "auto",
    refit: Callable[[Callable[[Sample], Sample]], FittedModel] | None = None,
    suspects: bool = True,
) -> Examined:
    """Dates are data, so a series along them changes the test. The order of the rows, and clusters
    that were not declared, change only the words; they are sought if it ``suspects``.

    ``refit`` fits again to an amended sample, so that the rows held out respect a series.
    """
    check_choice("dependence", dependence, ("auto", "ignore"))
    diagnosis = Diagnosis(model, settings)
    if (own := model.dependence.evidence(standardised_residuals(model)[:8])) is not None:
        return Examined(diagnosis, RowDependence.of(*own, True))
    if dependence == "ignore":
        return Examined(diagnosis)
    inspection = Inspection(diagnosis, _LEVEL)
    if dated := inspection.dated_series():
        found = inspection.likelier(dated)
    elif not suspects:
        return Examined(diagnosis)
    else:
        found = inspection.copies or inspection.likelier(inspection.undated_series())
    if found is None:
        return Examined(diagnosis, inspection=inspection)
    if found is dated and refit and model.held_out is not None:
        return Examined(Diagnosis(refit(found.declare), settings), _record(found))
    allowed = inspection.allowing(found)
    if found.kind == "serial" and (longer := with_history(allowed.model)).sample.horizon:
        allowed = Diagnosis(longer, settings)
    if found is dated:
        return Examined(allowed, _record(found))
    return Examined(diagnosis, _record(found), allowed)


def with_places(examined: Examined) -> Examined:
    """With two columns as coordinates, if rows that are near in them have alike residuals.

    They are sought among the reference fit's columns, so only once the model is rejected.
    """
    diagnosis = examined.diagnosis
    if not (found := examined.inspection and examined.inspection.places()):
        return examined
    pair, evidence = found
    allowed = replace(diagnosis.model, sample=diagnosis.model.sample.with_coords(pair))
    record = RowDependence.of("spatial", " and ".join(pair), evidence, False)
    return Examined(diagnosis, replace(record, _pair=pair), Diagnosis(allowed, diagnosis.settings))


def warn_of_undeclared(model: FittedModel, pvalue: float, settings: Settings) -> None:
    """A test class takes the rows as it is told, and says if that may be why it rejects."""
    if pvalue > 0.1 or model.sample.declares_dependence:
        return
    with quietly():  # the test has given its own warnings
        inspection = Inspection(Diagnosis(model, settings), _LEVEL / 20)
        if replace(inspection, level=1.0).copies:  # they may be counts that were written out
            return
        found = inspection.likelier(inspection.dated_series() or inspection.undated_series())
    if found and found.evidence.largest > MATERIAL:
        record = _record(found)
        warn(
            f"The test takes the rows as independent, but {record.description}, which can get a "
            f"right form rejected. Pass {record.argument}, or use check_specification."
        )
