"""A ridge regression of one output by Fisher scoring, at given prior variances."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.dependence import Filter
from ...core.numerics import Array, inverse_lower
from ..shrinkage import shrunken
from .response import Response

_MOST_STEPS, _MOST_HALVINGS, _UPDATES = 25, 12, 6
# Scoring ends with a step that gains less than this in deviance, in units of the dispersion,
# for each thousand rows.
_SETTLED = 0.1
# A column with a flat prior still has a ridge, worth this share of one row. It keeps the fit of
# separated classes finite, and settles columns that repeat each other.
_SLIGHT_RIDGE = 0.01
# A smaller dispersion than this share of the first one would leave the solve no precision.
_LEAST_DISPERSION = 1e-7


class Solution(NamedTuple):
    """The coefficients, and each one's share of a degree of freedom."""

    coefficients: Array
    degrees: Array


class Step:
    """The least-squares problem of one scoring step: ``target`` on the rows of ``design``.

    Both are weighted, and whitened. ``ratios`` are prior variances over the dispersion.
    """

    def __init__(self, design: Array, target: Array) -> None:
        self.design, self.target = design, target

    @cached_property
    def gram(self) -> Array:
        """The design's cross products."""
        return self.design @ self.design.T

    def covariance_root(self, ratios: Array) -> Array:
        """R for which R'R is the coefficients' posterior covariance over the dispersion."""
        deviations = np.sqrt(ratios)
        precision = self.gram * deviations * deviations[:, None]
        return _inverse_root(precision) * deviations

    def solve(self, ratios: Array) -> Solution:
        """The posterior mean. With fewer rows than columns, the system is that of the rows."""
        if self.target.size < 0.7 * ratios.size:
            scaled = self.design * np.sqrt(ratios)[:, None]
            inverse = _inverse_root(scaled.T @ scaled)
            loadings = scaled @ inverse.T
            coefficients = np.sqrt(ratios) * (loadings @ (inverse @ self.target))
            return Solution(coefficients, np.einsum("ij,ij->i", loadings, loadings))
        root = self.covariance_root(ratios)
        coefficients = root.T @ (root @ (self.design @ self.target))
        return Solution(coefficients, (1 - np.einsum("ij,ij->j", root, root) / ratios).clip(min=0))


def _inverse_root(products: Array) -> Array:
    """The inverse of the Cholesky factor of these cross products plus the identity."""
    products.flat[:: len(products) + 1] += 1 + 1e-13 * products.diagonal()
    return inverse_lower(np.linalg.cholesky(products))


class RidgeFit:
    """The index is the response's ``base``, plus ``coefficients @ design``, plus the effects.

    Attributes
    ----------
    design : ndarray of shape (n_columns, n_rows)
        Columns with mean squares of about one.
    variances : ndarray of shape (n_columns,)
        The prior variances of their coefficients. Infinity is a flat prior.
    labels : list of ndarray
        For each column of many labels, every row's code. Each label has a random effect.
    effects : list of ndarray
        Those effects.
    index : ndarray of shape (n_rows,)
        The fitted values on the scale of the link. At first it is the model's own.
    filter : Filter or None
        What whitens the errors of dependent rows.
    """

    def __init__(self, response: Response, labels: list[Array]) -> None:
        self.response, self.labels, self.index = response, labels, response.index
        self.effects = [np.zeros(codes.max() + 1) for codes in labels]
        self.design, self.variances = np.empty((0, self.index.size)), np.empty(0)
        self.coefficients, self._absorbed = np.empty(0), np.zeros(self.index.size)
        self.filter: Filter | None = None
        self._label_degrees = 0.0
        roots, errors = self.weighted_errors()
        self._flat_ratio = response.size / (roots @ roots) / _SLIGHT_RIDGE
        self.dispersion = response.dispersion or max(errors @ errors / response.size, 1e-200)
        self._least_dispersion = _LEAST_DISPERSION * self.dispersion

    def on(self, response: Response) -> "RidgeFit":
        """A copy that is fitted to another response of the same rows, at the same variances."""
        fit = copy(self)
        fit.response, fit.index = response, response.index
        fit.effects, fit._absorbed = [0 * each for each in self.effects], 0 * self._absorbed
        fit.coefficients = 0 * self.coefficients
        fit.converge()
        return fit

    def on_rows(self, rows: Array) -> "RidgeFit":
        """A copy that is fitted with the other rows held out, at the same variances.

        Scoring starts from this fit. For events it does not, since a fit that separates the
        held-out rows would hardly move.
        """
        response = self.response.on(rows)
        if response.model.kind.has_events:
            return self.on(response)
        fit = copy(self)
        fit.response, fit.effects = response, list(self.effects)
        fit.converge()
        return fit

    def widened(self, columns: Array, variances: Array) -> "RidgeFit":
        """A copy with these further columns (m, n_rows), whose coefficients start at zero."""
        fit = copy(self)
        fit.design, fit.effects = np.vstack([self.design, columns]), list(self.effects)
        fit.variances = np.append(self.variances, variances)
        fit.coefficients = np.append(self.coefficients, np.zeros(len(columns)))
        return fit

    def reweight(self, factors: Array) -> None:
        """Multiply the rows' weights by these, which have a mean of one."""
        self.response = replace(self.response, precision=factors)

    @property
    def ratios(self) -> Array:
        """The prior variances over the dispersion."""
        return np.where(
            np.isinf(self.variances), self._flat_ratio, self.variances / self.dispersion
        )

    @property
    def beside_design(self) -> Array:
        """What the index has apart from its design."""
        return self.response.base + self._absorbed + self._label_effects

    @property
    def _label_effects(self) -> Array | float:
        return sum(each[codes] for each, codes in zip(self.effects, self.labels, strict=True))

    def weighted_errors(self) -> tuple[Array, Array]:
        """The roots of the working weights, and the working residuals times those."""
        scores, information = self.response.working(self.index)
        roots = np.sqrt(information)
        return roots, np.divide(scores, roots, out=np.zeros(roots.size), where=roots > 0)

    def whitener(self, roots: Array) -> Callable[[Array], Array]:
        """What sweeps any absorbed effects from weighted vectors (m, n_rows), and filters them."""
        sweep = self.response.model.form.sweep(roots**2)

        def whiten(vectors: Array) -> Array:
            vectors = sweep(vectors.T).T if sweep else vectors
            return self.filter(vectors.T).T if self.filter else vectors

        return whiten

    def _target(self, roots: Array, errors: Array) -> Array:
        return errors + roots * (self.index - self.response.base - self._label_effects)

    def step(self) -> Step:
        """The least-squares problem at the present index."""
        roots, errors = self.weighted_errors()
        whiten = self.whitener(roots)
        return Step(whiten(self.design * roots), whiten(self._target(roots, errors)[None])[0])

    def estimate_dispersion(self, step: Step, solution: Solution) -> None:
        """From the residuals' sum of squares, unless the family fixes it."""
        if self.response.dispersion is None:
            squares = np.sum((step.target - solution.coefficients @ step.design) ** 2)
            used = (
                solution.degrees.sum() + self._label_degrees + self.response.model.form.n_absorbed
            )
            estimate = squares / max(self.response.size - used, 1.0)
            self.dispersion = max(estimate, self._least_dispersion)

    def _penalised_deviance(self, coefficients: Array, absorbed: Array) -> float:
        index = self.response.base + absorbed + self._label_effects + coefficients @ self.design
        with np.errstate(all="ignore"):
            deviance = self.response.deviance(index)
        return np.nan_to_num(deviance, nan=np.inf) + np.sum(coefficients**2 / self.ratios)

    def move_to(self, coefficients: Array) -> float:
        """Take a step's coefficients, or a part of the way to them if the whole does not gain.

        Returns the change in the penalised deviance, over the dispersion. A fit under a filter does
        not minimise that, so it may double it before its step is halved.
        """
        roots, errors = self.weighted_errors()
        left = self._target(roots, errors) - roots * (coefficients @ self.design)
        absorbed = self._absorbed
        if sweep := self.response.model.form.sweep(roots**2):
            swept = left - sweep(left[:, None])[:, 0]
            absorbed = np.divide(swept, roots, out=0 * swept, where=roots > 0)
        before = self._penalised_deviance(self.coefficients, self._absorbed)
        for _ in range(_MOST_HALVINGS):
            after = self._penalised_deviance(coefficients, absorbed)
            if self.response.is_least_squares or after <= before * (2 if self.filter else 1):
                self.coefficients, self._absorbed = coefficients, absorbed
                break
            coefficients = (coefficients + self.coefficients) / 2
            absorbed = (absorbed + self._absorbed) / 2
        self.index = self.beside_design + self.coefficients @ self.design
        return abs(before - after) / self.dispersion + self._fit_labels()

    def _fit_labels(self) -> float:
        """Fit each column's random effects to what the rest leave. Returns how far they moved."""
        self._label_degrees = moved = 0.0
        for k, codes in enumerate(self.labels):
            roots, errors = self.weighted_errors()
            errors = errors + roots * self.effects[k][codes]
            variance = errors @ errors / self.response.size + 1e-300
            sums, mass = (np.bincount(codes, roots * each) / variance for each in (errors, roots))
            fit = shrunken(sums, mass, self.response.size)
            change = fit.coefficients - self.effects[k]
            self.effects[k], self.index = fit.coefficients, self.index + change[codes]
            self._label_degrees += fit.n_free
            moved += change**2 @ mass
        return moved

    def converge(self) -> None:
        """Take scoring steps at the present variances."""
        is_one_step = self.response.is_least_squares and not self.labels
        settled = _SETTLED * max(self.index.size / 1000, 1)
        for _ in range(1 if is_one_step else _MOST_STEPS):
            if self.move_to(self.step().solve(self.ratios).coefficients) < settled:
                break

    def learn_variances(self, spans: list[slice], least: float) -> None:
        """Give the columns of each span one prior variance, by MacKay's update, and not below the
        ``least``. The coefficients stay as they are.
        """
        step = self.step()
        for _ in range(_UPDATES if spans else 0):
            solution = step.solve(self.ratios)
            for span in spans:
                squares = np.sum(solution.coefficients[span] ** 2)
                self.variances[span] = max(squares / (solution.degrees[span].sum() + 1e-9), least)
            self.estimate_dispersion(step, solution)

    def learn_filter(self) -> None:
        """That of a working model of the rows' dependence, from the present residuals."""
        model = self.response.model
        roots, errors = self.weighted_errors()
        is_dependent = model.dependence.has_filter or not model.dependence.has_independent_rows
        if is_dependent and not model.form.sweep(roots**2):
            self.filter = model.dependence.working_filter(errors[None], model.precision is not None)

    def covariance_along(self, contrasts: Array) -> Array:
        """That of some contrasts (k, n_columns) of the coefficients.

        It is the posterior covariance, which allows for the bias that the prior expects; and more,
        in any direction in which the sandwich variance exceeds the model's.
        """
        step, model = self.step(), self.response.model
        root = step.covariance_root(self.ratios)
        basis, loadings = root @ step.design, contrasts @ root.T
        left = 1 - np.einsum("ij,ij->j", basis, basis) / model.sample.copies
        errors = (step.target - self.coefficients @ step.design) / np.sqrt(left.clip(min=0.05))
        influence = loadings @ basis
        dependence = model.dependence.of_innovations() if self.filter else model.dependence
        sums = dependence.unit_sums((influence * errors).T)
        values, vectors = np.linalg.eigh(sums.T @ sums - self.dispersion * influence @ influence.T)
        excess = vectors * np.sqrt(values.clip(min=0))
        return self.dispersion * loadings @ loadings.T + excess @ excess.T
