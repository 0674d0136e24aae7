"""TemplateFlow's own client, with its own list of files, and a stand-in for the network."""

from types import SimpleNamespace

import pytest
import requests

from atlasmith.core.errors import InputError
from atlasmith.io.regions import read_regions
from atlasmith.study import templateflow

SERVER = "https://templateflow.s3.amazonaws.com"
SYM = "tpl-MNI152NLin2009cSym"


@pytest.fixture(scope="module")
def _folder(tmp_path_factory):
    return tmp_path_factory.mktemp("templateflow")


@pytest.fixture(autouse=True)
def network(_folder, monkeypatch):
    """It is down until `up` is set. A file then holds its own address."""
    state = SimpleNamespace(up=False, breaks=False, asked=[])

    def get(url, **_):
        state.asked.append(url)
        if not state.up:
            raise requests.ConnectionError(url)

        def pieces(_size):
            yield url.encode()
            if state.breaks:
                raise requests.ConnectionError(url)

        return SimpleNamespace(status_code=200, headers={}, iter_content=pieces)

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(_folder))
    monkeypatch.delenv("TEMPLATEFLOW_USE_DATALAD", raising=False)
    monkeypatch.setattr(requests, "get", get)
    return state


@pytest.fixture
def listed(network):
    """The client's list of all files is in the folder."""
    with pytest.raises(InputError, match=r"neither a file nor a template.*MNI152NLin6Asym"):
        templateflow.find("Nowhere", "T1w", download=True)
    assert not network.asked


def test_the_client_downloads_just_what_is_needed_and_only_once(network, _folder):
    wanted = "MNI152NLin6Asym:res-2", "T2w", "Schaefer2018:desc-100Parcels7Networks"
    stem = "tpl-MNI152NLin6Asym/tpl-MNI152NLin6Asym"
    atlas = "atlas-Schaefer2018_desc-100Parcels7Networks_dseg"
    network.up = True
    files = templateflow.find(wanted[0], "T1w", wanted[2], download=True)
    assert read_regions(files["table"])[0].name == "7Networks_LH_Vis_1"  # the client has tables
    assert {role: files[role].read_text() for role in files.keys() - {"table"}} == {
        "image": f"{SERVER}/{stem}_res-02_T1w.nii.gz",
        "mask": f"{SERVER}/{stem}_res-02_desc-brain_mask.nii.gz",
        "regions": f"{SERVER}/{stem}_res-02_{atlas}.nii.gz",
    }
    assert templateflow.find(*wanted) == files  # in another contrast, what is there serves
    assert len(network.asked) == 3


@pytest.mark.parametrize("breaks", [False, True])
def test_without_a_network_it_says_what_to_download_and_where_to(network, _folder, breaks):
    network.up = network.breaks = breaks
    with pytest.raises(InputError, match="cannot be reached") as refusal:
        templateflow.find("MNIPediatricAsym:cohort-2", "T2w", download=True)
    folder = "tpl-MNIPediatricAsym/cohort-2"
    assert str(_folder / folder) in str(refusal.value)
    for ending in ("T2w", "desc-brain_mask"):
        file = f"{folder}/tpl-MNIPediatricAsym_cohort-2_res-1_{ending}.nii.gz"
        assert f"{SERVER}/{file}" in str(refusal.value)
        assert not (_folder / file).read_bytes()


def test_files_that_are_put_there_need_no_network(network, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    with pytest.raises(InputError, match="Download these files") as refusal:
        templateflow.find("MNI152NLin2009cSym", "T1w", "CerebrA")
    assert str(tmp_path / SYM) in str(refusal.value)
    (tmp_path / SYM).mkdir()
    for address in (word for word in str(refusal.value).split() if word.startswith(SERVER)):
        (tmp_path / address.removeprefix(f"{SERVER}/")).write_text("fetched by hand")
    files = templateflow.find("MNI152NLin2009cSym", "T1w", "CerebrA", download=True)
    assert files["table"].name == f"{SYM}_atlas-CerebA_dseg.tsv"
    assert len(files) == 4 and not network.asked


@pytest.mark.parametrize(
    ("space", "atlas", "message"),
    [
        ("MNIInfant", None, "Name one, as in MNIInfant:cohort-1"),
        ("MNIInfant:cohort-99", None, "has no cohort-99"),
        ("MNI152NLin6Asym:res-77", None, "no T1w or T2w volume at res-77"),
        ("fsLR", None, "no T1w or T2w volume"),
        ("MNI152NLin6Asym", "HOCPA", "Name one of HOCPA:th0, HOCPA:th25, HOCPA:th50"),
        ("MNI152NLin6Asym", "CerebrA", "nor drawn on MNI152NLin6Asym, which has .*Schaefer2018"),
        ("MNI152NLin2009cSym", "CerebrA", "Choose the space MNI152NLin2009cSym again"),
    ],
)
def test_a_name_that_is_not_enough_is_answered_with_the_choices(
    listed, network, space, atlas, message
):
    with pytest.raises(InputError, match=message):
        templateflow.find(space, "T1w", atlas)
    assert not network.asked


def test_cerebras_own_table_gives_each_name_its_side(listed, _folder):
    regions = read_regions(_folder / SYM / f"{SYM}_atlas-CerebA_dseg.tsv")
    names = {region.id: region.name for region in regions}
    assert (names[48], names[99]) == ("Right Hippocampus", "Left Hippocampus")
    assert len(set(names.values())) == 102


def test_an_id_that_serves_both_sides_is_named_for_neither(tmp_path):
    (tmp_path / "dseg.tsv").write_text("index\themi\tname\n7\tL\tcuneus\n7\tR\tcuneus\n")
    assert [region.name for region in read_regions(tmp_path / "dseg.tsv")] == ["cuneus"]


@pytest.mark.parametrize(
    ("status", "size", "content", "message"),
    [
        (404, 4, b"gone", "did not give tpl-MNI305_T1w.nii.gz .HTTP status 404"),
        (200, 7, b"\n<html>", "cannot be reached"),
        (200, 900, b"\x1f\x8bhalf", "cannot be reached"),
    ],
)
def test_a_wrong_answer_is_not_kept(_folder, monkeypatch, status, size, content, message):
    answer = SimpleNamespace(
        status_code=status, headers={"content-length": size}, iter_content=lambda _: [content]
    )
    monkeypatch.setattr(requests, "get", lambda *_, **__: answer)
    with pytest.raises(InputError, match=message):
        templateflow.find("MNI305", "T1w", download=True)
    assert not any(file.stat().st_size for file in _folder.glob("tpl-MNI305/*.nii.gz"))


def test_a_template_with_sidecars_is_downloaded(network):
    network.up = True
    files = templateflow.find("SUIT", "T1w", "Diedrichsen2009", download=True)
    assert files["regions"].read_text().endswith("tpl-SUIT_atlas-Diedrichsen2009_dseg.nii.gz")
