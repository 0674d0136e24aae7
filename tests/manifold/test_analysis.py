import numpy as np
import pandas as pd
import pytest
from geometries import r_squared

from atlasmith.errors import InputError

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
