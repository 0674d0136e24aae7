from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from geometries import r_squared

from atlasmith.analysis.embedding.regression import regress
from atlasmith.core.errors import InputError
from atlasmith.study import edits

AGES = 20 + 3 * np.arange(20)


def test_the_fitted_direction_is_the_least_squares_slope(ageing_study):
    found, embedding = ageing_study.regress("AGE"), ageing_study.map().embedding
    assert found.manifold.r2 > 0.9
    assert found.manifold.r2 == pytest.approx(r_squared(embedding[:, found.direction != 0], AGES))
    np.testing.assert_allclose(embedding @ found.direction + AGES.mean(), found.fitted, atol=1e-4)


def test_missing_values_are_counted_within_the_subset(ageing_study):
    found = ageing_study.regress("score", controls="age", subset=["age=29..71", "stage!=last"])
    assert found.rows.tolist() == [3, 4, 6, 7, 8, 9, 11, 12, 13]
    assert found.missing == 2
    assert found.control.r2 == pytest.approx(r_squared(AGES[found.rows], found.values))
    assert list(found.models) == ["manifold", "PCA", "control"]


@pytest.mark.parametrize(
    ("name", "orders", "levels"),
    [
        ("group", None, ("A", "B")),
        ("grade", None, ("mild", "moderate", "severe")),
        ("stage", {"Stage": ["Early", "later", "last"]}, ("early", "later", "last")),
    ],
)
def test_two_valued_and_ordered_categories_rise_with_age(ageing_study, name, orders, levels):
    found = ageing_study.regress(name, orders=orders)
    assert found.levels == levels
    assert np.corrcoef(found.fitted, AGES)[0, 1] > 0.7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"covariate": "site"}, "site is constant: it is 1"),
        ({"covariate": "note"}, "note is text with 20 values"),
        ({"covariate": "group", "subset": "age<45"}, "group is constant: it is A"),
        ({"covariate": "age", "subset": "age>=74"}, "Only 2 subjects"),
        ({"covariate": "age", "subset": "group>1"}, "group is text"),
        ({"covariate": "stage"}, "it can be a control, which needs no order"),
        ({"covariate": "score", "categories": "score"}, "score is a category with"),
        ({"covariate": "age", "categories": "ward"}, "no covariate 'ward'"),
        ({"covariate": "age", "controls": "note"}, "control for fewer categories"),
        ({"covariate": "grade", "controls": "stage"}, "grade follows wholly from stage"),
        ({"covariate": "age", "subset": "old"}, "not a condition"),
        ({"covariate": "stage", "orders": {"stage": ["early", "last"]}}, "lacks later"),
    ],
)
def test_what_cannot_be_regressed_is_explained(ageing_study, call, message):
    with pytest.raises(InputError, match=message):
        ageing_study.regress(**call)


@pytest.mark.slow
def test_stats_writes_tables_and_plots_and_says_what_it_skipped(command, tmp_path):
    status, said = command("stats", "--control", "age", "-o", tmp_path)
    assert status == 0
    assert "site is constant" in said
    table = pd.read_csv(tmp_path / "regressions.tsv", sep="\t").set_index(["covariate", "model"])
    assert table.loc[("score", "control"), ["terms", "subjects", "missing"]].tolist() == [
        "age",
        16,
        4,
    ]
    skipped = pd.read_csv(tmp_path / "skipped.tsv", sep="\t")
    assert set(skipped.covariate) == {"stage", "site", "note"}
    assert pd.read_csv(tmp_path / "fit.tsv", sep="\t").dimension.tolist() == list(range(1, 11))
    assert {"fit.png", "density.png", "regression-age.png"} <= {p.name for p in tmp_path.iterdir()}
    assert command("stats", "--covariate", "note", "-o", tmp_path)[0] == 2


def with_columns(study, person=(None,) * 20, **columns):
    subjects = (
        replace(one, person=person[n], covariates={name: v[n] for name, v in columns.items()})
        for n, one in enumerate(study.state.subjects)
    )
    return study.results(edits.update_subjects(study.state, subjects))


def test_a_control_of_three_sites_takes_away_each_sites_own_mean(ageing_study):
    site = np.arange(20) // 7
    score = np.array([0, 9, 1])[site] + np.random.default_rng(0).normal(size=20)
    names = [("Guys", "HH", "IOP")[code] for code in site]
    results = with_columns(ageing_study, score=score, site=names, code=site + 1.0)
    means = pd.Series(score).groupby(site).transform("mean")

    named = regress(results, "score", "site")
    assert named.control.terms == ("site=HH", "site=IOP")
    assert named.controls == ("site",)
    assert named.control.r2 == pytest.approx(means.var(ddof=0) / score.var())
    assert named.manifold.added_p > 0.05
    for same in (
        regress(results, "score", "code", categories="CODE"),
        regress(results, "score", "site", orders={"site": ["Guys", "HH", "IOP"]}),
        regress(results, "score", ["site", "code"], categories="code"),
    ):
        assert same.manifold.added_p == pytest.approx(named.manifold.added_p)
        assert len(same.control.terms) == 2 and not same.notes
    assert "declare it a category" in regress(results, "score", "code").notes[0]


def test_a_regression_counts_persons(ageing_study):
    pairs = with_columns(ageing_study, [f"p{n // 2}" for n in range(20)], age=AGES)
    found = regress(pairs, "age")
    assert (len(found.rows), found.persons) == (20, 10)
    assert found.manifold.p > ageing_study.regress("age").manifold.p
    with pytest.raises(InputError, match="Only 4 persons"):
        regress(pairs, "age", subset="age<44")


@pytest.mark.slow
def test_stats_takes_a_code_for_a_category(command, tmp_path):
    asked = "--covariate", "age", "--control", "score", "--where", "age<56", "-o", tmp_path
    said = command("stats", *asked, "--category", "score")[1]
    assert "age ~ score=24 + score=27 + score=30 (control)" in said
