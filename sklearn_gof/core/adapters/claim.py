"""What a model claims about y, in the same terms whatever library it comes from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from ...storage import Stored
from ..families import FAMILIES, IDENTITY, NORMAL, Family, Link
from ..numerics import Array

CLASS_WEIGHT = (
    "{} shifts the fitted probabilities away from the true ones on purpose. For a linear model the "
    "shift is mostly in the intercept, which a test of the form does not detect: not rejecting "
    "does not mean that these probabilities are right."
)
ROBUST_CENTRE = (
    "{} aims at a robust centre of y, which is the mean only if the errors are symmetric, and this "
    "test is about the mean. For a model of the median use QuantileCvMTest; for a robust linear "
    "model, wrap HuberRegressor."
)
OFF_CENTRE = (
    "This {}'s residuals do not average to zero, as its fit would make them. Was it fitted with "
    "an offset, an exposure or weights? If so pass offset= (the log of an exposure) or "
    "sample_weight=, since without them a right model can be rejected."
)
CHANGED = (
    "The model's data have changed since it was fitted, and no longer give {}. Fit it again, to a "
    "frame or arrays that you then leave as they are."
)
UNKNOWN_OBJECTIVE = (
    "{} has the objective {!r}, which is not known to aim at the mean of y or at its "
    "probabilities. The test is about those, so it may reject a model that does what it was "
    "built for. Use check_predictions to say what the predictions are."
)


@dataclass(frozen=True, kw_only=True)
class Claim(Stored):
    """A model's account of itself. An unfitted model gives as much as its options tell.

    Attributes
    ----------
    name : str
        For titles and messages.
    predicts : {"mean", "probabilities", "quantiles", "hazards", "survival", "nothing"}
        A Cox model gives its log hazard ratios, and any other of a censored y its curves.
    ties : str
        A Cox model's rule for tied events.
    levels : float, sequence or None
        The quantile level or levels.
    subject : str or None
        Words for what is predicted, where the usual ones would be wrong.
    scale : str
        Words for the scale of y, if the model sees it transformed.
    form : {"linear", "smooth", "constant", "free"}
        A link of linear indices; another function of fixed parameters; an intercept alone; or
        no fixed set of parameters.
    links : tuple of Link
        For a linear form, the links that it may have. For any other, at most one: the scale on
        which an offset adds.
    intercept, penalised : bool
    family : Family or None
        The distribution of y given X that the model's likelihood assumes.
    dispersion : float or None
        The family's dispersion, if the user fixed it.
    influence : callable or None
        For a robust regression, takes residuals and gives the function of them that averages
        to zero, and its derivative.
    tolerance : float
        How near, for their spread, a quantile model's solver takes residuals to zero.
    order : sequence or None
        The classes from lowest to highest, for an ordered model.
    random_effects : bool
        Whether the rows of a cluster share an effect that is unrelated to X.
    cautions : tuple of str
        Why the predictions may not be meant as what is tested.
    """

    name: str
    predicts: Literal["mean", "probabilities", "quantiles", "hazards", "survival", "nothing"]
    ties: str = "efron"
    levels: Any = None
    subject: str | None = None
    scale: str = ""
    form: Literal["linear", "smooth", "constant", "free"] = "free"
    links: tuple[Link, ...] = ()
    intercept: bool = True
    penalised: bool = False
    family: Family | None = None
    dispersion: float | None = None
    influence: Callable[[Array], tuple[Array, Array]] | None = None
    tolerance: float = 1e-7
    order: Any = None
    random_effects: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def working_family(self) -> Family:
        """The family whose variance function weighs the rows in the model's equations."""
        return NORMAL if self.family is None or self.form == "free" else self.family

    @property
    def is_censored(self) -> bool:
        """Whether it is about the time to an event."""
        return self.predicts in ("hazards", "survival")

    @classmethod
    def of_cox(cls, name: str, ties: str, penalised: bool = False) -> "Claim":
        """That of a Cox model, whose baseline stands for an intercept."""
        options: Any = dict(form="linear", links=(IDENTITY,), family=FAMILIES["poisson"])
        return cls(name=name, predicts="hazards", ties=ties, penalised=penalised, **options)

    def at_levels(self, levels: Any) -> "Claim":
        """The same model as one of quantiles."""
        return replace(self, predicts="quantiles", levels=levels, family=None)

    def cautioned(self, caution: str) -> "Claim":
        """The same claim with one more caution."""
        return replace(self, cautions=(*self.cautions, caution))


@dataclass(frozen=True)
class Gradient:
    """A smooth model's derivatives (n_rows, k, n_params).

    ``conditioned`` has the same span, with better conditioned columns.
    """

    values: Array
    conditioned: Array
    index: Array | None = None


class FirstStage(NamedTuple):
    """The design with endogenous columns replaced by their fit, and X's exogenous columns."""

    design: Array
    exogenous: list[int]


class Change(NamedTuple):
    """What a repair asks of a library.

    Attributes
    ----------
    columns : dict
        The added columns by name, on the sample's rows.
    formula : str
        The same as terms of a formula.
    link : str or None
        Another link.
    lags : dict
        The lags of y (``"lag"``) and of the errors (``"error"``) to add.
    limits : dict
        For the names of some columns, the range to which the model's own formula should clip them.
    """

    columns: dict[str, Array]
    formula: str
    link: str | None
    lags: dict[str, list[int]]
    limits: dict[str, tuple[float, float]]
