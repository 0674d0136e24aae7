import json
import shutil

import nibabel
import numpy as np
import pytest
from cohorts import cache_files, made_since, write_cohort, write_subject
from itk_tools import apply_backward, apply_forward
from phantoms import NUCLEUS, phantom
from space_files import NAMES, POSE, centre_of, nucleus, write_space

from atlasmith import Image, Segmentation, Study, apply, read_image, read_segmentation
from atlasmith.analysis.spaces import view_in_space
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.transforms import Transform
from atlasmith.io.regions import Region
from atlasmith.io.tables import read_table
from atlasmith.regions.segment import dice
from atlasmith.study import edits

REGISTERING = {"aligned", "refined", "fused", "finished", "led"}


@pytest.fixture
def files(tmp_path):
    return write_space(tmp_path / "space")


def test_subjects_and_atlases_get_the_parcellations_regions_and_names(cli, home, files):
    folder = home / "study"
    cli("build", "-o", folder, "--space", files[0], "--parcellation", files[1])
    cli("volumes", folder, "-o", home / "named.csv")
    cli("volumes", folder, "-o", home / "given.csv", "--no-parcellation")
    named, given = (read_table(home / f"{name}.csv").rows for name in ("named", "given"))
    assert [(int(row["region"]), row["name"]) for row in named] == 8 * list(NAMES.items())
    assert [int(row["region"]) for row in given] == 8 * [1, 2, 3, 4]
    found, true = (np.reshape([float(r["area_mm2"]) for r in t], (8, 4)) for t in (named, given))
    assert found[:, :2] == pytest.approx(true[:, :2], rel=0.15)
    assert np.corrcoef(found[:, 2], true[:, 2])[0, 1] > 0.95  # the ventricles, which vary

    write_subject(home, "new", 1.3, 99)
    with Study.open(folder) as study:
        for cluster in study.clusters():
            assert study.cached_atlas(cluster).segmentation.regions.tolist() == list(NAMES)
        assert study.subject_view("s0").segmentation.regions.tolist() == list(NAMES)
        assert study.subject_view("s0", tissues=False).segmentation is None
        found = study.segment(home / "new.nii.gz")
    true = read_segmentation(home / "new_seg.nii.gz")
    assert min(dice(Segmentation(10 * true.data, true.affine), found.segmentation).values()) > 0.7
    assert [region.name for region in found.regions] == list(NAMES.values())


def test_another_space_or_parcellation_registers_no_subject_and_no_atlas_again(
    study, files, same_results
):
    study.configure(space=files[0], parcellation=files[1])
    study.build()
    study.volumes()
    before = cache_files(study.folder)
    regions = read_segmentation(files[1])
    Segmentation(np.minimum(regions.data // 10, 2), regions.affine).save(
        files[1].with_name("fewer.nii.gz")
    )
    study.configure(parcellation=files[1].with_name("fewer.nii.gz"))
    study.build()
    assert {row["name"] for row in study.volumes()} == {"Region 1", "Region 2"}
    assert made_since(before, study.folder).keys() == {
        "parcellation",
        "parcelled",
        "parcellated",
        "given_ids",
        "own_sizes",
    }

    other = write_space(files[0].parent / "other", size=64)
    study.configure(space=other[0], parcellation=other[1])
    study.build()
    study.configure(space=None)
    assert study.state.settings.parcellation is None and not study.state.parcels
    same_results(study)
    assert not made_since(before, study.folder).keys() & REGISTERING


def test_the_parcellations_regions_are_renamed_apart_from_the_given_ones(study, files):
    study.configure(space=files[0], parcellation=files[1])
    study.edit(edits.name_regions, [Region(10, "Rind", "#102030")])
    study.configure(space=write_space(files[0].parent / "other", size=64)[0])
    assert [one.name for one in study.state.named_regions] == ["Rind", *list(NAMES.values())[1:]]
    assert not study.state.regions


def test_labels_do_not_reach_a_subjects_regions(study, files):
    study.configure(space=files[0], parcellation=files[1])
    unlabelled = study.volumes()
    study.label(["s0", "s1"], "a")
    study.label(["s2", "s3"], "b")
    study.clear_cache()
    assert study.volumes() == unlabelled


def test_a_changed_parcellation_is_noticed_and_a_lost_one_is_not_missed(study, files):
    study.configure(space=files[0], parcellation=files[1])
    study.build()
    regions = read_segmentation(files[1])
    Segmentation(regions.data * (regions.data < 40), regions.affine).save(files[1])
    study.build()
    rows = study.volumes()
    assert {row["region"] for row in rows} == {10, 20, 30}
    shutil.rmtree(files[0].parent)
    study.build()
    assert study.volumes() == rows


@pytest.fixture
def turned(tmp_path, files):
    """A finer study with the space, whose s3 lies askew and aside."""
    table = write_cohort(tmp_path / "scans", 4, size=72)
    image, regions = phantom(2, 72, 1.1, 3, np.linalg.inv(POSE))
    image.save(tmp_path / "scans/s3.nii.gz")
    regions.save(tmp_path / "scans/s3_seg.nii.gz")
    with Study.create(tmp_path / "turned", table, clusters=1, space=files[0]) as study:
        yield study


def test_the_nucleus_of_every_frame_has_the_spaces_coordinates(turned):
    study, results, cluster = turned, turned.results(), turned.clusters().of("s3")
    own = read_segmentation(study.state.subject("s3").segmentation)
    common = results.template().transforms(["s3"])[0].inverse()
    for placed, point in (
        (study.in_space(cluster), centre_of(study.atlas(cluster).segmentation, NUCLEUS)),
        (study.in_space(subject="s3"), centre_of(own, NUCLEUS)),
        (study.in_space(), common.map_points(centre_of(own, NUCLEUS))),
        (view_in_space(results, "s3"), centre_of(study.subject_view("s3").segmentation, NUCLEUS)),
    ):
        assert placed.name == "my-space"
        assert placed.to_space(point) == pytest.approx(nucleus(2), abs=2.4)  # a voxel
        assert placed.from_space(placed.to_space(point)) == pytest.approx(point, abs=0.05)


@pytest.mark.parametrize("ndim", [2, 3])
def test_simpleitk_takes_the_exported_transforms_to_the_space_and_back(tmp_path, ndim):
    space, parts = write_space(tmp_path, ndim, 56)
    table = write_cohort(tmp_path / "scans", 3, ndim=ndim, size=32)
    settings = {"clusters": 1, "quality": "fast", "space": space, "parcellation": parts}
    with Study.create(tmp_path / "study", table, **settings) as study:
        export = study.export(tmp_path / "export", transforms=True, meshes=ndim == 3)
        placed = study.in_space(subject="s1")
    stem = export / "tpl-study/cohort-1/anat/tpl-study_cohort-1"
    template, scan = read_image(space), tmp_path / "scans/s1.nii.gz"
    in_space = read_image(f"{stem}_space-myspace_T1w.nii.gz")
    assert in_space.grid.matches(template.grid)
    assert np.corrcoef(in_space.data.ravel(), template.data.ravel())[0, 1] > 0.97
    assert "SpatialReference" in json.loads(next(export.rglob("*myspace_T1w.json")).read_text())
    found = read_segmentation(f"{stem}_space-myspace_dseg.nii.gz")
    assert min(dice(read_segmentation(parts), found).values()) > 0.7
    assert read_segmentation(f"{stem}_desc-given_dseg.nii.gz").regions.tolist() == [1, 2, 3, 4]
    assert ndim == 2 or len(list(export.glob("surfaces/cohort-1/*"))) == 4

    def error(theirs, ours):
        return np.sqrt(np.mean((theirs - ours.data) ** 2)) / 100

    theirs = apply_forward(export / "space/cohort-1", space, f"{stem}_T1w.nii.gz")
    assert error(theirs, in_space) < 0.002
    chained = export / "transforms/s1/space"
    theirs = apply_forward(chained, space, scan)
    assert error(theirs, placed.warp_image(read_image(scan))) < 0.002
    assert error(theirs, apply(chained, read_image(scan))) < 0.002
    theirs = apply_backward(chained, space, scan)
    assert np.corrcoef(theirs.ravel(), read_image(scan).data.ravel())[0, 1] > 0.97
    assert error(theirs, apply(chained, template, inverse=True)) < 0.002


def moved(image, matrix):
    return type(image)(image.data, matrix @ image.affine)


SHIFT = np.eye(4) + 30 * np.eye(4, k=3)
SPOILT = {
    "does not fit the space my-space: .*% of its regions lie outside": lambda s: moved(s, SHIFT),
    "does not fit the space my-space: it is only 3 mm": lambda s: moved(
        s, np.diag([0.02] * 3 + [1])
    ),
    "does not fit the space my-space: its outline": lambda s: moved(s, np.diag([0.85] * 3 + [1])),
    "does not fit the space my-space: it is 3D": lambda s: phantom(3, 16)[1],
    "has no regions": lambda s: Segmentation(0 * s.data, s.affine),
    "looks like a scan": lambda s: Segmentation(
        np.random.default_rng(0).integers(1, 200, s.shape, np.uint8) * (s.data > 0), s.affine
    ),
    "is mirrored": lambda s: Segmentation(np.where(s.data < 30, s.data, 70 - s.data), s.affine),
}


@pytest.mark.parametrize("message", SPOILT)
def test_a_parcellation_that_does_not_fit_is_refused_by_name(study, files, message):
    SPOILT[message](read_segmentation(files[1])).save(files[1])
    with pytest.raises(InputError, match=f"parts.nii.gz {message}"):
        study.configure(space=files[0], parcellation=files[1])
    assert study.state.settings.space is None


def test_a_space_that_does_not_suit_the_cohort_is_refused(study, files):
    with pytest.raises(InputError, match="has no space"):
        study.in_space()
    with pytest.raises(InputError, match="MNI152 is 3D, and the scan of s0 is 2D"):
        study.configure(space="mni152")
    with pytest.raises(InputError, match="neither a file nor a name"):
        study.configure(space="gone.nii.gz")
    with pytest.raises(InputError, match="not TemplateFlow's"):
        study.configure(space=files[0], parcellation="CerebrA")
    moved(read_image(files[0]), np.diag([0.5, 0.5, 0.5, 1])).save(files[0])
    study.configure(space=files[0])
    with pytest.raises(InputError, match=r"its brain is 0\.\d+ times as large"):
        study.build()


def test_mice_are_told_that_a_human_space_does_not_suit_them(cli, data, tmp_path):
    folder = tmp_path / "study"
    told = cli("build", data / "mice", "-o", folder, "--space", "MNI152", status=2).err
    assert "does not suit this cohort" in told and "another species" in " ".join(told.split())
    assert not folder.exists()


@pytest.mark.long
def test_real_brains_get_cerebra_and_a_marker_on_the_left_stays_there(data, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(data / "templateflow"))
    drawn = {}
    for id in ("1004", "1107"):
        image = read_image(data / f"oasis-volumes/{id}_SS.nii.gz")
        grid = regrid(image.grid, 2.5)
        Image(resize(image.data, image.grid, grid, 0.3), grid.affine).save(tmp_path / f"{id}.nii")
        drawn[id] = read_segmentation(data / f"oasis-volumes/{id}_glm.nii.gz")
    scans = [tmp_path / f"{id}.nii" for id in drawn]
    with Study.create(
        tmp_path / "study",
        scans,
        clusters=1,
        quality="fast",
        space="MNI152",
        parcellation="cerebra",
    ) as study:
        sizes = {(row["id"], row["name"]): row["volume_mm3"] for row in study.volumes()}
        assert [row["name"] for row in study.volumes(parcellation=False)][:1] == ["Grey matter"]
        placed = study.in_space(subject="1107")
        regions = {id: study.results().subjects().regions(id) for id in drawn}
        ids = {region.name: region.id for region in study.state.parcels}
    for id, true in drawn.items():  # Neuromorphometrics' 52 and 48
        found = Transform().resample(regions[id], true.grid, order=0).data
        for region, name in ((52, "Left Lateral Ventricle"), (48, "Left Hippocampus")):
            ours, theirs = found == ids[name], true.data == region
            assert sizes[id, name] == pytest.approx(theirs.sum(), rel=0.25)
            assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.65
    marker = Segmentation((drawn["1107"].data == 48).view(np.uint8), drawn["1107"].affine)
    placed.warp_segmentation(marker).save(tmp_path / "marker.nii")
    file = nibabel.load(tmp_path / "marker.nii")
    middle = nibabel.affines.apply_affine(file.affine, np.argwhere(file.get_fdata()).mean(axis=0))
    assert middle == pytest.approx([-26, -21, -14], abs=5)
