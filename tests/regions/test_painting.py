"""The editor's tools, against geometry whose answer is known."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith.core.grid import Grid
from atlasmith.regions import painting
from atlasmith.regions.painting import Patch

SHAPE = (30, 26, 22)
VOXELS = np.moveaxis(np.indices(SHAPE), 0, -1)
PLAIN = Grid(SHAPE, np.eye(4))


def whole(patch, shape=SHAPE):
    inside = np.zeros(shape, bool)
    inside[patch.box] = patch.inside
    return inside


def any_grid(random):
    """Oblique and sheared, with voxels of unequal sides."""
    affine = np.eye(4)
    edges = np.diag(random.uniform(0.5, 2.5, 3)) + np.triu(random.uniform(-0.2, 0.2, (3, 3)), 1)
    affine[:3, :3] = Rotation.random(random_state=random).as_matrix() @ edges
    return Grid(SHAPE, affine)


def disc(centre, radius, shape=(60, 50)):
    return np.hypot(*(np.indices(shape) - np.reshape(centre, (2, 1, 1)))) <= radius


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.parametrize("seed", range(20))
def test_a_dab_is_round_in_millimetres_and_is_cut_at_the_edge(seed):
    random = np.random.default_rng(seed)
    grid, centre = any_grid(random), random.integers(-3, 28, 3)
    diameter, axis = random.uniform(0.1, 16), [None, 0, 1, 2][seed % 4]
    wanted = np.linalg.norm(grid.to_world(VOXELS) - grid.to_world(centre), axis=-1) <= diameter / 2
    if axis is not None:
        wanted &= VOXELS[..., axis] == centre[axis]
    assert np.array_equal(whole(painting.brush(grid, centre, centre, diameter, axis)), wanted)


@pytest.mark.parametrize("seed", range(10))
def test_the_finest_brush_leaves_no_gap_however_fast_it_moves(seed):
    random = np.random.default_rng(seed)
    start, end = random.integers(0, 22, (2, 3))
    line = whole(painting.brush(any_grid(random), start, end, 0.01))
    assert line[tuple(start)] and line[tuple(end)]
    assert ndimage.label(line, np.ones((3, 3, 3)))[1] == 1
    assert line.sum() == np.abs(end - start).max() + 1


def test_the_adaptive_brush_stops_at_an_edge_and_does_not_jump_a_gap():
    x = VOXELS[..., 0]
    values = np.where((x < 15) | (x > 17), 100, 20) + np.random.default_rng(0).normal(0, 5, SHAPE)
    centre = np.array([12, 13, 11])
    level = painting.intensity_at(values, centre)
    found = painting.adaptive_brush(values, PLAIN, centre, centre, 16, (level - 30, level + 30))
    ball = np.linalg.norm(VOXELS - centre, axis=-1) <= 8
    assert np.array_equal(whole(found), ball & (x < 15))
    outside = np.array([-40, 13, 11])
    assert not painting.adaptive_brush(values, PLAIN, outside, outside, 6, (0, 200))


@pytest.mark.parametrize("seed", range(12))
def test_a_polygon_holds_the_voxels_that_matplotlib_finds_in_it(seed):
    random, axis = np.random.default_rng(seed), seed % 3
    angles = np.sort(random.uniform(0, 2 * np.pi, 7))
    flat = 12 + random.uniform(3, 18, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.delete(VOXELS, axis, -1).reshape(-1, 2)
    wanted = Path(flat).contains_points(points).reshape(SHAPE) & (VOXELS[..., axis] == 5)
    found = painting.polygon(PLAIN, np.insert(flat, axis, 5.2, axis=1), axis)
    assert wanted.any() and np.array_equal(whole(found), wanted)


def test_filling_takes_what_an_outline_encloses_and_never_leaks_through_a_gap():
    ids, centre = np.zeros((60, 50, 3), np.int16), np.array([30, 25, 1])
    ids[28:, :, 1] = 4
    ids[disc((30, 25), 12) & ~disc((30, 25), 10), 1] = 7
    found = whole(painting.fill(ids, centre, 7, 2), ids.shape)
    assert np.array_equal(found[..., 1], disc((30, 25), 10)) and not found[..., [0, 2]].any()
    ids[:28, 25, 1] = 0
    assert not painting.fill(ids, np.array([25, 25, 1]), 7, 2)
    recoloured = whole(painting.fill(ids, centre, 7, 2), ids.shape)
    assert np.array_equal(recoloured[..., 1], disc((30, 25), 10) & (ids[..., 1] == 4))


def test_filling_in_3d_takes_a_hollow_and_a_piece_is_one_island():
    away = np.linalg.norm(VOXELS - 11, axis=-1)
    ids = ((away <= 8) & (away > 6)).astype(np.uint8)
    ids[27:, :2, :2] = 1
    assert np.array_equal(whole(painting.fill(ids, np.full(3, 11), 1)), away <= 6)
    assert painting.piece(ids, np.array([28, 0, 0])).inside.sum() == 12


@pytest.mark.parametrize("axis", range(3))
def test_interpolating_two_discs_gives_the_slanted_cone_between_them(axis):
    cone = np.array([disc((12 + 3 * n, 20 + n), 4 + 0.6 * n) for n in range(11)])
    drawn = cone.copy()
    drawn[1:-1] = False
    turned = np.moveaxis(drawn, 0, axis)
    added = np.moveaxis(
        whole(painting.interpolate(turned, np.ones(3), axis), turned.shape), axis, 0
    )
    assert not added[[0, -1]].any()
    assert min(map(dice, added[1:-1], cone[1:-1])) > 0.9


def test_left_and_right_are_interpolated_apart_and_a_shape_without_a_partner_tapers():
    drawn = np.zeros((9, 60, 50), bool)
    drawn[0] = disc((12, 12), 5) | disc((45, 12), 8) | disc((30, 40), 6)
    drawn[8] = disc((12, 12), 5) | disc((45, 12), 8)
    added = whole(painting.interpolate(drawn, np.ones(3), 0), drawn.shape)
    assert (added[1:8, :, :28] == drawn[8, :, :28]).all()
    assert (np.diff(added[1:9, :, 28:].sum(axis=(1, 2))) < 0).all()
    assert not painting.interpolate(drawn | added, np.ones(3), 0)
    assert not painting.interpolate(np.zeros(SHAPE, bool), np.ones(3), 0)


@pytest.mark.parametrize("seed", range(10))
def test_painting_changes_only_the_chosen_regions_within_the_patch(seed):
    random = np.random.default_rng(seed)
    ids = random.integers(0, 5, SHAPE).astype(np.int16)
    before, inside = ids.copy(), random.random(SHAPE) < 0.002
    over = set(random.integers(0, 5, 2).tolist()) if seed % 2 else None
    patch = Patch.of(inside)
    painted = painting.paint(ids, patch, 9, over)
    assert np.array_equal(ids, before) and painted.dtype == ids.dtype
    ids[patch.box] = painted
    for voxel in np.argwhere(inside):
        old = before[tuple(voxel)]
        assert ids[tuple(voxel)] == (9 if over is None or old in over else old)
    assert np.array_equal(ids[~inside], before[~inside])
