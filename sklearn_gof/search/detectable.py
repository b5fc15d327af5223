"""How large a fault must be for the test to find it."""

import numpy as np
from scipy.special import ndtri

from ..inputs import generator
from ..result import SpecificationResult
from ..terms import simple_contrasts
from .diagnosis import Diagnosis

_POWER = 0.8


def detectable_gap(
    diagnosis: Diagnosis, verdict: SpecificationResult, alpha: float
) -> float | None:
    """The root-mean-square gap, along one scanned term, that is rejected four times in five.

    The verdict's critical value gives the t that such a term needs, c. Its t is near normal around
    the gap over a standard error, so the gap is (c + 0.84) standard errors. The standard error is
    the median one among the columns' squares, and allows for weights and dependence.
    """
    families = diagnosis.scan.components
    name = next((name for name in ("pairs", "columns", *families) if name in families), None)
    if name is None:
        return None
    values, share = families[name]
    needed = min(share * np.exp(-verdict.critical_value(alpha)), 1.0)
    t = np.quantile(values[1:], 1 - needed) + ndtri(_POWER)

    model, table = diagnosis.best, diagnosis.table
    rng = generator(diagnosis.settings.seed, "detectable")
    which = rng.permutation(len(table.columns))[: 10 if len(model.sample) < 200_000 else 3]
    tables = [[table.columns[j].scores, *simple_contrasts(table.columns[j])[:2]][-1] for j in which]
    terms = (
        table.look_up(which, tables).T.astype(float) if tables else np.ones((len(table.codes), 1))
    )
    errors = model.projection.project(model.weighted_residuals)
    sums = (model.dependence.unit_sums(terms * own[:, None]) for own in errors[:8])
    variance = np.mean([np.median(np.sum(own**2, axis=0)) for own in sums])
    return float(t * np.sqrt(variance) / len(model.sample))
