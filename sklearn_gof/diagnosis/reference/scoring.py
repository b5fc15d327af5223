"""The fit of one output at given penalties, by Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.dependence import Filter
from ...core.families import BINOMIAL
from ...core.numerics import Array, solve_lower
from .candidates import Candidate, Catalogue
from .evidence import Noise
from .response import Response

_MOST_STEPS = 25
# Under a curved link, the ridge on the model's own columns, which keeps a separated fit finite.
_MILD_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class Label:
    """The effects of a category of many levels, whose variance is ``v`` times the dispersion."""

    codes: Array
    v: float
    effects: Array

    def mass(self, roots: Array) -> Array:
        """Each level's information."""
        return np.bincount(self.codes, roots**2)

    def whitened(self, roots: Array, weighted: Array) -> Array:
        """Weighted columns, less the share of their levels' means that the effects would take."""
        mass = self.mass(roots) + 1e-300
        adder = sparse.csr_matrix((roots, self.codes, np.arange(roots.size + 1)))
        share = (1 - (1 + self.v * mass) ** -0.5) / mass
        return weighted - adder @ (share[:, None] * (adder.T @ weighted))


class Working(NamedTuple):
    """The weighted regression of a scoring step. ``whiten`` turns columns into its own."""

    roots: Array
    z: Array
    whiten: Callable[[Array], Array]
    sweep: Callable[[Array], Array] | None


class RidgeFit:
    """Starts as the best fit of the model's own form.

    Attributes
    ----------
    active : dict
        For each candidate in the fit, its v.
    labels : dict
        The same for categories of many levels, by position.
    coefficients : ndarray
        Those of the model's own columns, and then of the candidates in their order.
    index : ndarray
        The fitted values, on the scale of the link.
    """

    def __init__(self, response: Response, catalogue: Catalogue) -> None:
        self.response, self.catalogue, self.model = response, catalogue, response.model
        self.active, self.labels = dict[Candidate, float](), dict[int, Label]()
        own, index = response.own, response.index
        self._design = list[Candidate](), own
        self.first_coefficients = index @ own / index.size
        if response.link.name == "identity":  # so that a large mean of y costs no precision
            self.first_coefficients = np.zeros(own.shape[1])
        self.coefficients = self.first_coefficients.copy()
        self._offset, self._absorbed = index - own @ self.coefficients, np.zeros(index.size)
        if response.family == BINOMIAL:  # a separated fit would leave no information to start from
            self.coefficients *= min(1.0, 10 / (np.abs(index - self._offset).max() or 1.0))
        self.index = self._offset + own @ self.coefficients
        n_params = own.shape[1] + self.model.form.n_absorbed
        self.noise = Noise(response.dispersion, max(response.weights.sum() - n_params, 1.0))
        scores, information = response.working(self.index)
        self._ridge = 0.0
        if response.link.name != "identity":
            self._ridge = _MILD_RIDGE * self.noise.of(np.sum(scores**2 / (information + 1e-300)))
        self._filter: Filter | None = None
        self._of_innovations = self.model.dependence.of_innovations()
        self._converge()
        self._first_deviance = self._penalised_deviance()

    @property
    def gain(self) -> float:
        """The deviance that its terms remove, in units of the dispersion."""
        first = self._first_deviance
        return (first - self._penalised_deviance()) / self.noise.of(first)

    @property
    def design(self) -> Array:
        """The columns that have ``coefficients``."""
        if self._design[0] != list(self.active):
            columns = np.hstack([self.response.own, *map(self.catalogue.matrix, self.active)])
            self._design = list(self.active), columns
        return self._design[1]

    @property
    def spans(self) -> dict[Candidate, slice]:
        """Where each candidate's columns are among them."""
        widths = [self.catalogue.width(candidate) for candidate in self.active]
        ends = (self.response.own.shape[1] + np.cumsum([0, *widths])).tolist()
        return dict(zip(self.active, map(slice, ends, ends[1:]), strict=True))

    @property
    def ridges(self) -> Array:
        """The penalty on each."""
        ridges = np.full(self.coefficients.size, self._ridge)
        for candidate, span in self.spans.items():
            ridges[span] = 1 / self.active[candidate]
        return ridges

    def _place_index(self, design: Array) -> None:
        self.index = self._offset + self._absorbed + design @ self.coefficients
        for label in self.labels.values():
            self.index += label.effects[label.codes]

    def working(self) -> Working:
        """The step from the current fit."""
        scores, information = self.response.working(self.index)
        roots, sweep = np.sqrt(information), self.model.form.sweep(information)
        errors = np.divide(scores, roots, out=np.zeros(roots.size), where=roots > 0)

        def whiten(columns: Array) -> Array:
            columns = sweep(columns) if sweep else columns
            for label in self.labels.values():
                columns = label.whitened(roots, columns)
            return self._filter(columns) if self._filter else columns

        return Working(roots, errors + roots * (self.index - self._offset), whiten, sweep)

    def posterior(self, step: Working) -> tuple[Array, Array, Array]:
        """The whitened design, a root R of the coefficients' covariance RR' over the dispersion,
        and the coefficients that the step leads to.
        """
        design = step.whiten(self.design * step.roots[:, None])
        root = _inverse_root(design.T @ design, self.ridges, step.roots @ step.roots)
        return design, root, root @ (root.T @ (step.whiten(step.z[:, None])[:, 0] @ design))

    def solver(self, step: Working) -> Callable[[list[Candidate]], Array]:
        """What gives the step's coefficients with only some of the candidates in the fit."""
        design, spans = step.whiten(self.design * step.roots[:, None]), self.spans
        gram, products = design.T @ design, step.whiten(step.z[:, None])[:, 0] @ design

        def solve(candidates: list[Candidate]) -> Array:
            kept = np.r_[(slice(0, self.response.own.shape[1]), *(spans[c] for c in candidates))]
            root = _inverse_root(gram[np.ix_(kept, kept)], self.ridges[kept], np.sum(step.roots**2))
            coefficients = np.zeros(len(gram))
            coefficients[kept] = root @ (root.T @ products[kept])
            return coefficients

        return solve

    def _penalised_deviance(self) -> float:
        with np.errstate(all="ignore"):
            deviance = np.nansum(
                self.response.weights
                * np.nan_to_num(self.response.deviances(self.index), nan=1e300)
            )
        deviance += sum(v.effects @ v.effects / v.v for v in self.labels.values())
        return float(deviance + self.ridges @ self.coefficients**2)

    @np.errstate(all="ignore")
    def left_out_losses(self) -> Array:
        """Each row's weighted deviance, one scoring step towards the fit without that row."""
        design, root, _ = self.posterior(step := self.working())
        leverage = np.sum((design @ root) ** 2, axis=1) / self.model.sample.copies
        pull = (
            np.nan_to_num(self.errors(step) / step.roots) * leverage / (1 - leverage).clip(min=0.05)
        )
        return self.response.weights * self.response.deviances(self.index - pull)

    def criterion(self) -> float:
        """Minus twice the log posterior of its terms, by Laplace's approximation."""
        rank, deviance = self.response.own.shape[1], self._penalised_deviance()
        step, extra = self.working(), 0.0
        if self._filter:  # it shrinks the deviance as it does the squares of the working residuals
            errors, penalty = self.errors(step), self.ridges @ self.coefficients**2
            left = np.mean(step.whiten(errors[:, None]) ** 2) + 1e-300
            share = left / (np.mean(errors**2) + 1e-300)
            deviance += penalty * (1 / share - 1)
            extra = self._filter.deviance(errors[None]) - errors.size * np.log(left)
            extra += self.noise.n_free * np.log(share)
            own = self.response.own * step.roots[:, None]  # the likelihood is the restricted one
            grams = [
                v.T @ v + 1e-9 * np.eye(rank) * (own**2).sum() for v in (own, self._filter(own))
            ]
            extra += np.diff(np.linalg.slogdet(grams)[1])[0]
        if self.noise.dispersion is None:
            deviance = self.noise.n_free * np.log(deviance + 1e-300)
        variances = self.posterior(step)[1].diagonal() ** 2
        deviance -= np.log((variances * self.ridges)[rank:]).sum()
        return deviance + extra + sum(candidate.cost for candidate in self.active)

    def _converge(self) -> None:
        """Scoring under a working correlation can diverge, as where classes hardly vary within a
        cluster. If it doubles the deviance, it starts again under working independence.
        """
        design, value = self.design, self._penalised_deviance()
        start, most = (self.coefficients, self._absorbed, self.labels), 2 * value
        for _ in range(_MOST_STEPS):
            step, before = self.working(), (self.coefficients, self._absorbed, self.labels)
            coefficients = self.posterior(step)[2]
            absorbed, labels = self._effects(step, step.z - step.roots * (design @ coefficients))
            for share in 0.5 ** np.arange(12):
                self.coefficients = before[0] + share * (coefficients - before[0])
                self._absorbed = before[1] + share * (absorbed - before[1])
                self.labels = {
                    j: replace(v, effects=v.effects + share * (labels[j] - v.effects))
                    for j, v in before[2].items()
                }
                self._place_index(design)
                # A fit under a working correlation does not minimise the deviance.
                new = self._penalised_deviance()
                if self.response.is_least_squares or new <= value * (2 if self._filter else 1):
                    break
            if self._filter and not (self.response.is_least_squares or new <= most):
                (self.coefficients, self._absorbed, self.labels), self._filter = start, None
                self._place_index(design)
                return self._converge()
            change, value = abs(value - new), new
            if self.response.is_least_squares or change <= 0.05 * self.noise.of(value):
                return

    def _effects(self, step: Working, left: Array) -> tuple[Array, dict[int, Array]]:
        """The absorbed effects and the labels' in the weighted residuals, by backfitting."""
        roots, absorbed = step.roots, np.zeros(left.size)
        effects = {j: np.zeros(label.effects.size) for j, label in self.labels.items()}
        for _ in range(1 if len(effects) + bool(step.sweep) < 2 else 10):
            if step.sweep:
                within = step.sweep(left[:, None])[:, 0]
                absorbed += np.divide(left - within, roots, out=0 * left, where=roots > 0)
                left = within
            for j, label in self.labels.items():
                mass = label.mass(roots)
                new = (np.bincount(label.codes, roots * left) + mass * effects[j]) / (
                    mass + 1 / label.v
                )
                left, effects[j] = left - roots * (new - effects[j])[label.codes], new
        return absorbed, effects

    def errors(self, step: Working) -> Array:
        """The weighted working residuals."""
        return step.z - step.roots * (self.index - self._offset)

    def _own_hat(self, step: Working) -> Array:
        """Q for which QQ' is the hat matrix of the model's own columns."""
        own = step.whiten(self.response.own * step.roots[:, None])
        ridges = np.full(own.shape[1], self._ridge)
        return own @ _inverse_root(own.T @ own, ridges, step.roots @ step.roots)

    def new_squares(self, step: Working, values: Array) -> float:
        """The weighted sum of squares of what the model's own columns leave of these values."""
        values = step.whiten((values * step.roots)[:, None])[:, 0]
        return float(values @ values - np.sum((values @ self._own_hat(step)) ** 2))

    def unit_sums(self, values: Array) -> Array:
        """Independent parts of a sum over the whitened rows."""
        return (self._of_innovations if self._filter else self.model.dependence).unit_sums(values)

    def covariance(self) -> Array:
        """That of the coefficients: the larger of the sandwich variance and the model's own, in
        each direction, and the squared bias that the penalties are expected to cause.
        """
        design, root, _ = self.posterior(step := self.working())
        basis, copies = design @ root, self.model.sample.copies
        errors = step.whiten(self.errors(step)[:, None])[:, 0]
        dispersion = self.noise.of(errors @ errors)
        errors = errors / np.maximum(1 - np.sum(basis**2, axis=1) / copies, 0.05) ** 0.5
        sums = self.unit_sums(basis * errors[:, None])
        values, vectors = np.linalg.eigh(sums.T @ sums - dispersion * basis.T @ basis)
        excess = (root @ vectors) * np.sqrt(values.clip(min=0))
        return dispersion * root @ root.T + excess @ excess.T


def _inverse_root(gram: Array, ridges: Array, total: Any) -> Array:
    """R with RR' the inverse of the penalised cross products. A slight ridge, relative to the total
    information, settles the columns that absorbed effects leave nothing of.
    """
    precision = gram + np.diag(ridges + 1e-11 * total)
    if not precision.size:
        return precision
    return solve_lower(np.linalg.cholesky(precision), np.eye(len(gram))).T
