"""The numbers behind the pictures of a model: its residuals along a column, with their bands."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..audit.regions import as_given_bootstrap, with_predictions
from ..core.bootstrap import Bootstrap
from ..core.fitted import FittedModel
from ..core.kernels import CumulativeKernel, RowGroups, tied
from ..core.numerics import Array
from ..core.result import SpecificationResult
from ..core.weighting import Weighting
from .diagnosis import Diagnosis


def binned_gaps(
    diagnosis: Diagnosis, model: FittedModel, labels: Array, n_bins: int, alpha: float
) -> tuple[Array, Array]:
    """For each output and bin, a simultaneous band's half-width, and the gap in that unit.

    A bin's variance is the larger of its own and the model's. One of under five rows gets NaN.
    """
    sample = model.sample
    table, settings = with_predictions(model, diagnosis.table), diagnosis.settings
    model = as_given_bootstrap(model, table, settings).model
    mass = np.bincount(labels, sample.unit_weights, n_bins)
    mass[(np.bincount(labels, sample.counts, n_bins) < 5) | (mass == 0)] = np.nan
    errors = model.weighted_residuals
    draws = model.dependence.multipliers(errors, 0, "normal")
    bins = sparse.csr_matrix(
        (np.ones(labels.size), (np.arange(labels.size), labels)), (labels.size, n_bins)
    )
    bands = []
    for scale, variance in zip(
        draws.scale, model.null_variance(errors**2 / sample.copies)[0], strict=True
    ):
        draws.blocks.calibrate(sums := (draws.blocks.adder(scale) @ bins).toarray())
        own = np.sum(sums**2, axis=0)
        bands.append(np.sqrt(np.maximum(own, np.bincount(labels, variance, n_bins))))
    band = ndtri(1 - alpha / 2 / max(np.isfinite(mass).sum(), 1)) * np.array(bands)
    gaps = np.array([np.bincount(labels, own, n_bins) for own in errors])
    return band / mass, gaps / (band + 1e-300) + 0 * mass


def cumulative_residuals(
    diagnosis: Diagnosis, model: FittedModel, output: int, along: Array, alpha: float
) -> tuple[Array, Array, Array]:
    """Some of the values ``along``, the residuals' sums up to each over root n, and a band."""
    # Rows in which the column is missing come last, past the end of the curve.
    known, n_points = ~np.isnan(along), 200
    along = tied(np.where(known, along, along[known].max(initial=0.0))[:, None])[:, 0]
    groups = RowGroups(np.where(known, along, np.inf)[:, None], model.sample.counts)
    points, settings = groups.spread(n_points), replace(diagnosis.settings, standardize=False)
    bootstrap = Bootstrap.of(model, settings, model.projection, None)
    features = CumulativeKernel(groups).sketch(n_points).features
    sums = next(bootstrap.sums(features, [output])).whole()[:, known[points]] / np.sqrt(along.size)
    # The band follows the spread of the draws, but does not close where that vanishes.
    shape = sums[1:].std(axis=0)
    shape += 0.25 * shape.max() + 1e-4 * np.abs(bootstrap.observed).mean()
    largest = SpecificationResult.from_draws(np.abs(sums / shape).max(axis=1))
    return along[points[known[points]]], sums[0], largest.critical_value(alpha) * shape


def balance_curves(model: FittedModel, estimand: str) -> tuple[Array, Array]:
    """Values of the chance of not being in the first class, and their distribution in each class
    under the estimand's weights.
    """
    if model.claim.predicts != "probabilities":
        raise ValueError("PropensityBalanceDisplay needs a classifier.")
    weights = Weighting.of(model, estimand=estimand).weights
    q = tied(weights.probabilities[1:].sum(axis=0)[:, None])[:, 0]
    scores = np.unique(np.quantile(q, np.linspace(0, 1, 500), method="inverted_cdf"))
    bins = np.searchsorted(scores, q)
    return scores, np.array([np.bincount(bins, own).cumsum() for own in weights.by_arm])
