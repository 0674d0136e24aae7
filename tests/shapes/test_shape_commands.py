import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
from scipy.spatial.distance import cdist
from shape_cohorts import bean, blobs, outline_error, pebble, write_cohort

from atlasmith.core.image import Image
from atlasmith_app.cli import main


def run(*arguments):
    try:
        return main([str(argument) for argument in arguments]) or 0
    except SystemExit as exit:
        return exit.code


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


@pytest.mark.slow
@pytest.mark.parametrize("deformable", [False, True])
def test_align_segmentations_writes_maps_and_transforms_that_itk_applies(tmp_path, deformable):
    files = sorted(write_cohort(tmp_path / "in", "segmentations", 3, 3).iterdir())
    out, option = tmp_path / "out", "--deformable" if deformable else "--shape-model"
    assert run("align-segmentations", *files, "-o", out, option, "--weight", "7=2") == 0
    probabilities, likeliest = voxels(out / "probseg.nii.gz"), voxels(out / "dseg.nii.gz")
    ids = pd.read_csv(out / "dseg.tsv", sep="\t")["index"].to_numpy()
    assert np.allclose(probabilities.sum(axis=3), 1, atol=1e-3)
    assert (ids[probabilities.argmax(axis=3)] == likeliest).mean() > 0.999
    bits = -(probabilities * np.log2(probabilities + 1e-30)).sum(axis=3)
    assert np.allclose(voxels(out / "entropy.nii.gz"), bits, atol=0.01)
    table = pd.read_csv(out / "misalignment.tsv", sep="\t", index_col="id")
    record = json.loads((out / "alignment.json").read_text())
    assert record["misaligned"]["after"] == pytest.approx(table.after.mean(), rel=1e-4)
    for n, file in enumerate(files):
        aligned, own = voxels(out / "aligned" / file.name), out / "transforms" / f"s{n}"
        differing = (aligned != likeliest).sum() / voxels(file).size
        assert table.after[f"s{n}"] == pytest.approx(differing, rel=1e-4)
        chain = sitk.CompositeTransform(sitk.ReadTransform(own / "affine.txt"))
        if deformable:
            field = sitk.ReadImage(own / "warp.nii.gz", sitk.sitkVectorFloat64)
            chain.AddTransform(sitk.DisplacementFieldTransform(field))
        grid = sitk.ReadImage(out / "dseg.nii.gz")
        theirs = sitk.Resample(sitk.ReadImage(file), grid, chain, sitk.sitkLabelLinear)
        assert (aligned == sitk.GetArrayFromImage(theirs).T)[aligned > 0].mean() > 0.98
    if not deformable:
        assert len(pd.read_csv(out / "model" / "dice.tsv", sep="\t")) == 9
        assert (out / "model" / "quality.png").stat().st_size > 5000


def test_files_of_one_name_are_told_apart_and_inputs_are_never_replaced(tmp_path, capsys):
    files = [tmp_path / name / "mri" / "seg.nii.gz" for name in "ab"]
    for core, file in zip((0.8, 1.1), files, strict=True):
        blobs(2, core).save(file)
    for _ in range(2):
        assert run("align-segmentations", *files, "-o", tmp_path / "out") == 0
    aligned = sorted((tmp_path / "out" / "aligned").iterdir())
    assert [path.name for path in aligned] == ["a_seg.nii.gz", "b_seg.nii.gz"]
    assert run("align-segmentations", *aligned, "-o", tmp_path / "out") == 2
    assert "would be replaced" in capsys.readouterr().err
    (tmp_path / "aligned").mkdir()
    assert run("align-segmentations", *files, "-o", tmp_path) == 2


def test_mean_shape_writes_the_mean_and_splines_that_need_no_atlasmith(tmp_path):
    for n, bend in enumerate((0.7, 1, 1.3)):
        np.savetxt(tmp_path / f"b{n}.txt", bean(bend, 70 + 9 * n))
    out = tmp_path / "out"
    assert run("mean-shape", tmp_path, "-o", out, "--centres", 50) == 0
    mean = pd.read_csv(out / "mean.csv")
    assert list(mean.columns) == ["x", "y"]
    assert len(mean) == 50
    assert outline_error(mean.to_numpy(), bean(1)) < 0.004
    spline = json.loads((out / "splines" / "b0.json").read_text())["mean_to_subject"]
    r, affine = cdist(mean, spline["knots"]), np.array(spline["affine"])
    mapped = mean.to_numpy() @ affine[:2, :2].T + affine[:2, 2]
    mapped += (r**2 * np.log(r + 1e-30)) @ spline["weights"]
    assert np.abs(mapped - pd.read_csv(out / "centres" / "b0.csv").to_numpy()).mean() < 0.3
    variance = pd.read_csv(out / "modes.tsv", sep="\t").variance[0]
    step = pd.read_csv(out / "modes" / "mode-1.csv").to_numpy()
    assert (step**2).sum(axis=1).mean() == pytest.approx(variance, rel=1e-3)
    assert (out / "mean.png").stat().st_size > 5000


def test_mean_shape_outlines_a_region_of_segmentations(tmp_path):
    for n, core in enumerate((0.9, 1.1)):
        blobs(3, core, 26).save(tmp_path / f"s{n}.nii.gz")
    assert run("mean-shape", tmp_path, "--region", 2, "--centres", 40, "-o", tmp_path / "out") == 0
    mean = pd.read_csv(tmp_path / "out" / "mean.csv")[["x", "y", "z"]].to_numpy()
    radii = np.linalg.norm((mean - [10, 12.5, 12.5]) / [5, 3.6, 3.3], axis=1)
    assert np.abs(radii - 1).mean() < 0.1


@pytest.mark.parametrize(
    ("command", "names", "message"),
    [
        ("align-segmentations", "slice.nii soft.nii", "soft.nii"),
        ("align-segmentations", "slice.nii blank.nii", "blank.nii is empty"),
        ("align-segmentations", "slice.nii volume.nii", "volume.nii is 3D"),
        ("align-segmentations", "slice.nii", "at least two"),
        ("mean-shape", "slice.nii soft.nii", "soft.nii"),
        ("mean-shape", "flat.txt none.txt", "none.txt is empty"),
        ("mean-shape", "flat.txt line.txt", "line.txt has collinear points"),
        ("mean-shape", "flat.txt solid.txt", "solid.txt is 3D"),
        ("mean-shape", "flat.txt absent.txt", "absent.txt does not exist"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, capsys, command, names, message):
    blobs(2).save(tmp_path / "slice.nii")
    blobs(3).save(tmp_path / "volume.nii")
    Image(blobs(2).data * 0.37, np.eye(4)).save(tmp_path / "soft.nii")
    Image(blobs(2).data * 0.0, np.eye(4)).save(tmp_path / "blank.nii")
    sets = {"flat": bean(), "solid": pebble(), "none": [], "line": np.outer(range(9), [0.5, 2])}
    for name, points in sets.items():
        np.savetxt(tmp_path / f"{name}.txt", points)
    assert run(command, *(tmp_path / name for name in names.split()), "-o", tmp_path / "out") == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "out").exists()
