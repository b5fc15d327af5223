"""One arm's weighted mean, with the imbalance that the weights leave taken out."""

from dataclasses import replace

import numpy as np

from ..core.fitted import default_model, fit_estimator, read_model
from ..core.inputs import Sample
from ..core.numerics import Array
from ..core.settings import Settings
from ..core.weighting import Weights
from ..diagnosis.clear import terms_for
from .surface import Estimate, OutcomeFit, ScenarioColumns, Target
from .treatment import Confounders


def balanced_mean(
    arm: int, sample: Sample, positions: list[int], y: Array, weights: Weights, settings: Settings
) -> tuple[Estimate, float]:
    """The weights are made to balance the columns, and the terms that predict y in this arm.

    The estimate comes with the variance that it owes to rows of a kind which the arm seldom has.
    """
    confounders, inside = Confounders.of(sample, positions), weights.chosen[arm] * weights.mass
    rows = confounders.sample(sample, y, "y")
    design = np.column_stack([np.zeros(y.size), confounders.matrix])
    own = replace(rows, X=design, weights=inside / sample.copies, excluded=(), added=(), roles=())
    line = read_model(fit_estimator(default_model(False, None), own, settings.seed), own)
    surface = OutcomeFit(line, ScenarioColumns.fixed(design, 1).changes)
    if confounders.positions and line.residuals[0, inside > 0].std() > 1e-9 * np.abs(y).max():
        within = replace(line, sample=rows).take(np.flatnonzero(inside))
        for term in terms_for(within, settings):
            surface = surface.widened(ScenarioColumns.fixed(term.matrix(rows.columns), 1))
    truncated = replace(weights, is_truncated=True)
    mean = surface.estimate(Target(weights.share, 1.0, truncated.by_arm[[arm]]))
    return mean, weights.unseen_variance(arm, surface.means[0] - mean.value)
