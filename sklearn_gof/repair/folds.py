"""The loss of a fit on rows that its coefficients have not seen."""

from collections.abc import Sequence

import numpy as np

from ..core.fitted import FittedModel
from ..core.inputs import generator
from ..core.numerics import Array
from ..core.terms import Feature
from ..diagnosis.additive import AdditiveFit, RidgeFit
from ..diagnosis.catalogue import ALIKE
from ..diagnosis.scope import Scope

#: The rows that are fitted, and those that are then predicted, as two masks.
Split = tuple[Array, Array]
N_FOLDS = 5


def usual_splits(model: FittedModel, n_folds: int = N_FOLDS) -> list[Split]:
    """Fixed folds that keep clusters, and stretches of time, together."""
    folds = model.dependence.folds(n_folds, generator(0, "repair"))
    return [(folds != fold, folds == fold) for fold in np.unique(folds) if np.ptp(folds)]


def later_splits(times: Array) -> list[Split]:
    """Each of the last three fifths of the rows in time, after all the rows before it."""
    ends = np.nanquantile(times, np.arange(2, N_FOLDS + 1) / N_FOLDS, method="lower")
    splits = [
        (times <= low, (times > low) & (times <= high))
        for low, high in zip(ends, ends[1:], strict=False)
    ]
    return [split for split in splits if split[1].any()]


def held_out_loss(fits: Sequence[AdditiveFit], splits: Sequence[Split], scope: Scope) -> float:
    """The total over the outputs' fits, whose coefficients are fitted again at the same scales."""
    losses = (
        held_out_losses(fit, on_fold(fit, split), split, scope) for fit in fits for split in splits
    )
    return float(sum(each.sum() for each in losses))


def on_fold(fit: AdditiveFit, split: Split) -> RidgeFit:
    """The coefficients that a fold's training rows give."""
    return fit.ridge.on_rows(split[0])


def held_out_losses(fit: AdditiveFit, ridge: RidgeFit, split: Split, scope: Scope) -> Array:
    """The weighted ones of a fold's new rows, in which the columns in the scope are clipped."""
    (seen, new), response = split, fit.response
    design = fit.ridge.design[:, new]
    n_own = len(design) - len(fit.involved)
    is_clipped = _are_clipped(fit, n_own, scope)
    of_seen = fit.ridge.design[:n_own][is_clipped][:, seen]
    ends = of_seen.min(axis=1, keepdims=True), of_seen.max(axis=1, keepdims=True)
    design[:n_own][is_clipped] = design[:n_own][is_clipped].clip(*ends)

    def read_clipped(feature: Feature) -> Array:
        values = fit.read(feature)
        if values.dtype.kind != "f" or np.isnan(values[seen]).all():
            return values[new]
        return values[new].clip(np.nanmin(values[seen]), np.nanmax(values[seen]))

    is_level = np.ones(len(fit.involved), dtype=bool)
    of_named = [term.is_level_beyond for term in fit.named for _ in term.labels]
    is_level[: len(of_named)] = of_named
    design[n_own:][is_level] = fit.added_at(read_clipped, int(new.sum()))[is_level]
    index = ridge.index.copy()
    index[new] = ridge.beside_design[new] + ridge.coefficients @ design
    with np.errstate(all="ignore"):
        losses = np.nan_to_num(response.deviances(index)[new], nan=np.inf, posinf=np.inf)
    return response.weights[new] * losses


def _are_clipped(fit: AdditiveFit, n_own: int, scope: Scope) -> Array:
    """Which of the model's own columns are: all but the copies of numbers outside the scope."""
    is_clipped = np.full(n_own, bool(scope.positions))
    sample = fit.response.model.sample
    # A stored report has blanks in place of the columns that it did not use.
    present = {j for j in range(sample.X.shape[1]) if sample.columns.roles.get(j) != "blank"}
    others = present - set(scope.positions or ())
    for variable in map(fit.catalogue.variable_at, others if scope.positions else ()):
        if not variable.categorical:
            values = variable.centred_values
            products = np.abs(fit.ridge.design[:n_own] @ values)
            is_clipped &= products <= ALIKE * np.sqrt(values.size * (values @ values))
    return is_clipped
