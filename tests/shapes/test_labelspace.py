import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from atlasmith.core.errors import InputError
from atlasmith.core.geometry.labelspace import Probabilities, average, warp_segmentation
from atlasmith.core.grid import Grid
from atlasmith.core.image import Segmentation
from atlasmith.core.threads import threads
from atlasmith.run.codec import decode, encode

IDS = np.array([0, 3, 1000, 2**24 + 1, 2**24 + 2, 2**33])


def noise(rng, shape, order="C"):
    return Segmentation(np.asarray(IDS[rng.integers(len(IDS), size=shape)], order=order), np.eye(4))


def inside(rng, source, grid):
    return np.stack([rng.uniform(0, n - 1, grid.shape) for n in source.shape]).astype(np.float32)


def one_hot(segmentation, coordinates):
    maps = [(segmentation.data == region).astype(float) for region in IDS]
    return np.stack([ndimage.map_coordinates(m, coordinates, order=1) for m in maps])


@given(st.integers(0, 999), st.sampled_from([(5, 6, 7), (1, 6, 7), (5, 1, 7), (5, 6, 1)]))
def test_warping_takes_the_largest_of_scipys_interpolated_indicators(seed, shape):
    rng = np.random.default_rng(seed)
    source, grid = noise(rng, shape, "CF"[seed % 2]), Grid((4, 5, 3), np.eye(4))
    coordinates = inside(rng, source, grid)
    shares = one_hot(source, coordinates)
    found = warp_segmentation(source, coordinates, grid).data
    chosen = np.take_along_axis(shares, np.searchsorted(IDS, found)[None], 0)[0]
    assert np.allclose(chosen, shares.max(0), atol=1e-4)
    nearest = warp_segmentation(source, coordinates, grid, nearest=True).data
    assert (nearest == source.data[tuple(np.rint(coordinates).astype(int))]).all()


def test_the_average_is_the_weighted_mean_of_indicators_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    grid = Grid((45, 46, 47), np.eye(4))
    sources = [noise(rng, (6, 5, 4)) for _ in range(3)]
    weights = [0.5, rng.uniform(0, 2, grid.shape), 2.0]
    items = [(s, inside(rng, s, grid), w) for s, w in zip(sources, weights, strict=True)]
    expected = sum(one_hot(s, c) * w for s, c, w in items) / sum(weights)
    with threads(2):
        mean = decode(Probabilities, encode(average(iter(items), grid)))
    with threads(1):
        assert np.array_equal(average(items, grid).values, mean.values)
    assert mean.regions.tolist() == IDS[1:].tolist()
    assert np.allclose([mean.of(region).data for region in IDS], expected, atol=1e-5)
    assert (mean.most_likely().data == IDS[expected.argmax(0)]).mean() > 0.999
    bits = -(expected * np.log2(expected + 1e-30)).sum(0)
    assert np.allclose(mean.entropy().data, bits, atol=1e-3)

    small = Grid((9, 9, 9), np.eye(4))
    coordinates = inside(rng, grid, small)
    carried = np.stack([ndimage.map_coordinates(p, coordinates, order=1) for p in expected])
    assert (mean.warp_most_likely(coordinates, small).data == IDS[carried.argmax(0)]).all()


@given(st.integers(0, 999))
def test_ties_depend_neither_on_numbering_nor_on_the_order_of_subjects(seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(len(IDS), size=(2, 6, 6, 6))
    other = np.concatenate([[0], rng.permutation(IDS[1:])])
    grid, whole = Grid((6, 6, 6), np.eye(4)), np.indices((6, 6, 6))

    def results(ids, stack):
        subjects = [Segmentation(ids[c], np.eye(4)) for c in stack]
        mean = average([(s, whole, 1.0) for s in subjects], grid)
        halfway = warp_segmentation(Segmentation(ids[codes[0]], np.eye(4)), whole - 0.5, grid)
        return np.stack(
            [mean.most_likely().data, mean.warp_most_likely(whole - 0.5, grid).data, halfway.data]
        )

    assert (other[np.searchsorted(IDS, results(IDS, codes))] == results(other, codes[::-1])).all()


def test_outside_the_source_is_background():
    source = Segmentation(np.full((2, 2, 2), 7, np.uint8), np.eye(4))
    grid = Grid((5, 1, 1), np.eye(4))
    coordinates = np.zeros((3, 5, 1, 1))
    coordinates[0, :, 0, 0] = [-0.6, -0.4, 1.4, 1.6, np.nan]
    assert warp_segmentation(source, coordinates, grid).data.ravel().tolist() == [0, 7, 7, 0, 0]
    assert average([(source, coordinates, 1)], grid).of(7).data.ravel().tolist() == [0, 1, 1, 0, 0]


def test_an_average_of_nothing_is_refused():
    with pytest.raises(InputError, match="no segmentation"):
        average([], Grid((2, 2, 2), np.eye(4)))
