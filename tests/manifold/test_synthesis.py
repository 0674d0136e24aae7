import nibabel
import numpy as np
import PIL.Image
import pytest
from geometries import manifold_of, r_squared
from phantoms import VENTRICLE, phantom
from scipy import ndimage
from spirals import write_spirals

from atlasmith import Study, read_image


def test_the_brain_at_an_age_has_that_ages_ventricle(ageing_study):
    for age, size in (32, 0.8), (65, 1.35):
        found = ageing_study.synthesize(where={"age": age}).segmentation.volumes()
        true = phantom(2, 200, size)[1].volumes()
        assert found[VENTRICLE] == pytest.approx(true[VENTRICLE], rel=0.15)


def test_a_point_draws_on_its_neighbours_and_a_far_one_says_so(ageing_study):
    maker, embedding = ageing_study.synthesizer(), ageing_study.map().embedding
    near = maker.at(embedding[4, :3])
    assert next(iter(near.weights)) == "s4"
    assert near.warning is None
    assert "far from every subject" in maker.at([10 * embedding[:, 0].max()]).warning
    assert "the nearest has 77" in maker.where({"age": 120}).warning


def test_a_category_chooses_the_subjects_and_missing_values_are_left_out(ageing_study):
    maker = ageing_study.synthesizer()
    assert set(maker.where({"Group": "b"}).weights) <= {f"s{n}" for n in range(10, 20)}
    assert next(iter(maker.where({"group": "A", "age": 70}).weights)) == "s9"
    assert not {"s5", "s10", "s15"} & set(maker.where({"score": 20}).weights)


def test_a_series_plays_growing_ventricles_in_4d_and_as_an_animation(command, tmp_path):
    for name in ("age.nii.gz", "age.gif"):
        assert command("synthesize", "--along", "age", "--steps", 4, "-o", tmp_path / name)[0] == 0
    series = nibabel.load(tmp_path / "age.nii.gz").get_fdata()
    inside = ndimage.binary_erosion(
        ndimage.binary_fill_holes(series[:, :, 0, 0] > 30), iterations=3
    )
    assert series.shape[3] == 4
    assert (np.diff((series[inside, 0] < 50).sum(axis=0)) > 0).all()
    with PIL.Image.open(tmp_path / "age.gif") as animation:
        assert animation.n_frames == 4


def test_the_command_writes_the_librarys_brain_and_a_grid(ageing_study, command, tmp_path):
    assert command("synthesize", "--at", "-0.01,0", "-o", tmp_path / "one.nii.gz")[0] == 0
    wanted = ageing_study.synthesize([-0.01, 0]).image.data
    assert read_image(tmp_path / "one.nii.gz").data.sum() == pytest.approx(wanted.sum(), rel=1e-5)
    assert command("synthesize", "--grid", "x1,x2", "--steps", 3, "-o", tmp_path / "g.nii")[0] == 0
    assert nibabel.load(tmp_path / "g.nii").shape[3] == 9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--where site=1", "site is constant"),
        ("--where note=70", "note is text"),
        ("--along note", "note is text"),
        ("--where age=old", "'old' is not one"),
        ("--where height=2", "no covariate 'height'"),
        ("--where age", "gives no value"),
        ("--at 1,nan", "cannot be read as numbers"),
        ("--at 0,0,0,0,0,0,0,0,0,0,0", "1 to 10"),
        ("--grid x1,x11", "x1 to x10"),
        ("--along age --steps 1", "at least 2"),
        ("--at 0 --where age=70", "one of --at"),
    ],
)
def test_a_wrong_request_is_explained(command, tmp_path, flags, message):
    status, said = command("synthesize", *flags.split(), "-o", tmp_path / "brain.nii.gz")
    assert status == 2
    assert message in said
    assert not list(tmp_path.iterdir())


def test_three_planes_of_a_volume_are_those_of_the_whole_morph(tmp_path):
    for n in range(3):
        phantom(3, 24, 0.8 + 0.3 * n, n)[0].save(tmp_path / f"s{n}.nii.gz")
    with Study.create(tmp_path / "study", sorted(tmp_path.glob("*.gz"))) as study:
        maker = study.synthesizer()
        mixture = maker.at([study.map().embedding[0, 0]])
        whole = maker.morph(mixture)
        planes = maker.morph(mixture, through=whole.grid.to_world(np.array([7, 9, 8]))).data
    for plane in np.s_[7], np.s_[:, 9], np.s_[:, :, 8]:
        np.testing.assert_allclose(planes[plane], whole.data[plane], atol=0.05)
    assert not planes[:7, :9, :8].any()


def test_isomap_recovers_the_place_and_the_length_of_spiral_segments(tmp_path):
    paths, planted = write_spirals(tmp_path, 150)
    pixels = np.array([ndimage.gaussian_filter(read_image(p).data, 2).ravel() for p in paths])
    embedding = manifold_of(pixels).embedding
    assert r_squared(embedding[:, :1], planted[:, 0]) > 0.95
    assert r_squared(embedding[:, :3], planted[:, 1]) > 0.7


def test_a_study_recovers_the_place_and_the_length_of_spiral_segments(tmp_path):
    """With the turn taken out, the place shows in the radius, which only `rigid` keeps."""
    paths, planted = write_spirals(tmp_path, 60)
    with Study.create(tmp_path / "study", paths, align="rigid", distance="intensity") as study:
        embedding = study.map().embedding[:, :2]
    assert r_squared(embedding, planted[:, 0]) > 0.75
    assert r_squared(embedding, planted[:, 1]) > 0.7


def test_the_mean_of_spiral_segments_is_a_segment(tmp_path):
    """Alignment takes out turn and size, which is all that place is; length remains."""
    paths, planted = write_spirals(tmp_path, 50)
    with Study.create(tmp_path / "study", paths, quality="fast") as study:
        assert r_squared(study.map().embedding[:, :2], planted[:, 1]) > 0.85
        maker = study.synthesizer()
        mean = maker.realize(maker.centres((0, 1))["mean"]).image.data
    members = np.array([read_image(path).data for path in paths])

    def greyness(data):
        return np.sum((data > 10) & (data < 70)) / np.sum(data > 10)

    assert ndimage.label(mean > 50)[1] == 1
    assert np.sum(mean > 50) == pytest.approx(np.median(np.sum(members > 50, (1, 2, 3))), rel=0.25)
    assert greyness(mean) < 1.5 * greyness(members) < greyness(members.mean(axis=0))
