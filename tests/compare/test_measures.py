"""The subjects' maps in the common frame."""

from dataclasses import replace

import numpy as np
import pytest
from cohorts import cache_files, made_since, write_cohort
from hypothesis import given
from hypothesis import strategies as st
from phantoms import CORTEX, VENTRICLE, phantom, random_rotation

from atlasmith import InputError, Study
from atlasmith.atlas import morphometry
from atlasmith.core.geometry.fields import Field
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.image import Image
from atlasmith.io.regions import Region
from atlasmith.pipeline import measures as module


def phantom_domain(ndim, size=40):
    image, regions = phantom(ndim, size)
    return morphometry.brain_domain(image.scaled(0.01)), regions


@pytest.mark.parametrize("ndim", [2, 3])
@given(st.floats(0.8, 1.2), st.floats(-0.1, 0.1), st.integers(0, 99))
def test_the_log_volume_of_a_turned_scaling_and_a_stretch_is_theirs(ndim, scale, stretch, seed):
    domain, _ = phantom_domain(ndim, 16)
    vectors = np.zeros((3, *domain.grid.shape), np.float32)
    vectors[0] = stretch * domain.grid.to_world(np.stack(np.indices(vectors.shape[1:]), -1))[..., 0]
    affine = random_rotation(ndim, seed) @ np.diag([scale, scale, scale, 1])
    transform = Transform(affine, Field(domain.grid, vectors))
    expected = scale**ndim * (1 + stretch)
    assert morphometry.brain_size(domain, transform) == pytest.approx(expected, rel=1e-4)
    assert np.allclose(morphometry.log_volume(domain, transform, 12), np.log(expected), atol=1e-4)


def test_modulation_keeps_the_subjects_own_volume_of_a_tissue():
    domain, regions = phantom_domain(3)
    larger = np.diag([1.1, 1.2, 1.0, 1])
    ventricle = Image(regions.data == VENTRICLE, larger @ regions.affine)
    found = morphometry.modulated(domain, Transform(larger), ventricle)
    assert found.sum() * domain.grid.voxel_volume == pytest.approx(
        ventricle.data.sum() * ventricle.grid.voxel_volume, rel=1e-3
    )


def test_smoothing_falls_to_a_half_at_half_its_width():
    domain = morphometry.brain_domain(Image(np.ones((61, 61, 1)), np.diag([0.5, 0.5, 3, 1])))
    spike = np.zeros(domain.grid.shape)
    spike[30, 30] = 1
    smooth = domain.image(domain.smoothed(spike[domain.mask], 6)).data
    assert smooth[36, 30, 0] / smooth[30, 30, 0] == pytest.approx(0.5, abs=0.005)


def test_a_human_brain_at_one_millimetre_is_measured_at_two_and_smoothed_by_eight():
    offsets = np.ogrid[-75:75, -92:92, -66:66]
    brain = sum((a / r) ** 2 for a, r in zip(offsets, (70, 86, 60), strict=True)) < 1
    domain = morphometry.brain_domain(Image(brain.astype(np.float32), np.eye(4)))
    assert np.allclose(domain.grid.spacing, 2) and domain.default_smoothing == 8
    assert domain.volume == pytest.approx(4 / 3 * np.pi * 70 * 86 * 60, rel=0.01)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    home = tmp_path_factory.mktemp("measures")
    with Study.create(home / "study", write_cohort(home / "scans"), quality="fast") as made:
        yield made


def measured(study, *arguments, regions=(), **options):
    state = replace(study.state, regions=regions)
    return study.results(state).template().maps(*arguments, **options)


def test_large_ventricles_have_the_larger_maps_and_blocks_hold_the_same(study, monkeypatch):
    found = measured(study)
    maps = found.read()
    difference = maps[1::2].mean(axis=0) - maps[::2].mean(axis=0)
    assert np.linalg.norm(found.domain.position(difference.argmax())[:2] - [-4, 10]) < 15
    assert difference.max() > np.log(2)
    monkeypatch.setattr(module, "_BLOCK", 1)
    monkeypatch.setattr(module, "_NARROWEST_BLOCK", 100)
    assert np.array_equal(np.hstack([block for _, block in found.blocks([5, 2])]), maps[[5, 2]])


def test_an_outside_scan_is_measured_as_a_subject_is_and_its_size_does_not_count(study):
    found, results = measured(study), study.results()
    own = results.template().transforms(["s3"])[0]
    doubled = Transform(np.diag([2, 2, 2, 1]) @ own.affine, own.field)
    assert np.allclose(found.of_scan(doubled), found.read(rows=[3])[0], atol=2e-3)
    absolute = replace(found, relative=False)
    assert np.allclose(absolute.of_scan(doubled) - absolute.of_scan(own), np.log(4), atol=1e-4)


def test_grey_matter_is_the_region_of_that_name_or_is_refused(study):
    found = measured(
        study, "grey", regions=(Region(CORTEX, "Gray matter", "#000000"),), smoothing=0
    )
    totals = replace(found, relative=False).read().sum(axis=1) * found.domain.grid.voxel_volume
    truth = [row["area_mm2"] for row in study.volumes() if row["region"] == CORTEX]
    assert totals == pytest.approx(truth, rel=0.05)
    with pytest.raises(InputError, match="only in whole human brains"):
        measured(study, "grey")
    with pytest.raises(InputError, match="choose volume or grey"):
        measured(study, "thickness")


def test_the_maps_are_made_once_and_whatever_the_labels(study):
    measured(study)
    study.label(["s0", "s2"], "young")
    before = cache_files(study.folder)
    measured(study, relative=False)
    assert not made_since(before, study.folder)
