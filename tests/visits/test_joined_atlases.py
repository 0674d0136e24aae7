"""A person's visits go to an atlas through their own template, and count once."""

import shutil

import numpy as np
import pytest
from cohorts import cache_files, made_since, write_subject
from phantoms import VENTRICLE, phantom, random_rotation
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith import Image, Study, read_segmentation
from atlasmith.atlas.reference import align_subject, build_reference
from atlasmith.atlas.visits import join_visits, person_template
from atlasmith.core.geometry.transforms import Transform
from atlasmith.pipeline.visits import with_person_templates
from atlasmith.prepare.intensity import prepare

SIZE = 64


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """Six people, and a later visit of s0 in which the ventricle has grown."""
    folder = tmp_path_factory.mktemp("scans")
    for n in range(6):
        write_subject(folder, f"s{n}", 0.8 + 0.08 * n, n, size=SIZE)
    write_subject(folder, "later", 1.3, 0, size=SIZE)
    return folder


def create(folder, scans, visits=(), copies=0, **settings):
    """`visits` are further scans of s0, and `copies` are of the last of its scans."""
    folder.mkdir()
    rows = [(f"s{n}", scans / f"s{n}.nii.gz", f"s{n}") for n in range(6)]
    rows += [(id, scans / f"{id}.nii.gz", "s0") for id in visits]
    lines = [f"{id},{path},{scans / id}_seg.nii.gz,{person}" for id, path, person in rows]
    copied = ["s0", *visits][-1]
    for n in range(copies):
        path = shutil.copy(scans / f"{copied}.nii.gz", folder / f"copy{n}.nii.gz")
        lines.append(f"copy{n},{path},{scans / copied}_seg.nii.gz,s0")
    (folder / "table.csv").write_text("\n".join(["id,image,segmentation,person", *lines]))
    settings = {"quality": "fast", "clusters": 1} | settings
    return Study.create(folder / "study", folder / "table.csv", **settings)


@pytest.mark.parametrize("weighting", ["manifold", "equal"])
@pytest.mark.parametrize("visits", [(), ("later",)])
def test_ten_copies_of_a_visit_leave_the_atlas_as_it_was(tmp_path, scans, visits, weighting):
    found = []
    for copies in (0, 10):
        with create(tmp_path / str(copies), scans, visits, copies, weighting=weighting) as study:
            cluster = study.clusters()[0]
            atlases = (
                study.preview(cluster),
                study.atlas(cluster),
                study.results().template().atlas(),
            )
            found.append([atlas.image.data for atlas in atlases])
            assert len(dict(study.transforms(cluster))) == 6 + len(visits) + copies
    for before, after in zip(*found, strict=True):
        assert after == pytest.approx(before, abs=0.1)  # of white matter's 100


def test_unjoined_copies_do_change_the_atlas(tmp_path, scans):
    found = []
    for copies in (0, 10):
        with create(tmp_path / str(copies), scans, (), copies, join_visits=False) as study:
            found.append(np.mean(study.atlas(study.clusters()[0]).segmentation.data == VENTRICLE))
    assert found[1] < 0.8 * found[0]


def test_transforms_lead_to_each_visit_and_outlast_pruning(tmp_path, scans):
    with create(tmp_path / "a", scans, ["later"], weighting="equal") as study:
        cluster = study.build()[0]
        weights, atlas = study.weights(cluster), study.atlas(cluster)
        assert [weights[id] for id in ("s0", "later", "s1")] == pytest.approx(
            [1 / 12, 1 / 12, 1 / 6]
        )
        for id, transform in study.transforms(cluster):
            own = read_segmentation(scans / f"{id}_seg.nii.gz")
            warped = transform.resample(own, atlas.image.grid, order=0).data
            both = warped == VENTRICLE, atlas.segmentation.data == VENTRICLE
            assert 2 * np.sum(both[0] & both[1]) / np.sum(both) > 0.85, id
        study.prune_cache()
        before = cache_files(study.folder)
        study.build()
        list(study.transforms(cluster))
        assert not made_since(before, study.folder)


def test_visits_in_different_clusters_each_count_in_full_there(tmp_path, scans):
    with create(tmp_path / "a", scans, ["later"], weighting="equal") as study:
        study.label(["s0", "s1", "s2"], "small")
        study.label(["later", "s3", "s4", "s5"], "large")
        assert study.weights("small")["s0"] == pytest.approx(1 / 3)
        assert study.weights("large")["later"] == pytest.approx(1 / 4)
        study.build()
        list(study.transforms("small"))
        assert "to_visit" not in made_since({}, study.folder)
        study.label(["later"], "small")
        before = cache_files(study.folder)
        assert study.live_atlas("small").live
        assert made_since(before, study.folder).keys() <= {"localized"}


def test_a_cohort_without_visits_has_the_same_keys_either_way(tmp_path, scans):
    with create(tmp_path / "a", scans, join_visits=False) as study:
        study.build()
        before = cache_files(study.folder)
        study.configure(join_visits=True)
        study.build()
        assert not made_since(before, study.folder)


def test_a_persons_template_lies_midway_whichever_visit_comes_first():
    visits = [
        phantom(2, 96, size, 3, pose)[0]
        for size, pose in [(0.8, None), (1.2, random_rotation(2, 4))]
    ]
    scans = [prepare(image) for image in visits]
    reference = build_reference([lambda n=n: prepare(phantom(2, 96, 1.0, n)[0]) for n in (1, 2)])
    poses = [align_subject(reference, scan).reference_to_subject.affine for scan in scans]
    forth, back = (
        person_template(join_visits(reference, scans[::way], poses[::way]), scans[::way])
        for way in (1, -1)
    )
    assert back.image.data == pytest.approx(forth.image.data, abs=0.01)

    def ventricle(image: Image):
        inner = ndimage.binary_erosion(image.data.squeeze() > 0.1, iterations=3)
        return np.sum(
            inner
            & (image.data.squeeze() < 0.6)
            & ndimage.binary_fill_holes(image.data.squeeze() > 0.85)
        )

    assert ventricle(forth.image) == pytest.approx(
        ventricle(prepare(phantom(2, 96, 1.0, 3)[0]).image), rel=0.1
    )


def test_what_no_visit_shows_is_unknown_in_the_template_and_not_background():
    scans = []
    for degrees in (12, 16):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
        image = phantom(2, 96, 1.0, 3, np.linalg.inv(pose))[0]
        scans.append(prepare(Image(image.data[:, :70], pose @ image.affine)))
    reference = build_reference([lambda n=n: prepare(phantom(2, 96, 1.0, n)[0]) for n in (1, 2)])
    template = person_template(join_visits(reference, scans, [np.eye(4)] * 2), scans)
    assert template.cut.sum() == 1
    whole = prepare(phantom(2, 96, 1.0, 3)[0])
    truth = Transform().resample(whole.image, template.grid).data
    assert np.mean(np.abs(template.image.data - truth) > 0.3) < 0.002


def test_only_a_persons_template_is_registered_to_the_cohort(tmp_path, scans):
    with create(tmp_path / "a", scans, ["later"], copies=2, weighting="equal") as study:
        study.build()
        results = study.results()
        frame = with_person_templates(results._cohort.plain_frame(), results.map())
        assert [scan.stage.name for scan, _ in frame.reference_subjects].count(
            "person_template"
        ) == 1
        results.work_ahead()
        results.template().transforms(results.map().ids)
        made = made_since({}, study.folder)
    assert (made["joined_visits"], made["in_common"], made["to_visit"]) == (1, 6, 2)
