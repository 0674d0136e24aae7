"""After an edit the atlas on show stays sharp, and the finished one owes it nothing."""

import numpy as np
import pytest
from benchmarks.scores import sharpness
from cohorts import cache_files, made_since
from phantoms import VENTRICLE, phantom

from atlasmith import Study
from atlasmith.study import edits

SIZES = [0.8, 0.8, 0.85, 0.85, 0.9, 1.25, 1.3, 1.5, 1.5, 1.55]


@pytest.fixture
def labelled(tmp_path):
    rows = ["id,image,segmentation"]
    for n, size in enumerate(SIZES):
        for image, name in zip(phantom(2, 72, size, seed=n), ("scan", "seg"), strict=True):
            image.save(tmp_path / f"{name}{n}.nii.gz")
        rows.append(f"s{n},scan{n}.nii.gz,seg{n}.nii.gz")
    (tmp_path / "subjects.csv").write_text("\n".join(rows))
    labels = {f"s{n}": "small" if n < 5 else "large" for n in range(len(SIZES))}
    table = tmp_path / "subjects.csv"
    with Study.create(tmp_path / "study", table, labels=labels, weighting="equal") as study:
        yield study


def test_a_label_carries_the_atlas_over_to_its_new_shape_as_sharp_as_it_was(labelled):
    old, state = labelled.atlas("small"), labelled.state
    labelled.label(["s5", "s6"], "small")
    *shown, finished = labelled.realize("small")
    assert [(atlas.live, atlas.round) for atlas in shown] == [(True, 0), (True, 1)]
    assert not finished.live
    live = shown[0]
    assert sharpness(live.image.data, [finished.image.data]) > 0.97
    errors = [np.abs(atlas.image.data - finished.image.data).mean() for atlas in (live, old)]
    assert errors[0] < 0.5 * errors[1]
    areas = [np.sum(atlas.segmentation.data == VENTRICLE) for atlas in (old, live)]
    planted = (np.mean(SIZES[:7]) / np.mean(SIZES[:5])) ** 2
    assert areas[1] / areas[0] == pytest.approx(planted, rel=0.12)
    labelled.apply(state)
    assert labelled.live_atlas("small") is old


def test_the_finished_atlas_does_not_depend_on_the_edits_before_it(labelled, tmp_path):
    with labelled.copy(tmp_path / "direct") as direct:
        direct.edit(edits.assign, ["s5"], "small")
        assert not direct.live_atlas("small").live
        expected = direct.atlas("small").image.data
    labelled.atlas("small")
    labelled.label(["s5"], "small")
    assert labelled.live_atlas("small").live
    assert np.array_equal(list(labelled.realize("small"))[-1].image.data, expected)


def test_an_atlas_of_other_people_is_not_carried_over(labelled):
    labelled.atlas("small")
    assert not labelled.live_atlas("large").live


def test_work_ahead_changes_no_atlas_and_leaves_a_label_no_first_round_to_register(study, tmp_path):
    study.configure(quality="standard")
    with study.copy(tmp_path / "busy") as busy:
        busy.edit(edits.move_subjects, ["s1"], busy.clusters().of("s0").id)
        expected = [busy.atlas(cluster).image.data for cluster in busy.clusters()]
    study.results().work_ahead()
    study.prune_cache()
    before = cache_files(study.folder)
    study.edit(edits.move_subjects, ["s1"], study.clusters().of("s0").id)
    for cluster, image in zip(study.clusters(), expected, strict=True):
        assert np.array_equal(study.atlas(cluster).image.data, image)
    made = made_since(before, study.folder)
    assert made["finished"] == 2
    assert not made.keys() & {"founded", "in_common", "common_image"}


def test_after_work_ahead_the_live_atlas_is_nearer_to_the_finished_one(labelled, tmp_path):
    errors = []
    with labelled.copy(tmp_path / "idle") as idle:
        idle.results().work_ahead()
        for study in (labelled, idle):
            study.atlas("small")
            study.label(["s5", "s6"], "small")
            live = study.live_atlas("small")
            assert live.live
            errors.append(np.abs(live.image.data - study.atlas("small").image.data).mean())
    assert errors[1] < errors[0]


def test_a_scan_from_outside_reaches_the_common_frame_as_a_subject_does(study):
    template, subjects = study.results().template(), study.results().subjects()
    found = template.register(subjects.scan("s3"), subjects.alignment("s3")).field.vectors
    assert found == pytest.approx(template.transforms(["s3"])[0].field.vectors, abs=0.01)
