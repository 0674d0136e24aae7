import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from phantoms import random_rotation
from scipy import ndimage

from atlasmith import Image, InputError
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.grids import regrid, resize, working_order
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Grid, apply_affine

seeds = st.integers(0, 10_000)


def oblique_grid(seed, shape=(14, 16, 18)):
    affine = random_rotation(3, seed) @ np.diag([2.0, 1.5, 1.0, 1])
    affine[:3, 3] = np.random.default_rng(seed).normal(0, 20, 3)
    return Grid(shape, affine)


def world(grid):
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))


def wavy(seed):
    grid, rng = oblique_grid(seed), np.random.default_rng(seed)
    vectors = 1.5 * np.sin(world(grid) @ rng.uniform(-0.15, 0.15, (3, 3)))
    affine = random_rotation(3, seed + 1) @ np.diag([*rng.uniform(0.8, 1.2, 3), 1])
    return Transform(affine, Field(grid, np.moveaxis(vectors, -1, 0).astype(np.float32)))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_interpolation_agrees_with_scipy(order):
    rng = np.random.default_rng(order)
    data = rng.uniform(1, 2, (12, 13, 14))
    positions = rng.uniform(0, 11, (3, 4, 5, 6)).astype(np.float32)
    expected = ndimage.map_coordinates(data, positions, order=order, mode="reflect")
    np.testing.assert_allclose(sample(data, positions, order), expected, atol=1e-4)


def test_an_image_ends_half_a_voxel_beyond_its_last_centre():
    positions = np.array([[0, 0, 0], [0, 0, 0], [-0.6, 1.4, 1.6]]).reshape(3, 1, 1, 3)
    assert sample(np.full((2, 2, 2), 5.0), positions, 1).ravel().tolist() == [0, 5, 0]


def test_an_unknown_order_is_refused():
    with pytest.raises(InputError, match="0, 1 or 3"):
        sample(np.ones((2, 2, 2)), np.zeros((3, 1, 1, 1)), 2)


@pytest.mark.parametrize("blur", [0, 0.5])
def test_resizing_keeps_a_ramp(blur):
    fine = oblique_grid(1, (30, 30, 30))
    coarse = regrid(fine, 2.0)
    resized = resize(world(fine) @ [1, 2, 3], fine, coarse, blur)
    inner = (slice(3, -3),) * 3
    np.testing.assert_allclose(resized[inner], (world(coarse) @ [1, 2, 3])[inner], atol=1e-2)


@pytest.mark.parametrize("shape", [(4, 5, 6), (4, 5, 1)])
def test_all_48_storage_orders_have_one_working_order(shape):
    image = Image(np.random.default_rng(0).random(shape), np.diag([1.0, 2, 3, 1]))
    expected = working_order(image)
    for order in itertools.permutations(range(3)):
        for signs in itertools.product((1, -1), repeat=3):
            data = image.data[:: signs[0], :: signs[1], :: signs[2]].transpose(order)
            flip = np.diag([*signs, 1.0])
            flip[:3, 3] = [(n - 1) * (sign < 0) for n, sign in zip(shape, signs, strict=True)]
            found = working_order(Image(data, (image.affine @ flip)[:, [*order, 3]]))
            np.testing.assert_array_equal(found.data, expected.data)
            np.testing.assert_allclose(found.affine, expected.affine, atol=1e-9)


@given(seeds)
def test_forward_then_inverse_returns_to_the_start(seed):
    transform = wavy(seed)
    points = world(transform.field.grid)[3:-3, 3:-3, 3:-3]
    back = transform.inverse().map_points(transform.map_points(points))
    assert np.linalg.norm(back - points, axis=-1).mean() < 0.05


@given(seeds)
def test_coordinates_points_and_composition_tell_one_story(seed):
    first, second, source = wavy(seed), wavy(seed + 7), oblique_grid(seed + 3)
    for grid in (regrid(first.field.grid, 1.3), oblique_grid(seed + 5)):
        expected = second.map_points(first.map_points(world(grid)))
        found = second.after(first, grid).coordinates(grid, source)
        np.testing.assert_allclose(source.to_world(np.moveaxis(found, 0, -1)), expected, atol=2e-3)


@given(seeds)
def test_the_jacobian_of_a_linear_field_is_its_determinant(seed):
    grid = oblique_grid(seed)
    matrix = np.eye(4)
    matrix[:3, :3] += np.random.default_rng(seed).uniform(-0.3, 0.3, (3, 3))
    vectors = np.moveaxis(apply_affine(matrix, world(grid)) - world(grid), -1, 0)
    np.testing.assert_allclose(Field(grid, vectors).jacobian(), np.linalg.det(matrix), atol=1e-3)


def test_a_fold_is_smoothed_away_and_the_rest_is_left():
    grid = Grid((20, 20, 20), np.eye(4))
    vectors = np.zeros((3, *grid.shape), np.float32)
    vectors[0, 9, 8:12, 8:12], vectors[0, 11, 8:12, 8:12] = 2.5, -2.5
    vectors[1, :2] = 0.3
    assert Field(grid, vectors).jacobian().min() < 0
    mended = Field(grid, vectors).unfolded()
    assert mended.jacobian().min() > 0
    np.testing.assert_array_equal(mended.vectors[:, :3], vectors[:, :3])


def test_a_stored_transform_is_right_to_a_micrometre():
    transform = wavy(0)
    points = world(transform.field.grid)
    stored = Transform.from_arrays(transform.to_arrays())
    np.testing.assert_allclose(stored.map_points(points), transform.map_points(points), atol=1e-3)
