"""Change between two visits, on phantoms whose change is known in closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from diseases import VENTRICLES, ixi_head, shrunk_in_its_skull
from phantoms import NUCLEUS, VENTRICLE, phantom, random_rotation
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith import Image, InputError, Study, read_image
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.longitudinal import register_visits
from atlasmith.study import edits
from atlasmith_app.cli import main

GROWN = 1.15  # the ventricle's length at the later visit


def scanned(ndim=2, size=128, ventricle=1.0, pose=None, noise=0, anatomy=5):
    """With the blur, the noise and the shading of a scanner."""
    image, regions = phantom(ndim, size, ventricle, anatomy, pose)
    random = np.random.default_rng(noise)
    ramp = np.linspace(-0.5, 0.5, size)[:, None, None] * random.uniform(-0.3, 0.3)
    data = ndimage.gaussian_filter(image.data, 0.6) * (1 + ramp)
    return Image(data * random.normal(1, 0.01, data.shape), image.affine), regions


def brain_change(found, scan):
    brain = found.maps[0].resample(scan.image, found.grid).data > 0.3
    first, second = (volume[brain].sum() for volume in found.volumes())
    return 100 * (second / first - 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Ann, whose ventricle grows; Bo, rescanned at no known time; Cy; and Di, who is two people."""
    home = tmp_path_factory.mktemp("visits")
    scans = {
        "ann_late": (scanned(ventricle=GROWN, pose=random_rotation(2, 1), noise=1), "ann", 73),
        "ann_early": (scanned(), "ann", 71),
        "ann_middle": (scanned(ventricle=1.07, noise=2), "ann", 72),
        "bo_x": (scanned(anatomy=6), "bo", ""),
        "bo_y": (scanned(anatomy=6, noise=3), "bo", ""),
        "cy": (scanned(anatomy=7), "cy", ""),
        "di_1": (scanned(anatomy=8, ventricle=0.6), "di", 40),
        "di_2": (scanned(anatomy=9, ventricle=1.6), "di", 40),
    }
    rows = ["id,image,segmentation,person,time"]
    for id, ((image, regions), person, time) in scans.items():
        image.save(home / f"{id}.nii.gz")
        regions.save(home / f"{id}_seg.nii.gz")
        rows.append(f"{id},{id}.nii.gz,{id}_seg.nii.gz,{person},{time}")
    (home / "table.csv").write_text("\n".join(rows))
    Study.create(home / "study", home / "table.csv", quality="fast").close()
    return home / "study"


@pytest.fixture
def study(folder):
    with Study.open(folder) as opened:
        yield opened


def test_a_grown_ventricle_is_found_where_it_is_and_per_year(study):
    found = study.change("ann")
    assert (found.visits, found.years, found.warnings) == (("ann_early", "ann_late"), 2, ())
    parts = {part.region: part for part in found.parts}
    ventricle = parts[VENTRICLE]
    before, after = (np.sum(scanned(ventricle=n)[1].data == VENTRICLE) for n in (1, GROWN))
    assert ventricle.second / ventricle.first == pytest.approx(after / before, abs=0.05)
    assert found.per_year(ventricle) == pytest.approx(ventricle.percent / 2)
    assert abs(parts[NUCLEUS].percent) < 2
    assert abs(found.brain.percent) < 0.5
    near = ndimage.binary_dilation(found.segmentation.data == VENTRICLE, iterations=3)
    assert near[found.log_jacobian.data > np.log(after / before) / 2].mean() > 0.95
    at = np.rint(found.segmentation.grid.to_voxels(ventricle.point)).astype(int)
    assert found.segmentation.data[tuple(at)] == VENTRICLE


def test_swapping_the_visits_negates_every_change_and_keeps_the_rate(study):
    forth, back = study.change("ann"), study.change("ann", visits=("ann_late", "ann_early"))
    for ours, theirs in zip(forth.parts, back.parts, strict=True):
        assert theirs.percent == pytest.approx(-ours.percent, abs=0.01)
        assert back.per_year(theirs) == pytest.approx(forth.per_year(ours), abs=0.01)
    assert back.log_jacobian.data == pytest.approx(-forth.log_jacobian.data, abs=0.005)


def test_a_rescan_shows_no_change_and_no_rate_without_times(study):
    found = study.change("bo_y")
    assert abs(found.brain.percent) < 0.2
    assert found.per_year(found.brain) is None
    assert "times are not known" in found.notes[0]
    first, second = (image.data[found.mask.data > 0] for image in found.images)
    assert np.median(np.abs(second - first)) < 1.2  # noise alone, with the shading taken out


def test_two_people_under_one_name_and_at_one_time_are_told(study):
    found = study.change("di")
    assert "of one person" in found.warnings[0]
    assert "at one time" in found.notes[0]
    assert found.table()[0]["change_percent_per_year"] is None
    assert found.table()[0]["warning"] == " ".join(found.warnings)


@pytest.mark.parametrize(
    ("person", "visits", "words"),
    [
        ("cy", None, "cy has only one included visit.* ann, bo, di"),
        ("eve", None, "no person 'eve'"),
        ("ann", ("ann_late", "bo_x"), "two different visits of ann"),
        ("ann", ("ann_late", "ann_late"), "two different visits of ann"),
    ],
)
def test_a_wrong_choice_is_refused(study, person, visits, words):
    with pytest.raises(InputError, match=words):
        study.change(person, visits=visits)


def test_the_command_writes_a_map_that_sums_to_its_table(folder, tmp_path, capsys):
    words = [
        "change",
        str(folder),
        "ann",
        "-o",
        str(tmp_path),
        "--visits",
        "ann_early",
        "ann_middle",
    ]
    assert main(words) == 0
    assert "% a year" in capsys.readouterr().err
    table = pd.read_table(tmp_path / "change.tsv")
    assert table.kind.tolist() == ["brain"] + ["region"] * 4
    assert table.change_percent_per_year.tolist() == table.change_percent.tolist()
    jacobian, first = (read_image(tmp_path / f"{n}.nii.gz") for n in ("log_jacobian", "first"))
    assert jacobian.grid.matches(first.grid)
    summed = 100 * jacobian.data[jacobian.data != 0].mean()
    assert summed == pytest.approx(table.change_percent[0], abs=0.1)


@pytest.mark.parametrize(("ndim", "size"), [(2, 128), (3, 56)])
def test_a_loss_of_two_percent_is_found_in_any_pose(ndim, size):
    pose = np.eye(4)
    turn = Rotation.from_euler("zyx", [25, 10 * (ndim - 2), 0], degrees=True).as_matrix()
    pose[:3, :3] = turn @ np.diag([0.98 ** (1 / ndim)] * ndim + [1] * (3 - ndim))
    pose[:2, 3] = 4.3, -2.6
    first, second = (
        prepare(scanned(ndim, size, pose=p, noise=n)[0]) for n, p in enumerate([None, pose])
    )
    assert brain_change(register_visits(first, second), first) == pytest.approx(-2, abs=0.3)


def test_a_tighter_stripping_is_no_change():
    image, tighter = scanned()[0], scanned(noise=1)[0]
    tighter.data[..., 0] *= ndimage.binary_erosion(tighter.data[..., 0] > 10, iterations=2)
    first = prepare(image)
    assert np.sum(tighter.data > 10) < 0.93 * np.sum(image.data > 10)
    assert abs(brain_change(register_visits(first, prepare(tighter)), first)) < 1


def test_visits_of_different_contrasts_are_refused():
    image, regions = phantom(2, 96, seed=5)
    inverted = Image(np.array([0, 70, 40, 130, 60], np.float32)[regions.data], image.affine)
    with pytest.raises(InputError, match="different contrasts"):
        register_visits(prepare(image), prepare(inverted))


def test_a_somewhat_different_contrast_is_no_change(data):
    image = read_image(min((data / "oasis-slices").glob("*/slice_norm.nii.gz")))
    first, second = prepare(image), prepare(Image(image.data**1.15, image.affine))
    assert abs(brain_change(register_visits(first, second), first)) < 0.5


def test_an_unknown_or_reversed_order_and_an_excluded_visit_are_noted(study):
    assert (
        "which visit came first" in study.change("bo", visits=("bo_x", "bo_y")).table()[0]["note"]
    )
    assert "later to the earlier" in study.change("ann", visits=("ann_late", "ann_early")).notes[0]
    found = study.change("ann_middle", state=edits.exclude(study.state, ["ann_middle"]))
    assert found.notes[0].startswith("ann_middle is excluded")
    assert found.summary.startswith("In T1w, from ann_early to ann_late")


def test_two_copies_of_one_scan_get_a_warning(study):
    copy = replace(study.state.subject("bo_y"), image=study.state.subject("bo_x").image)
    found = study.change("bo", state=edits.update_subjects(study.state, [copy]))
    assert found.brain.percent == pytest.approx(0, abs=0.01)
    assert "copies of one scan" in found.warnings[0]


def test_noise_is_wider_for_small_parts_and_a_real_change_exceeds_it(study):
    rescan, grown = study.change("bo"), study.change("ann")
    assert not any(part.is_beyond_noise for part in rescan.parts)
    assert "within the noise" in rescan.summary
    parts = {part.region: part for part in grown.parts}
    assert parts[VENTRICLE].is_beyond_noise and parts[NUCLEUS].noise > grown.brain.noise
    assert grown.table()[0]["noise_percent"] == pytest.approx(grown.brain.noise, abs=1e-4)


@pytest.mark.slow
@pytest.mark.long
def test_the_skull_takes_out_the_scanners_scale_but_neither_atrophy_nor_growth(data, tmp_path):
    image, regions = ixi_head(data, "033")
    fluid = np.percentile(image.data[np.isin(regions, VENTRICLES)], 30)
    later = shrunk_in_its_skull(image, regions > 0, fluid, 0.99)
    image.save(tmp_path / "a.nii.gz")
    Image(later.data, np.diag([1.01, 1.01, 1, 1]) @ later.affine).save(tmp_path / "b.nii.gz")
    (tmp_path / "t.csv").write_text("id,image,person,age\na,a.nii.gz,p,60\nb,b.nii.gz,p,62\n")
    with Study.create(tmp_path / "study", tmp_path / "t.csv", quality="fast") as study:
        adult = study.change("p")
        young = tuple(replace(s, covariates={"age": 6}) for s in study.state.subjects)
        child = study.change("p", state=replace(study.state, subjects=young))
    assert adult.skull.percent == pytest.approx(2, abs=0.15)
    assert adult.brain.percent == pytest.approx(-3, abs=0.3) and adult.brain.is_beyond_noise
    assert "skull and scalp changed size by +2.0%" in adult.warnings[-1]
    assert child.brain.percent == pytest.approx(-1, abs=0.3)
    assert "Unless the head grew" in child.warnings[-1]
