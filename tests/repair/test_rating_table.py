"""``rating_table``: against the model's own predictions, against statsmodels, and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_gof import SpecificationRepair, check_specification


def loans(rng, n=2000):
    X = pd.DataFrame({"age": rng.uniform(20, 70, n), "kids": rng.integers(4, size=n)})
    X = X.assign(area=rng.choice(["north", "south", "west"], n, p=[0.2, 0.5, 0.3]))
    return X, np.sin(X.age / 6) + X.kids * (X.area == "west") - 1


@pytest.mark.parametrize("terms", ["clear", "all"])
def test_the_effects_add_up_to_the_models_index(terms, rng):
    X, index = loans(rng)
    repair = SpecificationRepair(terms=terms, test_size=None).fit(
        X, rng.random(len(X)) < expit(2 * index)
    )
    table = repair.rating_table()
    alone = table[table.column_2.isna()]
    assert (alone.groupby("column").n_rows.sum() == len(X)).all()
    assert_allclose(table.odds_ratio, np.exp(table.effect))
    age = table[table.column == "age"].reference.iloc[0]
    for kids, area in (0, "north"), (3, "west"), (2, "south"):
        values = {"age": age, "kids": kids, "area": area}
        holds = [
            all(
                pd.isna(row[column]) or values[row[column]] == row[value]
                for column, value in (("column", "value"), ("column_2", "value_2"))
            )
            for _, row in table[1:].iterrows()
        ]
        total = table.effect[0] + table.effect[1:][holds].sum()
        assert total == pytest.approx(repair.decision_function(pd.DataFrame([values]))[0])


def test_a_named_effect_has_the_interval_of_its_contrast(rng):
    X, _ = loans(rng)
    y = 1 * (rng.random(len(X)) < expit((X.age - 45) ** 2 / 200 + (X.area == "west") - 1))
    result = smf.logit("y ~ age + C(area, Treatment('south'))", X.assign(y=y)).fit(disp=0)
    repair = check_specification(result, random_state=0).repair()
    assert [term.name for term in repair.terms_] == ["age^2"]
    row = repair.rating_table().query("value == 'west'").iloc[0]
    same = repair.coefficients().iloc[2]
    assert row.reference == "south" and row.effect == pytest.approx(same.estimate)
    assert 1 <= (row.high - row.low) / (same.high - same.low) < 1.15  # it is the larger of two


def test_the_models_own_products_are_pairs(rng):
    X = pd.DataFrame(rng.normal(size=(500, 2)), columns=["a", "b"])
    model = make_pipeline(PolynomialFeatures(), LinearRegression())
    repair = SpecificationRepair(model, max_terms=0).fit(
        X, 2 * X.a * X.b + rng.normal(size=500) / 99
    )
    pairs = repair.rating_table().dropna(subset="column_2")
    expected = 2 * (pairs.value - pairs.reference) * (pairs.value_2 - pairs.reference_2)
    assert len(pairs) >= 25
    assert_allclose(pairs.effect, expected.astype(float), atol=0.02)


@pytest.mark.parametrize("terms", ["clear", "all"])
def test_the_intervals_of_a_fitted_shape_cover_the_truth(terms, rng):
    def covered():
        X = pd.DataFrame({"x": rng.uniform(-2, 2, 500)})
        y = np.sin(3 * X.x) + rng.normal(size=500)
        rows = SpecificationRepair(terms=terms, test_size=None).fit(X, y).rating_table()[1:]
        truth = np.sin(3 * rows.value.astype(float)) - np.sin(3 * rows.reference.astype(float))
        return np.mean((rows.low <= truth) & (truth <= rows.high)), (rows.high - rows.low).mean()

    coverage, width = np.mean([covered() for _ in range(20)], axis=0)
    assert coverage > 0.9 and width < 1.2


def test_it_is_on_the_page(rng):
    X, index = loans(rng, 600)
    report = check_specification(None, X, index + rng.normal(size=600), random_state=0)
    assert "The rating table" in report.to_html(repair=report.repair())
