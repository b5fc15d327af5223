"""How large a fault must be for the test to find it."""

import numpy as np
from scipy.special import ndtri

from ..core.dependence import Dependence
from ..core.inputs import generator
from ..core.numerics import Array
from ..core.result import SpecificationResult
from ..core.terms import simple_contrasts
from .bayes_factors import log_factors_of_chi_square
from .diagnosis import Diagnosis
from .evidence import Evidence
from .kinds import PRODUCT, SQUARE

_POWER = 0.8


def detectable_gap(
    diagnosis: Diagnosis, verdict: SpecificationResult, alpha: float
) -> float | None:
    """The root-mean-square gap, along a square or a product, that is rejected four times in five.

    The verdict's critical value gives the z that the harder of the two needs, c. A gap of u
    standard errors adds h u^2 to its own estimated variance, so u solves
    u - 0.84 = c sqrt(1 + h u^2). With few units h is large, and no gap may be enough. The standard
    error is the median among the columns' squares, and allows for weights and dependence.
    """
    critical, z = verdict.critical_value(alpha), ndtri(_POWER)
    if not diagnosis.search.evidence.by_kind:
        return None
    if np.isinf(critical):
        return np.inf
    dependence = diagnosis.search.regression.model.dependence
    c = _critical_z(diagnosis.search.evidence, verdict, critical) * np.sqrt(dependence.shortfall)
    model, table = diagnosis.best, diagnosis.table
    rng = generator(diagnosis.settings.seed, "detectable")
    which = rng.permutation(len(table.columns))[: 10 if len(model.sample) < 200_000 else 3]
    tables = [[table.columns[j].scores, *simple_contrasts(table.columns[j])[:2]][-1] for j in which]
    terms = (
        table.look_up(which, tables).T.astype(float) if tables else np.ones((len(table.codes), 1))
    )
    h = _own_part(terms**2 * model.sample.unit_weights[:, None], dependence)
    if (room := 1 - h * c**2) <= 0:
        return np.inf
    errors = model.projection.project(model.weighted_residuals)
    sums = (model.dependence.unit_sums(terms * own[:, None]) for own in errors[:8])
    variance = np.mean([np.median(np.sum(own**2, axis=0)) for own in sums])
    u = (z + c * np.sqrt(room + h * z**2)) / room
    return float(u * np.sqrt(variance) / len(model.sample))


def _critical_z(evidence: Evidence, verdict: SpecificationResult, critical: float) -> float:
    """The z at which one term of one feature lifts a typical draw to the critical value."""
    simple = [evidence.log_odds[kind] for kind in (SQUARE, PRODUCT) if kind in evidence.log_odds]
    log_odds = min(simple or evidence.log_odds.values()) - verdict.details["log_odds"]
    typical = np.median(np.asarray(verdict.null_distribution))
    needed = np.log(max(np.exp(critical) - np.exp(typical), 1e-3)) - log_odds
    grid = np.linspace(0, 20, 401)
    return float(np.interp(needed, log_factors_of_chi_square(grid**2, 1), grid))


def _own_part(masses: Array, dependence: Dependence) -> float:
    """The typical h: the sum of the squares of the units' shares in a term's mass (n_rows, m).

    Half of the variance for independent rows is the model's, which a gap hardly moves.
    """
    shares = dependence.unit_sums(masses / masses.sum(axis=0).clip(min=1e-300))
    return float(np.median(np.sum(shares**2, axis=0))) / (1 + dependence.has_independent_rows)
