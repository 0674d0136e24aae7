import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from itk_tools import apply_backward, apply_forward
from phantoms import phantom
from scipy.spatial.transform import Rotation

from atlasmith import Image, InputError, read_image, read_segmentation
from atlasmith.analysis.pair.register import register_files
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.transforms import Transform
from atlasmith.io.images import write_image
from atlasmith.io.transforms import write_transforms

CORONAL = np.array([[-1, 0, 0, 3], [0, 0, 1, -7], [0, -1, 0, 5], [0, 0, 0, 1.0]])
OBLIQUE = nib.affines.from_matvec(Rotation.from_rotvec([0.3, 0.1, -0.4]).as_matrix(), [9, -20, 4])


def planted(ndim, frame):
    """An image in `frame`, and a known transform that keeps a slice in its plane."""
    image = phantom(ndim, 32)[0]
    x, y, z = image.grid.to_world(np.moveaxis(np.indices(image.shape), 0, -1)).transpose(3, 0, 1, 2)
    vectors = np.array(
        [4 * np.sin(y / 30), 3 * np.cos(x / 25), 3 * np.sin((x + z) / 35) * (ndim - 2)]
    )
    linear = nib.affines.from_matvec(
        Rotation.from_rotvec([0, 0, 0.3]).as_matrix() * 1.05, [4, -6, 0]
    )
    image = Image(image.data, frame @ image.affine)
    vectors = np.einsum("ij,j...->i...", frame[:3, :3], vectors).astype(np.float32)
    return image, Transform(frame @ linear @ np.linalg.inv(frame), Field(image.grid, vectors))


def write(transform, grid, folder, **options):
    fields = transform.displacement(grid), transform.inverse_displacement(grid)
    write_transforms(transform.affine, *fields, grid, folder, **options)


@pytest.mark.parametrize(
    ("ndim", "frame", "planar"),
    [
        (3, np.eye(4), False),
        (3, OBLIQUE @ CORONAL, False),
        (2, CORONAL, False),
        (2, OBLIQUE, False),
        (2, np.diag([-1.0, 1, 1, 1]), True),
    ],
)
def test_itk_applies_a_planted_transform_both_ways(tmp_path, ndim, frame, planar):
    image, transform = planted(ndim, frame)
    path = tmp_path / "image.nii.gz"
    write_image(image, path, planar)
    write(transform, image.grid, tmp_path, planar=planar)
    expected = transform.resample(image, image.grid).data
    assert np.abs(expected - image.data).max() > 50
    np.testing.assert_allclose(apply_forward(tmp_path, path, path), expected, atol=0.05)
    expected = transform.inverse().resample(image, image.grid).data
    np.testing.assert_allclose(apply_backward(tmp_path, path, path), expected, atol=0.05)


def test_a_field_is_a_vector_image_in_lps_on_the_fixed_grid(tmp_path):
    grid = Image(np.zeros((4, 5, 6)), OBLIQUE).grid
    shift = np.broadcast_to(np.float32([1, 2, 3]), (4, 5, 6, 3))
    write_transforms(np.eye(4), shift, -shift, grid, tmp_path)
    warp = nib.load(tmp_path / "warp.nii.gz")
    assert (warp.shape, warp.header["intent_code"]) == ((4, 5, 6, 1, 3), 1007)
    np.testing.assert_allclose(warp.get_qform(), OBLIQUE, atol=1e-5)
    np.testing.assert_allclose(warp.get_sform(), OBLIQUE, atol=1e-5)
    assert warp.get_fdata()[1, 2, 3, 0].tolist() == [-1, -2, 3]


@pytest.mark.parametrize("oddity", ["unset", "disagreeing", "analyze"])
def test_transforms_hold_for_files_that_itk_places_elsewhere(tmp_path, oddity):
    image, transform = planted(3, np.eye(4))
    path = tmp_path / ("odd.hdr" if oddity == "analyze" else "odd.nii")
    odd = (nib.AnalyzeImage if oddity == "analyze" else nib.Nifti1Image)(image.data, image.affine)
    if oddity == "unset":
        odd.set_sform(None, 0)
    elif oddity == "disagreeing":
        odd.set_qform(OBLIQUE @ image.affine, 1, update_affine=False)
    nib.save(odd, path)
    ours = read_image(path)
    write(transform, ours.grid, tmp_path, moving_file=path, fixed_file=path)
    expected = transform.resample(ours, ours.grid).data
    np.testing.assert_allclose(apply_forward(tmp_path, path, path), expected, atol=0.05)


@pytest.mark.parametrize("shift", [0, 9], ids=["centred", "off centre"])
@pytest.mark.parametrize("ending", [".mnc", ".nrrd"])
def test_transforms_hold_for_minc_and_for_units_that_itk_ignores(tmp_path, ending, shift):
    image, transform = planted(3, nib.affines.from_matvec(np.eye(3), [shift, shift, 0]))
    fixed, moving = tmp_path / "fixed.nii", tmp_path / f"moving{ending}"
    image.save(fixed)
    if ending == ".mnc":  # ITK writes its own frame as it is, so this one is RAS
        minc = sitk.GetImageFromArray(image.data.T.astype("f4"))
        minc.SetSpacing(image.grid.spacing.tolist())
        minc.SetOrigin(image.affine[:3, 3].tolist())
        sitk.WriteImage(minc, moving)
    else:
        Image(image.data, np.diag([0.1, 0.1, 0.1, 1]) @ image.affine).save(moving)
        units = b'space units: "cm" "cm" "cm"\nspace origin'
        moving.write_bytes(moving.read_bytes().replace(b"space origin", units))
    write(transform, image.grid, tmp_path, moving_file=moving, fixed_file=fixed)
    expected = transform.resample(read_image(moving), image.grid).data
    assert expected.max() > 50
    np.testing.assert_allclose(apply_forward(tmp_path, fixed, moving), expected, atol=0.05)


@pytest.fixture
def pair(tmp_path):
    paths = [tmp_path / name for name in ("fixed.nii.gz", "moving.nii.gz", "regions.nii.gz")]
    for image, path in zip(
        [phantom(seed=1)[0], *phantom(seed=2, ventricle=1.4)], paths, strict=True
    ):
        type(image)(image.data, CORONAL @ image.affine).save(path)
    return paths


def test_simpleitk_reproduces_what_register_wrote(tmp_path, pair):
    out = tmp_path / "out"
    register_files(*pair[:2], out, pair[2], "fast")
    names = (
        "affine.mat affine.txt inverse_warp.nii.gz segmentation.nii.gz transform.json "
        "warp.nii.gz warped.nii.gz"
    )
    assert sorted(path.name for path in out.glob("[!.]*")) == names.split()
    warped = read_image(out / "warped.nii.gz").data
    np.testing.assert_allclose(apply_forward(out, *pair[:2]), warped, atol=0.1)
    assert (
        read_segmentation(out / "segmentation.nii.gz").data == phantom(seed=1)[1].data
    ).mean() > 0.95
    assert sitk.ReadImage(out / "warped.nii.gz").GetOrigin() == sitk.ReadImage(pair[0]).GetOrigin()


def test_register_replaces_its_own_files_and_no_others(tmp_path, pair):
    (tmp_path / "segmentation.nii.gz").write_text("of an earlier pair")
    register_files(*pair[:2], tmp_path, quality="fast")
    assert all(path.exists() for path in pair)
    assert not (tmp_path / "segmentation.nii.gz").exists()
    with pytest.raises(InputError, match="overwritten"):
        register_files(pair[0], tmp_path / "warped.nii.gz", tmp_path)


def test_register_names_an_empty_scan_and_mixed_dimensions(tmp_path, pair):
    Image(np.zeros((9, 9)), np.eye(4)).save(tmp_path / "blank.nii")
    phantom(3, 12)[0].save(tmp_path / "volume.nii")
    for name, cause in (("blank.nii", "is empty"), ("volume.nii", "is 3D")):
        with pytest.raises(InputError, match=f"{name} {cause}"):
            register_files(pair[0], tmp_path / name, tmp_path / "out")
    assert not (tmp_path / "out").exists()
