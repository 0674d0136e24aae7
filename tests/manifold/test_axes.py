import numpy as np
import pytest
from scipy import stats

from atlasmith.analysis.embedding.axes import followers
from atlasmith.export.report import render_report
from atlasmith.study.state import State, Subject


def table(persons, **columns):
    subjects = (
        Subject(f"s{n}", "", covariates={k: v[n] for k, v in columns.items()}, person=f"p{person}")
        for n, person in enumerate(persons)
    )
    return State("axes", subjects=tuple(subjects))


def test_each_axis_names_the_covariate_that_was_planted_in_it():
    random = np.random.default_rng(0)
    age, site = random.uniform(20, 80, 90), np.arange(90) % 3
    axes = random.normal(size=(90, 3))
    axes[:, 0] -= age / 10
    axes[:, 1] += np.array([0, 4, -4])[site]
    state = table(
        range(90),
        note=[f"note {n}" for n in range(90)],
        score=age + random.normal(0, 20, 90),
        age=[None, *age[1:]],
        site=[("Guys", "HH", "IOP")[code] for code in site],
        constant=np.ones(90),
    )
    first, second, third = followers(state, axes)
    assert (first.covariate, first.trend) == ("age", "falls")
    assert first.r2 == pytest.approx(stats.pearsonr(age[1:], axes[1:, 0])[0] ** 2)
    assert (second.covariate, second.trend) == ("site", "IOP to HH")
    anova = stats.f_oneway(*(axes[site == code, 1] for code in range(3)))
    assert second.p == pytest.approx(3 * anova.pvalue, rel=1e-6, abs=0)
    assert third is None


def test_visits_and_many_covariates_do_not_make_up_a_follower():
    random, persons = np.random.default_rng(1), np.repeat(np.arange(15), 4)
    state = table(persons, **{f"c{n}": random.normal(size=15)[persons] for n in range(8)})
    found = followers(state, random.normal(size=(15, 100))[persons])
    assert 100 - found.count(None) <= stats.binom.ppf(0.999, 100, 0.05)


def test_the_ends_of_an_axis_are_its_outermost_subjects(ageing_study):
    low, high = ageing_study.synthesizer().over(-np.arange(20.0)[:, None], ["youth"]).ends(0)
    assert low.weights == pytest.approx(dict.fromkeys(["s19", "s18", "s17"], 1 / 3))
    assert (high.name, set(high.weights)) == ("High end of youth", {"s0", "s1", "s2"})


@pytest.mark.slow
def test_the_statistics_and_the_report_name_what_follows_x1(ageing_study):
    found = ageing_study.stats(covariates=()).axes["x1"]
    assert found.covariate == "age"
    assert f">x1: age {found.trend}, R² {found.r2:.2f};" in render_report(ageing_study.results())
