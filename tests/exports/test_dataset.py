import csv
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import nibabel as nib
import numpy as np
import pytest
from itk_tools import apply_forward
from phantoms import VENTRICLE, phantom, random_rotation

from atlasmith import AtlasmithError, InputError, Study, read_image
from atlasmith.core.errors import Cancelled
from atlasmith.core.progress import Monitor, monitored
from atlasmith.export import dataset as exporting
from atlasmith.io.points import write_points
from atlasmith.io.tables import write_table

IDS = ["../x", "<b>bold</b>", "=1+1", "sub-04", "04", "脑", "A", "a"]
CORONAL = np.array([[-1, 0, 0, 3], [0, 0, 1, -7], [0, -1, 0, 5], [0, 0, 0, 1.0]])


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Eight coronal slices, one of them turned; the last four have large ventricles."""
    folder, table = tmp_path_factory.mktemp("cohort"), []
    for n, id in enumerate(IDS):
        pose = random_rotation(2, 1) if n == 7 else None
        files = {"image": f"{n}_T2w.nii.gz", "segmentation": f"{n}_seg.nii.gz"}
        for image, name in zip(phantom(2, 48, 0.8 + n // 4, n, pose), files.values(), strict=True):
            type(image)(image.data, CORONAL @ image.affine).save(folder / name)
        covariates = {"age": 20 + 9 * n if n != 2 else None, "weight": 70, "<i>": "FM"[n % 2]}
        table.append({"id": id, **files, **covariates})
    write_table(folder / "cohort.csv", table)
    labels = {id: "<young>" if n < 4 else "=old" for n, id in enumerate(IDS) if n % 4}
    inputs = {"labels": labels, "name": "Étude <u>1", "quality": "fast"}
    with Study.create(folder / "study", folder / "cohort.csv", **inputs) as study:
        yield study


@pytest.fixture(scope="module")
def dataset(study, tmp_path_factory):
    return study.export(tmp_path_factory.mktemp("out") / "bids", transforms=True, meshes=True)


def anat(dataset, cohort, ending):
    return dataset / f"tpl-Etudeu1/cohort-{cohort}/anat/tpl-Etudeu1_cohort-{cohort}_{ending}"


def test_each_cluster_is_a_cohort_of_the_template(dataset):
    found = {path.name for path in anat(dataset, 2, "").parent.iterdir()}
    endings = "T2w.nii.gz T2w.json dseg.nii.gz dseg.tsv dseg.json probseg.nii.gz probseg.json"
    assert found == {anat(dataset, 2, ending).name for ending in endings.split()}
    small, large = (nib.load(anat(dataset, n, "dseg.nii.gz")).get_fdata() for n in (1, 2))
    assert (large == VENTRICLE).sum() > 3 * (small == VENTRICLE).sum() > 0
    atlas = nib.load(anat(dataset, 1, "T2w.nii.gz"))
    assert (atlas.shape[2], nib.aff2axcodes(atlas.affine)) == (1, ("R", "S", "A"))
    assert atlas.get_fdata().max() == pytest.approx(100, rel=0.15)
    assert json.loads((dataset / "atlasmith.json").read_text())["settings"]["quality"] == "fast"


def test_every_nifti_has_equal_qform_and_sform(dataset):
    paths = list(dataset.rglob("*.nii.gz"))
    assert len(paths) == 2 * 3 + 8 * 2
    for image in map(nib.load, paths):
        np.testing.assert_allclose(image.get_qform(coded=True)[0], image.get_sform(), atol=1e-4)


def test_probabilities_follow_the_region_table_and_sum_to_one(dataset):
    maps = nib.load(anat(dataset, 1, "probseg.nii.gz")).get_fdata()
    ids = np.array([int(row["index"]) for row in rows(anat(dataset, 1, "dseg.tsv"))])
    assert ids.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(maps.sum(axis=-1), 1, atol=2e-4)
    clear = maps.max(axis=-1) > 0.51
    regions = nib.load(anat(dataset, 1, "dseg.nii.gz")).get_fdata()
    np.testing.assert_array_equal(ids[maps.argmax(axis=-1)][clear], regions[clear])


def test_participants_have_the_promised_columns_and_text_stays_text(dataset):
    table = rows(dataset / "participants.tsv")
    fixed = ["participant_id", "id", "label", "cluster", "cohort", "confidence", "weight"]
    assert list(table[0]) == [*fixed, *(f"x{n}" for n in range(1, 11)), "age", "weight_2", "<i>"]
    assert [row["id"] for row in table] == [id.replace("=", "'=") for id in IDS]
    assert [row["cluster"] for row in table] == ["<young>"] * 4 + ["'=old"] * 4
    assert [row["age"] for row in table[:3]] == ["20", "29", "n/a"]
    assert sum(float(row["weight"]) for row in table[:4]) == pytest.approx(1)
    participants = {row["participant_id"].lower() for row in table}
    assert len(participants) == 8
    assert all(re.fullmatch("sub-[a-z0-9]+", name) for name in participants)


def test_simpleitk_brings_every_member_onto_its_atlas_as_we_do(study, dataset):
    table = rows(dataset / "transforms.tsv")
    assert [path.name for path in dataset.parent.iterdir()] == ["bids"]
    ours = dict(item for cluster in study.clusters() for item in study.transforms(cluster))
    for id, row in zip(IDS, table, strict=True):
        path, scan = anat(dataset, row["cohort"], "T2w.nii.gz"), study.state.subject(id).image
        warped, atlas = apply_forward(dataset / row["folder"], path, scan), read_image(path)
        np.testing.assert_allclose(
            warped, ours[id].resample(read_image(scan), atlas.grid).data, atol=0.1
        )
        assert np.corrcoef(warped.ravel(), atlas.data.ravel())[0, 1] > 0.97


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_escapes_what_users_named(dataset):
    page = Page((dataset / "report.html").read_text(encoding="utf-8"))
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert page.tags.count("img") >= 4
    assert not {"i", "u", "young", "script"} & set(page.tags)
    for text in (
        "Étude <u>1",
        "<b>bold</b>",
        "<young>",
        "Cross-validated",
        "Xie Y",
        "not for diagnosis",
    ):
        assert text in page.text
    assert "69.5 ± 11.6" in page.text  # the ages 56, 65, 74 and 83


@pytest.mark.usefixtures("blank_plots")
def test_overwriting_is_asked_for_and_spares_other_files(study, tmp_path):
    study.export(tmp_path, transforms=True)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="overwrite"):
        study.export(tmp_path)
    study.export(tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not (tmp_path / "transforms").exists()


def test_neither_the_study_nor_another_dataset_is_overwritten(study, tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\n")
    for folder in (study.folder, tmp_path):
        with pytest.raises(InputError, match="folder of its own"):
            study.export(folder, overwrite=True)


def test_a_cancelled_export_leaves_nothing(study, tmp_path):
    monitor = Monitor(lambda stage, *_: stage == "Writing the report" and monitor.cancel())
    with pytest.raises(Cancelled), monitored(monitor):
        study.export(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_full_disk_leaves_the_earlier_export_as_it_was(study, dataset, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    before = contents(dataset.parent)
    monkeypatch.setattr(exporting, "render_report", fail)
    with pytest.raises(AtlasmithError, match="No space left"):
        study.export(dataset, overwrite=True)
    assert contents(dataset.parent) == before


def test_a_wide_table_is_exported_whole_and_reported_in_part(study, tmp_path):
    extra = {f"c{n}": 1.0 for n in range(60)}
    subjects = tuple(replace(subject, covariates=extra) for subject in study.state.subjects)
    with study.copy(tmp_path / "wide") as wide:
        wide.apply(replace(wide.state, subjects=subjects))
        out = wide.export(tmp_path / "out")
    assert rows(out / "participants.tsv")[0]["c59"] == "1"
    text = Page((out / "report.html").read_text(encoding="utf-8")).text
    assert "c39" in text
    assert "c40" not in text


def test_pictures_get_true_2d_transforms(tmp_path):
    for seed in range(2):
        phantom(2, 48, seed=seed)[0].save(tmp_path / "in" / f"{seed}.png")
    with Study.create(tmp_path / "s", tmp_path / "in", clusters=1, quality="fast") as study:
        out = study.export(tmp_path / "out", transforms=True)
    warped = apply_forward(
        out / "transforms/1", out / "planar/cohort-1.nii.gz", tmp_path / "in/1.png"
    )
    atlas = nib.load(out / "tpl-s/cohort-1/anat/tpl-s_cohort-1_T1w.nii.gz").get_fdata()
    assert np.corrcoef(warped.ravel(), atlas.ravel())[0, 1] > 0.97


def test_a_study_of_point_sets_exports_its_mean_shape(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    for width in (18, 20, 22):
        outline = np.column_stack([width * np.cos(angles), 8 * np.sin(angles)])
        write_points(outline, tmp_path / "in" / f"{width}.csv")
    with Study.create(tmp_path / "s", tmp_path / "in", clusters=1) as study:
        out = study.export(tmp_path / "out", transforms=True)
    mean = np.loadtxt(
        out / "tpl-s/cohort-1/anat/tpl-s_cohort-1_points.csv", delimiter=",", skiprows=1
    )
    np.testing.assert_allclose(np.ptp(mean, axis=0), [40, 16], rtol=0.1)
    assert all(any((out / row["folder"]).iterdir()) for row in rows(out / "transforms.tsv"))


def test_a_study_of_segmentations_exports_regions_and_transforms(study, tmp_path):
    files = [subject.segmentation for subject in study.state.subjects[:3]]
    with Study.create(tmp_path / "s", files, clusters=1) as outlines:
        out = outlines.export(tmp_path / "out", transforms=True)
    written = sorted(path.name for path in out.glob("tpl-s/cohort-1/anat/*.nii.gz"))
    assert written == ["tpl-s_cohort-1_dseg.nii.gz", "tpl-s_cohort-1_probseg.nii.gz"]
    assert len(list(out.glob("transforms/*/affine.txt"))) == 3
