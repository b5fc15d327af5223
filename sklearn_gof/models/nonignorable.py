"""A logistic propensity model for outcomes that are missing not at random."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from ..core.families import FAMILIES, tilting
from ..core.inputs import (
    TableEncoder,
    as_table,
    check_integer,
    column_positions,
    is_missing,
    take_rows,
)
from ..core.numerics import Array, jacobian
from ..exceptions import warn
from ._base import TableModel, Whitening, numeric_outcome, report_convergence, with_ones
from ._joint_likelihood import JointLikelihood, Tallies
from .least_squares import LeastSquares
from .logit import LogitRegression

_OUTCOME_MODELS = {
    linear_model.LogisticRegression: "binomial",
    LogitRegression: "binomial",
    linear_model.LinearRegression: "normal",
    LeastSquares: "normal",
    linear_model.GammaRegressor: "gamma",
    linear_model.PoissonRegressor: "poisson",
}


class NonignorableLogisticModel(TableModel):
    """Joint maximum likelihood for an outcome and its missingness (Cheng et al., 2026).

    The chance that y is observed is 1 / (1 + exp(alpha + beta'r + gamma y)), where r holds the
    columns of X other than the instruments. Among the observed rows, y follows a generalised
    linear model in X. y is NaN or None where it is missing.

    Parameters
    ----------
    estimator : estimator, default=None
        Names the outcome's family: ``LogisticRegression``, ``LinearRegression``,
        ``GammaRegressor`` or ``PoissonRegressor``, or a ``Pipeline`` that ends in one. Its penalty
        is not used. By default, binary if y has two values and normal otherwise.
    instruments : list of names or positions
        The columns that affect y but not, given y, whether it is observed.
    max_iter : int, default=200

    Attributes
    ----------
    alpha_, beta_, gamma_ : float, ndarray, float
        The propensity's parameters.
    intercept_, coef_ : float, ndarray
        The outcome model's parameters.
    dispersion_ : float or None
        The normal variance or the gamma shape.
    params_, standard_errors_ : ndarray
        All of the above in that order, with errors from the observed information.
    param_names_ : list of str
    log_likelihood_ : float
    mean_, mean_standard_error_ : float
        The mean of y over all rows, observed or not.
    instrument_f_ : float
        The instruments' F statistic in the outcome model.
    converged_ : bool

    Examples
    --------
    >>> from sklearn_gof.datasets import make_nonignorable
    >>> from sklearn_gof.models import NonignorableLogisticModel
    >>> X, y = make_nonignorable("normal", 1, 20_000, random_state=0)
    >>> round(NonignorableLogisticModel(instruments=[2]).fit(X, y).gamma_, 1)
    -0.5
    """

    def __init__(self, estimator: Any = None, instruments: Any = None, max_iter: int = 200) -> None:
        self.estimator = estimator
        self.instruments = instruments
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any) -> "NonignorableLogisticModel":
        """Maximise the joint likelihood."""
        check_integer("max_iter", self.max_iter, 1)
        imputes = isinstance(self.estimator, Pipeline)
        sample, design = self._read(X, y, None, allow_missing=imputes, missing_y=True)
        instruments = [] if self.instruments is None else self.instruments
        if not (positions := column_positions(sample.X, instruments, "instruments")):
            raise ValueError(
                "No instrument was given, and without one the model is not identified. Pass "
                "instruments=[...]: columns that affect y but not whether it is observed."
            )
        self._in_propensity = ~np.isin(self.encoder_.sources_, positions)
        observed = ~is_missing(sample.y)
        has_intercept = self._choose_family(sample.X, sample.y, observed)
        observed, y = self.read_outcome(sample.y)

        self._propensity = Whitening(design[:, self._in_propensity], np.ones(y.size), True)
        self._outcome = Whitening(self._outcome_design(sample.X), observed * 1.0, has_intercept)
        by_row = JointLikelihood(self._family, self._propensity.basis, self._outcome.basis)
        del self._propensity.basis, self._outcome.basis
        likelihood, cells = by_row.collapse()
        tallies = likelihood.tally(cells[None], observed[None], y[None])
        outcome_fit = likelihood.fit_outcome(tallies, self.max_iter)
        self._check_instruments(
            by_row, -outcome_fit.hessian[0] * observed.sum(), outcome_fit.theta[0]
        )

        starts = likelihood.starts(outcome_fit.theta[0], tallies)
        maximum = likelihood.maximize(tallies, starts, self.max_iter)
        # Between equal peaks, prefer a start that finished.
        best = int(np.nanargmax(maximum.value + 1e-9 * maximum.converged))
        cause = "the data cannot bound gamma, or a column separates. Find a stronger instrument."
        report_convergence(type(self).__name__, maximum, cause, best)
        self.converged_ = bool(maximum.converged[best] and not maximum.unbounded[best])
        self.n_iter_, self._theta = maximum.n_iter, maximum.theta[best]
        self.log_likelihood_ = float(
            maximum.value[best] * y.size
            + self._family.constant(y[observed])
            - observed.sum() * np.log(self._unit)
        )
        self._summarise(likelihood, tallies, -maximum.hessian[best] * y.size)
        return self

    def _choose_family(self, X: Any, y: Array, observed: Array) -> bool:
        """Set the family, the scale of y and the outcome's preprocessing."""
        _require_both(observed)
        seen = np.array(y[observed].tolist())
        values, final = np.unique(seen), self.estimator
        self._steps: tuple[Pipeline, TableEncoder] | None = None
        if isinstance(final, Pipeline):
            if len(final) > 1:
                data = (X,) if _unsupervised(final) else (take_rows(X, observed), seen)
                steps = clone(final[:-1]).fit(*data)
                self._steps = steps, TableEncoder().fit(steps.transform(X))
            final = final[-1]
        if final is None:
            final = LogitRegression() if values.size == 2 else LeastSquares()
        if type(final) not in _OUTCOME_MODELS:
            raise ValueError(
                "The outcome model must be LogisticRegression, LinearRegression, GammaRegressor or "
                f"PoissonRegressor, or a Pipeline that ends in one; got {type(final).__name__}."
            )
        self._family = FAMILIES[_OUTCOME_MODELS[type(final)]].tilting()
        self.family_, self._origin, self._unit = self._family.name, 0.0, 1.0
        if values.size < 2 or (self.family_ == "binary" and values.size > 2):
            raise ValueError(
                f"A {self.family_} outcome must vary ({self._values}), but the observed "
                f"y has {values.size} distinct value(s). Check y, or choose another outcome model."
            )
        if self.family_ == "binary":
            self.classes_ = values
        elif final.fit_intercept and self._support.contains(numeric_outcome(seen)).all():
            self._origin, self._unit = self._family.standardization(numeric_outcome(seen))
        return bool(final.fit_intercept)

    @property
    def _support(self) -> Any:
        return next(f.support for f in FAMILIES.values() if f.tilting is type(self._family))

    @property
    def _values(self) -> str:
        return "two classes" if self.family_ == "binary" else self._support.words

    def read_outcome(self, y: Array) -> tuple[Array, Array]:
        """Which outcomes are observed, and all of them on the likelihood's own scale."""
        observed, scaled = ~is_missing(y), np.ones(y.size)
        seen = np.array(y[observed].tolist())
        if self.family_ == "binary":
            valid, seen = bool(np.isin(seen, self.classes_).all()), seen == self.classes_[1]
        else:
            valid = self._support.contains(numeric_outcome(seen)).all()
        if not valid:
            raise ValueError(
                f"y is outside the range of the {self.family_} family ({self._values}). "
                "Correct it, or choose another outcome model."
            )
        scaled[observed] = (seen.astype(float) - self._origin) / self._unit
        return observed, scaled

    def _outcome_design(self, X: Any) -> Array:
        if self._steps is None:
            return self.encoder_.transform_dense(X)
        steps, encoder = self._steps
        return encoder.transform_dense(steps.transform(X))

    def _check_instruments(self, by_row: JointLikelihood, information: Array, theta: Array) -> None:
        """A Wald test that the outcome's index has a part that the propensity's lacks."""
        R, D = by_row.propensity, by_row.outcome
        _, sizes, directions = np.linalg.svd(D - R @ (R.T @ D) / len(R), full_matrices=False)
        contrasts = directions[sizes > 1e-6 * np.sqrt(len(R))]
        if not len(contrasts):
            raise ValueError(
                "The instruments add nothing to the outcome model: they are constant, collinear "
                "with the other columns, or dropped by the pipeline. Choose other instruments."
            )
        p = D.shape[1]
        covariance = contrasts @ np.linalg.pinv(information)[:p, :p] @ contrasts.T
        effect = contrasts @ theta[:p]
        self.instrument_f_ = float(effect @ np.linalg.pinv(covariance) @ effect / len(effect))
        if self.instrument_f_ < 10:
            warn(
                f"The instrument is weak (F = {self.instrument_f_:.1f} in the outcome model, below "
                "10), so gamma is barely identified and errors and p-values are unreliable. Find a "
                "column that predicts y better."
            )

    def _natural(self) -> tuple[Array, Array]:
        """The parameters in the units of X and y, and their derivatives."""
        maps = [self._propensity.matrix(), self._outcome.matrix()]
        slopes = block_diag(*maps, np.eye(1 + self._family.has_dispersion))
        a, b = len(maps[0]), len(maps[0]) + len(maps[1])
        normal = self.family_ == "normal"
        slopes[b] /= self._unit
        slopes[0] -= self._origin * slopes[b]
        slopes[a:b] *= self._unit if normal else 1.0
        values = slopes @ self._theta
        values[a] += self._origin if normal else np.log(self._unit)
        values[b + 1 :] = np.exp(values[b + 1 :]) * (self._unit**2 if normal else 1.0)
        slopes[b + 1 :] *= values[b + 1 :, None]
        return values, slopes

    def _summarise(self, likelihood: JointLikelihood, tallies: Tallies, information: Array) -> None:
        scale = np.sqrt(np.abs(np.diag(information))) + 1e-30
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        root = vectors / np.sqrt(np.maximum(values, 1e-14)) / scale[:, None]
        self.params_, slopes = self._natural()
        self.standard_errors_ = np.linalg.norm(slopes @ root, axis=1)

        names = [
            n for n, kept in zip(self.encoder_.names_, self._in_propensity, strict=True) if kept
        ]
        inner = (self._steps[1] if self._steps else self.encoder_).names_
        self.param_names_ = ["alpha", *(f"beta[{n}]" for n in names), "intercept"]
        self.param_names_ += [f"coef[{n}]" for n in inner] + ["gamma", "dispersion"]
        a, b = 1 + len(names), 2 + len(names) + len(inner)
        # Shown with the propensity's parameters together.
        order = [*range(a), b, *range(a, b), *range(b + 1, self.params_.size)]
        self.alpha_, self.beta_ = float(self.params_[0]), self.params_[1:a]
        self.intercept_, self.coef_ = float(self.params_[a]), self.params_[a + 1 : b]
        self.gamma_ = float(self.params_[b])
        self.dispersion_ = float(self.params_[-1]) if self._family.has_dispersion else None
        self.params_, self.standard_errors_ = self.params_[order], self.standard_errors_[order]
        self.param_names_ = [self.param_names_[j] for j in order]

        n_rows = tallies.rows.sum()
        shares, means = tallies.rows[0] / n_rows, self._means(likelihood, self._theta)
        self.mean_ = float(shares @ means)
        slope = shares @ jacobian(lambda theta: self._means(likelihood, theta), self._theta)
        sampling = shares @ (means - self.mean_) ** 2 / n_rows
        self.mean_standard_error_ = float(np.sqrt(sampling + np.sum((slope @ root) ** 2)))

    def _means(self, likelihood: JointLikelihood, theta: Array) -> Array:
        """The derivative of c in gamma is the mean among the missing, and at 0 the observed."""
        _, eta, gamma, phi = likelihood.indices(theta[None])
        odds = likelihood.log_odds(theta[None])
        seen = self._family.tilt(eta, 0 * gamma, phi).first[tilting.GAMMA]
        means = seen + expit(odds.value) * (odds.first[tilting.GAMMA] - seen)
        return self._origin + self._unit * means[0]

    def likelihood(self, X: Any) -> tuple[JointLikelihood, Array]:
        """The likelihood on these rows, and the fitted parameters on its own scale."""
        design = self._encode(X)[:, self._in_propensity]
        propensity, outcome = (
            with_ones((matrix - w.origin) @ w.rotation, w.intercept)
            for matrix, w in (
                (design, self._propensity),
                (self._outcome_design(as_table(X)), self._outcome),
            )
        )
        likelihood = JointLikelihood(self._family, propensity, outcome)
        with np.errstate(all="ignore"):
            if not np.isfinite(likelihood.log_odds(self._theta[None]).value).all():
                raise ValueError(
                    "The fitted model is undefined on some of these rows: a gamma outcome needs "
                    "gamma x scale < 1. Refit on data that cover them."
                )
        return likelihood, self._theta

    def predict(self, X: Any) -> Array:
        """The mean of y given x, whether observed or not (a probability, for a binary y)."""
        return self._means(*self.likelihood(X))

    def predict_response_proba(self, X: Any, y: Any = None) -> Array:
        """The chance of being observed, given x, or given x and y in the rows where y is known."""
        likelihood, theta = self.likelihood(X)
        odds = likelihood.log_odds(theta[None]).value[0]
        if y is not None:
            offset, _, gamma, _ = likelihood.indices(theta[None])
            known, scaled = self.read_outcome(np.asarray(y))
            odds = np.where(known, offset[0] + gamma[0] * scaled, odds)
        return expit(-odds)

    def response_gradient(self, X: Any) -> Array:
        """The derivative of ``predict_response_proba(X)``, on the likelihood's own scale."""
        likelihood, theta = self.likelihood(X)
        odds = likelihood.log_odds(theta[None])
        slope = -expit(odds.value[0]) * expit(-odds.value[0])
        return slope[:, None] * likelihood.row_gradients(odds.first)


def _unsupervised(pipeline: Pipeline) -> bool:
    steps = [step for _, step in pipeline.steps[:-1] if hasattr(step, "__sklearn_tags__")]
    return not any(get_tags(step).target_tags.required for step in steps)


def _require_both(observed: Array) -> None:
    if observed.all():
        raise ValueError(
            "No outcome is missing, so there is no missingness to model. Mark missing outcomes "
            "with NaN or None in y."
        )
    if not observed.any():
        raise ValueError("No outcome is observed: every y is NaN or None. Check y.")
