"""A penalised model with too many columns to project on, tested on those that clearly matter."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...exceptions import warn
from ..numerics import Array
from .forms import LinearForm
from .model import FittedModel
from .selection import select_columns


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseForm(LinearForm):
    """``design`` holds the selected columns of ``full_design``, and any terms added since."""

    full_design: Any

    def take(self, rows: Array) -> Any:
        return replace(super().take(rows), full_design=self.full_design[rows])

    @property
    def whole_design(self) -> Any:
        return self.full_design

    @property
    def kernel_columns(self) -> Array | None:
        return self.design if self.design.any() else None


def on_selected_columns(model: FittedModel, form: LinearForm) -> FittedModel:
    """The unpenalised fit of the columns that forward selection picks.

    The model's own choice is not used: a ridge makes none, and a tuned lasso keeps much noise.
    """
    design, (n_rows, n_columns) = form.design, form.design.shape
    if not sparse.issparse(design) and form.intercept:
        design = design - design.mean(axis=0)
    narrow = replace(model, form=SparseForm(**vars(form), full_design=form.design))
    if (start := narrow.refit(np.empty((n_rows, 0)))) is None:
        return model
    # The largest of so many null score statistics is near 2 log(n_columns). A missed column harms
    # the test more than a false one does, so the threshold is a little lower.
    threshold, most = 1.6 * np.log(n_columns) + 2 * (model.n_free - 1), min(200, n_rows // 10)
    chosen, fit, statistics = select_columns(start, design, threshold, most)
    # Under a sparse truth the other columns' statistics average one for each degree of freedom.
    average = statistics.sum() / max(np.count_nonzero(statistics), 1) / model.n_free
    if len(chosen) >= most or (average - 1) * np.sqrt(min(n_rows, n_columns) / 2) > 2:
        warn(
            f"With {n_columns:,} columns for {model.sample.size:,} rows, the form is tested on the "
            f"{len(chosen)} column(s) that clearly matter. Others seem to matter a little, and "
            "then the test may not hold its size. To be safe, check the model's predictions on "
            "held-out rows with check_predictions."
        )
    return fit
