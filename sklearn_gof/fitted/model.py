"""A fitted model: its residuals, and how its form is fitted again with more terms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from ..families import BINOMIAL, LINKS, Link, fit_index
from ..kernels import tied
from ..numerics import Array, RowSource, dense, orthonormalizer_of, row_blocks
from .forms import LinearForm, is_too_costly
from .residuals import ResidualModel
from .scores import IndexScores
from .selection import Regression

_M = TypeVar("_M", bound="FittedModel")


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel(ResidualModel):
    """The protocol of every kind of model. The rest of the library asks nothing else of one."""

    def _dispersion(self, errors: Array) -> float:
        return max(float(np.mean(errors**2 / self.sample.copies)), 1e-300)

    @cached_property
    def regression(self) -> Regression:
        """The least-squares problem of a scoring step."""
        form, weights = self.form, self.sample.unit_weights
        root = np.sqrt(weights * self._working_precision)
        roots, errors = root * np.abs(self.slope), root * np.sign(self.slope) * self.residuals
        sweep, bases = form.sweep(roots[0] ** 2), []
        for t in range(len(roots)):
            if isinstance(form, LinearForm) and form.refittable:
                columns = IndexScores(roots[t][:, None], form.design, form.intercept).centred()[:]
            else:
                columns = (form.instruments or form.scores)[t][:] * root[t][:, None]
            columns = sweep(columns, drop=True) if sweep else columns
            blocks = row_blocks(*columns.shape)
            rotation = orthonormalizer_of(lambda: (columns[b] for b in blocks), *columns.shape)  # noqa: B023
            bases.append(columns @ rotation)
        return Regression(roots, errors, bases, self._dispersion(errors), self.n_free, sweep)

    @cached_property
    def has_constant(self) -> bool:
        """Whether a constant adds nothing to the form. Thresholds or a baseline stand for one."""
        is_linear = isinstance(self.form, LinearForm)
        has_thresholds = self.claim.order is not None or self.claim.is_censored
        if has_thresholds or (is_linear and self.claim.intercept):
            return True
        ones = np.full((len(self.sample), 1), len(self.sample) ** -0.5)
        return self.is_black_box or not self.regression.new_directions(ones, 0)[1].size

    @cached_property
    def loss(self) -> float:
        """The mean deviance, or, for a form that was linearised, the mean Pearson statistic."""
        losses = self._deviances() if self.form.refittable else self._pearson()
        return float(np.mean(losses * self.sample.unit_weights))

    @property
    def dispersion(self) -> float:
        """Pearson's, in the units of the deviance. The regression's precisions are relative."""
        unit = np.median(self._working_precision * self.family.variance(np.abs(self.fitted)))
        return self.regression.dispersion / float(unit)

    def _deviances(self) -> Array:
        return self.family.deviance(self.target, self.fitted)[0]

    def _pearson(self) -> Array:
        return np.sum(self._working_precision * self.residuals**2, axis=0)

    def with_columns(self: _M, columns: Array) -> _M:
        """The unpenalised fit with these further columns, or one scoring step towards it.

        With none, it is the fit from which a selection must start.
        """
        form = self.form
        if isinstance(form, LinearForm) and not (
            form.by_class or is_too_costly(*form.design.shape)
        ):
            design = np.hstack([dense(form.design), columns])
            if refitted := self.refit(design, form.index[:, 0] if columns.size else None):
                return refitted

        def widened(outputs: Any) -> list[RowSource]:
            pairs = zip(outputs, self.slope, strict=True)
            return [np.hstack([own[:], slope[:, None] * columns]) for own, slope in pairs]

        stepped = form = replace(form, is_linear=True, refittable=False)
        if columns.size:
            instruments = form.instruments and widened(form.instruments)
            form = replace(form, scores=widened(form.scores), instruments=instruments)
            # The model's own equations are solved by now, and only least squares must gain.
            stepped = replace(form, scores=instruments or form.scores, instruments=None)
        residuals = replace(self, form=stepped).projection.project(self.weighted_residuals)
        return replace(self, form=form, residuals=self.sample.unweighted(residuals))

    def refit(self: _M, design: Array, start: Array | None = None) -> _M | None:
        """The same form fitted to this design with no penalty, if it can be.

        ``start`` is the offset plus an index in the design's span.
        """
        form, weights = self.form, self.sample.unit_weights
        if not (isinstance(form, LinearForm) and form.refittable):
            return None
        index = self._neutral_index(form) if start is None else start
        solve = form.solver(design, weights)
        index = tied(fit_index(self.family, form.link, solve, self.target, weights, index).T)
        fitted = form.link.values(index).T
        return replace(
            self, form=form.at(design, index), fitted=fitted, residuals=self.target - fitted
        )

    @property
    def other_links(self) -> list[Link]:
        """Those that suit y as well as its own. An offset ties a model to its link."""
        form, family = self.form, self.family
        if (
            type(form) is not LinearForm
            or not (form.refittable and form.intercept)
            or self.sample.offset is not None
        ):
            return []
        if (
            self.claim.predicts == "quantiles"
            or len(self.fitted) > 1
            or is_too_costly(*form.design.shape)
        ):
            return []
        least = self.target.min()  # with zeros, a positive mean's line would end on the boundary
        takes_log = least >= 0 and not self.claim.scale  # y may be a log already
        names = ["log"] * bool(takes_log) + ["identity"] * bool(family.power == 0 or least > 0)
        names = ["logit", "probit", "cloglog", "loglog"] if family == BINOMIAL else names
        return [LINKS[name] for name in names if name != form.link.name]

    def with_link(self: _M, link: Link) -> _M:
        """The unpenalised fit of the same columns through one of those."""
        form = replace(self.form, link=link, is_linear=link.name == "identity")  # type: ignore[call-arg]
        return replace(self, form=form).refit(dense(form.design)) or self  # type: ignore[attr-defined]

    def better_scale(self, share_left: float) -> str | None:
        """A transformation of y that fits better than this model would with so much of its loss."""
        return None

    def _neutral_index(self, form: LinearForm) -> Array:
        """An index that lies in the span of any design with the model's intercept."""
        offset = np.zeros(len(self.sample)) if self.sample.offset is None else self.sample.offset
        mean = np.average(self.target, axis=1, weights=self.sample.unit_weights)
        with np.errstate(all="ignore"):
            level = form.link.inverse(mean)[0] if form.link.inverse else np.nan
        level = level if np.isfinite(level) else form.index[:, 0].mean()
        return offset + (level - offset.mean()) * form.intercept

    @property
    def solves_its_equations(self) -> bool:
        """Whether the estimate is far nearer to these rows' best than one from others would be."""
        return bool(self._score_statistic < stats.chi2.ppf(0.002, self.projection.rank))

    @cached_property
    def distance_from_maximum(self) -> float:
        """The score statistic of the estimate, over a value that sampling error seldom reaches."""
        rank = self.projection.rank
        return self._score_statistic / max(rank + 4 * np.sqrt(2 * rank), 1e-300)

    @cached_property
    def _score_statistic(self) -> float:
        sample, residuals = self.sample, self.weighted_residuals
        scale = sample.unweighted(1.0 if self.precision is None else self.precision)
        left_over = self.projection.project(residuals)
        dispersion = self._dispersion(np.sqrt(scale) * left_over)
        return float(np.sum(scale * (residuals - left_over) ** 2) / max(dispersion, 1e-300))
