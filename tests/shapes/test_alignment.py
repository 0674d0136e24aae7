import numpy as np
import pytest
from scipy import linalg
from shape_cohorts import blobs, dice, planted

from atlasmith.api.shapes import align_segmentations
from atlasmith.core.errors import InputError
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.threads import threads
from atlasmith.io.images import read_segmentation
from atlasmith.shapes.segmentations.moments import all_pairs_maps, pair_map
from atlasmith.shapes.segmentations.regionmap import region_map, to_world


def volume(segmentation):
    return np.count_nonzero(segmentation.data) * segmentation.grid.voxel_volume


def assert_recovered(source, angles, resample=True, **settings):
    rng = np.random.default_rng(0)
    copies, maps = zip(*(planted(source, rng, a, resample=resample) for a in angles), strict=True)
    result = align_segmentations(copies, **settings)
    assert min(dice(result.segmentation, one) for one in result.aligned) >= 0.95
    # Undoing each planted map leaves the same map from the mean to the source.
    found = [np.linalg.solve(m, t.affine) for m, t in zip(maps, result.transforms, strict=True)]
    filled = result.grid.to_world(np.argwhere(result.segmentation.data))
    places = [filled @ matrix[:3, :3].T + matrix[:3, 3] for matrix in found]
    assert np.linalg.norm(places - np.mean(places, axis=0), axis=2).mean() < 0.3
    kept = np.mean(list(map(volume, result.aligned))) / np.mean(list(map(volume, copies)))
    assert kept == pytest.approx(1, abs=0.03)
    return result


@pytest.mark.parametrize(
    ("ndim", "size", "start"), [(2, 90, "pairs"), (2, 90, "composed"), (3, 44, "pairs")]
)
def test_planted_affine_maps_are_recovered(ndim, size, start):
    result = assert_recovered(blobs(ndim, size=size), (0, 45, 90, 90), start=start)
    assert result.after.of_foreground.mean() < 0.1 < 0.3 < result.before.of_foreground.mean()


def test_one_region_is_enough_to_settle_the_signs_of_the_axes():
    whole = blobs(3, size=30)
    assert_recovered(Segmentation(np.sign(whole.data), whole.affine), (0, 90, 180), resample=False)


def test_descent_alone_recovers_small_turns():
    assert_recovered(blobs(2, size=90), (0, 10, 15), start="none")


def test_planted_maps_of_real_segmentations_are_recovered(data):
    hippocampus = read_segmentation(data / "hippocampus" / "labels" / "hippocampus_001.nii.gz")
    assert_recovered(hippocampus, (0, 60, 90, 90), resample=False)
    coronal = read_segmentation(min(data.glob("oasis-slices/*/slice_seg24.nii.gz")))
    assert_recovered(coronal, (0, 60, 90), resample=False)


def different(count=4):
    rng = np.random.default_rng(1)
    return [planted(blobs(2, 0.7 + 0.2 * n, 40), rng, 25 * n)[0] for n in range(count)]


def test_order_numbering_and_threads_change_nothing():
    subjects, ids = different(), np.array([0, 2**25 + 1, 3, 0, 0, 0, 0, 1])
    with threads(1):
        first = align_segmentations(subjects)
    with threads(2):
        second = align_segmentations([Segmentation(ids[s.data], s.affine) for s in subjects[::-1]])
    assert first.grid.matches(second.grid)
    for one, other in zip(first.transforms, second.transforms[::-1], strict=True):
        assert np.allclose(one.affine, other.affine, atol=1e-3)
    assert (ids[first.segmentation.data] == second.segmentation.data).all()


def test_the_mean_has_no_stretch_of_its_own_and_rigid_means_rigid():
    linear = [t.affine[:3, :3] for t in align_segmentations(different()).transforms]
    assert np.abs(sum(linalg.logm(linalg.polar(matrix)[1]) for matrix in linear)).max() < 0.03
    for transform in align_segmentations(different(), rigid=True).transforms:
        assert np.allclose(linalg.svdvals(transform.affine[:3, :3]), 1)


def test_all_pairs_undo_an_error_in_one_subjects_map():
    rng = np.random.default_rng(2)
    subjects = [region_map(planted(blobs(2), rng, 30, resample=False)[0]) for _ in range(4)]
    exact = np.array([pair_map(subjects[0], subject, {}) for subject in subjects])
    spoilt = exact.copy()
    spoilt[1] = spoilt[1] @ [[1.1, 0.05, 2], [0, 1, -1], [0, 0, 1]]
    mended = all_pairs_maps(subjects, spoilt, {})
    assert np.allclose(mended @ np.linalg.inv(mended[0]), exact, atol=0.1)


def test_a_region_with_no_weight_does_not_pull():
    source = blobs(2, size=60)
    noisy = source.data.copy()
    noisy[noisy == 7] = 1
    noisy[:14, :9] = 7
    fixed, moving = region_map(source), region_map(Segmentation(noisy, source.affine))

    def shift(weights):
        transform = to_world(pair_map(fixed, moving, weights), fixed.frame, moving)
        return np.linalg.norm(transform.map_points([24, 30, 0]) - [24, 30, 0])

    assert shift({7: 0, 1: 0}) < 0.1 < 1 < shift({})


def test_a_region_that_some_subjects_lack_is_fine():
    whole = blobs(2, size=70)
    lacking = Segmentation(whole.data * (whole.data != 7), whole.affine)
    rng = np.random.default_rng(3)
    result = align_segmentations([planted(s, rng, 40)[0] for s in (whole, whole, whole, lacking)])
    assert dice(result.aligned[3], result.aligned[0]) > 0.95
    assert result.probabilities.of(7).data.max() == pytest.approx(0.75)


def test_misalignment_is_the_share_of_voxels_that_differ_from_the_mean():
    squares = np.zeros((3, 20, 20), np.uint8)
    squares[:2, 5:15, 5:15] = squares[2, 5:15, 7:17] = 1
    result = align_segmentations([Segmentation(square, np.eye(4)) for square in squares])
    assert np.allclose(result.before.of_image, [0, 0, 40 / 400])
    assert np.allclose(result.before.of_foreground, [0, 0, 40 / 120])
    assert np.allclose(result.after.of_image, 0)


def test_the_deformable_stage_aligns_what_no_affine_map_can_without_folding():
    affine, deformable = (align_segmentations(different(), deformable=d) for d in (False, True))
    assert deformable.after.of_foreground.mean() < 0.5 * affine.after.of_foreground.mean()
    assert min(t.jacobian(deformable.grid).min() for t in deformable.transforms) > 0
    assert volume(deformable.segmentation) == pytest.approx(volume(affine.segmentation), rel=0.03)


def renumbered(factor):
    return Segmentation(blobs(2).data * factor, np.eye(4))


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        (renumbered(0), {}, "subject-2 is empty"),
        (blobs(3), {}, "subject-1 is 2D and subject-2 is 3D"),
        (renumbered(10), {}, "shares no region"),
        (Image(np.ones((3, 3)), np.eye(4)), {}, "subject-2 is not a segmentation"),
        (blobs(2), {"region_weights": {4: 1}}, "region 4, which no segmentation has"),
        (blobs(2), {"region_weights": {1: -1}}, "0 or more"),
        (blobs(2), {"start": "best"}, "no start 'best'"),
    ],
)
def test_what_cannot_be_aligned_is_named(second, settings, message):
    with pytest.raises(InputError, match=message):
        align_segmentations([blobs(2), second], **settings)
