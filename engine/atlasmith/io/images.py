"""Reading and writing images, whatever their format."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from atlasmith.core.errors import InputError, some
from atlasmith.core.files import PathLike, atomic_file
from atlasmith.core.geometry.labelspace import warp_segmentation
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image, Segmentation
from atlasmith.core.memory import require_room
from atlasmith.core.progress import checkpoint
from atlasmith.io.formats import nifti
from atlasmith.io.formats.dispatch import (
    NIFTI_SUFFIXES,
    inspect,
    load_voxels,
    storable,
    suffix,
    write_voxels,
)
from atlasmith.io.formats.header import Segment
from atlasmith.io.formats.voxels import as_intensities, as_region_ids
from atlasmith.io.objects import ImageLike, as_files

if TYPE_CHECKING:
    from nibabel import Nifti1Image

    from atlasmith.core.geometry.labelspace import Probabilities

AnyImage = TypeVar("AnyImage", bound=Image)

_ROUNDING = 0.05
"""The share of a voxel by which two grids may differ and still be one."""

_CERTAIN = 2**14
"""The stored integer for a probability of 1. A power of two keeps 0 and 1 exact."""


def read_image(path: ImageLike) -> Image:
    """Read a scan as float32, placed in RAS millimetres.

    `path` may also be a folder with one DICOM series, or any file of a series; or a nibabel
    image. Voxels that are NaN or infinite are filled from their neighbours, or become background.
    """
    with as_files(path) as (file,):
        header = inspect(file)
        require_room(file, header.grid.size)
        return Image(as_intensities(load_voxels(Path(file), header)), header.grid.affine)


def read_segmentation(path: ImageLike, segments: Mapping[str, int] | None = None) -> Segmentation:
    """Read a map of regions, with its ids exactly as they are stored.

    For a Slicer file, `segments` may give other ids, by the segments' names.
    """
    with as_files(path) as (file,):
        header = inspect(file, regions=True)
        ids = as_region_ids(Path(file), load_voxels(Path(file), header))
    if segments is not None and header.segments:
        ids = _renumbered(Path(file), ids, header.segments, segments)
    return Segmentation(ids, header.grid.affine)


def as_image(image: ImageLike) -> Image:
    return image if isinstance(image, Image) else read_image(image)


def as_segmentation(image: ImageLike) -> Segmentation:
    return image if isinstance(image, Segmentation) else read_segmentation(image)


def to_nibabel(image: Image) -> Nifti1Image:
    import nibabel as nib

    upright = canonical(image)
    data = np.array(storable(upright.data))
    made = nib.Nifti1Image(data, upright.affine, dtype=data.dtype)
    made.set_qform(upright.affine, code=1)
    made.set_sform(upright.affine, code=1)
    made.header.set_xyzt_units("mm")
    return made


def _renumbered(path: Path, ids: Array, own: Sequence[Segment], wanted: Mapping[str, int]) -> Array:
    if strangers := [segment.name for segment in own if segment.name not in wanted]:
        raise InputError(f"{path} has new segments: {some(strangers)}. Import it again.")
    result = np.zeros(ids.shape, np.min_scalar_type(max(wanted.values())))
    for segment in own:
        result[ids == segment.id] = wanted[segment.name]
    return result


def is_same_grid(grid: Grid, other: Grid) -> bool:
    """Whether two grids differ by no more than rounding."""
    if grid.shape == other.shape and np.array_equal(grid.affine, other.affine):
        return True
    return grid.matches(other, _ROUNDING * other.spacing.min())


def read_on_grid(
    path: PathLike, grid: Grid, segments: Mapping[str, int] | None = None
) -> Segmentation:
    """Read a segmentation or mask onto its scan's grid, whichever grid it was stored on."""
    stored = read_segmentation(path, segments)
    if is_same_grid(stored.grid, grid):
        return Segmentation(stored.data, grid.affine)
    return warp_segmentation(stored, Transform().coordinates(grid, stored.grid), grid)


def canonical_layout(grid: Grid) -> tuple[tuple[int, ...], tuple[int, ...], Grid]:
    """The axes to flip, the order to put them in, and the canonical grid that results."""
    directions = grid.affine[:3, :3] / grid.spacing
    order = max(
        itertools.permutations(range(3)),
        key=lambda axes: np.abs(directions[[0, 1, 2], list(axes)]).sum(),
    )
    flips = tuple(axis for world, axis in enumerate(order) if directions[world, axis] < 0)
    order = tuple(sorted(order, key=lambda axis: grid.shape[axis] == 1))
    affine = grid.affine.copy()
    for axis in flips:
        affine[:3, 3] += affine[:3, axis] * (grid.shape[axis] - 1)
        affine[:3, axis] *= -1
    return flips, order, Grid(tuple(grid.shape[axis] for axis in order), affine[:, [*order, 3]])


def canonical(image: AnyImage) -> AnyImage:
    """The same voxels, stored with axes running right, anterior, superior; a slice's last."""
    flips, order, grid = canonical_layout(image.grid)
    return type(image)(np.flip(image.data, flips).transpose(order), grid.affine)


def write_image(image: Image, path: PathLike, planar: bool = False) -> None:
    """Write atomically, in the format that the name asks for; `planar` as in `write_voxels`."""
    write_voxels(path, image.data, image.grid, isinstance(image, Segmentation), planar)


def write_series(images: Iterable[Image], count: int, path: PathLike) -> None:
    """Write `count` images of one grid as a 4D NIfTI, holding only one of them at a time."""
    if suffix(path) not in NIFTI_SUFFIXES:
        raise InputError(f"{path} cannot hold a series of volumes. Use .nii.gz.")
    rest = iter(images)
    first = next(rest)
    volumes = (image.data for image in itertools.chain([first], rest))
    with atomic_file(path) as draft:
        nifti.write(draft, volumes, (*first.shape, count), np.float32, first.affine)


def write_probabilities(probabilities: Probabilities, path: PathLike) -> None:
    """Write the background's map and then each region's, in canonical order, one at a time."""
    grid = probabilities.grid
    sources = canonical(Image(np.arange(grid.size).reshape(grid.shape), grid.affine))
    places = np.empty(grid.size, np.intp)
    places[sources.data.ravel("F")] = np.arange(grid.size)
    places = places[probabilities.voxels]
    shares = np.rint(probabilities.values * _CERTAIN).astype(np.int16)
    count = len(probabilities.regions)

    def volumes() -> Iterator[Array]:
        taken = np.bincount(places, shares, grid.size)
        volume = np.maximum(_CERTAIN - taken, 0).astype(np.int16)
        yield volume.reshape(sources.shape, order="F")
        for code in range(1, count + 1):
            checkpoint()
            entries = np.flatnonzero(probabilities.codes == code)
            volume[:] = 0
            volume[places[entries]] = shares[entries]
            yield volume.reshape(sources.shape, order="F")

    with atomic_file(path) as draft:
        shape = (*sources.shape, count + 1)
        nifti.write(draft, volumes(), shape, np.int16, sources.affine, slope=1 / _CERTAIN)
