"""How large a fault must be for the test to find it."""

import numpy as np
from scipy.special import ndtri

from ..core.dependence import Dependence
from ..core.inputs import generator
from ..core.numerics import Array
from ..core.result import SpecificationResult
from ..core.terms import simple_contrasts
from .diagnosis import Diagnosis

_POWER = 0.8


def detectable_gap(
    diagnosis: Diagnosis, verdict: SpecificationResult, alpha: float
) -> float | None:
    """The root-mean-square gap, along a square or a product, that is rejected four times in five.

    The verdict's critical value gives the t that the harder of the two needs, c. A gap of u
    standard errors adds h u^2 to its own estimated variance, so u solves
    u - 0.84 = c sqrt(1 + h u^2). With few units h is large, and no gap may be enough. The standard
    error is the median among the columns' squares, and allows for weights and dependence.
    """
    families = diagnosis.scan.components
    own = [families[name] for name in ("columns", "pairs") if name in families]
    if not (own := own or [*families.values()][:1]):
        return None
    level, z = np.exp(-verdict.critical_value(alpha)), ndtri(_POWER)
    c = max(np.quantile(values[1:], 1 - min(share * level, 1.0)) for values, share in own)

    c *= np.sqrt(diagnosis.scan.dependence.shortfall)
    model, table = diagnosis.best, diagnosis.table
    rng = generator(diagnosis.settings.seed, "detectable")
    which = rng.permutation(len(table.columns))[: 10 if len(model.sample) < 200_000 else 3]
    tables = [[table.columns[j].scores, *simple_contrasts(table.columns[j])[:2]][-1] for j in which]
    terms = (
        table.look_up(which, tables).T.astype(float) if tables else np.ones((len(table.codes), 1))
    )
    h = _own_part(terms**2 * model.sample.unit_weights[:, None], diagnosis.scan.dependence)
    if (room := 1 - h * c**2) <= 0:
        return np.inf
    errors = model.projection.project(model.weighted_residuals)
    sums = (model.dependence.unit_sums(terms * own[:, None]) for own in errors[:8])
    variance = np.mean([np.median(np.sum(own**2, axis=0)) for own in sums])
    u = (z + c * np.sqrt(room + h * z**2)) / room
    return float(u * np.sqrt(variance) / len(model.sample))


def _own_part(masses: Array, dependence: Dependence) -> float:
    """The typical h: the sum of the squares of the units' shares in a term's mass (n_rows, m).

    Half of the variance for independent rows is the model's, which a gap hardly moves.
    """
    shares = dependence.unit_sums(masses / masses.sum(axis=0).clip(min=1e-300))
    return float(np.median(np.sum(shares**2, axis=0))) / (1 + dependence.has_independent_rows)
