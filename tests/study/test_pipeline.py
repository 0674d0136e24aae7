import numpy as np
import pytest
from cohorts import LARGE, SMALL, cache_files, made_since, write_cohort, write_subject
from phantoms import VENTRICLE, WHITE

from atlasmith import Image, InputError, Study, read_image
from atlasmith.core.errors import Cancelled
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.progress import Monitor, monitored
from atlasmith.core.threads import threads
from atlasmith.pipeline import atlas as scan_fusion
from atlasmith.pipeline import scans as scan_files
from atlasmith.pipeline.failures import BadSubjects
from atlasmith.study import edits

YOUNG, OLD = ("s0", "s2", "s4", "s6"), ("s1", "s3", "s5", "s7")


def test_the_planted_groups_are_found_and_their_atlases_have_the_planted_ventricles(study):
    clusters = study.clusters()
    assert {cluster.members for cluster in clusters} == {YOUNG, OLD}
    for subject, radius in (("s0", SMALL + 0.03), ("s1", LARGE + 0.04)):
        atlas = study.cached_atlas(clusters.of(subject))
        area = atlas.probabilities.of(VENTRICLE).data.sum() * atlas.image.grid.voxel_volume
        assert area == pytest.approx(np.pi * 9 * 18 * (radius**2 - (5 / 11) ** 2), rel=0.25)
        white = atlas.image.data[atlas.segmentation.data == WHITE]
        assert np.median(white) == pytest.approx(100, rel=0.05)


def test_one_label_for_each_group_names_the_clusters(study):
    study.label(["s2"], "young")
    assert not study.clusters().by_labels
    study.label(["s5"], "old")
    assert {c.name: c.members for c in study.clusters()} == {"young": YOUNG, "old": OLD}
    assert study.cached_atlas("old") is not None, "the same members have the same atlas"


def test_two_threads_give_what_one_gave(home, same_results):
    table = home / "scans/subjects.csv"
    with threads(2), Study.create(home / "other", table, clusters=2, quality="fast") as study:
        same_results(study)


def test_fusing_from_disk_gives_what_fusing_in_memory_gave(study, same_results, monkeypatch):
    monkeypatch.setattr(scan_fusion, "_LARGEST_STACK", 0)
    for path in study.folder.glob("cache/finished-*"):
        path.unlink()
    same_results(study)


def test_building_again_computes_nothing(study):
    before = cache_files(study.folder)
    study.build()
    assert cache_files(study.folder) == before


def test_only_the_cluster_that_changed_gets_a_new_atlas(study):
    before = cache_files(study.folder)
    study.edit(edits.split_cluster, study.clusters().of("s1").id)
    assert len(study.build()) == 3
    made = made_since(before, study.folder)
    assert (made["finished"], made["aligned"]) == (2, 0)


def test_the_quality_changes_atlases_and_not_the_map(study):
    before = cache_files(study.folder)
    study.configure(quality="standard")
    study.build()
    assert set(made_since(before, study.folder)) == {
        "in_common",
        "common_image",
        "centred_mean",
        "finally_tightened",
        "finished",
    }


def test_added_subjects_are_the_only_ones_registered(study, home):
    before = cache_files(study.folder)
    study.add(write_cohort(home / "more", count=2, first=8))
    assert not study.is_mapped()
    assert study.build(atlases=False).of("s9").members == (*OLD, "s9")
    made = made_since(before, study.folder)
    assert (made["prepared"], made["aligned"], made["reference"]) == (2, 2, 0)


def test_distances_that_grew_with_the_cohort_are_those_measured_afresh(study, home):
    study.add(write_cohort(home / "more", count=2, first=8))
    study.exclude(["s2"])
    grown = study.map().distances
    for file in study.folder.glob("cache/*.arrays"):
        if file.name.startswith(("feature_distances", "manifold")):
            file.unlink()
    with Study.open(study.folder, read_only=True) as again:
        np.testing.assert_allclose(again.map().distances, grown, rtol=1e-6)


def test_excluding_a_reference_subject_registers_nobody_and_can_be_undone(study, same_results):
    before = cache_files(study.folder)
    study.exclude(["s3"])
    assert "s3" not in study.map().ids
    study.include(["s3"])
    same_results(study)
    assert not {"aligned", "reference", "finished"} & set(made_since(before, study.folder))


def test_a_cohort_that_outgrows_its_reference_subjects_gets_a_new_reference(home):
    with Study.create(home / "few", [home / f"scans/s{n}.nii.gz" for n in (0, 1)]) as study:
        study.map()
        before = cache_files(study.folder)
        study.add([home / f"scans/s{n}.nii.gz" for n in (2, 3, 4)])
        study.map()
        assert made_since(before, study.folder)["reference"] == 1


def test_a_scan_that_changed_is_noticed_and_alone_registered_again(study, home):
    study.add(write_cohort(home / "more", 1, first=8))
    study.map()
    before = cache_files(study.folder)
    write_subject(home / "more", "s8", LARGE, 20)
    assert study.check_files().changed == ("s8",)
    assert "s1" in study.build(atlases=False).of("s8").members
    made = made_since(before, study.folder)
    assert (made["aligned"], made["reference"]) == (1, 0)


def test_an_atlas_sharpens_round_by_round_and_resumes_where_it_stopped(study):
    study.configure(clusters=1)
    (cluster,) = study.clusters()
    assert study.cached_atlas(cluster) is None
    assert study.preview(cluster).round == 0
    rounds = study.realize(cluster)
    assert [next(rounds).round, next(rounds).round] == [0, 1]
    rounds.close()
    rest = list(study.realize(cluster))
    assert [atlas.round for atlas in rest] == list(range(1, rest[-1].rounds + 1))
    assert [atlas.finished for atlas in study.realize(cluster)] == [True]


def test_a_realization_that_another_overtakes_takes_its_result(study):
    study.configure(clusters=1)
    (cluster,) = study.clusters()
    slow = study.realize(cluster)
    next(slow)
    finished = study.atlas(cluster)
    before = cache_files(study.folder)
    assert list(slow)[-1] is finished
    assert not made_since(before, study.folder)


def test_cancelling_keeps_the_subjects_that_were_finished(study, same_results):
    study.clear_cache()
    assert study.cache_size() == 0
    monitor = Monitor(lambda s, done, _: (s, done) == ("Aligning subjects", 3) and monitor.cancel())
    with threads(1), monitored(monitor), pytest.raises(Cancelled):
        study.build()
    before = cache_files(study.folder)
    same_results(study)
    assert made_since(before, study.folder)["aligned"] == 5


def test_superseded_atlases_do_not_pile_up_but_an_undo_finds_the_last(study):
    fresh = study.cache_size()
    for subject in ("s0", "s2", "s1", "s3", "s4"):
        last = study.state
        other = next(c for c in study.clusters() if subject not in c.members)
        study.edit(edits.move_subjects, [subject], other.id)
        study.build()
    assert study.cache_size() < 1.6 * fresh
    assert len(list(study.folder.glob("cache/finished-*"))) < 8
    assert any(study.cached_atlas(cluster) for cluster in study.clusters(last))


def test_equal_weighting_gives_every_member_the_same_share(study):
    study.configure(clusters=1, neighbours=2)
    assert len(set(study.weights("Cluster 1").values())) > 1
    study.configure(weighting="equal")
    assert list(study.weights("Cluster 1").values()) == [1 / 8] * 8


def test_every_members_transform_leads_from_the_finished_atlas(study, home):
    study.configure(clusters=1, neighbours=1, denoise="off")
    (cluster,) = study.clusters()
    assert 0 in study.weights(cluster).values()
    atlas, transforms = study.atlas(cluster), dict(study.transforms(cluster))
    assert tuple(transforms) == cluster.members
    for subject, transform in transforms.items():
        scan, grid = read_image(home / f"scans/{subject}.nii.gz"), atlas.image.grid
        deformed, linear = (
            np.std(way.resample(scan, grid, 3).data - atlas.image.data)
            for way in (transform, Transform(transform.affine))
        )
        assert deformed < 0.6 * linear


def test_a_subject_keeps_its_shape_until_it_is_warped(study):
    study.configure(clusters=1, weighting="equal")
    (cluster,) = study.clusters()
    ventricle = study.atlas(cluster).segmentation.data == VENTRICLE
    own, warped = (
        (study.subject_view("s1", cluster, warped=warped).segmentation.data == VENTRICLE).sum()
        for warped in (False, True)
    )
    assert own > warped > 0.7 * ventricle.sum()
    means = [study.log_jacobian(id, cluster).data[ventricle].mean() for id in ("s0", "s1")]
    assert means[0] < 0 < means[1]
    assert (study.subject_slice("s1").data == study.subject_view("s1").image.data).all()


def test_an_atlas_has_a_segmentation_when_only_a_weightless_member_has_one(study):
    study.configure(clusters=1, neighbours=1, denoise="off")
    lightest, weight = list(study.weights("Cluster 1").items())[-1]
    assert weight == 0
    others = [s for s in study.state.subjects if s.id != lightest]
    study.edit(edits.update_subjects, [type(s)(s.id, s.image) for s in others])
    assert list(study.atlas("Cluster 1").segmentation.regions) == [1, 2, 3, 4]


@pytest.mark.parametrize(("count", "clusters"), [(2, "auto"), (2, 2), (3, 3)])
def test_the_smallest_cohorts_and_clusters_of_one_work(home, count, clusters):
    files = [home / f"scans/s{n}.nii.gz" for n in range(count)]
    with Study.create(home / "tiny", files, clusters=clusters, quality="fast") as study:
        found = study.build()
        assert len(found) == (1 if clusters == "auto" else clusters)
        assert study.map().embedding.shape == (count, 10)
        for cluster in found:
            assert study.atlas(cluster).image.data.max() == pytest.approx(100, rel=0.2)


def test_volumes_go_the_same_way(tmp_path):
    table = write_cohort(tmp_path, count=2, ndim=3, size=20)
    with Study.create(tmp_path / "study", table, quality="fast") as study:
        (cluster,) = study.build()
        assert study.atlas(cluster).image.ndim == study.map().ndim == 3
        picture = study.subject_slice("s0")
        assert picture.ndim == 2
        assert np.ptp(picture.grid.corners[:, 2]) < 1e-6, "the slice is axial"


def test_real_pairs_are_registered_once_each_and_find_the_same_groups(study, home):
    before = cache_files(study.folder)
    study.configure(distance="all-pairs")
    assert {cluster.members for cluster in study.clusters()} == {YOUNG, OLD}
    assert made_since(before, study.folder)["pair_distance"] == 8 * 7 / 2
    before = cache_files(study.folder)
    study.add(write_cohort(home / "more", count=1, first=8))
    study.map()
    assert made_since(before, study.folder)["pair_distance"] == 8


def test_n4_flattens_planted_bias(tmp_path):
    write_subject(tmp_path, "s", 1.0, 0, size=64)
    image = read_image(tmp_path / "s.nii.gz")
    ramp = np.linspace(0.7, 1.3, 64, dtype=np.float32)[:, None, None]
    Image(image.data * ramp, image.affine).save(tmp_path / "shaded.nii.gz")
    clean = scan_files.read_scan(tmp_path / "s.nii.gz").image.data
    off, on = (
        scan_files.read_scan(tmp_path / "shaded.nii.gz", n4=n4).image.data for n4 in (False, True)
    )
    assert np.abs(on - clean).mean() < 0.6 * np.abs(off - clean).mean()


def test_a_picture_that_is_no_brain_is_flagged(study, home):
    assert study.map().flags == {}
    noise = np.random.default_rng(0).uniform(0, 100, (36, 36, 1)).astype(np.float32)
    Image(noise, read_image(home / "scans/s0.nii.gz").affine).save(home / "noise.nii.gz")
    study.add(home / "noise.nii.gz")
    assert list(study.map().flags) == ["noise"]


def test_all_scans_that_went_bad_are_named_at_once_and_can_be_skipped(study, home):
    study.clear_cache()
    (home / "scans/s1.nii.gz").unlink()
    (home / "scans/s2.nii.gz").write_bytes(b"not a scan")
    Image(np.zeros((36, 36, 1)), np.eye(4)).save(home / "scans/s3.nii.gz")
    (home / "scans/s4_seg.nii.gz").write_bytes(b"")
    with pytest.raises(BadSubjects) as caught:
        study.build()
    assert sorted(caught.value.problems) == ["s1", "s2", "s3", "s4"]
    assert all(f"scans/{id}" in message for id, message in caught.value.problems.items())
    assert study.build(atlases=False, skip_bad=True).map.ids == ("s0", "s5", "s6", "s7")
    assert sum("is excluded" in note for note in study.notes) == 4


def test_a_volume_added_to_slices_is_refused_by_name(study, home):
    write_subject(home, "volume", 1.0, 0, ndim=3, size=16)
    study.add(home / "volume.nii.gz")
    with pytest.raises(BadSubjects, match=r"volume\.nii\.gz is 3D, among 2D"):
        study.map()


def test_one_subject_is_no_study(home):
    with pytest.raises(InputError, match="at least 2 subjects"):
        Study.create(home / "one", home / "scans/s0.nii.gz")
    assert not (home / "one").exists()


def test_the_estimate_grows_with_the_cohort_and_the_quality(study):
    whole = study.estimate()
    assert 1 / 2 < whole.disk_bytes / study.cache_size() < 2
    study.configure(quality="best")
    assert study.estimate().atlas_seconds > whole.atlas_seconds
    study.exclude(OLD)
    assert study.estimate().map_seconds < whole.map_seconds
