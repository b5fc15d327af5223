"""The columns that a model is tested against."""

from typing import Any

from ..inputs import Columns, column_positions
from ..kernels import Covariates, encode_covariates, standardized
from ..settings import Settings
from ..terms import BinnedTable
from .model import FittedModel


def conditioning_of(model: FittedModel, covariates: Any) -> tuple[Any, list[int]]:
    """The table to condition on, and the positions of the columns."""
    table, exogenous = model.sample.X, model.form.exogenous
    if exogenous is not None and covariates is None:
        return exogenous
    chosen = column_positions(
        table, slice(None) if covariates is None else covariates, "covariates"
    )
    chosen = [j for j in chosen if j not in model.sample.excluded] or chosen
    if not chosen:
        raise ValueError("covariates is empty. Name at least one column, or pass None.")
    if exogenous is not None and exogenous[0] is table and set(chosen) - set(exogenous[1]):
        raise ValueError(
            "covariates names an endogenous column, on which even a right model would be "
            "rejected. Leave it out."
        )
    return table, chosen


def kernel_covariates(model: FittedModel, settings: Settings) -> Covariates:
    """Those columns, encoded for a kernel."""
    counts = model.sample.counts
    if (own := model.form.kernel_columns) is not None:
        return Covariates.of(standardized(own, counts), counts)
    return encode_covariates(
        *conditioning_of(model, settings.covariates), settings.standardize, counts
    )


def searched_columns(model: FittedModel, covariates: Any) -> tuple[Columns, list[int]]:
    """Those columns, with the time and any others that the dependence adds."""
    (table, positions), sample = conditioning_of(model, covariates), model.sample
    roles = dict(sample.roles) if table is sample.X else {}
    timed = [j for j, role in roles.items() if role == "time" and j not in positions]
    added = range(table.shape[1], table.shape[1] + len(sample.added))
    return Columns(table, sample.added, roles), [*positions, *timed, *added]


def binned_columns(model: FittedModel, settings: Settings) -> BinnedTable:
    """Those columns, in bins."""
    table, positions = searched_columns(model, settings.covariates)
    return BinnedTable.of(table, positions, model.sample.counts, settings.n_jobs)
