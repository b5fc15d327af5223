"""Where the model is wrong, in the user's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine import Lead
from ..inputs import column_names, read_column, roll_column, take_rows
from .subject import Subject


@dataclass(frozen=True)
class Finding:
    """One place where the residuals have a pattern.

    Attributes
    ----------
    features : tuple of str
        One column, a pair, or none for the link.
    kind : {"nonlinear", "omitted", "interaction", "link"}
    pvalue : float
        Adjusted for the whole search.
    statistic : float
        The size of the t statistic.
    description, suggestion : str
    """

    features: tuple[str, ...]
    kind: str
    pvalue: float
    statistic: float
    description: str
    suggestion: str


def find(subject: Subject, leads: list[Lead], alpha: float) -> list[Finding]:
    """The findings of a rejected model.

    If no place is significant by itself, the best lead is still given, with its p-value.
    """
    significant = [lead for lead in leads if lead.pvalue <= alpha]
    return [_explain(lead, subject) for lead in significant or leads[:1]]


def _explain(lead: Lead, subject: Subject) -> Finding:
    features, shape, position = lead.term
    X, names = subject.sample.X, column_names(subject.sample.X)
    if shape == "link":
        kind, description = "link", "the link is wrong"
        classifier = subject.moments.classes is not None
        suggestion = "another link (probit, say)" if classifier else "a log link, or transforming y"
    elif shape == "product":
        kind, description = "interaction", f"{features[0]} and {features[1]} interact"
        suggestion = f"adding {features[0]} * {features[1]}"
    elif (name := features[0]) in names and not _is_used(subject, names.index(name)):
        kind, description, suggestion = "omitted", f"{name} is left out", f"adding {name}"
    else:
        kind, description = "nonlinear", f"the effect of {name} has the wrong shape"
        suggestion = f"a spline of {name}, or {name}^{3 if shape == 'cube' else 2}"
        if name in names and (column := read_column(X, names.index(name))).categorical:
            suggestion = f"an indicator for each level of {name}"
        elif name in names and position is not None and not np.isnan(column.values).any():
            edge = np.quantile(
                column.values, position - 0.5 / len(column.values), method="inverted_cdf"
            )
            suggestion = f"a spline of {name}, or a step at {name} > {edge:.4g}"
    return Finding(features, kind, lead.pvalue, lead.statistic, description, suggestion)


def _is_used(subject: Subject, position: int) -> bool:
    """Whether the predictions change when this column alone is put out of step."""
    values, categorical = read_column(subject.sample.X, position)
    order = np.argsort(values.astype(str) if categorical else values)
    spread = order[np.linspace(0, order.size - 1, 200).astype(int)]
    X = take_rows(subject.sample.X, np.random.default_rng(0).permutation(spread))
    before, after = (
        _output(subject.problem.estimator, rows) for rows in (X, roll_column(X, position))
    )
    return not np.allclose(before, after, rtol=1e-12, atol=0.0)


def _output(estimator: Any, X: Any) -> Any:
    return (
        estimator.predict_proba(X) if hasattr(estimator, "predict_proba") else estimator.predict(X)
    )
