"""Phantoms with further contrasts, each moved and on a grid of its own."""

import numpy as np
from phantoms import anatomy, phantom
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasmith.core.grid import Grid, apply_affine
from atlasmith.core.image import Image

# Of the background, the cortex, white matter, the ventricle and the nucleus.
VALUES = {
    "T2w": [0, 500, 300, 900, 420],
    "Chimap": [0, 0.02, -0.04, 0.005, 0.12],
    "CT": [-1000, 42, 28, 5, 60],
}
SPOT, SPOT_RADIUS = np.array([-22.0, -20, 0]), 9


def moved_by(seed, ndim=2):
    """A turn of 10 degrees and a shift of 10 mm; in 2D, within the slice."""
    axis, shift = np.random.default_rng(seed).normal(size=(2, 3))
    if ndim == 2:
        axis, shift = axis * [0, 0, 1], shift * [1, 1, 0]
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(10 * axis / np.linalg.norm(axis), True).as_matrix()
    pose[:3, 3] = 10 * shift / np.linalg.norm(shift)
    return pose


def contrast(name, ventricle=1.0, seed=None, pose=None, ndim=2, size=72):
    """The phantom's anatomy at `pose`, stored from right to left. A lesion is a ball at `SPOT`."""
    shape = (size, size, size if ndim == 3 else 1)
    affine = np.diag([-190 / size, 190 / size, 190 / size if ndim == 3 else 1, 1])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    points = Grid(shape, affine).to_world(np.moveaxis(np.indices(shape), 0, -1))
    points = points if pose is None else apply_affine(np.linalg.inv(pose), points)
    if name == "lesion":
        return Image(np.linalg.norm(points - SPOT, axis=-1) < SPOT_RADIUS, affine).scaled(255)
    values = np.array(VALUES[name], np.float32)[anatomy(points, ventricle, seed)]
    return Image(ndimage.gaussian_filter(values, 0.6), affine)


def ventricle_of(n):
    return (1.5 if n % 2 else 0.7) + 0.01 * n


def write_contrasts(folder, count=6, names=("T2w", "Chimap", "CT", "lesion"), lacking=()):
    """Slices s0, s1, ... and their table. Lesions, in s0 and s1 alone, were drawn on the T2w."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = [",".join(["id", "image", "age", *names])]
    for n in range(count):
        phantom(2, 64, ventricle_of(n), n)[0].save(folder / f"s{n}_T1w.nii.gz")
        files = ["" if (n, name) in lacking else f"s{n}_{name}.nii.gz" for name in names]
        for place, (name, file) in enumerate(zip(names, files, strict=True)):
            seed, size = (n, 72) if name in ("T2w", "lesion") else (100 * place + n, 72 + 4 * place)
            image = contrast(name, ventricle_of(n), n, moved_by(seed), size=size)
            gain = {"T2w": 1 + n, "lesion": n < 2}.get(name, 1)
            if file:
                image.scaled(gain).save(folder / file)
        rows.append(",".join([f"s{n}", f"s{n}_T1w.nii.gz", str(20 + 9 * n), *files]))
    (folder / "subjects.csv").write_text("\n".join(rows) + "\n")
    return folder / "subjects.csv"
