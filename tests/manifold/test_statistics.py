import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nulls import DESIGNS, null_p
from scipy import stats

from atlasmith.stats.linear import p_value
from atlasmith.stats.regression import best_model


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


def assert_calibrated(p_values):
    """5% are under 0.05: the count lies in the central 99.9% of its binomial distribution."""
    low, high = stats.binom.interval(0.999, len(p_values), 0.05)
    assert 0 < low <= np.sum(np.array(p_values) < 0.05) <= high


@pytest.mark.parametrize("design", DESIGNS)
def test_one_null_p_in_twenty_is_under_5_percent_with_visits_and_sites(design):
    random = np.random.default_rng(0)
    assert_calibrated([null_p(random, *DESIGNS[design]) for _ in range(400)])


@pytest.mark.slow
def test_the_p_of_a_model_allows_for_the_choice_of_its_terms(monkeypatch):
    monkeypatch.setattr("atlasmith.stats.regression._cross_validate", lambda *_: 0.0)
    models = [best_model(noise, columns) for columns, noise in (cohort(16, s) for s in range(300))]
    assert_calibrated([model.p for model in models])
    chosen = [(model.f, len(model.terms)) for model in models if model.terms]
    assert sum(stats.f.sf(f, terms, 15 - terms) < 0.05 for f, terms in chosen) > 100


def test_the_p_beyond_controls_is_statsmodels_f_test_of_all_candidates():
    from statsmodels.regression.linear_model import OLS

    columns, noise = cohort(50, count=11)
    age = columns.pop("x11")
    values = age + 0.5 * columns["x3"] + noise
    design = np.column_stack([np.ones(50), age, *columns.values()])
    whole, model = OLS(values, design).fit(), best_model(values, columns, {"age": age})
    assert model.p == pytest.approx(whole.f_pvalue, rel=1e-6, abs=0)
    assert model.added_p == pytest.approx(whole.compare_f_test(OLS(values, design[:, :2]).fit())[1])


def test_copies_of_a_scan_change_no_figure():
    columns, noise = cohort(30, count=4)
    values, rows = columns["x2"] + noise, np.repeat(np.arange(30), 4)
    once = best_model(values, columns)
    copied = best_model(values[rows], {n: c[rows] for n, c in columns.items()}, persons=rows)
    assert copied.terms == once.terms != ()
    for name in ("coefficients", "t", "residual", "r2", "f", "p", "cross_validated_r2"):
        assert getattr(copied, name) == pytest.approx(getattr(once, name), rel=1e-6), name


def test_a_change_within_persons_is_found_as_by_the_paired_t_test():
    random = np.random.default_rng(2)
    before = random.normal(0, 10, 20)
    after = before + 1 + random.normal(size=20)
    column, who = np.concatenate([before, after])[:, None], np.tile(np.arange(20), 2)
    found = p_value(np.repeat([0.0, 1.0], 20), column, column[:, :0], who)
    assert found == pytest.approx(stats.ttest_rel(before, after).pvalue)
