"""From a fitted quantile model to rank scores, gradients and conditional densities."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..adapters import predictions, unwrap
from ..inputs import Sample
from ..numerics import Array, blocks, orthonormalizer
from .core import Moments, with_offset
from .forms import LinearForm, linear_form
from .scores import IndexScores

# With fewer levels than this, equation (15) cannot see the density.
_MIN_LEVELS = 10
# From this many rows the density, which only shapes the projection, is summed in single precision.
_SINGLE_FROM = 20_000


@dataclass(frozen=True, kw_only=True)
class QuantileMoments(Moments):
    """Moments with one level for each quantile, and the ``density`` at each fitted quantile."""

    levels: Array
    density: Array
    exact_fit: bool

    def at_levels(self, chosen: Any) -> "QuantileMoments":
        """The moments at some levels, at each of which the model predicts the share of y below."""
        return replace(
            self,
            levels=self.levels[chosen],
            fitted=np.repeat(self.levels[chosen, None], self.fitted.shape[1], axis=1),
            residuals=self.residuals[chosen],
            density=self.density[chosen],
            gradients=[self.gradients[t] for t in chosen],
            scores=[self.scores[t] for t in chosen],
            instruments=self.instruments and [self.instruments[t] for t in chosen],
        )

    def at_few_levels(self) -> "QuantileMoments":
        """The moments at the three levels, at most, that are searched and drawn."""
        return self.at_levels(np.unique((self.levels.size * np.array([1, 4, 7])) // 8))


def quantile_moments(estimator: Any, sample: Sample, adaptive: bool = True) -> QuantileMoments:
    """Residuals tau - 1(y <= fit), and scores density x gradient (Dai, Song and Yang, 2024).

    With ``adaptive``, the density's bandwidth follows the spread of y from row to row.
    """
    chain, X, y, weights = unwrap(estimator), sample.X, sample.y, sample.unit_weights
    claim = chain.claim
    levels = np.atleast_1d(np.asarray(claim.levels, dtype=float))
    fitted = predictions(chain.adapter, chain.transform(X))
    if sample.offset is not None:
        fitted = with_offset(chain.adapter, fitted, sample.offset)[0]
    fitted = fitted.T.copy()
    target = chain.transform_target(y.astype(float))[None]
    errors = target - fitted
    gradients = quantile_gradients(estimator, X)
    linear = isinstance(gradients[0], IndexScores)
    basis = [gradients[0].centred()] * levels.size if linear else gradients

    middle = errors[levels.size // 2]
    scale = np.subtract(*np.percentile(middle, [75, 25])) / 1.349 or np.abs(middle).mean() or 1.0
    bandwidth = np.full(len(y), scale * len(y) ** -0.2)
    if adaptive and basis[0].shape[1]:
        bandwidth *= _relative_spread(middle, basis[levels.size // 2][:])
    residuals = levels[:, None] - (errors <= 0)
    on_fit = np.abs(errors) <= claim.tolerance * scale + 1e-13 * np.abs(fitted)
    if basis[0].shape[1]:
        for t, level in enumerate(levels):
            if not (linear and t):
                full = basis[t][:] * weights[:, None]
                full /= np.maximum(np.abs(full).max(axis=0), 1e-300)
            _rank_scores(residuals[t], on_fit[t] & (weights > 0), full, level)

    from_process = levels.size >= _MIN_LEVELS
    if from_process:
        density = _process_density(fitted, levels, bandwidth)
    else:  # Powell's estimate, which depends on y, so the gradient serves as the instrument
        density = _normal_density(errors / (2 * bandwidth)) / (2 * bandwidth)
    if linear and len(y) > _SINGLE_FROM:  # many levels read it many times
        whole = IndexScores(np.ones((len(y), 1)), basis[0][:], False)
        basis = [whole] * levels.size
    return QuantileMoments(
        fitted=fitted,
        gradients=gradients,
        scores=[_times(level, f) for level, f in zip(basis, density, strict=True)],
        instruments=None if from_process else basis,
        index=fitted[levels.size // 2, :, None],
        residuals=residuals,
        subject=(
            f"the {levels[0]:g} quantile of y"
            if levels.size == 1
            else f"the quantiles of y from {levels.min():g} to {levels.max():g}"
        )
        + claim.scale,
        levels=levels,
        target=target,
        form=LinearForm(gradients[0].design, claim.intercept, "identity", fitted.T, [])
        if linear
        else None,
        density=density,
        exact_fit=bool(
            (np.abs(errors) <= 1e-13 * np.abs(fitted).max() + 1e-9 * fitted.std()).all()
        ),
    )


def quantile_gradients(estimator: Any, X: Any) -> list[Any]:
    """For each level, the derivative of the fitted quantile. No columns for a black box."""
    chain = unwrap(estimator)
    adapter, claim, inner = chain.adapter, chain.claim, chain.transform(X)
    n_levels, n_rows = np.size(claim.levels), X.shape[0]
    if claim.form == "linear" and (
        form := linear_form(adapter, inner, predictions(adapter, inner))
    ):
        design = form.design.toarray() if sparse.issparse(form.design) else form.design
        return [IndexScores(np.ones((n_rows, 1)), design, form.intercept)] * n_levels
    if claim.form == "smooth":
        return list(adapter.gradient(inner, (n_rows, n_levels)).values.transpose(1, 0, 2))
    return [np.empty((n_rows, 0))] * n_levels


def _times(gradient: Any, density: Array) -> Any:
    if isinstance(gradient, IndexScores):
        return replace(gradient, slopes=density[:, None])
    return density[:, None] * gradient


def _rank_scores(residuals: Array, on_fit: Array, full: Array, level: float) -> None:
    """Where the fit passes through a row, rounding would decide its sign.

    Those rows get instead the values in [tau - 1, tau] that solve the estimating equations, which
    are the regression rank scores less 1 - tau. Where ties leave a choice, the most even values
    are taken, so that identical rows agree. ``full`` is the weighted gradient.
    """
    rows = np.flatnonzero(on_fit)
    residuals[rows] = level - 0.5
    while rows.size:
        step = np.linalg.lstsq(full[rows].T, -(residuals @ full), rcond=1e-10)[0]
        wanted = residuals[rows] + step
        residuals[rows] = wanted.clip(level - 1, level)
        inside = np.abs(wanted - residuals[rows]) < 1e-9
        rows = rows[inside] if not inside.all() else rows[:0]


def _relative_spread(errors: Array, gradient: Array) -> Array:
    """The size of the errors as a linear function of the gradient, over its median.

    One bandwidth flattens the density where y varies little, and the test then over-rejects.
    """
    sizes = np.abs(errors - np.median(errors))
    design = np.column_stack([np.ones(errors.size), gradient])
    basis = design @ orthonormalizer([design], design.shape[1])
    spread = basis @ (sizes.clip(max=np.quantile(sizes, 0.95)) @ basis)
    typical = np.median(spread)
    return np.maximum(spread / typical, 0.1) if typical > 0 else np.ones(errors.size)


def _normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _process_density(fitted: Array, levels: Array, bandwidth: Array) -> Array:
    """Equation (15): a kernel estimate over the row's own fitted quantiles."""
    n_levels, n_rows = fitted.shape
    scaled = (fitted - fitted[n_levels // 2]) / (np.sqrt(2) * bandwidth)
    scaled = scaled.astype(np.float32) if n_rows > _SINGLE_FROM else scaled
    density = np.ones(fitted.shape, dtype=scaled.dtype)
    for rows in blocks(n_rows, scaled.itemsize * n_levels, 2**18):
        for lag in range(1, n_levels):
            kernel = scaled[lag:, rows] - scaled[:-lag, rows]
            np.multiply(kernel, kernel, out=kernel)
            # Single precision is three times as fast, and ample for a density estimate.
            kernel = np.negative(np.minimum(kernel, 80.0, out=kernel), dtype=np.float32)
            np.exp(kernel, out=kernel)
            density[lag:, rows] += kernel
            density[:-lag, rows] += kernel
    return density * (np.ptp(levels) / (n_levels * bandwidth * np.sqrt(2 * np.pi)))
