import csv

import numpy as np
import pytest
from cohorts import cache_files, made_since, write_cohort
from phantoms import VENTRICLE, WHITE

from atlasmith import Image, InputError, Segmentation, Study, read_image, read_segmentation

SKULL = 250


@pytest.fixture
def heads(tmp_path):
    """Four brains, and in `heads.csv` the same within a bright ring that their masks leave out."""
    write_cohort(tmp_path, count=4)
    rows = ["id,image,mask"]
    for n in range(4):
        brain = read_image(tmp_path / f"s{n}.nii.gz")
        x, y, _ = np.indices(brain.shape) - 17.5
        radius = np.hypot(x, y)
        assert not brain.data[radius > 16].any()
        head = np.where((radius > 16) & (radius < 17.5), SKULL, brain.data)
        Image(head, brain.affine).save(tmp_path / f"head{n}.nii.gz")
        mask = Segmentation((radius <= 16).astype(np.uint8) * 7, brain.affine)
        mask.save(tmp_path / f"mask{n}.nii.gz")
        rows.append(f"s{n},head{n}.nii.gz,mask{n}.nii.gz")
    (tmp_path / "heads.csv").write_text("\n".join(rows))
    return tmp_path


def atlas_of(folder, inputs):
    with Study.create(folder, inputs, clusters=1, quality="fast") as study:
        return study.atlas(study.build()[0]).image.data


def test_masked_heads_give_the_atlas_of_their_brains(heads):
    brains = atlas_of(heads / "brains", heads / "subjects.csv")
    np.testing.assert_allclose(atlas_of(heads / "masked", heads / "heads.csv"), brains, atol=1e-3)
    unmasked = atlas_of(heads / "unmasked", sorted(heads.glob("head?.nii.gz")))
    assert brains.max() < SKULL / 2 < unmasked.max()


def test_a_changed_mask_has_its_subject_alone_prepared_again(heads):
    with Study.create(heads / "study", heads / "heads.csv") as study:
        study.build(atlases=False)
        before, mask = cache_files(study.folder), read_segmentation(heads / "mask1.nii.gz")
        mask.data[:10] = 0
        mask.save(heads / "mask1.nii.gz")
        assert study.check_files().changed == ("s1",)
        study.build(atlases=False)
        assert made_since(before, study.folder)["prepared"] == 1


def test_a_mask_that_misses_the_anatomy_is_refused_by_name(heads):
    mask = read_segmentation(heads / "mask2.nii.gz")
    mask.data[...] = 0
    mask.data[:2, :2] = 1
    mask.save(heads / "mask2.nii.gz")
    with pytest.raises(InputError, match=r"mask2\.nii\.gz"):
        atlas_of(heads / "study", heads / "heads.csv")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("lut.txt", "# FreeSurfer\n0 Unknown 0 0 0 0\n3 Ventricle 120 18 134 0\n"),
        ("snap.label", '0 0 0 0 0 0 0 "Clear Label"\n3 120 18 134 1 1 1 "Ventricle"\n'),
        ("dseg.tsv", "index\tname\tcolor\n3\tVentricle\t#781286\n"),
    ],
    ids=["FreeSurfer", "ITK-SNAP", "BIDS"],
)
def test_imported_regions_are_saved_and_exported_with_nothing_computed(home, name, text):
    (home / "first.tsv").write_text("index\tname\tcolor\n2\tWhite\t#ffffff\n3\tHole\t#000000\n")
    (home / name).write_text(text)
    before = cache_files(home / "study")
    with Study.open(home / "study") as study:
        study.import_regions(home / "first.tsv")
        study.import_regions(home / name)
    with Study.open(home / "study") as study:
        study.build()
        assert not made_since(before, home / "study")
        study.export(home / "export")
    table = next(home.glob("export/tpl-*/cohort-1/anat/*_dseg.tsv")).read_text().splitlines()
    rows = {int(r["index"]): (r["name"], r["color"]) for r in csv.DictReader(table, delimiter="\t")}
    assert (rows[VENTRICLE], rows[WHITE]) == (("Ventricle", "#781286"), ("White", "#ffffff"))


def test_a_file_that_names_no_regions_is_refused_and_changes_nothing(study, home):
    (home / "notes.txt").write_text("Scanned on Monday.\n")
    before = study.state
    with pytest.raises(InputError, match=r"notes\.txt"):
        study.import_regions(home / "notes.txt")
    assert study.state == before
