"""A made-up public space: the phantom's unbent anatomy, turned, enlarged and shifted."""

import numpy as np
from phantoms import phantom
from scipy.spatial.transform import Rotation

from atlasmith.core.grid import apply_affine
from atlasmith.core.image import Segmentation

POSE = np.eye(4)
POSE[:3, :3] = 1.08 * Rotation.from_euler("z", 20, degrees=True).as_matrix()
POSE[:2, 3] = 5, -7
NAMES = {10: "Cortex", 20: "White matter", 30: "Left ventricle", 40: "Right nucleus"}
"""The ids are ten times the phantom's own, so that they cannot be taken for those."""


def nucleus(ndim):
    """The middle of the nucleus, in the space's coordinates."""
    return apply_affine(POSE, np.array([20, -22, 4 * (ndim == 3)]))


def write_space(folder, ndim=2, size=80):
    """Write `my-space.nii.gz`, and `parts.nii.gz` with its table. Gives both images' paths."""
    folder.mkdir(parents=True, exist_ok=True)
    image, regions = phantom(ndim, size, pose=POSE)
    image.save(folder / "my-space.nii.gz")
    Segmentation(10 * regions.data, regions.affine).save(folder / "parts.nii.gz")
    rows = "".join(f"{id}\t{name}\n" for id, name in NAMES.items())
    (folder / "parts.tsv").write_text(f"index\tname\n{rows}")
    return folder / "my-space.nii.gz", folder / "parts.nii.gz"


def centre_of(segmentation, region):
    return segmentation.grid.to_world(np.argwhere(segmentation.data == region).mean(axis=0))
