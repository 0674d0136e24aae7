"""The names in the tables that TemplateFlow's client bundles, read offline."""

import re

import numpy as np
import pytest

from atlasmith.export.contrasts import outside_bids
from atlasmith.export.spaces import spatial_reference
from atlasmith.io.regions import Region, complete_regions, counted_from_one, read_regions
from atlasmith.io.tables import read_table
from atlasmith.study import spaces, templateflow, templateflow_names
from atlasmith.study.state import State
from atlasmith.study.templateflow import _atlas, _listed, _template


@pytest.fixture(scope="module", autouse=True)
def home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(folder := tmp_path_factory.mktemp("templateflow")))
        templateflow.fill()
        yield folder


def regions_of(space, atlas):
    files = _atlas(_listed(space), space, atlas)
    return templateflow_names.region_names(files["regions"], files.get("table"))


def names_of(space, atlas):
    return {region.id: region.name for region in regions_of(space, atlas)}


@pytest.mark.parametrize(
    ("space", "atlas", "count", "expected"),
    [
        ("MNI152NLin6Asym", "HOCPA:th25", 48, {1: "Frontal Pole", 7: "Precentral Gyrus"}),
        ("MNI152NLin2009cAsym", "HOCPA:th0", 48, {48: "Occipital Pole"}),
        (
            "MNI152NLin2009cAsym",
            "HOCPAL:th25",
            96,
            {1: "Left Frontal Pole", 96: "Right Occipital Pole"},
        ),
        ("MNI152NLin2009cAsym", "HOSPA:th25", 21, {9: "Left Hippocampus", 21: "Right Accumbens"}),
        (
            "Fischer344",
            "v4",
            116,
            {3: "Lateral Ventricle", 156: "Left Thalamus", 242: "Right Thalamus"},
        ),
        ("NMT31Sym", "D99", 197, {2: "8Bm", 16: "29", 19: "CA1"}),
        ("SUIT", "Buckner2011:7n", 7, {1: "Network1"}),
    ],
)
def test_an_atlas_has_its_authors_names(space, atlas, count, expected):
    names = names_of(space, atlas)
    assert len(names) == count and expected.items() <= names.items()


def test_hocpal_agrees_with_the_rows_that_its_own_table_has(home):
    rows = read_table(next(home.glob("*/*HOCPAL_dseg.tsv"))).rows
    names = names_of("MNI152NLin6Asym", "HOCPAL:th25")
    alike = [names[int(row["index"]) + 1][:19] == row["name"][:19] for row in rows]
    assert len(rows) > 50 and all(alike)


def test_an_older_clients_table_that_counts_from_0_gives_the_same_names(home, tmp_path):
    right = names_of("MNI152NLin6Asym", "HOCPA:th25")
    lines = ["index\tname\txyz", *(f"{id - 1}\t{name}\t1, 2, 3" for id, name in right.items())]
    (old := tmp_path / "dseg.tsv").write_text("\n".join(lines))
    found = templateflow_names.region_names(tmp_path / "atlas-HOCPA_dseg.nii.gz", old)
    assert {region.id: region.name for region in found} == right

    saved = complete_regions(right, read_regions(old))  # What the first release made of it.
    assert saved[0].name == "Insular Cortex"
    for _ in range(2):
        saved = templateflow_names.corrected("hocpa:th25", saved)
        assert {region.id: region.name for region in saved} == right


@pytest.mark.parametrize(
    ("first", "ids", "expected"),
    [
        ("Pole", [1, 2], {1: "Pole", 2: "Insula"}),
        ("Hintergrund", [1], {1: "Insula"}),
        ("Background", [1, 2], {1: "Insula"}),
    ],
)
def test_a_users_table_is_shifted_only_if_the_image_agrees(first, ids, expected):
    table = [Region(0, first, "#000000"), Region(1, "Insula", "#ff0000")]
    assert {one.id: one.name for one in counted_from_one(table, np.array(ids))} == expected


def test_every_table_of_a_volume_is_read_and_only_fluid_is_fluid(home):
    tables = [
        path
        for path in home.glob("*/*_dseg.tsv")
        if not re.search("fsaverage|[2-9]00P|1000P", path.name)
    ]
    regions = [region for table in tables for region in read_regions(table)]
    fluid = {" ".join(r.name.lower().replace("_", "-").split("-")) for r in regions if r.is_fluid}
    sides = ("left", "right", "l", "r")
    assert {" ".join(word for word in name.split() if word not in sides) for name in fluid} == {
        *("csf", "cerebrospinal fluid", "aqueduct", "third ventricle", "fourth ventricle"),
        *("lateral ventricle", "lateral ventricles", "lateral ventrical"),
        *("inferior lateral ventricle", "inf lat vent", "ventricles"),
        *("3rd ventricle", "4th ventricle", "5th ventricle"),
    }


@pytest.mark.parametrize(
    ("name", "is_fluid"),
    [
        *((name, True) for name in ("Left-Inf-Lat-Vent", "LatVent_L", "3rd-Ventricle", "eCSF")),
        *((name, False) for name in ("Vent_Str_L", "PAG (peri-aqueductal)", "Lat_Vent_Thalamus")),
        ("Choroid plexus of the lateral ventricle", False),
    ],
)
def test_a_name_tells_fluid(name, is_fluid):
    assert Region(1, name, "#000000").is_fluid is is_fluid


def test_missing_and_outdated_names_are_told():
    assert regions_of("MNI152NLin6Asym", "HCP") == []
    (note,) = templateflow_names.notes("HCP", complete_regions([8, 10]))
    assert "no names for 2 of the 2 regions of HCP" in note
    schaefer = regions_of("MNI152NLin2009cAsym", "Schaefer2018:100Parcels7Networks")
    assert "correction of 2019" in templateflow_names.notes("Schaefer2018", schaefer)[0]
    assert not templateflow_names.notes("CerebrA", regions_of("MNI152NLin2009cSym", "CerebrA"))


def test_every_template_with_a_volume_has_one_to_register_to(home):
    for folder in home.glob("tpl-*"):
        cohort = next((f":{path.name}" for path in folder.glob("cohort-*")), "")
        space = folder.name[4:] + cohort
        if any(path.name.endswith(".nii.gz") for path in _listed(space)):
            assert _template(_listed(space), space, "T1w", True)["image"].exists()
    assert "UNIT1" in _template(_listed("MouseIn"), "MouseIn", "T1w", True)["image"].name


def test_an_export_names_its_space_and_its_contrast_as_bids_does():
    state = State("", modality="CT")
    assert outside_bids(state, "CT") == ["*_CT.*"] and not outside_bids(state, "T1w")
    assert spatial_reference("MNI152")["SpatialReferenceName"] == "MNI152NLin2009aSym"
    assert spaces.without_resolution("MNIInfant:res-2:cohort-1") == "MNIInfant:cohort-1"
