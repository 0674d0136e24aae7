import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from atlasmith.stats.centiles import Traits, fit_norm, fit_volumes, has_norm, map_scores

EDGE = stats.norm.ppf(0.95)


def people(random, count, regions=20):
    """Log-normal volumes that grow faster, and spread more, with age; with their true scores."""
    age, male = random.uniform(20, 90, count), random.integers(0, 2, count)
    head = random.normal(0.1 * male, 0.08)
    scores = random.normal(size=(count, regions))
    mean = 9 + ((age - 20) / 70) ** 2 + 0.1 * male + 1.5 * head
    volumes = np.exp(mean[:, None] + 0.15 * np.exp((age[:, None] - 55) / 90) * scores)
    return volumes, Traits(age, np.column_stack([male, head])), scores


def test_without_ages_a_score_is_that_of_the_prediction_interval_of_statsmodels():
    random = np.random.default_rng(0)
    others, values = random.normal(size=(16, 2)), random.normal(size=(16, 1))
    traits = Traits(np.zeros(16), others)
    theirs = sm.OLS(values[1:, 0], sm.add_constant(others[1:])).fit()
    ends = theirs.get_prediction([1, *others[0]]).conf_int(obs=True, alpha=0.1)
    norm = fit_norm(values[1:], traits[1:])
    assert norm.scores(ends.T, traits[:1])[:, 0] == pytest.approx([-EDGE, EDGE])


@pytest.mark.parametrize("count", [12, 40, 250])
def test_new_people_fall_outside_the_central_90_percent_one_time_in_ten_at_every_age(count):
    random, outside, ages = np.random.default_rng(count), [], []
    for _ in range(40):
        volumes, traits, _ = people(random, count + 100)
        norm = fit_volumes(volumes[:count], traits[:count])
        outside += list(np.mean(abs(norm.scores(volumes[count:], traits[count:])) > EDGE, axis=1))
        ages += list(traits.ages[count:])
    assert np.mean(outside) == pytest.approx(0.1, abs=0.015)
    bands = stats.binned_statistic(ages, outside, bins=3).statistic
    # The spread doubles over life here, which few peers cannot show.
    assert bands == pytest.approx(0.1, abs={12: 0.06, 40: 0.035, 250: 0.015}[count])


def test_a_large_cohort_gives_the_true_scores_and_its_curves_agree_with_them():
    volumes, traits, truth = people(np.random.default_rng(1), 3100, 3)
    norm, new = fit_volumes(volumes[100:], traits[100:]), traits[:100]
    assert np.abs(norm.scores(volumes[:100], new) - truth[:100]).mean() < 0.06
    assert norm.scores(norm.volumes_at(0.05, new), new) == pytest.approx(-EDGE)


def test_about_one_in_twenty_has_a_deviation_beyond_chance_even_with_heavy_tails():
    random, alarms = np.random.default_rng(2), []
    for _ in range(12):
        _, traits, _ = people(random, 159)
        volumes = np.exp(9 + 0.1 * random.standard_t(5, (159, 40)))
        norm = fit_volumes(volumes[:59], traits[:59])
        scores = norm.scores(volumes[59:], traits[59:])
        alarms += list(norm.chance(scores).min(axis=1) <= 0.05)
    # The rare peer who lies 6 deviations out is taken for broken, and such people raise an alarm.
    assert 0.04 < np.mean(alarms) < 0.09


def test_adjusted_peers_have_the_volumes_of_the_persons_sex_and_head_size():
    random = np.random.default_rng(3)
    _, traits, _ = people(random, 50)
    volumes = 1000 + traits.others @ [[100], [900]] + traits.ages[:, None]
    volumes += random.normal(0, 0.01, volumes.shape)
    adjusted = fit_volumes(volumes, traits).adjusted(Traits(np.array([50.0]), np.array([[1, 0.2]])))
    assert adjusted[:, 0] == pytest.approx(1280 + traits.ages, abs=0.1)


@given(st.integers(0, 999), st.integers(10, 60), st.integers(1, 5), st.floats(1e-3, 1e3))
def test_scores_ignore_units_order_and_needless_traits_and_rise_with_the_volume(
    seed, count, distinct_ages, unit
):
    random = np.random.default_rng(seed)
    volumes, traits, _ = people(random, count + 1, 4)
    ages = 20.0 + 7 * random.integers(0, distinct_ages, count + 1)
    traits = Traits(ages, traits.others)
    norm = fit_volumes(volumes[1:], traits[1:])
    scores = norm.scores(volumes[0], traits[:1])
    other = Traits(12 * ages, np.column_stack([traits.others, traits.others, np.ones(count + 1)]))
    order = 1 + random.permutation(count)
    again = fit_volumes(unit * volumes[order], other[order]).scores(unit * volumes[0], other[:1])
    assert again == pytest.approx(scores, abs=1e-5)
    assert np.all(norm.scores(0 * volumes[0], traits[:1]) < scores)


def test_a_map_is_scored_in_parts_as_it_is_whole_and_is_0_where_nobody_differs():
    random = np.random.default_rng(4)
    _, traits, _ = people(random, 301)
    maps = random.uniform(size=(301, 4000)).astype(np.float16)
    maps[:, 7] = 0
    found = map_scores(maps[1:], traits[1:], maps[0], traits[:1])
    whole = fit_norm(maps[1:].astype(float), traits[1:]).scores(maps[0], traits[:1])[0]
    assert found == pytest.approx(whole, abs=1e-5)
    assert found[7] == 0


def test_a_region_that_many_peers_lack_or_that_never_varies_has_no_norm():
    volumes = np.column_stack([np.arange(10), np.arange(10) * (np.arange(10) > 3), np.full(10, 8)])
    assert has_norm(volumes).tolist() == [True, False, False]


def test_broken_peers_are_found_and_do_not_widen_the_norm():
    volumes, traits, _ = people(np.random.default_rng(5), 61)
    sound = fit_volumes(volumes[1:], traits[1:])
    assert not sound.broken.any()
    volumes[[3, 4], 0] *= 8
    volumes[9, 5:15] /= 4
    norm = fit_volumes(volumes[1:], traits[1:])
    assert np.argwhere(norm.broken[:8]).tolist() == [[2, 0], [3, 0]]
    assert norm.broken[8].all() and not norm.broken[9:].any()
    for share in (0.05, 0.95):
        ends = norm.volumes_at(share, traits[:1])
        assert ends == pytest.approx(sound.volumes_at(share, traits[:1]), rel=0.06)
    assert norm.chance(np.full(20, 4.5)).max() < 0.05


def test_a_missing_value_counts_as_a_peer_less():
    random = np.random.default_rng(6)
    traits, values = Traits(np.zeros(16), random.normal(size=(16, 2))), random.normal(size=(16, 2))
    fewer = fit_norm(values[2:], traits[2:]).scores(values[0], traits[:1])[0, 0]
    values[1, 0] = np.nan
    assert fit_norm(values[1:], traits[1:]).scores(values[0], traits[:1])[0, 0] == pytest.approx(
        fewer
    )


def test_one_wild_peer_hides_nothing_in_a_map():
    random = np.random.default_rng(7)
    maps, traits = random.normal(size=(60, 50)), Traits(np.zeros(60), np.zeros((60, 1)))
    maps[0] = 40
    assert map_scores(maps, traits, np.full(50, 4.0), traits[:1]).mean() > 3.3
