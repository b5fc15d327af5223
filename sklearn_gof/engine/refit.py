"""The bootstrap that draws new outcomes and refits the model to each."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ..adapters import adapt, train, unwrap
from ..bootstrap import Draws, MultiplierDraws, OutcomeDraws, Projection, over_draws
from ..exceptions import SpecificationWarning, warn
from ..families import solve_on
from ..inputs import Sample, generator
from ..kernels import Kernel
from ..models import Whitening
from ..moments import Moments, compute_moments
from ..numerics import Array, blocks, run_tasks
from .glm import Likelihood, dense
from .problem import Problem
from .resampling import orthogonal_projection
from .settings import Settings

_BATCH = 32
# Outcomes that are refitted together stay in the cache up to this many bytes.
_BATCH_BYTES = 2**19
_MAX_ATTEMPTS = 100


def _is_batched(moments: Moments) -> bool:
    """Whether all the draws can be refitted together."""
    return (moments.linear and moments.power == 0) or Likelihood.of(moments) is not None


def check_refittable(estimator: Any, moments: Moments, sample: Sample) -> None:
    """Raise where new outcomes cannot be drawn, or the model cannot be refitted."""
    final, problem = unwrap(estimator).final, None
    if not moments.parametric:
        problem = "a model with no fixed set of parameters, which is tested as it stands"
    elif adapt(final).is_foreign and not _is_batched(moments):
        problem = f"a fitted {adapt(final).claim.name}, which cannot be refitted"
    elif moments.instruments is not None and moments.exogenous is None:
        problem = "a robust regression, whose moment the wild draws would not keep at zero"
    elif sample.groups is not None and (moments.classes is not None or moments.power > 0):
        problem = "groups when the outcomes must be classes or positive: they are drawn row by row"
    elif sample.weights is not None and moments.classes is not None:
        problem = "a classifier with sample_weight, whose probabilities are not the sample's"
    if problem:
        raise ValueError(f"bootstrap='refit' cannot serve {problem}. Use bootstrap='multiplier'.")


@dataclass(frozen=True)
class _Refitter:
    """Only the last step is refitted, since the steps before it do not learn from y."""

    model: Any
    sample: Sample
    moments: Moments
    draws: Draws
    kernel: Kernel
    unit: Array

    def measure(self, block: Array) -> Array:
        """The statistic of projected residuals of shape (n_levels, n_vectors, n_rows)."""
        pairs = zip(block, self.unit, strict=True)
        return np.sum([self.kernel.quadratic(level / unit) for level, unit in pairs], 0) / len(
            self.sample
        )

    def _outcome(self, number: int) -> Array:
        fitted, classes = self.moments.fitted, self.moments.classes
        if classes is not None:
            # An estimator cannot be fitted to a draw that lacks a class, so those are redrawn.
            for attempt in range(_MAX_ATTEMPTS):
                line = number * _MAX_ATTEMPTS + attempt
                drawn = self.draws.by_draw(slice(line, line + 1))[:, 0] + fitted
                codes = drawn.argmax(axis=0) if len(drawn) > 1 else drawn[0].round().astype(int)
                if np.unique(codes).size == classes.size:
                    return classes[codes]
            raise ValueError("A class is too rare to be redrawn. Use bootstrap='multiplier'.")
        if self.moments.power > 0:
            # Wild draws could be negative. These have the same mean and variance, and are not.
            shape = fitted**2 / np.maximum(self.draws.scale**2, 1e-12 * fitted**2)
            ratio = generator(self.draws.seed, "positive", number).standard_gamma(shape) / shape
            return (fitted * np.maximum(ratio, 1e-10))[0]
        y = fitted + self.draws.by_draw(slice(number, number + 1))[:, 0]
        return y[0] if len(y) == 1 else y.T

    @cached_property
    def _basis(self) -> Array:
        form = self.moments.form
        assert form is not None
        return Whitening(dense(form.design), self.sample.unit_weights, form.intercept).basis

    def together(self, numbers: range) -> tuple[Array, int]:
        """A generalised linear form, refitted with no penalty to all these draws at once."""
        moments, weights, likelihood = (
            self.moments,
            self.sample.unit_weights,
            Likelihood.of(self.moments),
        )
        assert likelihood is not None
        if moments.power > 0:
            y = np.array([self._outcome(number) for number in numbers])
        else:
            y = moments.fitted + self.draws.by_draw(slice(numbers.start, numbers.stop))[0]
            y = y if moments.classes is None else y.round()
        solve = partial(solve_on, self._basis)
        index = likelihood.fit(solve, y, weights, moments.index[:, 0])
        residuals, slope = weights * (y - likelihood.mean(index)), likelihood.slope(index)
        residuals -= weights * slope * solve(slope * residuals, weights * slope**2)
        return self.measure(residuals[None]), 0

    def __call__(self, numbers: range) -> tuple[Array, int]:
        residuals, n_unconverged = [], 0
        for number in numbers:
            sample = replace(self.sample, y=self._outcome(number))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore", SpecificationWarning)
                warnings.simplefilter("always", ConvergenceWarning)
                model = train(clone(self.model), sample)
            n_unconverged += any(issubclass(w.category, ConvergenceWarning) for w in caught)
            moments = compute_moments(model, sample)
            weighted = moments.residuals * sample.unit_weights
            residuals.append(orthogonal_projection(moments, sample).project(weighted))
        return self.measure(np.stack(residuals, axis=1)), n_unconverged


def _measured(refitter: _Refitter, block: Array) -> list[Array]:
    return [refitter.measure(block)]


def refit_statistics(
    problem: Problem, settings: Settings, projection: Projection, kernel: Kernel
) -> Array:
    """The statistic of the data, then that of each refitted draw."""
    moments, sample, chain = problem.moments, problem.sample, unwrap(problem.estimator)
    final, design = moments.refitted or (chain.final, chain.transform(sample.X))
    model = None if _is_batched(moments) else clone(final)
    units = sample.units
    observed = projection.project(moments.residuals * sample.unit_weights)
    draws: Draws = MultiplierDraws(moments.residuals, units, settings.seed, settings.multiplier)
    unit = np.ones(len(observed))
    if moments.classes is not None:
        draws = OutcomeDraws(np.ones(observed.shape), units, settings.seed, moments.fitted)
    elif settings.standardize:
        unit = np.sqrt(np.mean(observed**2, axis=1))
    inner = replace(sample, X=design)
    refitter = _Refitter(model, inner, moments, draws, kernel, unit)
    if moments.linear and moments.power == 0:
        # Whatever the penalty, a linear refit moves the residuals only along the scores. So the
        # projected residuals of the refit are the projected draws.
        weighted = replace(draws, scale=draws.scale * sample.unit_weights)
        work = settings.n_bootstrap, settings.n_jobs, settings.verbose
        return over_draws(partial(_measured, refitter), observed, weighted, projection, *work)[0]

    size, together = 8 * observed.size, model is None
    batches = blocks(
        settings.n_bootstrap, size, min(2**26, max(size * _BATCH, together * _BATCH_BYTES))
    )
    tasks = [(range(batch.start, batch.stop),) for batch in batches]
    run, prefer = (refitter.together, "threads") if together else (refitter, "processes")
    results = list(run_tasks(run, tasks, len(tasks), settings.n_jobs, settings.verbose, prefer))
    if n_unconverged := sum(count for _, count in results):
        warn(
            f"{n_unconverged} of {settings.n_bootstrap} refits did not converge. Raise the "
            "estimator's max_iter, or use bootstrap='multiplier'."
        )
    return np.concatenate([refitter.measure(observed[:, None]), *(values for values, _ in results)])
