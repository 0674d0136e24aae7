"""Exported transforms, applied by SimpleITK alone."""

import SimpleITK as sitk


def _field(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def _resample(source, target, transforms):
    """ITK applies the last of `transforms` to a point first."""
    images = (sitk.ReadImage(path, sitk.sitkFloat32) for path in (source, target))
    values = sitk.GetArrayFromImage(sitk.Resample(*images, sitk.CompositeTransform(transforms))).T
    return values if values.ndim == 3 else values[..., None]


def apply_forward(folder, fixed, moving):
    """The moving file's values on the fixed file's grid."""
    affine = sitk.ReadTransform(folder / "affine.txt")
    return _resample(moving, fixed, [affine, _field(folder / "warp.nii.gz")])


def apply_backward(folder, fixed, moving):
    """The fixed file's values on the moving file's grid."""
    affine = sitk.ReadTransform(folder / "affine.mat").GetInverse()
    return _resample(fixed, moving, [_field(folder / "inverse_warp.nii.gz"), affine])
