"""Opens the pickles of release 0.1 (format 1), whose classes have since moved or changed.

A pickle names each class by its module. The modules that are gone are registered here as aliases.
"""

import sys
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

from .adapters import ResponseModel, StatsmodelsAdapter, unwrap
from .engine import Problem, Settings
from .families import FAMILIES, distributions, links, tilting
from .moments import QuantileMoments
from .report import Subject


class _Lead(NamedTuple):
    """The evidence about one place, as a stored result's ``details`` hold it."""

    term: "_Term"
    statistic: float
    pvalue: float


class _Term(NamedTuple):
    features: tuple[str, ...]
    shape: str
    position: float | None = None


class _Subject:
    """A report's subject held a test, for its estimator and its options. It becomes today's."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        test = vars(state["test"])
        options = {**test, "random_state": None, "seed": test["_seed"]}
        estimator, sample, moments = test["estimator_"], state["sample"], state["moments"]
        target = moments.fitted + moments.residuals
        if isinstance(moments, QuantileMoments):
            target = unwrap(estimator).transform_target(sample.y * 1.0)[None]
        moments = replace(moments, target=target)
        problem = Problem(estimator, sample, moments, test["holdout_indices_"])
        vars(self).update(problem=problem, settings=Settings.of(**options))
        self.__class__ = Subject  # type: ignore[assignment]


class _Family:
    def __setstate__(self, state: dict[str, Any]) -> None:
        family = next(each for each in FAMILIES.values() if each.words == state["words"])
        vars(self).update(vars(family))
        self.__class__ = type(family)  # type: ignore[assignment]


_MOVED: dict[str, dict[str, Any]] = {
    "adapters.links": {k: v for k, v in vars(links).items() if k[:2] != "__"},
    "models._families": {k: v for k, v in vars(tilting).items() if k[:2] != "__"},
    "moments.families": {
        "LawFamily": _Family,
        "Tweedie": distributions.Tweedie,
        **dict.fromkeys(("_normal", "_binomial", "_poisson", "_gamma", "_inflated"), _Family),
        **dict.fromkeys(
            ("_negative_binomial", "_negative_binomial_1", "_inverse_gaussian"), _Family
        ),
    },
    "moments.statsmodels_adapter": {"StatsmodelsAdapter": StatsmodelsAdapter},
    "kernels.directions": {"Term": _Term},
    "procedures._search": {"Lead": _Lead},
    "report._subject": {"Subject": _Subject, "_Response": ResponseModel},
}


def register_aliases() -> None:
    """Make the old module names importable."""
    for path, members in _MOVED.items():
        module = ModuleType(f"{__package__}.{path}")
        vars(module).update(members)
        sys.modules[module.__name__] = module
