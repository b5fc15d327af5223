"""The penalised fit: against its literal likelihood, against a mixed model, and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from sklearn_gof import EffectDisplay, SpecificationRepair
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.diagnosis.reference import Scope
from sklearn_gof.diagnosis.reference.candidates import Candidate
from sklearn_gof.diagnosis.reference.evidence import Noise, Selection
from tests.reference.evidence import log_likelihood


def test_the_evidence_is_the_largest_gain_in_the_marginal_likelihood(rng):
    own, first, second = (rng.normal(size=(40, k)) for k in (2, 3, 4))
    z = own.sum(axis=1) + first[:, 0] + second.sum(axis=1) / 2 + rng.normal(size=40)
    columns, hat = np.hstack([first, second]).T, np.linalg.qr(own)[0]
    selection = Selection([Candidate(())] * 2, np.array([3, 4]), columns, hat, z, Noise(1.0, 38))
    (evidence,), _, (v,) = selection.evidence([1], {0: 0.5})

    def gain(v):
        with_it, without = (log_likelihood(z, own, [first, second], [0.5, w]) for w in (v, 0))
        return 2 * (with_it - without)

    assert evidence == pytest.approx(gain(v))
    assert evidence > max(map(gain, np.geomspace(1e-3, 100, 200))) - 0.2  # the grid's coarseness


@pytest.mark.parametrize("n_levels", [30, 120], ids=["dense", "sparse"])
def test_labels_are_the_random_effects_of_a_mixed_model(n_levels, rng):
    codes = rng.integers(n_levels, size=900)
    X = pd.DataFrame({"x": rng.normal(size=900), "shop": [f"s{k}" for k in codes]})
    y = X.x + rng.normal(size=n_levels)[codes] / 2 + rng.normal(size=900)
    model = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    reference = Diagnosis.of(model, X, y, Settings()).reference
    fit = reference.fit(0, Scope(kept=frozenset([0])))
    mixed = smf.mixedlm("y ~ x", X.assign(y=y), groups="shop").fit()
    assert_allclose(fit.index, mixed.fittedvalues, atol=0.1)


def test_a_true_model_seldom_gets_a_term(seeds):
    def n_terms(seed):
        rng = np.random.default_rng(seed)
        X = rng.lognormal(size=(300, 4))
        y = X[:, 0] + rng.standard_t(4, 300) * X[:, 1] ** 0.5
        return len(SpecificationRepair(test_size=None, random_state=0).fit(X, y).terms_)

    margin = 3 * np.sqrt(0.15 * 0.85 / len(seeds))
    assert np.mean([n_terms(seed) > 0 for seed in seeds]) < 0.15 + margin


def test_a_band_covers_the_true_curve(rng):
    def covered():
        X = rng.uniform(-2, 2, (400, 2))
        y = np.sin(3 * X[:, 0]) / 2 + rng.normal(size=400)
        (curve,) = EffectDisplay.from_estimator(None, X, y, 0).curves
        return np.mean(np.abs(curve.data - np.sin(3 * curve.places) / 2) <= curve.band)

    assert np.mean([covered() for _ in range(15)]) > 0.9
