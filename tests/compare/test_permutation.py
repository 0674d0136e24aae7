"""The linear model by person and its permutations, against statsmodels, SciPy and nilearn."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage, stats

from atlasmith import InputError
from atlasmith.stats.permutation import by_person, smallest_p


def cohort(seed, subjects=24, controls=2, measures=40):
    """A tested column that the controls partly explain, and values that follow the controls."""
    random = np.random.default_rng(seed)
    held = random.normal(size=(subjects, controls)) * 10.0 ** np.arange(controls) + 50
    tested = random.normal(size=subjects) + held[:, :1].sum(axis=1)
    noise = ndimage.gaussian_filter1d(random.normal(size=(subjects, measures)), 2)
    return tested, held, noise + held @ random.normal(0, 0.2, (controls, measures))


def ols(values, tested, held):
    return sm.OLS(values, np.column_stack([tested, held, np.ones(len(tested))])).fit()


@given(st.integers(0, 999), st.integers(8, 40), st.integers(0, 3))
def test_slope_t_p_and_interval_are_those_of_statsmodels(seed, subjects, controls):
    tested, held, values = cohort(seed, subjects, controls, 3)
    contrast = by_person(tested, held, np.arange(subjects))
    fit = contrast.fit(values)
    found = np.array([fit.slope, fit.t, contrast.p(fit.t), *contrast.interval(fit)]).T
    for column, ours in zip(values.T, found, strict=True):
        model = ols(column, tested, held)
        theirs = model.params[0], model.tvalues[0], model.pvalues[0], *model.conf_int()[0]
        assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-9)
    assert contrast.slope_weights @ values == pytest.approx(fit.slope)


@pytest.mark.parametrize("controls", [0, 2])
def test_each_shuffle_is_freedman_and_lanes_refit_of_the_permuted_residuals(controls):
    tested, held, values = cohort(1, 12, controls, 6)
    contrast = by_person(tested, held, np.arange(12))
    shuffles = contrast.shuffles(5, 0)
    reduced = np.column_stack([held, np.ones(12)])
    fitted = reduced @ np.linalg.lstsq(reduced, values)[0]
    for order, share in zip(shuffles, contrast.maxima(values, shuffles), strict=True):
        shuffled = fitted + (values - fitted)[np.argsort(order)]
        largest = max(abs(ols(column, tested, held).tvalues[0]) for column in shuffled.T)
        assert np.sqrt(contrast.freedom * share / (1 - share)) == pytest.approx(largest, rel=2e-3)


def test_t_and_corrected_p_agree_with_nilearn():
    tested, held, values = cohort(2, 40, 2, 60)
    values[:, :30] += np.outer(tested, np.linspace(0, 0.3, 30))
    contrast = by_person(tested, held, np.arange(40))
    t = contrast.fit(values).t
    p = contrast.corrected_p(t, contrast.maxima(values, contrast.shuffles(4000, 0)))
    theirs = permuted_ols(tested, values, held, n_perm=4000, random_state=0, output_type="dict")
    assert t == pytest.approx(theirs["t"][0], rel=1e-6)
    assert p == pytest.approx(10 ** -theirs["logp_max_t"][0], abs=0.04)
    assert 5 < np.sum(p < 0.05) < 30


def test_all_orders_of_two_small_groups_give_the_exact_test_with_its_ties():
    group, values = np.repeat([0.0, 1.0], 3), np.array([[1.0, 1.2, 0.9, 3.0, 3.3, 2.8]]).T
    contrast = by_person(group, np.empty((6, 0)), np.arange(6))
    others = np.array(list(itertools.permutations(range(6)))[1:])
    p = contrast.corrected_p(contrast.fit(values).t, contrast.maxima(values, others))
    assert p[0] == pytest.approx(2 / 20) == smallest_p(contrast, group)


@pytest.mark.parametrize("visits", [[1], [1, 2, 6]])
@pytest.mark.parametrize("changing", [False, True])
def test_one_null_cohort_in_twenty_has_any_small_p_however_many_visits(visits, changing):
    random, found = np.random.default_rng(3), []
    for seed in range(400):
        persons = np.repeat(np.arange(20), random.choice(visits, 20))
        tested, held, values = (part[persons] for part in cohort(seed, 20, 1))
        if changing:
            tested = tested + 10 * random.normal(size=len(persons))
            values = values + tested[:, None] * random.normal(0, 0.02, (20, 40))[persons]
        values = values + random.normal(0, 0.05, values.shape)
        contrast = by_person(tested, held, persons)
        maxima = contrast.maxima(values, contrast.shuffles(199, seed))
        found.append(contrast.corrected_p(contrast.fit(values).t, maxima).min() <= 0.05)
    assert contrast.paired == (changing and len(visits) > 1)
    assert 0.02 <= np.mean(found) <= 0.085


def test_scanning_everyone_thrice_changes_nothing():
    tested, held, values = cohort(4)
    once, persons = by_person(tested, held, np.arange(24)), np.arange(24).repeat(3)
    thrice = by_person(tested[persons], held[persons], persons * 7)
    assert thrice.fit(values[persons]).t == pytest.approx(once.fit(values).t)


def test_before_and_after_is_the_paired_t_test():
    random = np.random.default_rng(5)
    before = random.normal(0, 10, (9, 4))
    after = before + random.normal(0.5, 1, (9, 4))
    sex = np.tile(np.arange(9) % 2, 2)[:, None].astype(float)
    contrast = by_person(np.repeat([0.0, 1.0], 9), sex, np.tile(np.arange(9), 2))
    fit, theirs = contrast.fit(np.vstack([before, after])), stats.ttest_rel(after, before)
    assert fit.slope == pytest.approx((after - before).mean(axis=0))
    assert (fit.t, contrast.p(fit.t)) == (
        pytest.approx(theirs.statistic),
        pytest.approx(theirs.pvalue),
    )


def test_a_constant_measure_has_no_t_and_sets_no_maximum():
    tested, held, values = cohort(6)
    contrast = by_person(tested, held, np.arange(24))
    shuffles, flat = contrast.shuffles(20, 0), np.full((24, 2), [0, 0.3], np.float32)
    assert not contrast.fit(flat).t.any()
    assert contrast.maxima(np.hstack([values, flat]), shuffles) == pytest.approx(
        contrast.maxima(values, shuffles), rel=1e-4
    )


def test_a_change_in_too_few_persons_is_refused():
    with pytest.raises(InputError, match="nothing is left to compare"):
        by_person(np.tile([0.0, 1.0], 3), np.empty((6, 0)), np.arange(3).repeat(2))
