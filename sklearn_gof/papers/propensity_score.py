"""The projection test of a propensity score, along its fitted values."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..core.arguments import BootstrapOptions, HoldoutOptions
from ..core.bootstrap import SIMULATED_UP_TO, KernelReader, computation
from ..core.docstrings import documented
from ..core.fitted import orthogonal_projection
from ..core.inputs import Sample, check_choice
from ..core.kernels import (
    SKETCH_SIZE,
    SMOOTH_WEIGHTS,
    Covariates,
    CumulativeKernel,
    Kernel,
    KernelSpec,
    RowGroups,
    orthant_process,
    smooth_process,
    tied,
)
from ..core.numerics import Array
from ..core.result import SpecificationResult
from .kinds import ClassifierTest, read_level_weights


@documented
@dataclass(eq=False, repr=False)
class PropensityScoreTest(BootstrapOptions, HoldoutOptions, ClassifierTest):
    """Test that the residuals average to zero at every fitted probability.

    This is the test of Sant'Anna and Song (2019). Its time is linear in the rows. It cannot see
    a fault that leaves the probabilities calibrated.

    Parameters
    ----------
    $classifier
    functional : {"cvm", "ks"}, default="cvm"
        The mean square of the residual process, or its largest absolute value.
    weight : {"indicator", "exp", "logistic", "sin", "sincos"}, default="indicator"
        The function w(q, u) of the fitted probability q.
    multiclass : {"marginal", "joint"}, default="marginal"
        Condition each class's residual on its own probability, or on all but one together. The
        joint form needs the indicator weight.
    project : bool, default=True
        False gives the process without projection, and a bootstrap that allows for the estimate.
    pos_label : label, default=None
        With two classes, the treated one, whose probability is the score. By default, the second
        in sorted order. The process runs up from a score of 0, so the choice moves the statistic.
    $level_weights
    $method
    $bootstrap
    $small_sample
    $test_size
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $attributes

    Notes
    -----
    ``method`` matters to the joint form only. The others are always exact.

    Examples
    --------
    >>> from sklearn_gof import PropensityScoreTest
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> from sklearn_gof.models import ProbitRegression
    >>> X, treatment = make_propensity_score(2, 1000, random_state=0)
    >>> PropensityScoreTest(ProbitRegression(), random_state=0).fit(X, treatment).pvalue_ < 0.05
    True
    """

    _name = "Propensity-score test"
    _given = "the fitted probabilities"

    estimator: Any = None
    _: KW_ONLY
    functional: str = "cvm"
    weight: str = "indicator"
    multiclass: str = "marginal"
    project: bool = True
    pos_label: Any = None
    level_weights: Any = None
    method: str = "auto"
    sketch_size: int = SKETCH_SIZE
    small_sample: str | bool = "auto"

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("functional", self.functional, ("cvm", "ks"))
        check_choice("weight", self.weight, ("indicator", *SMOOTH_WEIGHTS))
        check_choice("multiclass", self.multiclass, ("marginal", "joint"))
        if self.multiclass == "joint" and self.weight != "indicator":
            raise ValueError("multiclass='joint' is defined for weight='indicator' only.")

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        weights = read_level_weights(self.level_weights, model, sample)
        fitted = tied(model.fitted.T)
        if self.pos_label is not None:
            if model.classes.size != 2 or self.pos_label not in model.classes.tolist():
                raise ValueError(
                    f"pos_label must be one of two classes; got {self.pos_label!r} for "
                    f"{model.classes.tolist()}."
                )
            fitted = fitted if self.pos_label == model.classes[1] else 1 - fitted
        joint = self.multiclass == "joint" and weights.size > 1
        parts = list((self._joint if joint else self._marginal)(fitted, weights, sample.counts))
        labels = (parts[0][0].groups if weights.size == 1 else RowGroups(fitted)).labels
        projection = orthogonal_projection(model) if self.project else model.projection
        readers = [KernelReader(kernel, a, self.functional == "ks") for kernel, a in parts]
        bootstrap = self._bootstrap(model, projection, labels).with_model_variance()
        one_process = weights.size == 1 and self.weight == "indicator" and not projection.n_absorbed
        if one_process and model.dependence.n_units == len(sample) > SIMULATED_UP_TO[0]:
            return SpecificationResult.from_draws(bootstrap.run_cumulative(readers[0]))
        values = bootstrap.run(readers)
        combined = np.max(values, axis=0) if self.functional == "ks" else np.sum(values, axis=0)
        return SpecificationResult.from_draws(combined, computation=computation(parts[0][0]))

    def _marginal(
        self, fitted: Array, weights: Array, counts: Array | None
    ) -> Iterator[tuple[Kernel, Array]]:
        """Equation (24) of Escanciano, Sant'Anna and Song (2025)."""
        for t in np.flatnonzero(weights):
            groups = RowGroups(fitted[:, [t]], counts)
            own = weights * (np.arange(weights.size) == t)
            if self.weight == "indicator":
                yield CumulativeKernel(groups), own
            else:
                yield smooth_process(groups, fitted[:, t], self.weight), own

    def _joint(
        self, fitted: Array, weights: Array, counts: Array | None
    ) -> Iterator[tuple[Kernel, Array]]:
        """Equation (23), which needs a reference class since the probabilities sum to one.

        A class of weight zero serves. Otherwise each takes its turn, so that labels do not matter.
        """
        levels = np.arange(weights.size)
        references = levels if weights.all() else np.flatnonzero(weights == 0)
        specs = [
            KernelSpec(Covariates.of(fitted[:, levels != s], counts), "indicator")
            for s in references
        ]
        exact = all(spec.is_exact(self.method) for spec in specs)
        for reference, spec in zip(references, specs, strict=True):
            share = weights * (levels != reference) / (1 if self.functional == "ks" else len(specs))
            if exact:
                yield orthant_process(spec.covariates.groups, spec.covariates.points), share
            else:
                yield spec.sketch(-(-self.sketch_size // len(specs)), self._seed), share
