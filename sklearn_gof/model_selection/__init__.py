"""Choosing among specifications, and comparing models."""

from .compare import compare_models
from .folds import splits_of
from .scorer import _SpecificationScorer, simplest_not_rejected, specification_scorer
from .search import SpecificationSearchCV

# A stored grid search names its refit rule, so that address must not depend on the file.
simplest_not_rejected.__module__ = __name__
