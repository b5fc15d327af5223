"""The kind of a fitted model is chosen here, once."""

from typing import Any

from ..adapters import unwrap
from ..inputs import Sample
from .classes import ClassModel
from .curves import CurveModel
from .hazards import CoxModel
from .history import with_history
from .mean import MeanModel
from .model import FittedModel
from .quantiles import QuantileModel


def read_model(estimator: Any, sample: Sample) -> FittedModel:
    """A fitted estimator on these rows, as the kind of model that it claims to be."""
    kinds: Any = {
        "probabilities": ClassModel,
        "quantiles": QuantileModel,
        "hazards": CoxModel,
        "survival": CurveModel,
    }
    kind = kinds.get(unwrap(estimator).claim.predicts, MeanModel)
    return with_history(kind.read(estimator, sample))
