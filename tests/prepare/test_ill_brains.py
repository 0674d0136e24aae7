"""Atrophy, lesions and cavities, planted in real scans or drawn by raters."""

from dataclasses import replace

import diseases
import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage

from atlasmith import Image, Segmentation, Study, prepare_scan, read_image, read_segmentation
from atlasmith.analysis.new_scan.preparation import prepare_files
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.transforms import Transform
from atlasmith.io.tables import write_table
from atlasmith.prepare.head import prepare_head
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.priors import TemplateFit
from atlasmith.prepare.tissues import tissues
from atlasmith.regions.parcellation import regions_by_tissue

# In CerebrA's table.
HIPPOCAMPI, CAUDATES, FLUID = (48, 99), (49, 100), (5, 29, 37, 41, 56, 80, 88, 92)


@pytest.fixture(scope="module")
def cerebra(data):
    files = {p.name.rpartition("_")[2]: p for p in (data / "templateflow").glob("*/*.nii.gz")}
    brain = prepare(read_image(files["T1w.nii.gz"]), read_image(files["mask.nii.gz"]))
    return regions_by_tissue(read_segmentation(files["dseg.nii.gz"]), tissues(brain), FLUID)


@pytest.fixture(scope="module")
def brain(data):
    folder = data / "oasis-volumes"
    return read_image(folder / "1011_SS.nii.gz"), read_image(folder / "1011_glm.nii.gz").data


@pytest.fixture(scope="module")
def healthy(brain, cerebra):
    return cerebra.in_brain(tissues(prepare(brain[0])))


def ratio(ill, well, ids):
    return sum(ill.volumes()[id] for id in ids) / sum(well.volumes()[id] for id in ids)


def test_a_hippocampus_that_gives_way_to_fluid_measures_smaller(brain, cerebra, healthy):
    ill = cerebra.in_brain(tissues(prepare(diseases.with_hippocampal_atrophy(*brain, 0.25))))
    assert ratio(ill, healthy, HIPPOCAMPI) == pytest.approx(0.75, abs=0.08)
    assert ratio(ill, healthy, CAUDATES) == pytest.approx(1, abs=0.03)


def test_dark_white_matter_is_a_lesion_and_no_caudate(brain, cerebra, healthy):
    image, where = diseases.with_dark_white_matter(*brain, 4)
    found = tissues(prepare(image))
    assert ratio(cerebra.in_brain(found), healthy, CAUDATES) == pytest.approx(1, abs=0.15)
    assert 0.3 * where.sum() < found.volumes()[4] < where.sum()


def test_a_fit_that_is_two_millimetres_off_hardly_moves_the_ventricles(brain, cerebra):
    found = tissues(prepare(brain[0]))
    shift = np.eye(4) + np.eye(4, k=3) * 2
    maps = (replace(one, affine=shift @ one.affine) for one in (found.fit.whole, found.fit.deep))
    moved = cerebra.in_brain(replace(found, fit=TemplateFit(*maps))).data
    truth = Transform().resample(Image(brain[1], brain[0].affine), found.grid, order=0).data
    assert np.mean(np.isin(moved, FLUID)[np.isin(truth, (51, 52)) & (found.data == 3)]) > 0.95


def test_regions_have_hardly_a_voxel_that_stands_alone(healthy):
    own = healthy.data[1:-1, 1:-1, 1:-1]
    around = [np.roll(healthy.data, s, a)[1:-1, 1:-1, 1:-1] for a in range(3) for s in (-1, 1)]
    assert np.count_nonzero((own > 0) & (own != around).all(axis=0)) < 20


def test_flair_shows_the_lesions_that_raters_drew(data, tmp_path):
    t1, flair, truth = (
        data / f"ms-lesions/patient19_{name}.nii.gz" for name in ("T1w", "FLAIR", "lesion")
    )
    list(prepare_files(t1, tmp_path, flair=flair))
    found, shares, classes = (
        nb.load(tmp_path / f"patient19_T1w_{part}.nii.gz").get_fdata()
        for part in ("lesions", "probseg", "tissues")
    )
    drawn = nb.load(truth).get_fdata() > 0
    assert 2 * found[drawn].sum() / (found.sum() + drawn.sum()) > 0.75
    assert shares.shape == (*drawn.shape, 3) and set(np.unique(classes)) == {0, 1, 2, 3}
    assert np.allclose(shares.sum(axis=-1)[classes > 0], 1, atol=0.01)
    with pytest.raises(InputError, match="only one of the 2 scans"):
        list(prepare_files([t1, flair], tmp_path / "two", flair=flair))


def test_a_young_head_has_no_lesions_and_its_skull_outlasts_its_brain(data):
    image, regions = diseases.ixi_head(data, "614")
    well = tissues(prepare_head(image)).volumes()
    fluid = np.percentile(image.data[np.isin(regions, diseases.VENTRICLES)], 20)
    ill = tissues(prepare_head(diseases.shrunk_in_its_skull(image, regions > 0, fluid, 0.94)))
    sizes = ill.volumes()
    assert well[4] < 2000
    assert sum(well.values()) == pytest.approx(8 * np.count_nonzero(regions), rel=0.05)
    assert (sizes[1] + sizes[2]) / (well[1] + well[2]) == pytest.approx(0.94**3, abs=0.04)
    assert sum(sizes.values()) == pytest.approx(sum(well.values()), rel=0.05)


def test_a_cavity_of_half_the_cerebrum_is_fluid_and_no_bias_field(data, tmp_path):
    image, regions = diseases.ixi_head(data, "015")
    x, _, z = diseases.places(image, regions > 0)
    cavity = (regions > 1) & (x < -4) & (z > -25)
    fluid = np.median(image.data[np.isin(regions, diseases.VENTRICLES)])
    diseases.filled(image, cavity, fluid).save(tmp_path / "head.nii.gz")
    found = prepare_scan(tmp_path / "head.nii.gz").tissues.data
    assert np.mean(np.isin(found[cavity], (1, 2))) < 0.05
    assert np.mean(found[np.isin(regions, range(81, 89)) & (x > 10)] == 2) > 0.8


def test_ventricles_as_bright_as_grey_matter_are_fluid(data, brain):
    classes = read_image(data / "oasis-volumes/1011_classified.nii.gz")
    noise = np.random.default_rng(0).normal(0, 2, classes.shape) * (classes.data > 0)
    density = np.array([0, 97, 95, 78])[classes.data.astype(int)] + noise
    found = tissues(prepare(Image(density, classes.affine)))
    inner = ndimage.binary_erosion(np.isin(brain[1], diseases.VENTRICLES))
    voxels = np.rint(found.grid.to_voxels(classes.grid.to_world(np.argwhere(inner)))).astype(int)
    assert np.mean(found.data[tuple(voxels.T)] == 3) > 0.75


@pytest.mark.long
def test_a_lesion_mask_stays_out_of_the_tissues_and_the_atlas(data, tmp_path):
    rows = []
    for number in ("013", "015", "014"):
        image, regions = diseases.ixi_head(data, number)
        x, y, z = diseases.places(image, regions > 0)
        stroke = (regions > 1) & (np.hypot(np.hypot(x + 35, y / 1.5), z - 20) < 25)
        stroke &= number == "014"
        row = {"id": number} | {k: tmp_path / f"{number}_{k}.nii.gz" for k in ("image", "lesion")}
        diseases.filled(image, stroke, 3 * np.median(image.data[regions > 99])).save(row["image"])
        Segmentation(stroke.view(np.uint8), image.affine).save(row["lesion"])
        rows.append(row)
    write_table(tmp_path / "cohort.csv", rows)
    options = {"clusters": 1, "weighting": "equal"}
    with Study.create(tmp_path / "study", tmp_path / "cohort.csv", **options) as study:
        sizes = {r["name"]: r["volume_mm3"] for r in study.volumes() if r["id"] == "014"}
        cluster = study.clusters()[0]
        atlas, frequency = study.atlas(cluster), study.atlas(cluster, contrast="lesion").image.data
    assert sizes["Lesions"] == pytest.approx(8 * stroke.sum(), rel=0.05)
    assert sizes["Grey matter"] < tissues(prepare_head(image)).volumes()[1] - 2 * stroke.sum()
    # In a third of the mean, the stroke would be half as bright again as white matter.
    there = atlas.mean.data[frequency > 0.3]
    assert len(there) > 0.5 * stroke.sum() and np.percentile(there, 99) < 1.2 * atlas.scale
    alone = prepare_scan(rows[2]["image"], lesions=rows[2]["lesion"])
    assert alone.lesions.data[stroke].all() and not alone.tissues.data[stroke].any()
    assert alone.volumes == pytest.approx(sizes, rel=0.01)
