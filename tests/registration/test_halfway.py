from dataclasses import replace

import numpy as np
import pytest
from phantoms import phantom
from scipy import ndimage

from atlasmith import Image
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid
from atlasmith.core.threads import threads
from atlasmith.prepare.intensity import prepare
from atlasmith.registration.cells import UNIT, cells
from atlasmith.registration.scan import Scan
from atlasmith.registration.schedules import QUALITIES, passes
from atlasmith.registration.symmetric import register_symmetric

WHOLE = np.zeros((3, 2), bool)


def texture(ndim, seed, size=48):
    """Blobs everywhere, so that every displacement can be seen."""
    shape = (size if ndim == 3 else 1, size, size)
    data = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return (0.6 + 0.15 * data / data.std()).astype(np.float32)


def scan(data, cut=WHOLE, **rest):
    return Scan(Image(data, np.eye(4)), 1.0, cut, **rest)


def bent(data, seed):
    """The image at x + u(x), and u."""
    voxels, rng = np.indices(data.shape), np.random.default_rng(seed)
    waves = np.tensordot(rng.uniform(-0.09, 0.09, (3, 3)), voxels, 1)
    u = 2 * np.sin(waves + rng.uniform(0, 6, (3, 1, 1, 1)))
    u[0] *= len(data) > 1
    return ndimage.map_coordinates(data, voxels + u, order=3, mode="nearest"), u


def inside(vectors):
    return vectors[:, 8:-8, 8:-8, 8:-8] if vectors.shape[1] > 1 else vectors[..., 8:-8, 8:-8]


def found(fixed, moving, **changes):
    levels = [replace(each, **changes) for each in passes(fixed.grid, "standard")]
    return register_symmetric(fixed, moving, Transform(), levels)


@pytest.mark.parametrize("share", [0.0, 0.5])
@pytest.mark.parametrize(("ndim", "seed"), [(2, 0), (2, 1), (2, 2), (3, 3)])
def test_a_planted_field_is_found(ndim, seed, share):
    moving = texture(ndim, seed)
    fixed, u = bent(moving, seed)
    vectors = found(scan(fixed), scan(moving), share=share).vectors(scan(fixed).grid)
    assert np.linalg.norm(inside(u), axis=0).mean() > 0.75
    assert np.linalg.norm(inside(vectors - u), axis=0).mean() < 0.25


@pytest.mark.parametrize("ndim", [2, 3])
def test_exchanging_the_scans_gives_the_inverse(ndim):
    first = scan(texture(ndim, 0))
    second = scan(0.7 * bent(first.image.data, 1)[0] + 0.3 * texture(ndim, 2))
    there, back = found(first, second), found(second, first)
    miss = inside(back.after(there, first.grid).vectors(first.grid))
    assert np.linalg.norm(inside(there.vectors(first.grid)), axis=0).mean() > 1
    assert np.linalg.norm(miss, axis=0).mean() < 0.05


def test_a_scan_does_not_move_toward_itself():
    brain = prepare(phantom(3, 32)[0])
    assert np.abs(found(brain, brain).field.vectors).max() < 1e-3


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_a_field_that_is_handed_in_is_carried_on(share):
    moving = texture(2, 0)
    fixed, u = bent(moving, 0)
    grid = scan(fixed).grid
    last = replace(passes(grid, "standard")[-1], iterations=2, share=share)
    start = Transform(field=Field(grid, u.astype(np.float32)))
    vectors = register_symmetric(scan(fixed), scan(moving), start, [last]).vectors(grid)
    assert np.linalg.norm(inside(vectors - u), axis=0).mean() < 0.1


def test_ignored_voxels_do_not_pull():
    data = texture(2, 0, 64)
    lesion = np.zeros(data.shape, bool)
    lesion[:, 24:40, 24:40] = True
    spoilt = np.where(lesion, np.roll(data, 4, axis=2), data)
    free, masked = (found(scan(data), scan(spoilt, ignored=mask)) for mask in (None, lesion))
    assert np.abs(free.field.vectors).max() > 2
    assert np.abs(masked.field.vectors).max() < 0.5


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("side", range(2))
def test_nothing_pulls_beyond_a_cut(axis, side):
    data, cut, affine = texture(3, 0, 28), WHOLE.copy(), np.eye(4)
    cut[axis, side], affine[axis, 3] = True, 0 if side else 10
    part = data.take(np.arange(18) + int(affine[axis, 3]), axis)
    vectors = found(scan(data), Scan(Image(part, affine), 1.0, cut)).field.vectors
    assert np.abs(vectors).mean() < 0.15


@pytest.mark.parametrize("shape", [(1, 30, 17), (3, 4, 5), (50, 48, 52)])
@pytest.mark.parametrize("count", [1, 3])
def test_cells_hold_the_intensity_and_its_local_z_score(shape, count):
    data = np.random.default_rng(0).uniform(0.3, 0.9, shape).astype(np.float32)
    with threads(count):
        plain, detailed = (cells(scan(data), 1.0, weight).words & 255 for weight in (0.0, 0.5))
    assert np.corrcoef(plain.ravel(), data.ravel())[0, 1] > 0.99
    mean, square = (ndimage.uniform_filter(d, 9, mode="nearest") for d in (data, data**2))
    z_score = (data - mean) / np.sqrt(square - mean**2)
    np.testing.assert_allclose((detailed - plain.astype(float)) / UNIT, z_score / 2, atol=0.09)


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("shape", [(2, 2, 2), (1, 160, 190), (35, 50, 35), (140, 180, 145)])
def test_passes_go_from_coarse_to_fine_and_end_on_the_whole_image(shape, quality):
    levels = passes(Grid(shape, np.eye(4)), quality)
    nodes = [each.nodes for each in levels]
    assert nodes == sorted(set(nodes), reverse=True)
    assert levels[-1].shrink == 1


def test_a_fitted_inverse_misses_less_between_its_voxels():
    grid = Grid((24, 24, 24), np.eye(4))
    forward = Transform(field=Field(grid, np.sin(0.5 * np.indices(grid.shape), dtype=np.float32)))
    points = np.random.default_rng(0).uniform(4, 19, (2000, 3))
    there, coarse = forward.map_points(points), Grid((12, 12, 12), np.diag([2.0, 2, 2, 1]))
    exact, fitted = (
        np.linalg.norm(forward.inverse(coarse, choice).map_points(there) - points, axis=1).mean()
        for choice in (False, True)
    )
    assert fitted < 0.75 * exact
