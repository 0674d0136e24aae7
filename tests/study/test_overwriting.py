"""No command replaces another subject's or another question's results unasked."""

import shutil

import nibabel
import numpy as np
import pytest
from cohorts import write_cohort
from phantoms import phantom

from atlasmith import AtlasmithError, Study
from atlasmith.analysis.norms import writer as centile_files
from atlasmith.core.outputs import RECORD, WouldReplace
from atlasmith.io.meshes import save_surfaces
from atlasmith.io.regions import complete_regions
from atlasmith.io.tables import read_table

pytestmark = pytest.mark.usefixtures("blank_plots")
# What a command is asked first, and then something else.
ASKED = {
    "norms": ("norms STUDY s0 --no-map", "norms STUDY s1 --no-map"),
    "peers": ("norms STUDY s0 --no-map", "norms STUDY s0 --no-map --where age>21"),
    "patients": ("norms STUDY a/T1.nii.gz --no-map", "norms STUDY b/T1.nii.gz --no-map"),
    "change": ("change STUDY p0", "change STUDY p1"),
    "compare": ("compare STUDY --covariate age", "compare STUDY --covariate time2"),
    "stats": ("stats STUDY --covariate age", "stats STUDY --covariate time2"),
    "place": ("place STUDY a/T1.nii.gz", "place STUDY b/T1.nii.gz"),
    "segment": ("segment STUDY a/T1.nii.gz", "segment STUDY b/T1.nii.gz"),
    "prepare": ("prepare a/T1.nii.gz", "prepare b/T1.nii.gz"),
    "register": ("register s0.nii.gz s1.nii.gz", "register s0.nii.gz s2.nii.gz"),
    "mean-shape": tuple(f"mean-shape s0_seg.nii.gz s1_seg.nii.gz --region {n}" for n in (3, 4)),
}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("overwriting")
    header, *rows = write_cohort(folder, 18, size=28).read_text().split()
    rows = [f"{row},p{n % 14},{n % 5}" for n, row in enumerate(rows[:16])]
    (folder / "subjects.csv").write_text("\n".join([f"{header},person,time2", *rows]))
    for name, scan in (("a", "s16"), ("b", "s17")):
        (folder / name).mkdir()
        shutil.copy(folder / f"{scan}.nii.gz", folder / name / "T1.nii.gz")
    with Study.create(folder / "STUDY", folder / "subjects.csv", quality="fast") as study:
        study.build()
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ASKED)
def test_other_results_are_replaced_only_when_asked(cli, scans, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(scans)
    first, second = ([*words.split(), "-o", tmp_path] for words in ASKED[kind])
    cli(*first)
    cli(*first)
    before = contents(tmp_path)
    assert "--overwrite" in cli(*second, status=2).err
    assert contents(tmp_path) == before
    cli(*second, "--overwrite")
    assert contents(tmp_path) != before
    cli(*first, status=2)


def test_a_page_without_a_record_is_known_by_the_id_on_it(cli, scans, tmp_path):
    cli("norms", scans / "STUDY", "s10", "--no-map", "-o", tmp_path)
    (tmp_path / RECORD).unlink()
    cli("norms", scans / "STUDY", "s1", "--no-map", "-o", tmp_path, status=2)
    cli("norms", scans / "STUDY", "s10", "--no-map", "-o", tmp_path)


@pytest.mark.parametrize(("command", "table"), [("place", "placements"), ("segment", "volumes")])
def test_scans_given_one_after_another_share_the_tables(cli, scans, tmp_path, command, table):
    for scan in ("s16", "s17", "s16"):
        cli(command, scans / "STUDY", scans / f"{scan}.nii.gz", "-o", tmp_path)
    ids = [row["id"] for row in read_table(tmp_path / f"{table}.tsv").rows]
    assert ids == sorted(ids) and ids.count("s16") == ids.count("s17") == len(ids) / 2


@pytest.mark.parametrize(
    "command", ["place STUDY", "segment STUDY", "prepare", "register s0.nii.gz"]
)
def test_a_scan_is_known_by_what_it_holds(cli, scans, tmp_path, monkeypatch, command):
    monkeypatch.chdir(scans)
    words = *command.split(), (scan := tmp_path / "T1.nii.gz"), "-o", tmp_path / "out"
    cli(*command.split(), "a/T1.nii.gz", *words[-2:])
    shutil.copy("a/T1.nii.gz", scan)
    cli(*words)
    shutil.copy("b/T1.nii.gz", scan)
    cli(*words, status=2)


def test_the_change_of_a_replaced_visit_is_another_result(cli, scans, tmp_path):
    home = shutil.copytree(scans, tmp_path / "home")
    cli("change", home / "STUDY", "p0", "-o", tmp_path / "out")
    shutil.copy(home / "s16.nii.gz", home / "s14.nii.gz")
    assert (
        "--overwrite" in cli("change", home / "STUDY", "p0", "-o", tmp_path / "out", status=2).err
    )


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("segment", name) for name in ("T1_dseg.nii.gz", "volumes.tsv", "dseg.tsv")),
        *(("place", name) for name in ("T1_difference.nii.gz", "placements.tsv", "similar.tsv")),
    ],
)
def test_a_file_without_a_record_is_someone_elses(cli, scans, tmp_path, command, name):
    (tmp_path / name).write_text("mine")
    refused = cli(command, scans / "STUDY", scans / "a/T1.nii.gz", "-o", tmp_path, status=2)
    assert name in refused.err and contents(tmp_path) == {tmp_path / name: b"mine"}


def test_replacing_one_scan_keeps_the_others_rows(cli, scans, tmp_path):
    cli("segment", scans / "STUDY", scans / "a/T1.nii.gz", scans / "s16.nii.gz", "-o", tmp_path)
    cli("segment", scans / "STUDY", scans / "b/T1.nii.gz", "-o", tmp_path, "--overwrite")
    cli("volumes", scans / "STUDY", "-o", tmp_path / "volumes.tsv", status=2)
    for table in ("segmentations.tsv", "volumes.tsv"):
        assert {row["id"] for row in read_table(tmp_path / table).rows} == {"T1", "s16"}


def test_two_segmentations_surfaces_never_share_a_folder(tmp_path):
    first, second = (phantom(3, 16, size)[1] for size in (1.0, 1.5))
    regions = complete_regions([1, 2], ())
    (tmp_path / "mine.ply").write_text("mine")
    for _ in range(2):
        save_surfaces(first, regions, tmp_path, "s0", False)
    with pytest.raises(WouldReplace, match="s0"):
        save_surfaces(second, complete_regions([3], ()), tmp_path, "s1", False)
    (new,) = save_surfaces(second, complete_regions([3], ()), tmp_path, "s1", True)
    assert set(tmp_path.glob("*.ply")) == {new, tmp_path / "mine.ply"}


def test_the_centiles_of_a_missing_scan_lie_on_its_grid(cli, scans, tmp_path):
    home = shutil.copytree(scans, tmp_path / "home")
    cli("norms", home / "STUDY", "s3", "-o", tmp_path / "before")
    (home / "s3.nii.gz").unlink()
    cli("norms", home / "STUDY", "s3", "-o", tmp_path / "after")
    before, after = (nibabel.load(tmp_path / f"{n}/departures.nii.gz") for n in ("before", "after"))
    scan = nibabel.load(scans / "s3.nii.gz")
    assert after.shape == scan.shape and np.allclose(after.affine, scan.affine)
    assert np.array_equal(after.get_fdata(), before.get_fdata())


def test_centiles_that_cannot_be_written_leave_the_earlier_ones_whole(
    cli, scans, tmp_path, monkeypatch
):
    def full(*arguments):
        raise AtlasmithError("The disk is full.")

    cli("norms", scans / "STUDY", "s3", "-o", tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(centile_files, "write_image", full)
    with Study.open(scans / "STUDY") as study, pytest.raises(AtlasmithError, match="full"):
        study.save_centiles(study.norms().of("s4"), tmp_path, overwrite=True)
    assert contents(tmp_path) == before
