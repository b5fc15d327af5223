"""The loss of a fit on rows that its coefficients have not seen."""

from collections.abc import Sequence

import numpy as np

from ..core.fitted import FittedModel
from ..core.inputs import generator
from ..core.numerics import Array
from ..core.terms import Feature
from ..diagnosis.additive import AdditiveFit, RidgeFit
from ..diagnosis.catalogue import ALIKE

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


def held_out_loss(fits: Sequence[AdditiveFit], splits: Sequence[Split], clips_all: bool) -> float:
    """The total over the outputs' fits, whose coefficients are fitted again at the same scales.

    With ``clips_all``, every column of the model's own is clipped, as under a new link.
    """
    total = 0.0
    for fit in fits:
        for seen, new in splits:
            total += loss_on(fit, fit.ridge.on(fit.ridge.response.on(seen)), (seen, new), clips_all)
    return total


def loss_on(fit: AdditiveFit, ridge: RidgeFit, split: Split, clips_all: bool) -> float:
    """That of a fold's coefficients on its new rows, which are clipped as a repair's are."""
    (seen, new), response = split, fit.response
    design = fit.ridge.design[:, new]
    n_own = len(design) - len(fit.involved)
    own, clipped = fit.ridge.design[:n_own], clips_all | _follows_a_term(fit, n_own)
    ends = own[clipped][:, seen].min(axis=1), own[clipped][:, seen].max(axis=1)
    design[:n_own][clipped] = design[:n_own][clipped].clip(ends[0][:, None], ends[1][:, None])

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
    return float(response.weights[new] @ losses)


def _follows_a_term(fit: AdditiveFit, n_own: int) -> Array:
    """Which of the model's own columns are copies of a number that a term clips."""
    positions = {*fit.factors.positions}
    positions |= {f.feature.position for t in fit.named if t.is_level_beyond for f in t.factors}
    follows = np.zeros(n_own, dtype=bool)
    for variable in map(fit.catalogue.variable_at, positions):
        if not variable.categorical:
            values = variable.centred_values
            products = np.abs(fit.ridge.design[:n_own] @ values)
            follows |= products > ALIKE * np.sqrt(values.size * (values @ values))
    return follows
