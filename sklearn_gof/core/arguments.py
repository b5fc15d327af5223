"""The arguments that several tests share, declared once. ``_docs`` describes them.

A test is a dataclass, so its ``__init__`` stores its arguments and does nothing else, as
scikit-learn requires.
"""

from dataclasses import dataclass
from typing import Any

from .kernels import SKETCH_SIZE


@dataclass(eq=False, repr=False, kw_only=True)
class KernelOptions:
    covariates: Any = None
    standardize: bool = True
    method: str = "auto"
    sketch_size: int = SKETCH_SIZE
    n_jobs: int | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class BootstrapOptions:
    n_bootstrap: int = 999
    multiplier: str = "mammen"
    n_jobs: int | None = None
    verbose: bool = False


@dataclass(eq=False, repr=False, kw_only=True)
class HoldoutOptions:
    test_size: float = 0.5
    random_state: Any = None
