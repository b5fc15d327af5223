"""Keeps a test about a model's form when its coefficients are far from the best ones.

Projection removes the effect of an estimate to first order only. A strong penalty, class weights
or an unfinished fit go beyond that, and would get a right form rejected.
"""

import numpy as np
from scipy import sparse

from ...exceptions import warn
from ..numerics import indicator_sets
from .absorbed import with_effects_absorbed
from .classes import ClassModel
from .forms import LinearForm, is_too_costly
from .model import FittedModel
from .quantiles import QuantileModel, at_few_outputs
from .sparse import on_selected_columns

# Rows, or twice the rows of the rarer class, for each column, below which an unpenalised fit is
# unstable; and the columns from which it matters.
_ROWS_PER_COLUMN, _LEAST_COLUMNS = 2.5, 20
# From this many columns, indicators are projected out sparsely. The projection is the same.
_ABSORB_FROM = 300


def searched(model: FittedModel) -> FittedModel:
    """The model as the omnibus test and the report search it."""
    return at_best_fit(at_few_outputs(model), eager=True)


def at_best_fit(model: FittedModel, eager: bool = False) -> FittedModel:
    """The model itself, or its form refitted, and narrowed first if it is too wide.

    ``eager`` narrows where that is only faster or more stable, which the papers' tests must not.
    """
    form = model.form
    if isinstance(model, QuantileModel) or form.instruments is not None:
        return model
    if isinstance(form, LinearForm) and form.refittable:
        n_rows, n_columns = form.design.shape
        costly, room = is_too_costly(n_rows, n_columns), model.sample.size
        if len(model.fitted) == 1 and (costly or (eager and n_columns >= _ABSORB_FROM)):
            runs = indicator_sets(form.design)
            n_others = n_columns - sum(run.stop - run.start for run in runs)
            if runs and _ROWS_PER_COLUMN * n_others < room - n_columns:
                return with_effects_absorbed(model, form, runs)
        if isinstance(model, ClassModel) and eager:
            room = 2 * model.class_sizes.min()
        crowded = _ROWS_PER_COLUMN * n_columns > room if eager else n_columns + 1 >= room
        if costly or (crowded and n_columns >= _LEAST_COLUMNS and model.claim.penalised):
            return on_selected_columns(model, form)
    if near_its_best(model):
        return model
    is_dense = isinstance(form, LinearForm) and not sparse.issparse(form.design)
    refitted = model.refit(form.design) if is_dense else None  # type: ignore[attr-defined]
    if refitted is None and model.distance_from_maximum > 5:
        warn(
            "The model's coefficients are far from the best ones for these rows, which can get "
            "a right form rejected. Refit it to them, with a weaker penalty."
        )
    return refitted or model


def near_its_best(model: FittedModel) -> bool:
    """Whether projection is enough to cancel the error in the estimate."""
    largest = np.abs(model.residuals).max()
    if model.form.is_linear or not model.parametric or not largest > 1e-9:
        return True
    if model.family.inflated:
        return True  # its likelihood's equations are not those of its mean
    if isinstance(model, ClassModel) and largest > 1 - 1e-10:
        return False  # a row predicted with certainty has no score, so its error goes unmeasured
    # Projecting on each class's own coefficients does not cancel an error in the others'.
    return model.distance_from_maximum <= (0.01 if model.form.by_class else 1)
