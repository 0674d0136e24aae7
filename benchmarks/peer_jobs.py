"""What the peers are asked to do. This runs in their environment, without Atlasmith.

Times run from reading the files to having the transform or the template, as ours do.
"""

from __future__ import annotations

import shutil
import time
from typing import Any

import numpy as np


def greedy_pair(
    fixed: str, moving: str, regions: str, folder: str, metric: str = "NCC 2x2x2"
) -> dict[str, float]:
    """In picsl_greedy 1.4.0.3 `GreedyFloat3D` is no quicker than this, and scores far worse."""
    from picsl_greedy import Greedy3D

    affine, warp, out = (f"{folder}/{name}" for name in ("affine.mat", "warp.nii", "regions.nii"))
    common = f"-i {fixed} {moving} -m {metric}"
    start = time.perf_counter()
    Greedy3D().execute(f"{common} -a -ia-image-centers -n 100x50x0 -o {affine}")
    Greedy3D().execute(f"{common} -it {affine} -float -n 100x50x10 -o {warp}")
    seconds = time.perf_counter() - start
    Greedy3D().execute(f"-V 0 -rf {fixed} -ri NN -rm {regions} {out} -r {warp} {affine}")
    return {"seconds": seconds}


def ants_pair(fixed: str, moving: str, regions: str, folder: str) -> dict[str, float]:
    import ants

    start = time.perf_counter()
    target = ants.image_read(fixed)
    found = ants.registration(target, ants.image_read(moving), "SyN", outprefix=f"{folder}/")
    seconds = time.perf_counter() - start
    warped = ants.apply_transforms(
        target, ants.image_read(regions), found["fwdtransforms"], "nearestNeighbor"
    )
    ants.image_write(warped, f"{folder}/regions.nii")
    shutil.copy(found["fwdtransforms"][0], f"{folder}/warp.nii.gz")
    return {"seconds": seconds}


def _read(path: str) -> Any:
    """ANTs registers a slice only as a 2D image."""
    import ants

    image = ants.image_read(path)
    if image.dimension == 3 and image.shape[2] == 1:
        return ants.from_numpy(image.numpy()[:, :, 0], spacing=image.spacing[:2])
    return image


def ants_template(scans: list[str], template: str) -> dict[str, float]:
    import ants

    start = time.perf_counter()
    built = ants.build_template(image_list=[_read(scan) for scan in scans])
    seconds = time.perf_counter() - start
    ants.image_write(built, template)
    return {"seconds": seconds}


def ants_segment(template: str, train: list[list[str]], test: list[str], folder: str) -> dict:
    """Label the template by its subjects' majority, then carry the labels to each test scan.

    A row of `train` is a scan and its segmentations; each kind is written for each test scan.
    """
    import ants
    from scipy.stats import mode

    def carry(fixed: Any, moving: Any, maps: list[Any]) -> list[Any]:
        found = ants.registration(fixed, moving, "SyN", outprefix=f"{folder}/syn-")["fwdtransforms"]
        return [ants.apply_transforms(fixed, m, found, "genericLabel").numpy() for m in maps]

    atlas = ants.image_read(template)
    votes = [carry(atlas, _read(scan), [_read(m) for m in maps]) for scan, *maps in train]
    labelled = [
        atlas.new_image_like(mode(np.array(k), axis=0).mode) for k in zip(*votes, strict=True)
    ]
    for index, scan in enumerate(test):
        np.save(f"{folder}/{index}.npy", np.array(carry(_read(scan), atlas, labelled), np.int32))
    return {}


def atropos(scan: str, out: str) -> dict[str, float]:
    """Three classes from k-means, with the default smoothing and rounds."""
    import ants

    start = time.perf_counter()
    image = ants.image_read(scan)
    found = ants.atropos(a=image, x=image > 0, i="kmeans[3]", m="[0.2,1x1x1]", c="[5,0]")
    seconds = time.perf_counter() - start
    ants.image_write(found["segmentation"], out)
    return {"seconds": seconds}


def deepbet(heads: list[str], folder: str) -> dict[str, float]:
    from deepbet import run_bet

    masks = [f"{folder}/deepbet-{number}.nii.gz" for number in range(len(heads))]
    start = time.perf_counter()
    run_bet(heads, mask_paths=masks, no_gpu=True)
    return {"seconds": time.perf_counter() - start}
