"""What is wrong with a distribution, by how much, and what to try."""

import numpy as np
from scipy import stats

from ..engine import Fault, LawProblem, jump
from ..families import DISTRIBUTIONS
from ..numerics import Array
from ..result import SpecificationResult
from .findings import Finding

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


def law_findings(posed: LawProblem, result: SpecificationResult, alpha: float) -> list[Finding]:
    """The faults that stand out, largest first. If none does, the best lead."""
    faults = result.details["faults"]
    clear = [f for f in faults if f.pvalue <= alpha] or [min(faults, key=lambda f: f.pvalue)]
    findings: list[Finding] = []
    for fault in clear:
        if not any(fault.kind in _SHADOWS.get(earlier.kind, ()) for earlier in findings):
            words = _EXPLAIN[fault.kind](posed, fault, result.details["quantile_residuals"])
            variable = None if fault.column is None else posed.columns.variables[fault.column]
            features = (variable.name,) if variable and variable.position is not None else ()
            findings.append(Finding(features, fault.kind, fault.pvalue, abs(fault.z), *words))
    return findings


def _squares(posed: LawProblem, residuals: Array) -> Array:
    """Squared residuals in units of the law's variance."""
    law = posed.law.at(slice(None))
    return (
        (posed.y - posed.mean) ** 2 / np.maximum(law.var(), 1e-300)
        if hasattr(law, "var")
        else residuals**2
    )


def _dispersion(posed: LawProblem, fault: Fault, residuals: Array) -> tuple[str, str]:
    n_params = sum(design.shape[1] for design in posed.law.designs.values())
    ratio = _squares(posed, residuals).sum() / max(posed.y.size - n_params, 1)
    size = f"the variance is {ratio:.2f} times that of {posed.law.words} law"
    if fault.z > 0:
        return f"overdispersion: {size}", _WIDER.get(
            posed.family or "", "a wider law, since intervals from this one are too narrow"
        )
    counts = posed.family not in (None, "binomial")
    return (
        f"underdispersion: {size}",
        "a generalised Poisson or a binomial family"
        if counts
        else "a narrower law, or robust standard errors",
    )


def _zeros(posed: LawProblem, fault: Fault, residuals: Array) -> tuple[str, str]:
    seen, expected = (
        int((posed.y == 0).sum()),
        jump(posed.law.at(slice(None)), 0 * posed.y)[1].sum(),
    )
    counts = f"{seen:,} observed against {expected:,.{int(expected < 10)}f} expected"
    hurdle = "a hurdle model, with one part for whether y is zero"
    if (fault.z > 0) != (seen > expected):
        return f"the zeros are in the wrong rows, with {counts} in all", hurdle
    if fault.z < 0:
        return f"too few zeros: {counts}", hurdle if seen else "a zero-truncated family"
    inflatable = f"zero_inflated_{posed.family}" in DISTRIBUTIONS
    return (
        f"too many zeros: {counts}",
        f"a zero-inflated family, or {hurdle}" if inflatable else hurdle,
    )


def _skew(posed: LawProblem, fault: Fault, residuals: Array) -> tuple[str, str]:
    side, advice = (
        "right" if fault.z > 0 else "left",
        "a more skewed family, or quantile regression",
    )
    if posed.family == "normal" and fault.z > 0 and posed.y.min() >= 0:
        advice = (
            "modelling log y, or a gamma family"
            if posed.y.min() > 0
            else "a Tweedie or count family"
        )
    elif posed.family == "gamma" and fault.z > 0:
        advice = "an inverse Gaussian family, or modelling log y"
    elif posed.family != "normal":
        advice = "another family, or quantile regression"
    return (
        f"skew to the {side}: the quantile residuals have skewness {stats.skew(residuals):.2f}, "
        f"not 0",
        advice,
    )


def _tails(posed: LawProblem, fault: Fault, residuals: Array) -> tuple[str, str]:
    size = f"the quantile residuals have kurtosis {stats.kurtosis(residuals) + 3:.1f}, not 3"
    if fault.z > 0:
        return (
            f"heavy tails: {size}",
            "a heavier-tailed law, or quantile regression for the intervals",
        )
    return f"light tails: {size}", "looking for a left-out category, or for bounds on y"


def _spread(posed: LawProblem, fault: Fault, residuals: Array) -> tuple[str, str]:
    assert fault.column is not None and fault.table is not None
    variable, squares = posed.columns.variables[fault.column], _squares(posed, residuals)
    high, name = fault.table[posed.columns.codes[:, fault.column]] > 0, variable.name
    ratio = squares[high].mean() / max(squares[~high].mean(), 1e-300)
    where = "at its high values as at its low ones"
    if variable.levels is not None:
        where = f"for {variable.levels[fault.table.argmax()]} as for the rest"
    advice = f"a dispersion that depends on {name}, or quantile regression"
    if variable.position is None:
        advice = "a family whose variance follows the mean in another way"
    return (
        f"the spread changes along {name}: for what the law expects, the variance is {ratio:.2f} "
        f"times as large {where}",
        advice,
    )


_EXPLAIN = {
    "dispersion": _dispersion,
    "zeros": _zeros,
    "skew": _skew,
    "tails": _tails,
    "spread": _spread,
}
