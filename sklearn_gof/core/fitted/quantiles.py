"""A model of quantiles: its rank scores, and the density at each fitted quantile."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import clone, get_config
from sklearn.exceptions import ConvergenceWarning

from ...exceptions import NothingToTest, quietly, warn
from ...models import LinearQuantileProcess
from ..adapters import replace_final, train, unwrap
from ..dependence import Draws
from ..families import PROBIT
from ..inputs import Sample
from ..numerics import Array, blocks, dense
from .classes import OutcomeDraws, event_variance
from .forms import LinearForm, is_too_costly, predict
from .mean import numeric_target
from .model import FittedModel, Kind
from .scores import IndexScores
from .spread import PASSES, linear_spread, long_tailed_spread, power_spread

# With fewer quantiles than this, equation (15) cannot see the density.
_LEAST_QUANTILES = 10


class QuantileDraws(OutcomeDraws):
    """Each quantile in ``probabilities``, less the indicator that a uniform number is below it.

    That is the distribution of a true quantile model's residuals, whatever that of y.
    """

    def _residuals(self, bits: Array, dtype: Any) -> Array:
        quantiles = self.probabilities[:, None, :]
        residuals = quantiles.astype(dtype) - (bits < (quantiles * 2.0**32).astype(np.uint32))
        return residuals * self.scale[:, None, :].astype(dtype)


@dataclass(frozen=True, kw_only=True, eq=False)
class QuantileModel(FittedModel):
    """Residuals tau - 1(y <= fit), and scores density x gradient (Dai, Song and Yang, 2024)."""

    quantiles: Array
    density: Array

    kind = Kind(
        "Omnibus test of quantiles", "quantile", "probability", has_events=True, is_scaled=True
    )
    _by_row = (*FittedModel._by_row, "density")

    @classmethod
    def read(
        cls, estimator: Any, sample: Sample, adaptive: bool = True, spread: Array | None = None
    ) -> "QuantileModel":
        """With ``adaptive``, the density's bandwidth follows the ``spread`` of y from row to row,
        which is estimated if it is not given.
        """
        chain, (fitted, form) = unwrap(estimator), predict(estimator, sample.X, sample.offset)
        claim, weights, target = chain.claim, sample.unit_weights, numeric_target(chain, sample.y)
        quantiles = np.atleast_1d(np.asarray(claim.levels, dtype=float))
        if len(target) > 1:
            raise ValueError(
                "Quantiles are tested for one outcome at a time. Pass one column of y."
            )
        errors, middle, linear = target - fitted, quantiles.size // 2, isinstance(form, LinearForm)
        basis = list(form.scores)
        if linear:  # every quantile has the same gradient, and reads it many times
            basis = [IndexScores(np.ones((len(sample), 1)), basis[0][:], False)] * len(basis)
            form = replace(form, gradients=[form.gradients[0]] * len(basis))
        even = errors[middle] if spread is None else errors[middle] / spread
        scale = np.subtract(*np.percentile(even, [75, 25])) / 1.349 or np.abs(even).mean() or 1.0
        bandwidth = np.full(len(sample), scale * len(sample) ** -0.2)
        if spread is not None:
            bandwidth *= spread
        elif adaptive and form.n_params:
            bandwidth *= linear_spread(errors[middle], basis[middle][:])

        residuals = quantiles[:, None] - (errors <= 0)
        on_fit = np.abs(errors) <= claim.tolerance * scale + 1e-13 * np.abs(fitted)
        for t, quantile in enumerate(quantiles) if form.n_params else ():
            if not (linear and t):
                full = basis[t][:] * weights[:, None]
                full /= np.maximum(np.abs(full).max(axis=0), 1e-300)
            _rank_scores(residuals[t], on_fit[t] & (weights > 0), full, quantile)

        if quantiles.size >= _LEAST_QUANTILES:
            density, instruments = _process_density(fitted, quantiles, bandwidth), None
        else:  # Powell's estimate, which depends on y, so the gradient serves as the instrument
            density, instruments = PROBIT.slope(errors / (2 * bandwidth)) / (2 * bandwidth), basis
        scores = [_times(own, f) for own, f in zip(basis, density, strict=True)]
        subject = f"the quantiles of y from {quantiles.min():g} to {quantiles.max():g}"
        subject = subject if quantiles.size > 1 else f"the {quantiles[0]:g} quantile of y"
        changes: Any = dict(
            scores=scores, instruments=instruments, is_linear=False, refittable=linear
        )
        return cls(
            estimator=estimator,
            claim=claim,
            sample=sample,
            form=replace(form, index=fitted[middle, :, None], **changes),
            fitted=fitted,
            target=target,
            residuals=residuals,
            subject=subject + claim.scale,
            quantiles=quantiles,
            density=density,
        )

    @property
    def outputs(self) -> list[Any]:
        return self.quantiles.round(9).tolist()

    def require_errors(self) -> None:
        """Raise ``NothingToTest`` if every row lies on every fitted quantile."""
        noise = 1e-13 * np.abs(self.fitted).max() + 1e-9 * self.fitted.std()
        if (np.abs(self.target - self.fitted) <= noise).all():
            raise NothingToTest("The model fits y exactly.")

    def _without_rounding(self, residuals: Array) -> Array:
        self.require_errors()
        return residuals

    def _at(self, chosen: Any) -> "QuantileModel":
        names = ("gradients", "scores", "instruments")
        lists: Any = {k: (v := getattr(self.form, k)) and [v[t] for t in chosen] for k in names}
        arrays = {
            k: getattr(self, k)[chosen] for k in ("quantiles", "fitted", "residuals", "density")
        }
        return replace(self, form=replace(self.form, **lists), **arrays)

    @property
    def predicted_and_observed(self) -> tuple[Array, Array]:
        """The chance that y is at or below the quantile, and whether it is."""
        chance = np.broadcast_to(self.quantiles[:, None], self.residuals.shape)
        return chance, chance - self.residuals

    def null_variance(self, squares: Array) -> tuple[Array, Array]:
        return event_variance(self.predicted_and_observed[0], self.residuals < 0, self.sample)

    def simulated(self, inflation: Array, seed: int) -> Draws:
        return QuantileDraws(inflation, self.dependence.units, seed, self.predicted_and_observed[0])

    @property
    def slope(self) -> Array:
        return np.ones(self.residuals.shape)

    def deviances(self) -> Array:
        errors = self.target - self.fitted  # the check loss
        return np.mean(errors * (self.quantiles[:, None] - (errors < 0)), axis=0)

    def refit(self, design: Array, start: Array | None = None) -> "QuantileModel | None":
        is_linear = isinstance(self.form, LinearForm) and self.form.refittable
        return self._fitted_to(self._linear_process(), design, self.sample) if is_linear else None

    def _linear_process(self) -> LinearQuantileProcess:
        return LinearQuantileProcess(self.quantiles, self.form.intercept)  # type: ignore[attr-defined]

    def _fitted_to(
        self, process: Any, design: Any, sample: Sample, spread: Array | None = None
    ) -> "QuantileModel":
        inner = replace(sample, X=design, y=self.target[0])
        fit = self.read(train(process, inner), inner, spread=spread)
        return replace(fit, estimator=self.estimator, claim=self.claim, sample=sample)


def default_output(model: FittedModel) -> int:
    """The output that a picture shows unless it is told: the middle quantile, or else the last."""
    n_outputs = len(model.residuals)
    return n_outputs // 2 if isinstance(model, QuantileModel) else n_outputs - 1


def at_few_outputs(model: FittedModel) -> FittedModel:
    """At the outputs that are searched and drawn: three of the quantiles, or else all."""
    if not isinstance(model, QuantileModel):
        return model
    return model._at(np.unique((model.quantiles.size * np.array([1, 4, 7])) // 8))


def around_output(model: FittedModel, output: int) -> tuple[FittedModel, int]:
    """The least model that can be tested and has this output, and its position there."""
    return (model._at([output]), 0) if isinstance(model, QuantileModel) else (model, output)


def with_weighted_fit(model: FittedModel) -> FittedModel:
    """The model, unless it is of quantiles and the spread of y has a long tail.

    A few noisy rows then decide the fit, whose error is too large for projection to cancel in the
    quiet ones. So it is fitted again, with each row's weight over its spread (Koenker and Zhao,
    1994).
    """
    if not isinstance(model, QuantileModel):
        return model
    form, middle, is_linear = model.form, default_output(model), isinstance(model.form, LinearForm)
    columns = form.design if isinstance(form, LinearForm) else form.gradients[middle]
    if not form.n_params or is_too_costly(*columns.shape):
        return model
    X = columns = dense(columns[:])
    if (spread := long_tailed_spread(model.target[0] - model.fitted[middle], columns)) is None:
        return model
    if is_linear:
        process = model._linear_process()
    else:
        chain = unwrap(model.estimator)
        process, X = chain.adapter.for_quantiles(model.quantiles), chain.transform(model.sample.X)
    if process is None:
        warn(
            "The spread of y has a long tail, so a few rows decide the fit, and a right model "
            "is rejected too often. Write the model as a NonlinearQuantileProcess, which can "
            "be refitted with weights, or model a transformation of y, such as its log."
        )
        return model
    # The quiet rows' errors are mostly the fit's, so each fit shows their spread better.
    pilot = clone(process).set_params(quantiles=model.quantiles[middle])
    for _ in range(PASSES):
        rows = replace(model.sample.reweighted(1 / spread), X=X, y=model.target[0])
        with quietly(ConvergenceWarning):  # a rough fit shows the spread well enough
            errors = rows.y - predict(train(pilot, rows), X, rows.offset)[0][0]
        spread = power_spread(errors, columns, linear_spread(errors, columns, PASSES))
    fit = model._fitted_to(process, X, model.sample.reweighted(1 / spread), spread)
    # Only the fit is weighted. Signs have no scale, and weights would mute the noisy rows'.
    instruments = fit.form.instruments and [_times(g, 1 / spread) for g in fit.form.instruments]
    return replace(fit, sample=model.sample, form=replace(fit.form, instruments=instruments))


def at_quantiles(estimator: Any, levels: Any) -> Any:
    """An unfitted estimator of the same form at these levels, if it can be moved to them."""
    chain = unwrap(estimator)
    model = None if chain.frozen or chain.searched else chain.adapter.for_quantiles(levels)
    if model is None:
        return estimator
    if get_config()["enable_metadata_routing"]:
        model.set_fit_request(sample_weight=True)
    return replace_final(estimator, model)


def _times(gradient: Any, factors: Array) -> Any:
    if isinstance(gradient, IndexScores):
        return replace(gradient, slopes=factors[:, None])
    return factors[:, None] * gradient


def _rank_scores(residuals: Array, on_fit: Array, full: Array, quantile: float) -> None:
    """Where the fit passes through a row, rounding would decide its sign.

    Those rows get instead the values in [tau - 1, tau] that solve the estimating equations, which
    are the regression rank scores less 1 - tau. Where ties leave a choice, the most even values
    are taken, so that identical rows agree. ``full`` is the weighted gradient.
    """
    rows = np.flatnonzero(on_fit)
    residuals[rows] = quantile - 0.5
    while rows.size:
        step = np.linalg.lstsq(full[rows].T, -(residuals @ full), rcond=1e-10)[0]
        wanted = residuals[rows] + step
        residuals[rows] = wanted.clip(quantile - 1, quantile)
        inside = np.abs(wanted - residuals[rows]) < 1e-9
        rows = rows[inside] if not inside.all() else rows[:0]


def _process_density(fitted: Array, quantiles: Array, bandwidth: Array) -> Array:
    """Equation (15): a kernel estimate over the row's own fitted quantiles."""
    n_quantiles, n_rows = fitted.shape
    scaled = (fitted - fitted[n_quantiles // 2]) / (np.sqrt(2) * bandwidth)
    scaled = scaled.astype(np.float32) if n_rows > 20_000 else scaled
    density = np.ones(fitted.shape, dtype=scaled.dtype)
    for rows in blocks(n_rows, scaled.itemsize * n_quantiles, 2**18):
        for lag in range(1, n_quantiles):
            kernel = scaled[lag:, rows] - scaled[:-lag, rows]
            np.multiply(kernel, kernel, out=kernel)
            # Single precision is three times as fast, and ample for a density estimate.
            kernel = np.negative(np.minimum(kernel, 80.0, out=kernel), dtype=np.float32)
            np.exp(kernel, out=kernel)
            density[lag:, rows] += kernel
            density[:-lag, rows] += kernel
    return density * (np.ptp(quantiles) / (n_quantiles * bandwidth * np.sqrt(2 * np.pi)))
