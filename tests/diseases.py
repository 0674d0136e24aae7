"""Real brains with planted disease, whose true sizes are known."""

import numpy as np
from scipy import ndimage

from atlasmith import Image, read_image, read_segmentation

HIPPOCAMPI, CAUDATES, VENTRICLES, WHITE = (47, 48), (36, 37), (51, 52), (44, 45)


def ixi_head(data, number):
    """A whole head at 2 mm, and DLMUSE's regions, which are 0 outside the skull."""
    scan, regions = (next((data / "ixi-heads" / f).glob(f"IXI{number}*")) for f in ("T1", "DLMUSE"))
    return read_image(scan), read_segmentation(regions).data


def places(image, inside):
    """Each voxel's millimetres to the right, front and top of the middle of `inside`."""
    world = image.grid.to_world(np.moveaxis(np.indices(image.shape), 0, -1))
    return np.moveaxis(world - world[inside].mean(axis=0), -1, 0)


def filled(image, where, value):
    """With a slightly noisy patch of one intensity."""
    noise = np.random.default_rng(0).normal(0, 0.02 * np.percentile(image.data, 95), image.shape)
    data = np.where(where, np.abs(value + noise), image.data)
    return Image(data.astype(np.float32), image.affine)


def shrunk_in_its_skull(image, inside, fluid, factor):
    """The brain's lengths times `factor`, with fluid up to the skull."""
    middle = np.array(ndimage.center_of_mass(inside))[:, None, None, None]
    sources = middle + (np.indices(image.shape) - middle) / factor
    share = ndimage.map_coordinates(inside.astype(float), sources, order=1)
    data = ndimage.map_coordinates(image.data, sources) * share + fluid * (1 - share)
    return Image(np.where(inside, data, image.data).clip(0).astype(np.float32), image.affine)


def with_hippocampal_atrophy(image, regions, share):
    """Fluid takes that share of each hippocampus, from its upper and outer side."""
    x = places(image, regions > 0)[0]
    lost = np.zeros(image.shape, bool)
    for side in HIPPOCAMPI:
        own = regions == side
        depth = ndimage.gaussian_filter(own.astype(np.float32), 3)
        # Along this direction the smoothed shape falls off most on the side of the temporal horn.
        slopes = np.tensordot(np.linalg.inv(image.affine[:3, :3]).T, np.gradient(depth), 1)
        outward = -(slopes[2] + slopes[0] * np.sign(x[own].mean()))
        lost |= own & (outward > np.quantile(outward[own], 1 - share))
    return filled(image, lost, np.percentile(image.data[np.isin(regions, VENTRICLES)], 30))


def with_huge_ventricles(image, regions):
    """Fluid in place of the 14 mm around the ventricles, some 190 ml in all; and where it is."""
    own = np.isin(regions, VENTRICLES)
    wide = ndimage.distance_transform_edt(~own) <= 7
    wide &= ndimage.distance_transform_edt(regions > 0) > 7
    return filled(image, wide, np.percentile(image.data[own], 15)), wide


def with_noise(image, deviation):
    """Rician, as in a magnitude image."""
    real, imaginary = np.random.default_rng(0).normal(0, deviation, (2, *image.shape))
    return Image(np.hypot(image.data + real, imaginary).astype(np.float32), image.affine)


def with_motion(image, axis, seed=0):
    """The head lay some 3 mm off while a quarter of the outer phase-encoding steps were taken."""
    rng, length = np.random.default_rng(seed), image.shape[axis]
    steps = map(np.fft.fftfreq, image.shape, image.grid.spacing)
    moved = (rng.random(length) < 0.25) & (np.abs(np.fft.fftfreq(length)) > 0.02)
    shifts = np.moveaxis((rng.normal(0, 3, (3, length)) * moved)[..., None, None], 1, axis + 1)
    phase = sum(map(np.multiply, np.meshgrid(*steps, indexing="ij", sparse=True), shifts))
    data = np.fft.ifftn(np.fft.fftn(image.data) * np.exp(-2j * np.pi * phase))
    return Image(np.abs(data).astype(np.float32), image.affine)


def with_dark_white_matter(image, regions, depth):
    """White matter within `depth` voxels of the ventricles, as dark as the caudate; and where."""
    near = ndimage.distance_transform_edt(~np.isin(regions, VENTRICLES)) < depth
    where = near & np.isin(regions, WHITE)
    return filled(image, where, np.median(image.data[np.isin(regions, CAUDATES)])), where
