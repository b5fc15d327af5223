"""The kinds of model that the laws are run on, each with a seeded table in which it is wrong."""

from dataclasses import dataclass, field, replace
from zlib import crc32

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit, softmax
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.tree import DecisionTreeRegressor

from sklearn_gof import models

N = 300
#: The columns by their part in the truth. The model lacks the square of the first.
ROLES = ("curved", "straight", "idle", "treated")
_NEWTON = {"solver": "newton-cholesky", "tol": 1e-10}
MODELS = {
    "linear": LinearRegression(),
    "logit": LogisticRegression(C=1e12, **_NEWTON),
    "poisson": PoissonRegressor(alpha=0, **_NEWTON),
    "classes": models.LogitRegression(),
    "quantile": models.LinearQuantileProcess(0.6),
    "cox": models.CoxRegression(),
    "tree": DecisionTreeRegressor(max_depth=1, random_state=0),
    "formula": None,
    "missing": models.NonignorableLogisticModel(),
}
#: The kinds whose y has units.
MEASURED = ("linear", "quantile", "tree", "formula", "missing")


@dataclass(frozen=True)
class Case:
    """What a call is handed.

    ``labels`` gives the label of the column that has each role, and ``rows`` the arguments that
    describe the rows. ``origin`` and ``unit`` are those of y. ``ids`` numbers the rows of the first
    table, so that values which a call is given beside X follow their rows.
    """

    kind: str
    X: object
    y: object
    labels: dict
    ids: np.ndarray
    rows: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    origin: float = 0.0
    unit: float = 1.0
    given_model: object = None

    @property
    def model(self):
        """Unfitted, unless it is a formula or a law has put another in its place."""
        if self.given_model is not None:
            return self.given_model
        if self.kind == "formula":
            return self._formula()
        model = clone(MODELS[self.kind])
        if self.kind == "missing":
            model.set_params(instruments=[self.labels["idle"]])
        return model

    def _formula(self):
        right = " + ".join(f"Q({str(self.labels[role])!r})" for role in ROLES)
        frame = self.X.assign(outcome=np.asarray(self.y))
        return smf.wls(f"outcome ~ {right}", frame, weights=self.rows.get("sample_weight", 1)).fit()

    def take(self, rows):
        """The case on these rows, numbered afresh."""
        return replace(
            self,
            X=self.X.iloc[rows].reset_index(drop=True),
            y=self.y[rows],
            ids=self.ids[rows],
            rows={name: values[rows] for name, values in self.rows.items()},
        )

    def with_rows(self, **rows):
        return replace(self, rows=self.rows | rows)

    def roles_of(self, names):
        """The places in ``ROLES`` of the columns that a result has named."""
        known = {}
        for place, role in enumerate(ROLES):
            known[str(self.labels[role])] = known[f"x{self.labels[role]}"] = place
        return sorted(known.get(name, -1) for name in names)


def generator(*words):
    """The stream for a law or a table follows from its name, so nobody chooses it."""
    return np.random.default_rng(crc32(" ".join(words).encode()))


def case_of(kind):
    """A new table each time, since a law may change it in place."""
    rng = generator("table", kind)
    X = pd.DataFrame(rng.standard_normal((N, 3)), columns=ROLES[:3])
    X["treated"] = 1.0 * (rng.random(N) < expit(X.straight / 2))
    index = (0.8 * (X.curved**2 - 1) + X.straight / 2 + X.treated / 2).to_numpy()
    return Case(kind, X, _outcome(kind, X, index, rng), {r: r for r in ROLES}, np.arange(N))


def _outcome(kind, X, index, rng):
    if kind == "logit":
        return 1 * (rng.random(N) < expit(1.5 * index))
    if kind == "classes":
        chances = softmax(np.column_stack([0 * index, 1.5 * index, X.straight]), axis=1)
        return (rng.random((N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    if kind == "poisson":
        return 1.0 * rng.poisson(np.exp(1 + index.clip(max=3) / 2))
    if kind == "cox":
        times = rng.exponential(np.exp(-index))
        return np.array(np.rec.fromarrays([times < 2, times.clip(max=2)], names="event,time"))
    if kind == "missing":
        y = X.straight.to_numpy() + 2 * X.idle.to_numpy() + rng.standard_normal(N)
        return np.where(rng.random(N) < expit(-1.5 + index - y / 4), np.nan, y)
    return index + rng.standard_normal(N)
