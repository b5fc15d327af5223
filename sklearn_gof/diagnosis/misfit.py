"""How far the fitted mean is from the true one.

For any function g, E[e g] / sqrt(E[g^2]) is at most the root-mean-square gap, by the
Cauchy-Schwarz inequality, and equals it when g is the gap. So g is learnt by the additive fit of
some rows, and the ratio is measured on the others.
"""

import numpy as np
from scipy.special import ndtri

from ..core.fitted import (
    MOST_ROWS,
    FittedModel,
    at_few_outputs,
    searched,
    solves_its_equations,
    subsampled,
)
from ..core.inputs import generator
from ..core.numerics import Array
from ..core.terms import Term
from ..exceptions import quietly
from .additive import AdditiveFit, residual_response, response_of
from .catalogue import Catalogue
from .diagnosis import Diagnosis

_FOLDS, _MOST_OUTPUTS = 4, 4


def estimate_misfit(diagnosis: Diagnosis, alpha: float) -> tuple[float, float, tuple[float, float]]:
    """The estimate, its standard error, and an interval. Up to four outputs are averaged."""
    rng = generator(0, "misfit")
    # The folds' fits together take as many rows as one fit would.
    model = subsampled(at_few_outputs(diagnosis.model), MOST_ROWS // _FOLDS, rng)
    outputs = np.unique(np.linspace(0, len(model.residuals) - 1, _MOST_OUTPUTS).astype(int))
    folds, weights = model.dependence.folds(_FOLDS, rng), model.sample.unit_weights
    with quietly():  # the check has given its own warnings
        catalogue = Catalogue.of(searched(model), diagnosis.settings)
        terms = diagnosis.significant_terms
        gaps = np.array([_cross_fitted_gap(model, catalogue, terms, t, folds) for t in outputs])
    products, squares = (
        weights * np.mean(gaps * v, axis=0) for v in (model.residuals[outputs], gaps)
    )
    if not squares.any():
        return 0.0, 0.0, (0.0, 0.0)
    size = np.sqrt(squares.mean())
    parts = model.dependence.unit_sums((products - products.mean()) / size / weights.size)
    # Each pair of folds meets twice, once on each side, which doubles the variance of a true
    # model's estimate. Under a false model this is cautious.
    error = float(np.sqrt(2 * np.sum(parts**2)))
    estimate, margin = max(float(products.mean() / size), 0.0), ndtri(1 - alpha / 2) * error
    return estimate, error, (max(float(estimate - margin), 0.0), float(estimate + margin))


def _cross_fitted_gap(
    model: FittedModel, catalogue: Catalogue, terms: list[Term], output: int, folds: Array
) -> Array:
    """For each row, the gap as learnt from the other folds."""
    best, gap = catalogue.model, np.zeros(folds.size)
    read = residual_response if model.claim.predicts == "quantiles" else response_of
    response = read(best, output)
    is_solved = best is model and model.parametric and solves_its_equations(model)
    for fold in np.unique(folds):
        fit = AdditiveFit.of_everything(
            response.on(folds != fold), catalogue, terms, with_index=True
        )
        learnt = response.mean(fit.ridge.index) - response.mean(response.start)
        if is_solved:  # the residuals have nothing along the scores, where a fold's fit is noise
            every = np.zeros(best.residuals.shape)
            every[output] = learnt * best.sample.unit_weights
            learnt = best.sample.unweighted(best.projection.project(every)[output])
        else:
            learnt += model.residuals[output] - best.residuals[output]
        gap[folds == fold] = learnt[folds == fold]
    return gap
