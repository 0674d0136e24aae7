import shutil

import numpy as np
import pandas as pd
import pytest
from cohorts import cache_files, write_subject
from phantoms import VENTRICLE, phantom, random_rotation

from atlasmith import Image, Study, read_image, read_segmentation
from atlasmith.core.errors import InputError


def test_a_new_scan_joins_the_subjects_like_it_and_the_study_stays(ageing, command, tmp_path):
    write_subject(tmp_path, "new", 1.4, seed=99, size=60)
    before = (ageing / "study/study.json").read_bytes(), cache_files(ageing / "study")
    status, _ = command("place", tmp_path / "new.nii.gz", "-o", tmp_path / "out")
    assert status == 0
    table = pd.read_csv(tmp_path / "out/placements.tsv", sep="\t")
    assert list(table)[:5] == ["id", "cluster", "confidence", "projection_distance", "x1"]
    assert table.loc[0, ["id", "cluster", "outlier"]].tolist() == ["new", "old", "no"]
    similar = pd.read_csv(tmp_path / "out/similar.tsv", sep="\t")
    assert similar.age[:3].mean() == pytest.approx(68, abs=9)
    scan, projection = (
        read_image(tmp_path / n) for n in ("new.nii.gz", "out/new_projection.nii.gz")
    )
    assert projection.grid.matches(scan.grid)
    assert np.corrcoef(projection.data.ravel(), scan.data.ravel())[0, 1] > 0.97
    assert (ageing / "study/study.json").read_bytes() == before[0]
    assert {name.split("-")[0] for name in cache_files(ageing / "study").keys() - before[1]} <= {
        "projected"
    }


def test_a_subject_lands_on_itself_and_near_itself_when_turned(ageing, ageing_study, tmp_path):
    embedding = ageing_study.map().embedding
    again = ageing_study.place(ageing / "s5.nii.gz")
    np.testing.assert_allclose(again.coordinates, embedding[5], atol=1e-5)
    assert again.cluster == ageing_study.clusters().of("s5").name
    phantom(2, 48, 0.85, 5, random_rotation(2, 1))[0].save(tmp_path / "turned.nii.gz")
    turned = ageing_study.place(tmp_path / "turned.nii.gz")
    assert turned.similar[0].id == "s5"
    assert abs(turned.coordinates[0] - embedding[5, 0]) < 0.4 * embedding[:, 0].std()


def test_the_difference_map_points_at_a_lesion_on_the_scans_own_grid(ageing_study, tmp_path):
    pose = random_rotation(2, 3)
    image = phantom(2, 48, 1.0, 50, pose)[0]
    points = image.grid.to_world(np.moveaxis(np.indices(image.shape), 0, -1))
    centre = pose[:3, :3] @ [-12, -28, 0]
    image.data[np.linalg.norm(points - centre, axis=-1) < 13] = 15
    image.save(tmp_path / "lesion.nii.gz")
    placement = ageing_study.place(tmp_path / "lesion.nii.gz")
    assert placement.outlier
    assert placement.percentile == 100
    difference = placement.on_scan(placement.difference).data
    assert np.linalg.norm(points.reshape(-1, 3)[difference.argmin()] - centre) < 10


def test_scans_of_one_name_keep_apart_and_a_bad_one_costs_only_itself(ageing, command, tmp_path):
    for folder, subject in ("a", "s1"), ("b", "s18"):
        (tmp_path / folder).mkdir()
        shutil.copy(ageing / f"{subject}.nii.gz", tmp_path / folder / "T1.nii.gz")
    phantom(3, 16)[0].save(tmp_path / "volume.nii.gz")
    scans = [tmp_path / name for name in ("a/T1.nii.gz", "volume.nii.gz", "b/T1.nii.gz", "no.nii")]
    status, said = command("place", *scans, "-o", tmp_path / "out")
    assert status == 2
    assert "volume.nii.gz is a 3D image, and the study's subjects are 2D" in said
    assert "no.nii does not exist" in said
    table = pd.read_csv(tmp_path / "out/placements.tsv", sep="\t")
    assert dict(zip(table.id, table.cluster, strict=True)) == {"a_T1": "young", "b_T1": "old"}


@pytest.mark.parametrize(
    ("quality", "source"), [("standard", "nearest"), ("best", "each registered")]
)
def test_a_turned_scan_is_segmented_on_its_own_grid(command, tmp_path, quality, source):
    image, truth = phantom(2, 64, 1.3, 77, random_rotation(2, 2))
    image.save(tmp_path / "my scan.nii.gz")
    truth.save(tmp_path / "truth.nii.gz")
    flags = "--truth", tmp_path / "truth.nii.gz", "--quality", quality, "-o", tmp_path
    status, said = command("segment", tmp_path / "my scan.nii.gz", *flags)
    assert status == 0
    assert source in said
    found = read_segmentation(tmp_path / "my scan_dseg.nii.gz")
    assert found.grid.matches(image.grid)
    ours, true = found.data == VENTRICLE, truth.data == VENTRICLE
    row = pd.read_csv(tmp_path / "volumes.tsv", sep="\t").set_index("region").loc[VENTRICLE]
    assert row.area_mm2 == pytest.approx(ours.sum() * (170 / 64) ** 2, rel=1e-4)
    assert row.dice == pytest.approx(2 * (ours & true).sum() / (ours.sum() + true.sum()), abs=1e-4)
    assert row.dice > 0.85


def test_a_result_never_replaces_the_true_segmentation(ageing, command, tmp_path):
    truth = shutil.copy(ageing / "s1_seg.nii.gz", tmp_path / "s1_dseg.nii.gz")
    status, said = command("segment", ageing / "s1.nii.gz", "--truth", truth, "-o", tmp_path)
    assert status == 2
    assert "which is an input" in said
    assert truth.read_bytes() == (ageing / "s1_seg.nii.gz").read_bytes()


def test_two_subjects_can_place_a_scan_but_not_segment_it_without_segmentations(ageing, tmp_path):
    with Study.create(tmp_path / "two", [ageing / "s0.nii.gz", ageing / "s19.nii.gz"]) as study:
        assert study.place(ageing / "s18.nii.gz").similar[0].id == "s19"
        assert study.place(ageing / "s0.nii.gz").similar[0].distance == 0
        with pytest.raises(InputError, match="No subject of two has a segmentation"):
            study.segment(ageing / "s1.nii.gz")
        Image(np.zeros((20, 20)), np.eye(4)).save(tmp_path / "blank.nii.gz")
        with pytest.raises(InputError, match=r"blank\.nii\.gz cannot be used"):
            study.place(tmp_path / "blank.nii.gz")


@pytest.mark.parametrize(
    "distance", ["morphometry", "jacobian", "gerber", "xie", "intensity", "all-pairs"]
)
def test_every_distance_tells_small_ventricles_from_large(tmp_path, distance):
    for n, size in enumerate([0.6, 0.65, 1.5, 1.55, 1.45]):
        phantom(2, 40, size, pose=random_rotation(2, n))[0].save(tmp_path / f"s{n}.nii.gz")
    scans = [tmp_path / f"s{n}.nii.gz" for n in range(5)]
    with Study.create(tmp_path / "study", scans[:4], distance=distance) as study:
        found = study.map().distances
        assert max(found[0, 1], found[2, 3]) < found[:2, 2:].min()
        assert {subject.id for subject in study.place(scans[4]).similar[:2]} == {"s2", "s3"}
