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


def convexadam_pair(
    fixed: str, moving: str, regions: str, folder: str, affine: list[list[float]]
) -> dict[str, float]:
    """Its defaults on MIND features: its own OASIS script needs a trained network's regions.

    It has no linear stage, so it is given `affine`, in LPS, and that costs it no time.
    """
    import SimpleITK as sitk
    from convexAdam.convex_adam_MIND import convex_adam_pt

    matrix = np.array(affine)
    linear = sitk.AffineTransform(matrix[:3, :3].ravel(), matrix[:3, 3])
    start = time.perf_counter()
    target, source = (sitk.ReadImage(file, sitk.sitkFloat32) for file in (fixed, moving))
    voxels = convex_adam_pt(target, sitk.Resample(source, target, linear))
    seconds = time.perf_counter() - start
    to_world = np.reshape(target.GetDirection(), (3, 3)) * target.GetSpacing()
    warp = sitk.GetImageFromArray(voxels[..., ::-1] @ to_world.T)
    warp.CopyInformation(target)
    sitk.WriteImage(warp, f"{folder}/warp.nii")
    _carry(fixed, regions, folder, linear)
    return {"seconds": seconds}


def fireants_pair(fixed: str, moving: str, regions: str, folder: str) -> dict[str, float]:
    """The settings of its quick start, which registers two brains, from the images' centres."""
    from fireants.io import BatchedImages, Image
    from fireants.registration.affine import AffineRegistration
    from fireants.registration.greedy import GreedyRegistration

    start = time.perf_counter()
    pair = [BatchedImages([Image.load_file(file, device="cpu")]) for file in (fixed, moving)]
    linear = AffineRegistration(
        [4, 2, 1], [200, 100, 50], *pair, optimizer_lr=3e-3, cc_kernel_size=5, init_rigid="cof"
    )
    linear.optimize()
    found = GreedyRegistration(
        [4, 2, 1],
        [200, 100, 25],
        *pair,
        cc_kernel_size=5,
        smooth_grad_sigma=1,
        optimizer_lr=0.5,
        init_affine=linear.get_affine_matrix().detach(),
    )
    found.optimize()
    seconds = time.perf_counter() - start
    found.save_as_ants_transforms(f"{folder}/warp.nii")
    _carry(fixed, regions, folder)
    return {"seconds": seconds}


def _carry(fixed: str, regions: str, folder: str, *linear: Any) -> None:
    """Take the regions through the folder's field, and then through any linear map."""
    import SimpleITK as sitk

    field = sitk.ReadImage(f"{folder}/warp.nii", sitk.sitkVectorFloat64)
    whole = sitk.CompositeTransform([*linear, sitk.DisplacementFieldTransform(field)])
    source, target = sitk.ReadImage(regions), sitk.ReadImage(fixed)
    carried = sitk.Resample(source, target, whole, sitk.sitkNearestNeighbor)
    sitk.WriteImage(carried, f"{folder}/regions.nii")


# Par0000 of elastix's parameter files, for T1 brains of different people.
_ELASTIX = {
    "Registration": "MultiResolutionRegistration",
    "FixedImagePyramid": "FixedSmoothingImagePyramid",
    "MovingImagePyramid": "MovingSmoothingImagePyramid",
    "Interpolator": "BSplineInterpolator",
    "BSplineInterpolationOrder": 1,
    "Metric": "AdvancedMattesMutualInformation",
    "NumberOfHistogramBins": 32,
    "FixedLimitRangeRatio": 0,
    "MovingLimitRangeRatio": 0,
    "FixedKernelBSplineOrder": 3,
    "ImageSampler": "RandomCoordinate",
    "NumberOfSpatialSamples": 2000,
    "NewSamplesEveryIteration": "true",
    "MaximumNumberOfSamplingAttempts": 10,
    "HowToCombineTransforms": "Compose",
    "ResampleInterpolator": "FinalNearestNeighborInterpolator",
}
_ELASTIX_AFFINE = {
    "Transform": "AffineTransform",
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "NumberOfResolutions": 4,
    "MaximumNumberOfIterations": 500,
    "AutomaticTransformInitialization": "true",
    "AutomaticScalesEstimation": "true",
    "SP_A": 20,
}
_ELASTIX_SPLINE = {
    "Transform": "BSplineTransform",
    "Optimizer": "StandardGradientDescent",
    "NumberOfResolutions": 5,
    "MaximumNumberOfIterations": 2000,
    "FinalGridSpacingInPhysicalUnits": 5,
    "UseRandomSampleRegion": "true",
    "SampleRegionSize": "50 50 50",
    "SP_a": 10000,
    "SP_A": 100,
    "SP_alpha": 0.6,
}


def elastix_pair(fixed: str, moving: str, regions: str, folder: str) -> dict[str, float]:
    import itk

    parameters = itk.ParameterObject.New()
    for stage in (_ELASTIX_AFFINE, _ELASTIX_SPLINE):
        parameters.AddParameterMap({k: str(v).split() for k, v in (_ELASTIX | stage).items()})
    labels = itk.imread(regions, itk.F)  # The first use of ITK loads it.
    start = time.perf_counter()
    target, source = itk.imread(fixed, itk.F), itk.imread(moving, itk.F)
    _, found = itk.elastix_registration_method(target, source, parameter_object=parameters)
    seconds = time.perf_counter() - start
    carry = itk.TransformixFilter.New(labels, transform_parameter_object=found)
    carry.SetComputeDeformationField(True)
    carry.SetOutputDirectory(folder)
    carry.Update()
    itk.imwrite(carry.GetOutputDeformationField(), f"{folder}/warp.nii")
    itk.imwrite(carry.GetOutput().astype(itk.SS), f"{folder}/regions.nii")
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
