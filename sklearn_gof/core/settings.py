"""The options that tests share, checked and typed."""

from copy import copy
from dataclasses import dataclass, fields
from typing import Any

from ..storage import Stored
from .dependence import MULTIPLIERS
from .inputs import check_choice, check_integer, check_real, draw_seed
from .kernels import SKETCH_SIZE
from .numerics import require_memory

# A draw's statistic is kept for each component of a test, and copied to be ranked.
_BYTES_PER_DRAW = 128


@dataclass(frozen=True, kw_only=True)
class Settings(Stored):
    """How a model is to be tested. The names are those of the tests' arguments.

    ``seed`` is what ``random_state`` came to, and ``seeded`` is whether the user gave one.
    """

    seed: int = 0
    seeded: bool = True
    covariates: Any = None
    standardize: bool = True
    method: str = "auto"
    sketch_size: int = SKETCH_SIZE
    n_bootstrap: int = 999
    multiplier: str = "mammen"
    small_sample: str | bool = "auto"
    test_size: float = 0.5
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        for name in ("n_bootstrap", "sketch_size"):
            check_integer(name, getattr(self, name), 1)
            object.__setattr__(self, name, int(getattr(self, name)))  # NumPy's integers overflow
        object.__setattr__(
            self, "covariates", copy(self.covariates)
        )  # the caller may change a list
        what = f"Keeping the statistics of {self.n_bootstrap:,} draws"
        require_memory(_BYTES_PER_DRAW * self.n_bootstrap, what, "Lower n_bootstrap")
        check_real("test_size", self.test_size, 0, 1)
        check_choice("multiplier", self.multiplier, MULTIPLIERS)
        check_choice("method", self.method, ("auto", "exact", "sketch"))
        check_choice("small_sample", self.small_sample, ("auto", True, False))
        check_choice("standardize", self.standardize, (True, False))

    @property
    def is_corrected(self) -> bool:
        """Whether the draws allow for a finite sample, or are the papers' plain multipliers."""
        return bool(self.small_sample)

    @classmethod
    def of(cls, random_state: Any = None, **options: Any) -> "Settings":
        """The settings among a test's or a check's arguments."""
        own = {f.name: options[f.name] for f in fields(cls) if f.name in options}
        return cls(**{"seed": draw_seed(random_state), "seeded": random_state is not None, **own})
