"""What is wrong with a distribution, by how much, and what to try."""

import numpy as np

from ..core.families import DISTRIBUTIONS
from ..core.numerics import Array
from ..report import Finding, outcome_name
from .statistic import DistributionCheck, Fault, jump

# A fault listed first explains these others, which are then left out.
_SHADOWS = {
    "dispersion": ("skew", "tails"),
    "zeros": ("skew", "tails"),
    "skew": ("tails",),
    "spread": ("tails",),
}
# What to try for too much spread, by family.
_WIDER = {
    "poisson": "a negative binomial family",
    "binomial": "a beta-binomial model, or standard errors clustered by row",
    "zero_inflated_poisson": "a zero-inflated negative binomial family",
}


def distribution_findings(
    check: DistributionCheck, faults: list[Fault], alpha: float
) -> list[Finding]:
    """The faults that stand out, largest first. If none does, the strongest."""
    residuals = check.quantile_residuals()
    clear = [f for f in faults if f.pvalue <= alpha] or [min(faults, key=lambda f: f.pvalue)]
    findings: list[Finding] = []
    for fault in clear:
        if not any(fault.kind in _SHADOWS.get(earlier.kind, ()) for earlier in findings):
            words = _EXPLAIN[fault.kind](check, fault, residuals)
            column = None if fault.column is None else check.table.columns[fault.column]
            features = (column.feature.name,) if column and not column.is_derived else ()
            findings.append(Finding(features, fault.kind, fault.pvalue, abs(fault.z), *words))
    return findings


def _squares(check: DistributionCheck, residuals: Array) -> Array:
    """Squared residuals in units of the distribution's variance."""
    distribution = check.distribution.at(slice(None))
    return (
        (check.y - check.mean) ** 2 / np.maximum(distribution.var(), 1e-300)
        if hasattr(distribution, "var")
        else residuals**2
    )


def _moment(check: DistributionCheck, residuals: Array, order: int) -> float:
    """The skewness or the kurtosis."""
    centred = residuals - np.mean(check.weights * residuals)
    variance = np.mean(check.weights * centred**2)
    return float(np.mean(check.weights * centred**order) / variance ** (order / 2))


def _factor(ratio: float) -> str:
    return f"{ratio:.2f}" if 0.01 <= ratio < 1000 else f"{ratio:.2g}"


def _dispersion(check: DistributionCheck, fault: Fault, residuals: Array) -> tuple[str, str]:
    n_params = sum(design.shape[1] for design in check.distribution.designs.values())
    ratio = _squares(check, residuals) @ check.weights / max(check.y.size - n_params, 1)
    size = f"the variance is {_factor(ratio)} times that of {check.distribution.words} distribution"
    if check.model.claim.dispersion is not None:
        return (
            f"{'over' if fault.z > 0 else 'under'}dispersion: {size}",
            "estimating the dispersion, which this model fixes",
        )
    if fault.z > 0:
        return f"overdispersion: {size}", _WIDER.get(
            check.family or "", "a wider distribution, since intervals from this one are too narrow"
        )
    counts = check.family not in (None, "binomial")
    return (
        f"underdispersion: {size}",
        "a generalised Poisson or a binomial family"
        if counts
        else "a narrower distribution, or robust standard errors",
    )


def _zeros(check: DistributionCheck, fault: Fault, residuals: Array) -> tuple[str, str]:
    seen = round((check.y == 0) @ check.weights)
    expected = jump(check.distribution.at(slice(None)), 0 * check.y)[1] @ check.weights
    counts = f"{seen:,} observed against {expected:,.{int(expected < 10)}f} expected"
    hurdle = f"a hurdle model, with one part for whether {outcome_name(check.model)} is zero"
    if (fault.z > 0) != (seen > expected):
        return f"the zeros are in the wrong rows, with {counts} in all", hurdle
    if fault.z < 0:
        return f"too few zeros: {counts}", hurdle if seen else "a zero-truncated family"
    inflatable = f"zero_inflated_{check.family}" in DISTRIBUTIONS
    return (
        f"too many zeros: {counts}",
        f"a zero-inflated family, or {hurdle}" if inflatable else hurdle,
    )


def _skew(check: DistributionCheck, fault: Fault, residuals: Array) -> tuple[str, str]:
    side = "right" if fault.z > 0 else "left"
    advice = "a more skewed family, or quantile regression"
    logs = f"modelling the log of {outcome_name(check.model)}"
    if check.family == "normal" and fault.z > 0 and check.y.min() >= 0:
        advice = f"{logs}, or a gamma family" if check.y.min() > 0 else "a Tweedie or count family"
    elif check.family == "gamma" and fault.z > 0:
        advice = f"an inverse Gaussian family, or {logs}"
    elif check.family != "normal":
        advice = "another family, or quantile regression"
    skewness = _moment(check, residuals, 3)
    size = f"the quantile residuals have skewness {skewness:.2f}, not 0"
    if (skewness > 0) != (fault.z > 0):  # the test weighs the bulk, and the moment a few far rows
        size = f"the bulk of the quantile residuals leans {side}, though a few far ones do not"
    return f"skew to the {side}: {size}", advice


def _tails(check: DistributionCheck, fault: Fault, residuals: Array) -> tuple[str, str]:
    kurtosis = _moment(check, residuals, 4)
    size = f"the quantile residuals have kurtosis {kurtosis:.1f}, not 3"
    if (kurtosis > 3) != (fault.z > 0):  # the test weighs the bulk, and the moment a few far rows
        shape = "peaked" if fault.z > 0 else "flat"
        return (
            f"the wrong shape: the middle of the quantile residuals is too {shape}",
            "looking for a left-out category, or quantile regression",
        )
    if fault.z > 0:
        return f"heavy tails: {size}", "a heavier-tailed distribution, or quantile regression"
    return (
        f"light tails: {size}",
        f"looking for a left-out category, or for bounds on {outcome_name(check.model)}",
    )


def _spread(check: DistributionCheck, fault: Fault, residuals: Array) -> tuple[str, str]:
    assert fault.column is not None and fault.table is not None
    column, squares = check.table.columns[fault.column], _squares(check, residuals)
    high, name = fault.table[check.table.codes[:, fault.column]] > 0, column.feature.name
    inside, outside = (
        np.average(squares, weights=check.weights * v + 1e-300) for v in (high, ~high)
    )
    ratio = inside / max(outside, 1e-300)
    where = "at its high values as at its low ones"
    if column.levels is not None:
        where = f"for {column.levels[fault.table.argmax()]} as for the rest"
    advice = f"a dispersion that depends on {name}, or quantile regression"
    if column.is_derived:
        advice = "a family whose variance follows the mean in another way"
    return (
        f"the spread changes along {name}: for what the model expects, the variance is "
        f"{_factor(ratio)} times as large {where}",
        advice,
    )


_EXPLAIN = {
    "dispersion": _dispersion,
    "zeros": _zeros,
    "skew": _skew,
    "tails": _tails,
    "spread": _spread,
}
