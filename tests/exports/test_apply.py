import json

import nibabel as nib
import numpy as np
import pytest
from cohorts import write_cohort
from itk_tools import apply_backward, apply_forward
from phantoms import phantom, random_rotation

from atlasmith import Image, InputError, Segmentation, Study, apply, read_image, read_segmentation
from atlasmith.analysis.pair.apply import apply_files
from atlasmith.analysis.pair.register import register_files
from atlasmith.core.geometry.transforms import Transform
from atlasmith.io.images import write_image
from atlasmith.regions.segment import mean_dice
from atlasmith_app.cli.program import run


def write_pair(folder, ndim=2, frame=None, planar=False):
    """Two brains on unlike grids, and the moving one's regions."""
    paths = [folder / f"{name}.nii.gz" for name in ("fixed", "moving", "regions")]
    images = phantom(ndim, 36, seed=1)[0], *phantom(ndim, 40, 1.2, 2, random_rotation(ndim, 0))
    for image, path in zip(images, paths, strict=True):
        affine = image.affine if frame is None else frame @ image.affine
        write_image(type(image)(image.data, affine), path, planar)
    return paths


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize(("ndim", "planar"), [(3, False), (2, False), (2, True)])
def test_both_ways_agree_with_simpleitk(tmp_path, ndim, planar, recorded):
    frame = None if planar else random_rotation(3, 4)
    fixed, moving, _ = write_pair(tmp_path, ndim, frame, planar)
    register_files(fixed, moving, out := tmp_path / "out", quality="fast")
    if not recorded:
        (out / "transform.json").unlink()
        with pytest.raises(InputError, match="--like"):
            apply(out, read_image(fixed), inverse=True)
    there = apply(out, read_image(moving))
    back = apply(out, read_image(fixed), True, None if recorded else read_image(moving))
    assert there.grid.matches(read_image(fixed).grid)
    np.testing.assert_allclose(there.data, apply_forward(out, fixed, moving), atol=0.1)
    np.testing.assert_allclose(back.data, apply_backward(out, fixed, moving), atol=0.1)


def test_a_file_that_itk_places_elsewhere_is_warped_as_register_did(tmp_path):
    fixed, moving, _ = write_pair(tmp_path, 3)
    for seed, path in enumerate((fixed, moving)):
        image = read_image(path)
        odd = nib.Nifti1Image(image.data, image.affine)
        odd.set_qform(random_rotation(3, seed) @ image.affine, 1, update_affine=False)
        nib.save(odd, path)
    register_files(fixed, moving, out := tmp_path / "out", quality="fast")
    warped = read_image(out / "warped.nii.gz").data
    np.testing.assert_allclose(apply(out, read_image(moving)).data, warped, atol=0.2)
    back = apply(out, read_image(fixed), inverse=True).data
    np.testing.assert_allclose(back, apply_backward(out, fixed, moving), atol=0.1)


def test_the_commands_keep_regions_whole_and_warn_of_the_wrong_way(tmp_path, capsys):
    fixed, moving, regions = write_pair(tmp_path)
    truth = read_segmentation(regions)
    Segmentation(truth.data * 10, truth.affine).save(regions)
    out, result = tmp_path / "out", tmp_path / "result.nii.gz"
    assert run(["register", fixed, moving, "-o", out]) == 0
    assert run(["register", fixed, moving, "-o", out, "--linear", "--align", "rigid"]) == 0
    assert not (out / "warp.nii.gz").exists()
    assert run(["apply", out, regions, "-o", result]) == 0
    assert read_segmentation(result).regions.tolist() == [10, 20, 30, 40]
    assert "Warning" not in capsys.readouterr().err
    assert run(["apply", out, fixed, "-o", result]) == 0
    assert "add --inverse" in capsys.readouterr().err
    assert run(["apply", out, moving, "-o", moving]) == 2


def test_a_failed_registration_is_told_and_told_again_when_applied(tmp_path, capsys):
    fixed, moving, _ = write_pair(tmp_path)
    noise = np.random.default_rng(0).uniform(0, 100, (40, 40, 1))
    Image(noise, read_image(moving).affine).save(moving)
    for words in (
        ["register", fixed, moving, "-o", tmp_path / "out"],
        ["apply", tmp_path / "out", moving, "-o", tmp_path / "result.nii.gz"],
    ):
        assert run(words) == 0
        assert "probably failed" in capsys.readouterr().err


def test_missing_and_damaged_files_are_named(tmp_path):
    fixed, moving, _ = write_pair(tmp_path)
    image = read_image(moving)
    with pytest.raises(InputError, match=r"has no affine\.txt"):
        apply(tmp_path, image)
    register_files(fixed, moving, out := tmp_path / "out", quality="fast")
    with pytest.raises(InputError, match="is 3D"):
        apply(out, phantom(3, 12)[0])
    with pytest.raises(InputError, match="Nothing of the image lands"):
        apply(out, Image(image.data, image.affine + 900 * np.eye(4, k=3)))
    for name in ("inverse_warp.nii.gz", "warp.nii.gz"):
        (out / name).unlink()
    with pytest.raises(InputError, match=r"warp\.nii\.gz is missing"):
        apply(out, image)
    for name, text in (("affine.txt", "Parameters: 1"), ("transform.json", json.dumps([1]))):
        (out / name).write_text(text)
        with pytest.raises(InputError, match=f"{name} is missing or damaged"):
            apply(out, image)


@pytest.mark.usefixtures("blank_plots")
def test_an_atlas_and_its_regions_go_to_a_subject_and_back(tmp_path):
    with Study.create(tmp_path / "s", write_cohort(tmp_path / "in", 4), clusters=1) as study:
        out = study.export(tmp_path / "out", transforms=True)
    folder, scan = out / "transforms/s1", tmp_path / "in/s1.nii.gz"
    atlas, regions = (next(out.glob(f"tpl-s/*/anat/*_{end}.nii.gz")) for end in ("T1w", "dseg"))
    warped = apply(folder, read_image(scan)).data
    np.testing.assert_allclose(warped, apply_forward(folder, atlas, scan), atol=0.1)
    assert apply_files(folder, regions, tmp_path / "own.nii.gz", True).kind == "segmentation"
    truth = read_segmentation(tmp_path / "in/s1_seg.nii.gz")
    unmoved = Transform().resample(read_segmentation(regions), truth.grid, order=0)
    found, before = (
        mean_dice(truth, Segmentation(one.data.astype(int), truth.affine))
        for one in (read_segmentation(tmp_path / "own.nii.gz"), unmoved)
    )
    assert found > max(0.9, before + 0.08)
