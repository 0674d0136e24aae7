"""Studies that the release saved open whole, although their subjects' files are gone.

What the cache holds must come back exactly. What is computed from it need only come close, since
processors round differently.
"""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import atlasmith
from atlasmith.study import edits

FIELDS = ("id", "number", "name", "color")
FORMAT_2 = ["contrasts", "visits", "recipe_1"]
REMADE = {"slices", "volumes", "recipe_1", "lesions"}
"""Their atlases are of a method that is gone. "recipe_1" also has a removed reference subject."""
KEPT = ["segmentations", "points", "contrasts", "visits"]


@pytest.fixture(params=["slices", "volumes", "segmentations", "points", "lesions", *FORMAT_2])
def home(request, unpack):
    return unpack(request.param)


@pytest.fixture
def study(home):
    with atlasmith.Study.open(home / "study") as opened:
        yield opened


@pytest.fixture
def facts(home):
    return json.loads((home / "expected.json").read_text())


@pytest.fixture
def arrays(home):
    with np.load(home / "expected.npz") as stored:
        return dict(stored)


def saved_state(home):
    fields = json.loads((home / "study/study.json").read_text())
    for subject in fields["subjects"]:
        for role in subject.keys() & {"image", "segmentation", "mask"}:
            subject[role] = Path(subject[role]).name
        for contrast, path in subject.get("contrasts", {}).items():
            subject["contrasts"][contrast] = Path(path).name
    fields["settings"].pop("recipe", None)
    return {name: value for name, value in fields.items() if name not in ("version", "folder")}


def holds(whole, part):
    """Whether `whole` is `part`, but for fields that a later version adds."""
    if isinstance(part, dict):
        return all(name in whole and holds(whole[name], value) for name, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


def cached(home):
    return {(file.name, file.stat().st_mtime_ns) for file in home.glob("study/cache/*")}


def rows(table):
    return list(csv.DictReader(table.read_text("utf-8").splitlines(), delimiter="\t"))


def values_at(data, affine, shape, other_affine):
    """An image's values at the voxels of another grid."""
    between = np.linalg.solve(affine, other_affine)
    return ndimage.affine_transform(data, between, output_shape=shape, order=0, mode="nearest")


def test_the_state_is_read_and_saved_again_without_loss(home):
    before = saved_state(home)
    assert {edit["action"] for edit in before["cluster_edits"]} == {"merge", "split", "move"}
    with atlasmith.Study.open(home / "study") as study:
        assert study.read_only is None
        assert study.check_files().missing == study.map().ids
        study.export_labels(home / "labels.tsv")
        study.edit(edits.rename_study, "renamed")
    assert {row["id"]: row["label"] for row in rows(home / "labels.tsv")} == before["assignments"]
    assert holds(saved_state(home), {**before, "name": "renamed"})


def test_the_user_is_told_once_what_is_made_again(home, request):
    name = request.node.callspec.params["home"]
    with atlasmith.Study.open(home / "study", read_only=True) as study:
        told = " ".join(study.notes)
    assert ("atlases" in told, "reference" in told) == (name in REMADE, name == "recipe_1")
    with atlasmith.Study.open(home / "study") as study:
        assert study.notes == []


@pytest.mark.parametrize("home", sorted(REMADE), indirect=True)
@pytest.mark.usefixtures("blank_plots")
def test_atlases_of_the_earlier_method_are_made_again_from_the_cached_scans(
    home, study, facts, arrays
):
    clusters = study.build()
    assert [list(c.members) for c in clusters] == [c["members"] for c in facts["clusters"]]
    for cluster in clusters:
        atlas, voxels = study.atlas(cluster), arrays[f"{cluster.number}/image"]
        affine = arrays[f"{cluster.number}/affine"]
        found = values_at(atlas.image.data, atlas.image.affine, voxels.shape, affine)
        assert np.corrcoef(found.ravel(), voxels.ravel())[0, 1] > 0.97
        assert atlas.segmentation.regions.size >= 3
    assert (study.export(home / "export", transforms=True) / "volumes.tsv").is_file()


@pytest.mark.parametrize("home", ["slices", "volumes", *KEPT], indirect=True)
def test_the_map_and_the_edited_clusters_are_the_saved_ones(study, facts, arrays):
    assert list(study.map().ids) == facts["ids"]
    np.testing.assert_array_equal(study.map().embedding, arrays["embedding"])
    np.testing.assert_array_equal(study.map().distances, arrays["distances"])
    for cluster, saved in zip(study.clusters(), facts["clusters"], strict=True):
        assert [getattr(cluster, name) for name in FIELDS] == [saved[name] for name in FIELDS]
        assert list(cluster.members) == saved["members"]
        assert study.weights(cluster) == saved["weights"]


@pytest.mark.parametrize("home", KEPT, indirect=True)
def test_nothing_is_computed_again(home):
    before = cached(home)
    with atlasmith.Study.open(home / "study") as study:
        study.stats()
        for cluster in study.build():
            assert tuple(id for id, _ in study.transforms(cluster)) == cluster.members
    made = {name.partition("-")[0] for name, _ in cached(home) - before}
    assert made <= {"examined", "evidence", "repeats", "mirrored"}, "checks that are new since"


@pytest.mark.parametrize("home", KEPT, indirect=True)
def test_the_atlases_have_the_saved_voxels(study, arrays):
    for cluster in study.clusters():
        atlas, start = study.cached_atlas(cluster), f"{cluster.number}/"
        saved = {name.removeprefix(start): arrays[name] for name in arrays if start in name}
        np.testing.assert_array_equal(atlas.image.affine, saved.pop("affine"))
        if "points" in saved:
            np.testing.assert_array_equal(atlas.points, saved.pop("points"))
        else:
            found = atlas.probabilities.of(2).data
            np.testing.assert_allclose(found, saved.pop("probability"), atol=1e-6)
        assert "image" in saved
        for name, voxels in saved.items():
            np.testing.assert_array_equal(getattr(atlas, name).data, voxels)


@pytest.mark.parametrize("home", ["segmentations", "contrasts", "visits"], indirect=True)
def test_the_transforms_lead_where_they_did(study, arrays):
    for cluster in study.clusters():
        transforms = dict(study.transforms(cluster))
        for id in cluster.members:
            found = transforms[id].map_points(arrays["probes"])
            np.testing.assert_allclose(found, arrays[f"probes/{id}"], atol=1e-3)


@pytest.mark.parametrize("home", KEPT, indirect=True)
def test_the_export_holds_the_saved_atlases(home, study, facts, arrays):
    export = home / "export"
    study.export(export, transforms=True)
    cohorts = {id: str(c["number"]) for c in facts["clusters"] for id in c["members"]}
    table = rows(export / "participants.tsv")
    assert {row["id"]: row["cohort"] for row in table if row["id"] in cohorts} == cohorts
    assert {row["id"] for row in rows(export / "transforms.tsv")} == cohorts.keys()
    kind = saved_state(home)["kind"]
    parts = {"dseg": "segmentation"} | ({"T1w": "image"} if kind == "scans" else {})
    for number in set(cohorts.values()):
        (folder,) = export.glob(f"tpl-*/cohort-{number}/anat")
        if kind == "points":
            found = atlasmith.read_points(next(folder.glob("*_points.csv")))
            np.testing.assert_allclose(found, arrays[f"{number}/points"], atol=1e-3)
            continue
        for suffix, name in parts.items():
            image = nibabel.load(next(folder.glob(f"*_cohort-{number}_{suffix}.nii.gz")))
            voxels, affine = arrays[f"{number}/{name}"], arrays[f"{number}/affine"]
            found = np.atleast_3d(image.get_fdata())
            assert found.size == voxels.size
            found = values_at(found, image.affine, voxels.shape, affine)
            np.testing.assert_array_equal(found, voxels)


@pytest.mark.parametrize("home", KEPT, indirect=True)
def test_a_new_label_gets_its_atlas_from_the_cached_subjects(study, facts, arrays):
    study.import_labels(facts["new labels"])
    assert study.cached_atlas("new") is None
    assert list(study.build()["new"].members) == facts["new members"]
    atlas, voxels = study.cached_atlas("new"), arrays["new/image"]
    found = values_at(atlas.image.data, atlas.image.affine, voxels.shape, arrays["new/affine"])
    assert np.linalg.norm(found - voxels) < 0.02 * np.linalg.norm(voxels)


@pytest.mark.parametrize("home", FORMAT_2, indirect=True)
def test_the_regions_have_the_saved_volumes(study, facts):
    assert study.volumes() == [pytest.approx(row) for row in facts["volumes"]]


@pytest.mark.parametrize("home", ["contrasts"], indirect=True)
def test_the_further_contrasts_have_the_saved_atlases(study, arrays):
    for cluster in study.clusters():
        found = study.atlas(cluster, "T2w").image.data
        np.testing.assert_array_equal(found, arrays[f"T2w of {cluster.number}"])


@pytest.mark.parametrize("home", ["lesions"], indirect=True)
def test_lesions_are_as_frequent_as_they_were(study, arrays):
    for cluster in study.clusters():
        found, saved = study.atlas(cluster, "lesion").image, arrays[f"lesion of {cluster.number}"]
        assert found.data.sum() == pytest.approx(saved.sum(), rel=0.15)


def test_a_cleared_cache_keeps_what_the_missing_files_held(study):
    before = [cluster.members for cluster in study.clusters()]
    study.clear_cache()
    assert [cluster.members for cluster in study.build()] == before
