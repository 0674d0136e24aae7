"""Which files are chosen and paired, and what is said of the rest."""

import json
from pathlib import Path

import nibabel as nib
import pytest
from folders import REGIONS, SCAN, lay_out, listing, said

from atlasmith import Image, InputError, read_image
from atlasmith.cohort.finding import find_cohort


def anat(names, subjects=("sub-01", "sub-02"), under=""):
    return [
        f"{under}{subject.replace('_', '/')}/anat/{subject}_{name}.nii"
        for subject in subjects
        for name in names.split()
    ]


def endings(cohort, role="image"):
    """What each subject's file is called, after its id."""
    paths = {entry.id: getattr(entry, role) for entry in cohort.entries}
    return [path and path.stem.removeprefix(f"{id}_") for id, path in paths.items()]


@pytest.mark.parametrize(
    "names",
    [
        "run-1_T1w ce-gad_T1w",
        "acq-mprage_T1w acq-cspine_T1w",
        "acq-uni_T1w acq-inv1_T1w acq-inv2_T1w",
        "part-mag_T1w part-imag_T1w part-phase_T1w part-real_T1w",
        "run-2_T1w run-10_T1w",
        "acq-x_run-1_T1w ce-gad_rec-norm_T1w",
        "acq-head_T1w T2w",
        "ce-pre_T1w ce-post_T1w",
        "T2w acq-spine_T1w",
        "UNIT1 inv-1_MP2RAGE T1map",
        "desc-preproc_T1w space-MNI152Lin_desc-preproc_T1w",
        "T1w T1w_brain angio",
    ],
)
def test_the_plain_scan_of_the_brain_comes_first(tmp_path, names):
    cohort = find_cohort([lay_out(tmp_path, anat(names))]).require()
    best, *others = names.split()
    assert endings(cohort) == [best, best]
    kept = [path.stem for path in cohort.entries[0].contrasts.values()]
    assert all(other in said(cohort, "note") or f"sub-01_{other}" in kept for other in others)
    assert said(cohort, "warning") == ""
    assert endings(find_cohort([tmp_path], scans=others[0])) == [others[0]] * 2


def test_bids_names_choose_outside_a_bids_tree_too(tmp_path):
    names = [f"sub-{n}_{end}.nii" for n in "12" for end in ("ce-gad_T1w", "T1w", "part-phase_T1w")]
    assert endings(find_cohort([lay_out(tmp_path, names)])) == ["T1w", "T1w"]


def test_a_contrast_agent_is_not_preferred_for_being_commoner(tmp_path):
    subjects = ["sub-1", "sub-2", "sub-3"]
    lay_out(tmp_path, anat("ce-gad_T1w T2w", subjects) + anat("T1w", subjects[:1]))
    cohort = find_cohort([tmp_path])
    assert endings(cohort) == ["T1w", "ce-gad_T1w", "ce-gad_T1w"]
    assert "sub-2_ce-gad_T1w.nii" in said(cohort, "warning")


def test_finer_voxels_settle_what_the_names_do_not_and_a_tie_is_warned_of(tmp_path):
    lay_out(tmp_path, anat("acq-a_T1w acq-b_T1w"))
    assert "acq-a_T1w and acq-b_T1w" in said(find_cohort([tmp_path]), "warning")
    for name in anat("acq-a_T1w"):
        Image(SCAN.data, SCAN.affine * [3, 3, 3, 1]).save(tmp_path / name)
    assert endings(find_cohort([tmp_path])) == ["acq-b_T1w"] * 2


def test_a_dataset_of_unusual_scans_still_has_a_subject_for_each_person(tmp_path):
    names = " ".join(f"inv-{n}_part-{part}_MP2RAGE" for n in "12" for part in ("mag", "phase"))
    cohort = find_cohort([lay_out(tmp_path, anat(names))])
    assert endings(cohort) == ["inv-2_part-mag_MP2RAGE"] * 2
    assert "No usual" in said(cohort, "warning")


def test_subjects_without_the_scan_are_named(tmp_path):
    lay_out(
        tmp_path,
        anat("T1w T2w", ["sub-1"])
        + anat("T1w run-1_T2w", ["sub-2"])
        + anat("T1w", ["sub-3"])
        + anat("acq-cspine_T1w", ["sub-4"])
        + ["sub-5/func/sub-5_task-rest_bold.nii"],
    )
    cohort = find_cohort([tmp_path])
    assert endings(cohort) == ["T1w"] * 3
    assert "sub-4_acq-cspine_T1w.nii" in said(cohort, "warning")
    assert "No scan was found in sub-5" in said(cohort, "warning")
    assert "sub-5_task-rest_bold.nii" in said(cohort, "note")
    cohort = find_cohort([tmp_path], scans="T2w")
    assert endings(cohort) == ["T2w", "run-1_T2w"]
    assert "sub-3_T1w.nii" in said(cohort, "warning")


@pytest.mark.parametrize(("scan", "other"), [("run-1", "run-2"), ("acq-mprage", "acq-flash")])
def test_masks_and_segmentations_go_with_their_own_scan(tmp_path, scan, other):
    made = "derivatives/x/"
    lay_out(
        tmp_path,
        anat(f"{scan}_T1w {other}_T1w"),
        anat(f"{scan}_dseg {other}_dseg", under=made),
        anat(f"{other}_desc-brain_mask", under=made)
        + anat(f"{scan}_desc-brain_mask", ["sub-01"], made),
    )
    cohort = find_cohort([tmp_path])
    assert endings(cohort, "segmentation") == [f"{scan}_dseg"] * 2
    assert endings(cohort, "mask") == [f"{scan}_desc-brain_mask", None]
    assert f"none for sub-02_{scan}_T1w.nii" in said(cohort, "warning")
    chosen = cohort.chosen["segmentations"]
    cohort = find_cohort([tmp_path], scans=f"{other}_T1w", segmentations=chosen)
    assert endings(cohort, "segmentation") == [f"{other}_dseg"] * 2
    assert endings(cohort, "mask") == [f"{other}_desc-brain_mask"] * 2


def test_a_bids_mask_never_goes_to_a_subject_with_a_like_number(tmp_path):
    visits = ["sub-A1_ses-x", "sub-C2_ses-x"]
    lay_out(
        tmp_path, anat("T1w", visits), masks=anat("desc-brain_mask", ["sub-B1", "sub-C2"], "d/")
    )
    cohort = find_cohort([tmp_path])
    assert [e.mask and e.mask.name for e in cohort.entries] == [None, "sub-C2_desc-brain_mask.nii"]
    assert "sub-B1_desc-brain_mask.nii" in said(cohort, "warning")


@pytest.fixture
def fmriprep(tmp_path):
    mni = "space-MNI152NLin2009cAsym_res-2"
    lay_out(
        tmp_path,
        anat(f"desc-preproc_T1w {mni}_desc-preproc_T1w label-GM_probseg"),
        anat(f"dseg desc-aseg_dseg desc-aparcaseg_dseg {mni}_dseg"),
        anat(f"desc-brain_mask desc-ribbon_mask {mni}_desc-brain_mask"),
    )
    for kind in ("aseg", "aparcaseg"):
        rows = "".join(f"{id}\t{kind} {id}\n" for id in REGIONS.regions)
        (tmp_path / f"desc-{kind}_dseg.tsv").write_text(f"index\tname\n{rows}")
    return tmp_path


def test_a_region_table_names_only_its_own_segmentations(fmriprep):
    cohort = find_cohort([fmriprep]).require()
    assert (endings(cohort, "segmentation"), cohort.regions) == (["dseg"] * 2, [])
    assert endings(cohort, "mask") == ["desc-brain_mask"] * 2
    assert said(cohort, "warning") == ""
    for kind in ("aseg", "aparcaseg"):
        regions = find_cohort([fmriprep], segmentations=f"desc-{kind}_dseg").regions
        assert {region.name.split()[0] for region in regions} == {kind}


def test_scans_in_a_template_get_the_masks_in_that_template(fmriprep):
    cohort = find_cohort([fmriprep], scans="space-MNI152NLin2009cAsym_res-2_desc-preproc_T1w")
    for role in ("image", "segmentation", "mask"):
        assert all("MNI" in ending for ending in endings(cohort, role))


def test_another_labelling_does_not_stand_in_for_a_missing_segmentation(fmriprep):
    (fmriprep / "sub-02/anat/sub-02_dseg.nii").unlink()
    cohort = find_cohort([fmriprep])
    assert endings(cohort, "segmentation") == ["dseg", None]
    assert "sub-02_desc-" in said(cohort, "warning")


def test_raw_scans_come_before_those_of_a_derivative_beside_them(tmp_path):
    lay_out(tmp_path, anat("T1w", under="study/raw/") + anat("T1w", under="bet/"))
    (tmp_path / "bet/dataset_description.json").write_text(
        json.dumps({"DatasetType": "derivative"})
    )
    cohort = find_cohort([tmp_path])
    assert list(listing(cohort, tmp_path).values()) == anat("T1w", under="study/raw/")
    assert cohort.choices["scans"] == ["T1w", "bet/T1w"]


def test_two_datasets_with_the_same_ids_lose_nobody(tmp_path):
    lay_out(tmp_path, anat("T1w", under="north/") + anat("T1w", under="far/south/"))
    cohort = find_cohort([tmp_path]).require()
    assert sorted(listing(cohort, tmp_path)) == [
        f"{site}_sub-0{n}" for site in ("north", "south") for n in "12"
    ]
    assert "Several BIDS datasets" in said(cohort, "warning")


@pytest.mark.parametrize(
    ("scan", "other", "segmentation"),
    [
        ("t1/{}_T1", "fl/{}_FL", "seg/{}_T1_X"),
        ("T1/{}-T1", "PD/{}-PD", "MUSE/{}-T1_MUSE"),
        ("t1/{}", "swi/{}", "labels/{}"),
        ("{}_T1", "{}_foo", "{}_T1_hippo_left"),
        ("{}_T1_sag", "{}_FLAIR_tra", "{}_T1_sag_seg"),
        ("{}_T1", "{}_T1_gad", "{}_lesion_mask"),
        ("imagesTr/{}_0000", "imagesTr/{}_0001", "labelsTr/{}"),
        ("{0}/{0}-t1n", "{0}/{0}-t2f", "{0}/{0}-seg"),
    ],
)
@pytest.mark.parametrize("ids", [("S1", "S2"), ("ann", "bo")])
def test_one_subjects_contrasts_are_one_subject(tmp_path, ids, scan, other, segmentation):
    files = {id: [f"{form.format(id)}.nii" for form in (scan, segmentation, other)] for id in ids}
    for first, regions, second in files.values():
        lay_out(tmp_path, [first, second], [regions])
    cohort = find_cohort([tmp_path]).require()
    assert listing(cohort, tmp_path) == {id: " ".join(names[:2]) for id, names in files.items()}
    if "foo" in other or "0001" in other:
        assert "several scans" in said(cohort, "note")
    else:
        assert all(tmp_path / files[e.id][2] in e.contrasts.values() for e in cohort.entries)
    cohort = find_cohort([tmp_path], scans=cohort.choices["scans"][1])
    assert {e.id: e.image for e in cohort.entries} == {i: tmp_path / files[i][2] for i in ids}


@pytest.mark.parametrize(
    "names",
    [
        "PD/01_T1.nii PD/02_T1.nii HC/01_T1.nii HC/02_T1.nii",
        "a_T1.nii a_T1_rescan.nii b_T1.nii b_T1_rescan.nii",
        "a_T1.nii a_followup.nii b_T1.nii b_followup.nii",
        "sub-1_run-1_T1w.nii sub-1_run-2_T1w.nii",
    ],
)
def test_groups_and_visits_stay_subjects(tmp_path, names):
    assert len(find_cohort([lay_out(tmp_path, names)]).require().entries) == len(names.split())


def test_series_numbers_and_descriptions_make_no_subjects(tmp_path):
    series = "1_t1_sag_5 1_t2_tse_7 1_localizer_1 2_t1_sag_6 2_t2_tse_7 2_localizer_2"
    cohort = find_cohort([lay_out(tmp_path, [f"p{s[0]}/p{s}.nii" for s in series.split()])])
    assert listing(cohort, tmp_path) == {"p1": "p1/p1_t1_sag_5.nii", "p2": "p2/p2_t1_sag_6.nii"}


def test_parallel_folders_of_unknown_contrasts_are_warned_of(tmp_path):
    scans = [f"{name}/S{n}_{name}.nii" for name in ("foo", "qux") for n in "12"]
    cohort = find_cohort([lay_out(tmp_path, scans, "seg/S1_foo_X.nii seg/S2_foo_X.nii")])
    assert "foo, qux hold the same ids" in said(cohort, "warning")
    assert [bool(entry.segmentation) for entry in cohort.entries] == [True, True, False, False]


def test_a_subject_with_only_another_contrast_is_warned_of(tmp_path):
    lay_out(tmp_path, "t1/S1_T1.nii t1/S2_T1.nii fl/S1_FL.nii fl/S2_FL.nii fl/S3_FL.nii")
    cohort = find_cohort([tmp_path])
    assert endings(cohort) == ["T1", "T1", "FL"]
    assert "named FLAIR: S3" in said(cohort, "warning")


@pytest.mark.parametrize(
    ("name", "severity", "cause"),
    [
        ("c.mif", "warning", "Convert"),
        ("c.7z", "warning", "Unpack"),
        ("c.nii.bz2", "warning", "Unpack"),
        ("c.nii.gz.part", "warning", "downloaded"),
        (".c.nii.icloud", "warning", "downloaded"),
        ("c.xyzzy", "note", "not used"),
        ("people.ods", "note", "tables"),
        ("people.csv", "warning", "is empty"),
    ],
)
def test_no_file_is_passed_over_in_silence(tmp_path, name, severity, cause):
    lay_out(tmp_path, "a.nii b.nii", a_json="{}", README="Ours")
    nib.save(nib.Nifti1Pair(SCAN.data, SCAN.affine), tmp_path / "pair.hdr")
    assert find_cohort([tmp_path]).problems == []
    (tmp_path / name).touch()
    (problem,) = find_cohort([tmp_path]).problems
    assert problem.severity == severity
    assert name in problem.message
    assert cause in str(problem)


def test_a_subjects_empty_folder_and_scans_that_a_table_omits_are_named(tmp_path):
    lay_out(tmp_path, "s1/t1.nii s2/t1.nii")
    (tmp_path / "s3").mkdir()
    assert "s3" in said(find_cohort([tmp_path]), "warning")
    lay_out(tmp_path, t_csv="id,image\na,s1/t1.nii\n")
    assert "s2/t1.nii" in said(find_cohort([tmp_path]), "note")


KEY = "SHA256E-s1024--00ff"
STAND_INS = {
    "link": (None, "datalad get"),
    "unlocked": (f"/annex/objects/{KEY}\r\n", "datalad get"),
    "link as text": (f"../../.git/annex/objects/Xq/7k/{KEY}/{KEY}", "datalad get"),
    "lfs": (
        "version https://git-lfs.github.com/spec/v1\noid sha256:00ff\nsize 9\n",
        "git lfs pull",
    ),
}


@pytest.mark.parametrize("kind", STAND_INS)
@pytest.mark.parametrize(
    ("name", "severity"),
    [
        ("sub-02/anat/sub-02_T1w.nii", "error"),
        ("sub-02/anat/sub-02_dseg.nii", "error"),
        ("participants.tsv", "warning"),
        ("dseg.tsv", "warning"),
    ],
)
def test_content_that_was_not_fetched_is_named_as_such(tmp_path, kind, name, severity):
    lay_out(tmp_path, anat("T1w"), anat("dseg"))
    text, advice = STAND_INS[kind]
    (path := tmp_path / name).unlink(missing_ok=True)
    if text is None:
        path.symlink_to(f".git/annex/objects/Xq/7k/{KEY}/{KEY}")
    else:
        path.write_text(text)
    (problem,) = find_cohort([tmp_path]).problems
    assert problem.severity == severity
    assert f"{path} has not been fetched" in problem.message
    assert advice in problem.message


@pytest.mark.parametrize("name", ["a.mgz", "a.nrrd", "a.png", "a.dcm", "a.img"])
def test_a_pointer_is_known_whatever_it_stands_for(tmp_path, name):
    nib.save(nib.Nifti1Pair(SCAN.data, SCAN.affine), tmp_path / "a.hdr")
    (tmp_path / name).write_text(STAND_INS["lfs"][0])
    with pytest.raises(InputError, match=f"{name} has not been fetched"):
        read_image(tmp_path / name.replace(".img", ".hdr"))


def test_subdatasets_and_series_that_were_not_fetched_are_named(tmp_path):
    (tmp_path / ".gitmodules").write_text('[submodule "sub-03"]\n\tpath = sub-03\n')
    (tmp_path / "sub-03").mkdir()
    with pytest.raises(InputError, match="not been fetched: sub-03"):
        find_cohort([tmp_path])
    lay_out(tmp_path, "a.nii b.nii")
    (tmp_path / "c").mkdir()
    (tmp_path / "c/1.dcm").write_text(STAND_INS["lfs"][0])
    cohort = find_cohort([tmp_path])
    assert "not been fetched: sub-03" in said(cohort, "warning")
    assert "1.dcm has not been fetched" in said(cohort, "error")


@pytest.mark.slow
def test_ixi_imports_as_it_lies(data):
    folder = data / "ixi-heads"
    lines = [line.split(",") for line in (folder / "demographics.csv").read_text().split()[1:]]
    ages = {id: float(age) for id, age, _ in lines}
    whole = find_cohort([folder], voxels=False).require()
    scans = find_cohort([folder / "T1"], folder / "demographics.csv", voxels=False).require()
    assert len(ages) == 121
    for cohort in (whole, scans):
        assert {entry.id: entry.covariates["Age"] for entry in cohort.entries} == ages
        assert said(cohort, "warning") == ""
    assert all(e.segmentation.name == f"{e.id}_T1_DLMUSE.nii.gz" for e in whole.entries)


@pytest.mark.slow
def test_real_heads_and_visits_import_as_they_lie(data):
    heads = find_cohort([data / "other-heads"], voxels=False).require()
    assert [e.mask.name for e in heads.entries] == [f"{e.id}_mask.nii.gz" for e in heads.entries]
    assert len(heads.entries) == 9
    visits = find_cohort([data / "ms-visits"], voxels=False).require()
    assert listing(visits, data / "ms-visits") == {
        f"patient{p}_study{n}": f"patient{p}/study{n}_T1W.nii.gz"
        for p in ("01", "12")
        for n in "12"
    }
    assert [entry.whose for entry in visits.entries] == ["patient01"] * 2 + ["patient12"] * 2
    for entry in visits.entries:
        assert (entry.time, list(entry.contrasts)) == (None, ["T2w", "FLAIR"])
        assert str(entry.contrasts["FLAIR"]) == str(entry.image).replace("T1W", "FLAIR")
    assert "intrastudy" in said(visits, "note")


def test_a_cell_that_names_a_folder_above_its_table_starts_no_search(tmp_path, monkeypatch):
    lay_out(tmp_path / "t", "a.nii", t_csv=f"id,image\na,a.nii\nb,..\nc,{'9' * 400}\n")
    monkeypatch.setattr(Path, "rglob", lambda path, _: pytest.fail(f"{path} was searched"))
    assert [entry.id for entry in find_cohort([tmp_path / "t/t.csv"]).usable] == ["a"]
