"""The way from a statistic to a result that says what was tested."""

from collections.abc import Callable
from dataclasses import replace

from .exceptions import NothingToTest, warn
from .fitted import FittedModel
from .result import SpecificationResult


def conclude(
    model: FittedModel, run: Callable[[], SpecificationResult], name: str, given: str = "X"
) -> SpecificationResult:
    """Run a test of the model, with the warnings that every test gives."""
    model.warn_of_doubts()
    try:
        result = run()
    except NothingToTest as reason:
        warn(f"{reason} There is nothing to test, so the statistic is 0 and the p-value is 1.")
        result = SpecificationResult(0.0, 1.0, 0.0)
    return replace(
        result,
        n_samples=model.sample.size,
        method=name + " (held-out rows)" * (model.held_out is not None),
        null_hypothesis=model.null_hypothesis(given),
    )
