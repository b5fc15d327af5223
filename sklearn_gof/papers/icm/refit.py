"""The bootstrap that draws new outcomes and refits the model to each."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from ...core.adapters import adapt, train, unwrap
from ...core.dependence import MultiplierDraws
from ...core.families import by_element, fit_index
from ...core.fitted import (
    FittedModel,
    Projection,
    obstacle_to_redrawing,
    orthogonal_projection,
    outcome_from,
    read_model,
    redrawn,
    scale_of,
)
from ...core.kernels import Kernel
from ...core.numerics import Array, blocks, dense, run_tasks
from ...core.settings import Settings
from ...exceptions import quietly, warn

# An estimator cannot be fitted to a draw that lacks a class, so each has so many tries.
_MAX_ATTEMPTS = 100


def is_least_squares(model: FittedModel) -> bool:
    """Then a refit moves the residuals only along the scores, so refitting is projecting."""
    return model.form.is_linear and model.precision is None


def check_refittable(model: FittedModel) -> None:
    """Raise where new outcomes cannot be drawn, or the model cannot be refitted."""
    adapter, obstacle = adapt(unwrap(model.estimator).final), obstacle_to_redrawing(model)
    if not model.parametric:
        obstacle = "a model with no fixed set of parameters, which is tested as it stands"
    elif adapter.is_foreign and not (is_least_squares(model) or model.form.refittable):
        obstacle = f"a fitted {adapter.claim.name}, which cannot be refitted"
    if obstacle:
        raise ValueError(f"bootstrap='refit' cannot serve {obstacle}. Use bootstrap='multiplier'.")


def _measure(kernel: Kernel, unit: Array, block: Array) -> list[Array]:
    """The statistic of projected residuals of shape (n_outputs, n_vectors, n_rows)."""
    return [np.sum([kernel.quadratic(own) for own in block / unit[:, None]], 0) / block.shape[2]]


@dataclass(frozen=True)
class _Refitter:
    model: FittedModel
    multipliers: MultiplierDraws
    measure: Any

    def together(self, solve: Any, draws: slice) -> tuple[Array, int]:
        """A generalised linear form, refitted with no penalty to all these draws at once."""
        model, weights, form = self.model, self.model.sample.unit_weights, self.model.form
        link, y = form.link, redrawn(model, self.multipliers, draws)[0]  # type: ignore[attr-defined]
        index = fit_index(model.family, link, solve, y, weights, form.index[:, 0])
        residuals = weights * (y - by_element(link.mean, index))
        slope = by_element(link.slope, index)
        residuals -= weights * slope * solve(slope * residuals, weights * slope**2)
        return self.measure(residuals[None])[0], 0

    def _refit(self, number: int, final: Any, X: Any) -> FittedModel:
        for line in range(number * _MAX_ATTEMPTS, (number + 1) * _MAX_ATTEMPTS):
            target = redrawn(self.model, self.multipliers, slice(line, line + 1))[:, 0]
            if (y := outcome_from(self.model, target)) is not None:
                break
        else:
            raise ValueError("A class is too rare to be redrawn. Use bootstrap='multiplier'.")
        form: Any = self.model.form
        if form.refittable and (
            fit := replace(self.model, target=target).refit(dense(form.design))
        ):
            return fit
        sample = replace(self.model.sample, X=X, y=y)
        return read_model(train(clone(final), sample), sample)

    def one_by_one(self, draws: slice) -> tuple[Array, int]:
        """Only the last step is refitted, since the steps before it do not learn from y.

        An estimator that does not converge says so itself, so none are counted here.
        """
        chain, residuals = unwrap(self.model.estimator), []
        X = chain.transform(self.model.sample.X)
        for number in range(draws.stop)[draws]:
            with quietly():
                fit = self._refit(number, chain.final, X)
            residuals.append(orthogonal_projection(fit).project(fit.weighted_residuals))
        return self.measure(np.stack(residuals, axis=1))[0], 0


def refit_statistics(
    model: FittedModel, settings: Settings, projection: Projection, kernel: Kernel
) -> Array:
    """The statistic of the data, then that of each refitted draw."""
    observed, form = projection.project(model.weighted_residuals), model.form
    unit = scale_of(model, observed) if settings.standardize else np.ones((len(observed), 1))
    measure, work = partial(_measure, kernel, unit), settings.n_jobs
    draws = model.dependence.multipliers(model.residuals, settings.seed, settings.multiplier)
    refitter, size = _Refitter(model, draws, measure), 8 * observed.size
    run, prefer, target = refitter.one_by_one, "processes", 32 * size
    if form.refittable and len(observed) == 1:
        solve = form.solver(dense(form.design), model.sample.unit_weights)  # type: ignore[attr-defined]
        run, prefer, target = partial(refitter.together, solve), "threads", max(target, 2**19)  # type: ignore[assignment]
    tasks = [(batch,) for batch in blocks(settings.n_bootstrap, size, min(2**26, target))]
    results = list(run_tasks(run, tasks, len(tasks), work, prefer))
    if n_unconverged := sum(count for _, count in results):
        warn(
            f"{n_unconverged} of {settings.n_bootstrap} refits did not converge. Raise the "
            "estimator's max_iter, or use bootstrap='multiplier'."
        )
    return np.concatenate([*measure(observed[:, None]), *(values for values, _ in results)])
