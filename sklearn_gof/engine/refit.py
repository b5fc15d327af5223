"""The bootstrap that draws new outcomes and refits the model to each."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ..adapters import adapt, train, unwrap
from ..bootstrap import Draws, MultiplierDraws, OutcomeDraws, Projection
from ..exceptions import SpecificationWarning, warn
from ..inputs import Sample, generator
from ..kernels import Kernel
from ..moments import Moments, compute_moments
from ..numerics import Array, blocks, run_tasks
from .problem import Problem
from .resampling import orthogonal_projection
from .settings import Settings

_BATCH = 32
_MAX_ATTEMPTS = 100


def check_refittable(estimator: Any, moments: Moments, sample: Sample) -> None:
    """Raise where new outcomes cannot be drawn, or the model cannot be refitted."""
    final, problem = unwrap(estimator).final, None
    if not moments.parametric:
        problem = "a model with no fixed set of parameters, which is tested as it stands"
    elif adapt(final).is_foreign:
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


def refit_statistics(
    problem: Problem, settings: Settings, projection: Projection, kernel: Kernel
) -> Array:
    """The statistic of the data, then that of each refitted draw."""
    moments, sample, chain = problem.moments, problem.sample, unwrap(problem.estimator)
    final, design = moments.refitted or (chain.final, chain.transform(sample.X))
    model = clone(final)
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

    batches = blocks(
        settings.n_bootstrap, 8 * observed.size, min(2**26, 8 * observed.size * _BATCH)
    )
    tasks = [(range(batch.start, batch.stop),) for batch in batches]
    results = list(
        run_tasks(refitter, tasks, len(tasks), settings.n_jobs, settings.verbose, "processes")
    )
    if n_unconverged := sum(count for _, count in results):
        warn(
            f"{n_unconverged} of {settings.n_bootstrap} refits did not converge. Raise the "
            "estimator's max_iter, or use bootstrap='multiplier'."
        )
    return np.concatenate([refitter.measure(observed[:, None]), *(values for values, _ in results)])
