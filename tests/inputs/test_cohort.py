from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from folders import MASK, REGIONS, SCAN, lay_out, listing, said

from atlasmith import Image, InputError, Segmentation, read_image
from atlasmith.cohort.finding import find_cohort


@pytest.mark.parametrize(
    "expected",
    [
        {"a": "a.nii", "b_T1": "b_T1.NII.GZ", "é脑": "é脑.nrrd"},
        {"1": "1_SS.nii 1_glm.nii", "10": "10_SS.nii 10_glm.nii"},
        {"c1": "images/c1.nii labels/c1.nii", "c2": "images/c2.nii labels/c2.nii"},
        {"c_1": "imagesTr/c_1_0000.nii labelsTr/c_1.nii", "c_2": "imagesTr/c_2_0000.nii"},
        {"ann": "ann/t1.nii ann/seg.nii ann/mask.nii", "bo": "bo/t1.nii bo/seg.nii"},
        {s: f"{s}/foo.nii {s}/bar.nii" for s in ("s1", "s2", "s3")},
        {"s1": "s1/s1_T1.nii s1/s1_seg.nii", "s2": "s2/s2_T1.nii s2/s2_seg.nii"},
        {"p1": "p1.nii p1_drawn.nii", "p2": "p2.nii p2_drawn.nii"},
        {"ann": "ann.nii ann_drawn.nii", "bo": "bo.nii bo_drawn.nii"},
        {"img1": "img1.nii seg1.nii", "img2": "img2.nii seg2.nii"},
        {f"{g}_{n}": f"{g}/{n}.nii" for g in ("old", "young") for n in ("01", "02")},
        {f"{s}_{v}": f"{s}/{v}/t1.nii {s}/{v}/seg.nii" for s in "ab" for v in ("v1", "v2")},
        {"t1": "t1.nii", "t2": "t2.nii"},
        {f"t{n}": f"t{n}.nii" for n in range(4)},
        {f"s_t{n}": f"s_t{n}.nii" for n in range(4)},
        {name: f"{name}.nii" for name in ("1_1_2", "1_2_2", "s-1", "s_1")},
        {"a": "a.png", "b": "b.tif"},
    ],
    ids=lambda expected: next(iter(expected.values())),
)
def test_a_folder_imports_as_it_lies(tmp_path, expected):
    for files in expected.values():
        lay_out(tmp_path, *files.split())
    (tmp_path / ".DS_Store").write_bytes(b"\0\0\0\1")
    (tmp_path / "._a.nii").write_bytes(b"\0\5\26\7")
    cohort = find_cohort([tmp_path]).require()
    assert (cohort.kind, listing(cohort, tmp_path)) == ("scans", expected)


def test_a_bids_dataset_has_a_subject_for_each_visit(tmp_path):
    visits = ["sub-01_ses-a", "sub-01_ses-b", "sub-02_ses-a"]
    stems = [f"{visit.replace('_', '/')}/anat/{visit}" for visit in visits]
    lay_out(
        tmp_path,
        [f"{stem}_{contrast}.nii.gz" for stem in stems for contrast in ("T2w", "T1w")]
        + [f"derivatives/x/{stems[0]}_desc-preproc_T1w.nii", "sub-02/ses-a/func/sub-02_bold.nii"],
        [f"derivatives/x/{stems[0]}_dseg.nii", f"derivatives/x/{stems[1]}_space-MNI_dseg.nii"],
        participants_tsv="participant_id\tage\tsex\nsub-01\t60\tF\nsub-02\tn/a\tM\n",
    )
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-b\t62\n")
    cohort = find_cohort([tmp_path]).require()
    assert [entry.id for entry in cohort.entries] == visits
    assert [entry.image for entry in cohort.entries] == [
        tmp_path / f"{s}_T1w.nii.gz" for s in stems
    ]
    assert [entry.segmentation is not None for entry in cohort.entries] == [True, False, False]
    assert [entry.covariates.get("age") for entry in cohort.entries] == [60, 62, None]
    assert find_cohort([tmp_path], scans="T2w").modality == "T2w"


def test_freesurfer_subjects_give_norm_and_aseg(tmp_path):
    for subject in ("bert", "ernie", "fsaverage"):
        scans = "T1.mgz brainmask.mgz norm.mgz wm.mgz orig/001.mgz"
        lay_out(tmp_path / subject / "mri", scans, "aparc+aseg.mgz aseg.mgz ribbon.mgz")
    expected = {s: f"{s}/mri/norm.mgz {s}/mri/aseg.mgz" for s in ("bert", "ernie")}
    assert listing(find_cohort([tmp_path]), tmp_path) == expected


def test_an_oasis_disc_gives_the_masked_scan_and_its_tissues(tmp_path):
    expected = {}
    for subject, count in (("OAS1_0001_MR1", 4), ("OAS1_0002_MR1", 3)):
        stem = f"{subject}_mpr_n{count}_anon_111_t88"
        names = {
            f"PROCESSED/MPRAGE/T88_111/{stem}_masked_gfc.hdr": SCAN,
            f"FSL_SEG/{stem}_masked_gfc_fseg.hdr": REGIONS,
            f"PROCESSED/MPRAGE/T88_111/{stem}_gfc.hdr": SCAN,
            f"RAW/{subject}_mpr-1_anon.hdr": SCAN,
        }
        for name, image in names.items():
            (tmp_path / subject / name).parent.mkdir(parents=True, exist_ok=True)
            nib.save(nib.AnalyzeImage(image.data, image.affine), tmp_path / subject / name)
        SCAN.save(tmp_path / subject / "RAW" / f"{subject}_mpr-1_anon_sag_66.png")
        expected[subject] = " ".join(f"{subject}/{name}" for name in list(names)[:2])
    assert listing(find_cohort([tmp_path]).require(), tmp_path) == expected


def test_files_that_are_named_are_all_subjects(tmp_path):
    lay_out(tmp_path, "a_T1.nii a_brain.nii b_T1.nii")
    cohort = find_cohort([tmp_path / "a_T1.nii", tmp_path / "a_brain.nii"])
    assert [entry.id for entry in cohort.entries] == ["a_T1", "a_brain"]


def test_a_table_lends_covariates_to_a_folder_and_the_odd_ones_out_are_named(tmp_path):
    lay_out(
        tmp_path, "s/sub-001.nii s/sub-002.nii s/sub-004.nii", t_csv="ID,Age\n1,20\n2,30\n3,40\n"
    )
    cohort = find_cohort([tmp_path / "s"], tmp_path / "t.csv").require()
    assert [entry.covariates for entry in cohort.entries] == [{"Age": 20}, {"Age": 30}, {}]
    assert "sub-004" in said(cohort, "warning")
    assert "no scan: 3" in said(cohort, "warning")


def test_segmentations_alone_make_a_cohort_of_segmentations(tmp_path):
    table = "id,segmentation\na,a.nii\nb,b.nii\n"
    lay_out(tmp_path, segmentations="a.nii b.nii", t_csv=table)
    for inputs in (["a.nii", "b.nii"], ["t.csv"]):
        cohort = find_cohort([tmp_path / name for name in inputs]).require()
        assert (cohort.kind, len(cohort.entries)) == ("segmentations", 2)


def test_drawn_phantoms_are_scans(tmp_path):
    for name in "ab":
        Image(REGIONS.data * 50.0, REGIONS.affine).save(tmp_path / f"{name}.nii")
    assert find_cohort([tmp_path]).require().kind == "scans"


def test_point_sets_are_found_beside_their_table(tmp_path):
    points = "x,y\n0,0\n1,0\n0,2\n3,3\n"
    lay_out(tmp_path, a_csv=points, b_csv=points, t_csv="id,age\na,20\nb,30\n")
    cohort = find_cohort([tmp_path]).require()
    assert cohort.kind == "points"
    assert {entry.id: entry.covariates["age"] for entry in cohort.entries} == {"a": 20, "b": 30}


def test_all_problems_are_reported_at_once_and_the_rest_is_usable(tmp_path):
    names = ["good", "fine", "absent", "garbled", "blank", "volume", "regions", "twin", "twin"]
    table = "id,image\n" + "".join(f"{name},{name}.nii\n" for name in names) + "rowless,\n"
    lay_out(
        tmp_path, "good.nii fine.nii twin.nii", "regions.nii", t_csv=table, garbled_nii="x" * 999
    )
    Image(np.zeros((9, 9)), np.eye(4)).save(tmp_path / "blank.nii")
    Image(np.random.default_rng(0).random((9, 9, 9)), np.eye(4)).save(tmp_path / "volume.nii")
    cohort = find_cohort([tmp_path / "t.csv"])
    assert [entry.id for entry in cohort.usable] == ["good", "fine"]
    with pytest.raises(InputError) as refusal:
        cohort.require()
    for cause in (
        "absent.nii does not exist",
        "garbled.nii has no NIfTI header",
        "blank.nii is empty",
        "volume.nii is 3D",
        "regions.nii looks like a segmentation",
        "twin is a duplicate",
        "line 11, names no file",
    ):
        assert cause in str(refusal.value)


def test_a_scan_in_the_segmentation_column_is_refused(tmp_path):
    lay_out(tmp_path, "a.nii", t_csv="id,image,segmentation\na,a.nii,b.nii\n")
    Image(np.rint(SCAN.data * 10), SCAN.affine).save(tmp_path / "b.nii")
    assert "b.nii looks like a scan" in said(find_cohort([tmp_path / "t.csv"]), "error")


def test_a_bids_folder_and_a_plain_one_import_together(tmp_path):
    lay_out(tmp_path, "bids/sub-1/anat/sub-1_T1w.nii bids/sourcedata/x.nii more/b.nii more/c.nii")
    cohort = find_cohort([tmp_path / "bids", tmp_path / "more"])
    assert [entry.id for entry in cohort.entries] == ["sub-1", "b", "c"]


def test_a_segmentation_that_lost_its_header_is_refused(tmp_path):
    lay_out(tmp_path, "a.nii")
    Segmentation(REGIONS.data, np.eye(4) + 500 * np.eye(4, k=3)).save(tmp_path / "a_seg.nii")
    assert "a_seg.nii lies mostly outside" in said(find_cohort([tmp_path]), "error")


def test_repairs_are_reported(tmp_path):
    Image(np.where(MASK.data, SCAN.data, np.nan), SCAN.affine).save(tmp_path / "a.nii")
    assert "a.nii has voxels that are NaN" in said(find_cohort([tmp_path]), "note")


def test_an_empty_folder_and_a_table_of_strangers_are_refused(tmp_path):
    with pytest.raises(InputError, match="No scans were found"):
        find_cohort([tmp_path])
    with pytest.raises(InputError, match=r"No id in .*t\.csv"):
        find_cohort([lay_out(tmp_path, "a.nii", t_csv="id,age\nz,1\n")], tmp_path / "t.csv")


def test_oasis_slices_import_as_they_lie_with_their_own_table(data):
    folder = data / "oasis-slices"
    cohort = find_cohort([folder], folder / "oasis_cross-sectional.csv").require()
    listed = find_cohort([folder / "subjects.csv"], voxels=False)
    assert len(cohort.entries) == 414
    assert [(e.id, e.image, e.segmentation, e.covariates["Age"]) for e in cohort.entries] == [
        (e.id, e.image, e.segmentation, e.covariates["age"]) for e in listed.entries
    ]
    assert {region.id: region.name for region in cohort.regions}[3] == "Left-Lateral-Ventricle"
    assert "mixed" not in said(cohort, "warning")


def test_mixed_skulls_are_noted_and_mixed_contrasts_warned_of(data, tmp_path):
    heads = sorted(data.glob("oasis-slices/*/slice_orig.nii.gz"))[:6]
    brains = [path.with_name("slice_norm.nii.gz") for path in heads]
    assert said(find_cohort(heads), "warning") == said(find_cohort(brains), "warning") == ""
    mixed = find_cohort(heads[:1] + brains[1:])
    assert "unstripped" in said(mixed, "note")
    assert "--brain off" in said(mixed, "note")
    brain = read_image(brains[0])
    Image(np.where(brain.data > 0, 1 - brain.data, 0), brain.affine).save(tmp_path / "other.nii")
    assert "Contrasts" in said(find_cohort([tmp_path / "other.nii", *brains[1:]]), "warning")


def test_real_crops_raise_no_alarm_and_their_labels_are_never_scans(data):
    cohort = find_cohort([data / "hippocampus" / "images", data / "hippocampus" / "labels"])
    assert (len(cohort.entries), cohort.problems) == (130, [])
    labels = sorted(Path(data / "hippocampus" / "labels").iterdir())[:20]
    assert find_cohort(labels).kind == "segmentations"
