"""Further contrasts in a study: their atlases, their units, and the files that are left out."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from cohorts import cache_files, made_since
from contrast_cohorts import SPOT, SPOT_RADIUS, VALUES, contrast, moved_by, write_contrasts
from phantoms import INTENSITIES, NUCLEUS, VENTRICLE, WHITE
from scipy import ndimage
from typer.testing import CliRunner

from atlasmith import Image, InputError, Study, read_image
from atlasmith_app.cli.program import app

SETTINGS = {"clusters": 1, "neighbours": 3, "weighting": "equal", "quality": "fast"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("contrasts")
    table = write_contrasts(root / "scans", lacking=[(5, "Chimap")])
    with Study.create(root / "study", table, **SETTINGS) as made:
        made.build()
        yield made


def built(folder, table, **settings):
    made = Study.create(folder / "study", table, **SETTINGS | settings)
    made.build()
    return made


def deep_in(region, atlas):
    """Where the driving atlas has a region's intensity, away from its edges."""
    return ndimage.binary_erosion(np.abs(atlas.image.data[0] - INTENSITIES[region]) < 6, None, 2)


def test_every_contrast_has_an_atlas_on_one_grid_with_the_same_anatomy(study):
    cluster = study.clusters()[0]
    driving, t2 = study.atlas(cluster), study.atlas(cluster, "t2w")
    assert not study.map().flags
    assert study.atlas(cluster, "T1w") is driving
    assert t2.image.grid.matches(driving.image.grid) and t2.contrast == "T2w"
    white, fluid = (t2.image.data[0][deep_in(one, driving)] for one in (WHITE, VENTRICLE))
    assert fluid / white.mean() == pytest.approx(900 / 300, rel=0.06)
    assert t2.variance.data[0][deep_in(WHITE, driving)].max() < (0.08 * white.mean()) ** 2


@pytest.mark.parametrize("name", ["Chimap", "CT"])
def test_quantitative_maps_keep_their_units_and_their_sign(study, name):
    cluster = study.clusters()[0]
    driving, atlas = study.atlas(cluster), study.atlas(cluster, name)
    tolerance = 1 if name == "CT" else 0.002
    for region in (WHITE, VENTRICLE):
        values = atlas.image.data[0][deep_in(region, driving)]
        assert np.median(values) == pytest.approx(VALUES[name][region], abs=tolerance)
    assert atlas.image.data[0, 0, 0] == pytest.approx(VALUES[name][0], abs=tolerance)
    own = study.subject_view("s3", contrast=name).image.data
    assert own.max() == pytest.approx(VALUES[name][NUCLEUS], abs=tolerance)


def test_an_atlas_says_whom_it_holds(study):
    cluster = study.clusters()[0]
    assert study.atlas(cluster, "Chimap").weights == pytest.approx({f"s{n}": 0.2 for n in range(5)})
    counts = study.results().contrast_counts(cluster)
    assert counts == {"T2w": 6, "Chimap": 5, "CT": 6, "lesion": 6}
    with pytest.raises(InputError, match="s5 has no Chimap"):
        study.subject_view("s5", contrast="Chimap")
    with pytest.raises(InputError, match="no contrast 'PET'; it has T1w, T2w"):
        study.atlas(cluster, "PET")


def test_lesions_move_with_the_scan_that_they_were_drawn_on_and_become_a_frequency(study):
    cluster = study.clusters()[0]
    frequency = study.atlas(cluster, "lesion").image.data
    assert frequency.min() == 0 and frequency.max() == pytest.approx(2 / 6, abs=0.001)
    own = study.subject_view("s0", cluster, warped=True, contrast="lesion").image
    to_subject = dict(study.transforms(cluster))["s0"]
    marked = to_subject.map_points(own.grid.to_world(np.argwhere(own.data > 0.5)))
    assert np.linalg.norm(marked.mean(axis=0) - SPOT) < 1.5
    assert np.linalg.norm(marked - SPOT, axis=1).max() < SPOT_RADIUS + 2


def test_previews_and_synthesized_brains_come_in_any_contrast(study):
    cluster, maker = study.clusters()[0], study.synthesizer()
    mixture = maker.where({"age": 60})
    for driving, other in (
        (study.preview(cluster).image, study.preview(cluster, "Chimap").image),
        (maker.morph(mixture), maker.in_contrast("Chimap").morph(mixture)),
        (
            maker.realize(mixture).image,
            study.synthesize(where={"age": 60}, contrast="Chimap").image,
        ),
    ):
        assert other.grid.matches(driving.grid)
        white = ndimage.binary_erosion(np.abs(driving.data[0] - 100) < 6)
        assert np.median(other.data[0][white]) == pytest.approx(-0.04, abs=0.002)


def test_results_outlast_pruning_and_need_no_files(study, tmp_path):
    copy = shutil.copytree(study.folder, tmp_path / "study")
    scans = study.folder.parent / "scans"
    scans.rename(away := scans.with_name("away"))
    try:
        with Study.open(copy) as again:
            results = again.results()
            results._cache.prune(results._cohort.keys_in_use(again.state, again.clusters(), ()), 0)
            before = cache_files(copy)
            assert len(list(results.contrast_atlases(again.clusters()[0]))) == 4
            assert not made_since(before, copy) and not again.map().flags
    finally:
        away.rename(scans)


def test_adding_a_contrast_registers_no_driving_scan_again(tmp_path):
    with built(tmp_path, write_contrasts(tmp_path / "scans", 4, ())) as made:
        before, state = cache_files(made.folder), made.state
        write_contrasts(tmp_path / "more", 4, ("T2w",))
        subjects = tuple(
            replace(one, contrasts={"T2w": str(tmp_path / "more" / f"{one.id}_T2w.nii.gz")})
            for one in state.subjects
        )
        results = made.results(replace(state, subjects=subjects))
        results.atlas(results.clusters()[0], "T2w")
        assert made_since(before, made.folder) == {
            "contrast": 4,
            "contrast_fit": 4,
            "contrast_atlas": 1,
        }


def test_bad_files_are_flagged_and_left_out_of_their_own_atlas_alone(tmp_path):
    scans = tmp_path / "scans"
    table = write_contrasts(scans, 7, ("T2w", "Chimap", "lesion"))
    with Study.create(tmp_path / "study", table, **SETTINGS) as made:
        t2 = read_image(scans / "s0_T2w.nii.gz")
        noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=t2.shape), 1.5)
        Image((t2.data > 20) * (1 + 3 * noise).clip(0.2), t2.affine).save(scans / "s0_T2w.nii.gz")
        whole = (scans / "s1_T2w.nii.gz").read_bytes()
        (scans / "s1_T2w.nii.gz").write_bytes(whole[:500])
        read_image(scans / "s2_Chimap.nii.gz").scaled(1000).save(scans / "s2_Chimap.nii.gz")
        contrast("lesion", size=50).save(scans / "s3_lesion.nii.gz")
        cluster = made.build()[0]

        flags = made.map().flags
        assert flags.keys() == {"s0", "s1", "s2", "s3"} and not made.map().scan_flags
        assert "Its T2w is left out" in flags["s0"] and "s1_T2w.nii.gz" in flags["s1"]
        assert "other units" in flags["s2"] and "s3_lesion.nii.gz is not on the grid" in flags["s3"]
        everyone = set(made.weights(cluster))
        assert len(everyone) == 7
        left = {
            one.contrast: everyone - one.weights.keys()
            for one in made.results().contrast_atlases(cluster)
        }
        assert left == {"T2w": {"s0", "s1"}, "Chimap": {"s2"}, "lesion": {"s0", "s1", "s3"}}

        (scans / "s1_T2w.nii.gz").write_bytes(whole)
        made.build()
        assert "s1" not in made.map().flags


def test_a_file_of_another_contrast_is_left_out(tmp_path):
    scans = tmp_path / "scans"
    table = write_contrasts(scans, 4, ("T2w",))
    shutil.copy(scans / "s2_T1w.nii.gz", scans / "s2_T2w.nii.gz")
    with Study.create(tmp_path / "study", table, **SETTINGS) as made:
        assert list(made.map().flags) == ["s2"]
        assert "Is it another contrast?" in made.map().flags["s2"]


def test_a_person_keeps_their_weight_when_one_visit_lacks_the_contrast(study):
    contrasts = study.results().contrasts()
    subjects = tuple(
        replace(one, person="p") if one.id in ("s4", "s5") else one for one in study.state.subjects
    )
    visited = replace(contrasts, state=replace(study.state, subjects=subjects))
    weights = {"s0": 0.5, "s1": 0.0, "s4": 0.25, "s5": 0.25}
    assert visited.shares("Chimap", weights) == {"s0": 0.5, "s4": 0.5}
    assert contrasts.shares("Chimap", {"s5": 1.0, "s0": 0.0, "s1": 0.0}) == {"s0": 0.5, "s1": 0.5}
    assert contrasts.shares("Chimap", {"s5": 1.0}) == {}
    assert visited.shares("Chimap", {"s0": 0.5, "s4": 0.0, "s5": 0.5}) == {"s0": 1}, "s4 failed"


def test_a_symmetric_study_has_symmetric_contrasts_at_its_own_spacing(tmp_path):
    table = write_contrasts(tmp_path / "scans", 4, ("T2w",))
    with built(tmp_path, table, symmetric=True, spacing=2) as made:
        driving, t2 = (made.atlas(made.clusters()[0], name).image for name in (None, "T2w"))
    assert t2.grid.matches(driving.grid)
    assert np.array_equal(t2.data, t2.data[..., ::-1])


def test_the_export_gains_files_and_itk_brings_each_contrast_to_its_atlas(study, tmp_path):
    root = study.export(tmp_path / "out", transforms=True)
    anat = root / "tpl-study" / "cohort-1" / "anat"
    endings = {path.name.removeprefix("tpl-study_cohort-1_") for path in anat.iterdir()}
    assert endings == {f"{n}.{e}" for n in study.state.contrasts for e in ("json", "nii.gz")}
    ct, chi = (json.loads(next(anat.glob(f"*_{n}.json")).read_text()) for n in ("CT", "Chimap"))
    assert (ct["Units"], chi["SampleSize"]) == ("HU", 5)
    assert "*_lesion.*" in (root / ".bidsignore").read_text().split()
    assert "<b>Chimap</b> &middot; of 5 subjects" in (root / "report.html").read_text()

    rows = [line.split("\t") for line in (root / "contrasts.tsv").read_text().splitlines()]
    assert len(rows) == 1 + 23
    affine = next(row[-1] for row in rows if row[:2] == ["s2", "T2w"])
    ours, theirs = (sitk.ReadTransform(root / f) for f in (affine, "transforms/s2/affine.txt"))
    for point in ([30.0, 10, 0], [-20.0, -40, 0]):
        in_t1, in_t2 = (np.multiply(t.TransformPoint(point), [-1, -1, 1]) for t in (theirs, ours))
        assert (moved_by(2) @ [*in_t1, 1])[:3] == pytest.approx(in_t2, abs=1)


def test_the_command_line_counts_and_synthesizes_contrasts(study, tmp_path):
    copy, output = shutil.copytree(study.folder, tmp_path / "study"), tmp_path / "old.nii.gz"
    assert "T2w of 6, CT of 6, Chimap of 5" in CliRunner().invoke(app, ["info", str(copy)]).output
    words = ["synthesize", str(copy), "--where", "age=60", "--contrast", "CT", "-o", str(output)]
    assert CliRunner().invoke(app, words).exit_code == 0
    assert read_image(output).data.min() == pytest.approx(-1000, abs=1)
