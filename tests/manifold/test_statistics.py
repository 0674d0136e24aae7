import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from atlasmith.manifold.statistics import best_model


def cohort(size, seed=0, count=10):
    random = np.random.default_rng(seed)
    columns = {f"x{axis + 1}": random.normal(size=size) for axis in range(count)}
    return columns, random.normal(size=size)


def test_one_term_gives_the_figures_of_scipys_regression():
    columns, noise = cohort(200, count=1)
    values = 3 - 0.5 * columns["x1"] + noise
    model, line = best_model(values, columns), stats.linregress(columns["x1"], values)
    assert model.t[0] == pytest.approx(line.slope / line.stderr)
    assert model.f == pytest.approx(model.t[0] ** 2)
    assert (model.r2, model.intercept) == pytest.approx((line.rvalue**2, line.intercept))
    assert model.p == pytest.approx(line.pvalue, rel=1e-6, abs=0)
    assert model.residual == pytest.approx(1, abs=0.1)


@given(st.integers(0, 1000))
def test_the_chosen_model_has_statsmodels_least_bic(seed):
    from statsmodels.regression.linear_model import OLS

    columns, noise = cohort(40, seed, count=4)
    columns["x2"] += columns["x1"]
    values = 0.4 * columns["x2"] - 0.3 * columns["x4"] + noise
    subsets = [terms for count in range(5) for terms in itertools.combinations(columns, count)]

    def bic(terms):
        return OLS(values, np.column_stack([np.ones(40), *map(columns.get, terms)])).fit().bic

    assert best_model(values, columns).terms == min(subsets, key=bic)


def test_a_control_takes_away_what_it_alone_explains():
    columns, noise = cohort(300)
    age = columns["x1"] + np.random.default_rng(5).normal(size=300)
    assert "x1" in best_model(2 * age + noise, columns).terms
    controlled = best_model(2 * age + columns["x6"] + noise, columns, {"age": age})
    assert controlled.terms == ("age", "x6")
    assert controlled.added_p < 1e-10


def test_cross_validation_exposes_models_of_pure_noise():
    models = [best_model(noise, columns) for columns, noise in (cohort(25, s) for s in range(12))]
    assert np.mean([model.r2 for model in models]) > 0.08
    assert np.mean([model.cross_validated_r2 for model in models]) < 0
