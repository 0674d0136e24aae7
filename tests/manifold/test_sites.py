"""A study of two scanners: the warning, and taking the site out of the map."""

import csv
import json

import numpy as np
import pytest
from geometries import r_squared
from phantoms import phantom

from atlasmith import Image, Study
from atlasmith.core.errors import InputError
from atlasmith.export.report import render_report
from atlasmith.pipeline.assessment import association
from atlasmith.study import edits
from atlasmith.study.removed import names_a_scanner, removed_covariates
from atlasmith.study.state import State, Subject
from atlasmith_app.cli import main

COUNT = 16


def scan(number, site):
    """Site B has larger pixels and another contrast."""
    image = phantom(2, 40 if site == "B" else 48, 0.85 + 0.02 * number, number)[0]
    return Image(image.data ** (2.5 if site == "B" else 1), image.affine)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, rows = tmp_path_factory.mktemp("sites"), ["id,image,age,site"]
    for n in range(COUNT):
        scan(n, "AB"[n % 2]).save(home / f"s{n}.nii.gz")
        rows.append(f"s{n},s{n}.nii.gz,{20 + 3 * n},{'AB'[n % 2]}")
    (home / "subjects.csv").write_text("\n".join(rows) + "\n")
    scan(8, "B").save(home / "new.nii.gz")
    with Study.create(home / "study", home / "subjects.csv", clusters=2, quality="fast") as study:
        study.map()
    return home


def run(capsys, *words):
    status = main(list(map(str, words)))
    return status, " ".join("".join(capsys.readouterr()).split())


def test_clusters_that_follow_the_scanner_are_told_until_the_site_is_removed(home, capsys):
    build = "build", "-o", home / "study", "--no-atlases"
    told = run(capsys, *build, "--remove", "")[1]
    assert "The clusters follow site (Cramér's V 1.00)" in told
    assert "The clusters follow the voxel size" in told
    assert "lie apart" in told and "20 of 20" in told
    told = run(capsys, *build, "--remove", "Site")[1]
    assert "Removed from the map: site (2 categories)." in told
    assert "follow" not in told
    assert "blend into each other" in told
    assert json.loads((home / "study/study.json").read_text())["settings"]["remove"] == ["Site"]


@pytest.mark.parametrize("denoise", ["auto", "off"])
def test_a_new_scan_loses_its_site_whether_that_is_given_or_not(home, denoise):
    with Study.open(home / "study") as study:
        study.configure(remove=(), denoise=denoise)
        assert r_squared(study.map().embedding[:, :1], np.arange(COUNT) % 2) > 0.9
        study.configure(remove="site")
        assert r_squared(study.map().embedding[:, :1], np.arange(COUNT) % 2) < 0.05
        right, guessed, wrong = (
            study.place(home / "new.nii.gz", covariates=known)
            for known in ({"site": "b"}, {"site": "C"}, {"site": "A"})
        )
        assert (right.estimated, guessed.estimated) == ((), ("site",))
        assert guessed.projection_distance == pytest.approx(right.projection_distance, rel=0.1)
        assert right.projection_distance < 0.7 * wrong.projection_distance
        again = study.place(home / "s5.nii.gz")
        np.testing.assert_allclose(again.coordinates, study.map().embedding[5], atol=1e-5)
        study.configure(denoise="auto")


def test_place_takes_the_site_from_a_flag_or_says_that_it_estimated_it(home, capsys, tmp_path):
    run(capsys, "build", "-o", home / "study", "--no-atlases", "--remove", "site")
    place = "place", home / "study", home / "new.nii.gz", "-o", tmp_path
    assert "estimated" not in run(capsys, *place, "--covariate", "site=B")[1]
    assert "estimated, for new (site)" in run(capsys, *place)[1]
    with (tmp_path / "placements.tsv").open() as file:
        assert next(csv.DictReader(file, delimiter="\t"))["estimated"] == "site"
    status, told = run(capsys, *place, "--covariate", "age=3")
    assert status != 0
    assert "does not remove age" in told


@pytest.mark.slow
def test_the_report_of_a_new_study_says_what_was_removed_and_what_still_follows(home, tmp_path):
    settings = {"remove": ["age"], "clusters": 2, "quality": "fast"}
    with Study.create(tmp_path / "study", home / "subjects.csv", **settings) as study:
        page = render_report(study.results())
    assert "Removed from the map: age (a linear trend)." in page
    assert "The clusters follow the voxel size" in page
    assert "of 20 resampled cohorts" in page


def table(**columns):
    rows = zip(*columns.values(), strict=True)
    subjects = (
        Subject(f"s{n}", f"/{n}.nii", covariates=dict(zip(columns, row, strict=True)))
        for n, row in enumerate(rows)
    )
    return State("table", subjects=tuple(subjects))


def test_codes_of_sites_are_categories_and_ages_a_trend():
    state = table(site=[1.0, 2.0, 3.0] * 4, age=[20.0, 30.0, 40.0] * 4)
    found = removed_covariates(edits.configure(state, remove=["site", "age"]))
    assert str(found) == "site (3 categories), age (a linear trend)"
    assert found.row({"SITE": "2", "age": 33})[0].tolist() == [0, 1, 0, 33]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("sight", "no covariate 'sight'"), ("score", "missing for s1"), ("note", "takes 3 terms")],
)
def test_what_cannot_be_removed_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        edits.configure(table(score=[1.0, None, 2.0, 3.0], note=list("abcd")), remove=name)


def test_one_persons_many_visits_are_no_sign_of_a_scanner():
    groups = np.repeat([0, 1], 12)
    assert association(groups, groups, np.arange(24)) == 1
    assert association(groups, groups, np.arange(24) // 6) == 0


def test_names_of_scanner_columns():
    assert all(
        map(names_a_scanner, ["SITE_ID", "siteID", "MagneticFieldStrength", "scanner model"])
    )
    assert not any(map(names_a_scanner, ["composite", "age", "recentered", "parasite_load"]))
