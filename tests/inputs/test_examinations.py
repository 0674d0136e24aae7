import shutil

import numpy as np
import pytest
from dicom_files import frames_of, write_enhanced, write_series
from phantoms import phantom

from atlasmith import Image, InputError, Segmentation, Study, read_image
from atlasmith.cohort.finding import find_cohort
from atlasmith.study import intake

VALUES = np.random.default_rng(0).integers(1, 1000, (16, 12, 2)).astype(np.int16)
T1 = {"ScanningSequence": ["GR", "IR"], "RepetitionTime": 2300, "EchoTime": 3, "InversionTime": 900}
T2 = {"ScanningSequence": "SE", "RepetitionTime": 5000, "EchoTime": 100}
EXAMINATION = {
    "localizer": T1,
    "t2_tse_tra": T2,
    "t1_mprage_sag": T1,
    "ep2d_diff": {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]},
    "t1_mprage_post": T1,
}
IDS = ["P01", "P02", "P03"]


def write_examination(root, exam, layout="{id}/{number}_{name}", series=EXAMINATION):
    """Series number n has the voxels VALUES + n; each patient's are numbered from another start."""
    for at, (name, tags) in enumerate(series.items()):
        number = at + exam
        folder = root / layout.format(id=f"P0{exam}", number=number, name=name, exam=exam)
        write_series(folder, VALUES + at, number, exam, SeriesDescription=name, **tags)


def taken(cohort):
    """For each subject, which of its series it has."""
    return {e.id: int((read_image(e.image).data - VALUES).mean()) for e in cohort.entries}


def said(cohort, severity):
    return " ".join(str(problem) for problem in cohort.problems if problem.severity == severity)


@pytest.mark.parametrize(
    "layout",
    [
        "{id}",
        "{id}/{number}_{name}",
        "{id}_{name}",
        "{id}/DICOM/ST00000{exam}/SE00000{number}",
        "{id}/visit_2020010{exam}/scans/{number}/resources/DICOM",
        "{id}/{name}/2006-04-1{exam}/I{number}{exam}",
    ],
)
@pytest.mark.parametrize("whole", [True, False], ids=["whole", "one series"])
def test_an_examination_is_one_subject_named_by_its_folder(tmp_path, layout, whole):
    series = {"localizer": {}, "t1_mprage_sag": {}} if whole else {"t1_mprage_sag": {}}
    for exam in (1, 2, 3):
        write_examination(tmp_path, exam, layout, series)
    assert taken(find_cohort([tmp_path], voxels=False).require()) == dict.fromkeys(IDS, int(whole))


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    root = tmp_path_factory.mktemp("export")
    for exam in (1, 2, 3):
        write_examination(root, exam, "{id}" if exam == 2 else "{id}/{number}_{name}")
    return root


def test_the_plain_t1_is_taken_and_the_others_are_offered(export):
    cohort = find_cohort([export]).require()
    assert taken(cohort) == dict.fromkeys(IDS, 2)
    assert "Took t1_mprage_sag, and passed over localizer" in said(cohort, "note")
    assert cohort.choices["scans"] == [
        "T1w",
        "T2w",
        "t1_mprage_sag",
        "t1_mprage_post",
        "t2_tse_tra",
    ]
    assert cohort.chosen["scans"] == "T1w"


@pytest.mark.parametrize(
    ("wanted", "series"), [("T2w", 1), ("t2_tse_tra", 1), ("t1_mprage", 2), ("post", 4)]
)
def test_another_series_is_chosen_by_name_and_the_ids_stay(export, wanted, series):
    assert taken(find_cohort([export], scans=wanted)) == dict.fromkeys(IDS, series)


def test_a_name_that_fits_nothing_is_refused_with_the_choices(export):
    with pytest.raises(InputError, match=r"no scans named flair.*t2_tse_tra"):
        find_cohort([export], scans="flair")


def test_one_examination_alone_has_the_id_that_it_has_among_others(export):
    assert taken(find_cohort([export / "P03"])) == {"P03": 2}
    assert taken(find_cohort([export / "P03" / "4_t2_tse_tra"])) == {"P03": 1}


def test_a_table_may_name_examinations(export, tmp_path):
    (tmp_path / "a.csv").write_text(f"id,image\na,{export}/P01\nb,{export}/P02\n")
    assert taken(find_cohort([tmp_path / "a.csv"]).require()) == {"a": 2, "b": 2}
    assert taken(find_cohort([tmp_path / "a.csv"], scans="T2w").require()) == {"a": 1, "b": 1}
    shutil.make_archive(tmp_path / "one", "zip", export / "P01")
    (tmp_path / "b.csv").write_text(f"id,image\na,one.zip#series-5\nb,{export}/P02#series-3\n")
    assert taken(find_cohort([tmp_path / "b.csv"]).require()) == {"a": 4, "b": 1}


@pytest.mark.parametrize(
    "lesser",
    [
        T2,
        T1 | {"ContrastBolusAgent": "Gadovist"},
        T1 | {"BodyPartExamined": "CSPINE"},
        T1 | {"ImageType": ["DERIVED", "SECONDARY", "MPR"]},
        T1 | {"ImageType": ["ORIGINAL", "PRIMARY", "P"]},
        T1 | {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]},
        T1 | {"ScanningSequence": "EP"},
        T1 | {"ImageType": ["ORIGINAL", "PRIMARY", "FAT"]},
        T1 | {"PixelSpacing": [4, 4]},
    ],
)
def test_without_descriptions_the_other_tags_decide(tmp_path, lesser):
    for at, tags in enumerate([lesser, T1, lesser]):
        write_series(tmp_path / "P01", VALUES + at, at + 1, SeriesDescription=None, **tags)
    assert taken(find_cohort([tmp_path], voxels=False)) == {"P01": 1}


@pytest.mark.parametrize(
    "names",
    [
        ("3-pl Loc", "Sag 3D T1 pre Gd", "Sag 3D T1 post Gd"),
        ("AAHead_Scout_MPR_sag", "MPRAGE", "t2_space_dark-fluid"),
        ("SmartBrain", "sT1W_3D_TFE", "T1W_TSE_cervical"),
        ("Ax DWI", "Ax T2 PROPELLER", "Ax T2 FLAIR"),
    ],
)
def test_descriptions_count_and_the_examinations_protocol_does_not(tmp_path, names):
    for at, name in enumerate(names):
        tags = {"SeriesDescription": name, "ProtocolName": "Brain T1, DTI and MRA"}
        write_series(tmp_path / "P01", VALUES + at, at + 1, **tags)
    assert taken(find_cohort([tmp_path], voxels=False)) == {"P01": 1}


def test_a_repeat_a_lacking_contrast_and_a_lack_of_anatomy_are_warned_of(tmp_path):
    write_examination(tmp_path, 1, series={"t1": T1, "t1 repeat": T1})
    write_examination(tmp_path, 2, series={"localizer": T1, "t2": T2})
    write_examination(tmp_path, 3, series={"localizer": T1, "dti": {}})
    cohort = find_cohort([tmp_path])
    assert taken(cohort) == {"P01": 1, "P02": 1}
    for words in ("P01: several series", "P02: the examination has no T1w", "P03: the exam"):
        assert words in said(cohort, "warning")


def test_patients_who_were_given_one_uid_stay_apart(tmp_path):
    write_examination(tmp_path, 1)
    shutil.copytree(tmp_path / "P01", tmp_path / "P02")
    assert taken(find_cohort([tmp_path], voxels=False)) == {"P01": 2, "P02": 2}


def test_each_visit_is_a_subject(tmp_path):
    for exam, place in enumerate(["P01/base", "P01/year1", "P02/base"], 1):
        write_examination(tmp_path, exam, place + "/{number}_{name}", {"t1": T1})
    assert list(taken(find_cohort([tmp_path]))) == ["P01_base", "P01_year1", "P02_base"]


def test_half_a_series_is_not_taken_for_the_whole(tmp_path):
    write_series(tmp_path / "P02", VALUES, exam=2)
    (tmp_path / "P01" / "b").mkdir(parents=True)
    for path in write_series(tmp_path / "P01" / "a")[6:]:
        path.rename(tmp_path / "P01" / "b" / path.name)
    cohort = find_cohort([tmp_path])
    assert list(taken(cohort)) == ["P02"]
    assert "P01: the slices of t1_of are spread" in said(cohort, "warning")


def test_an_examination_finds_its_segmentation(tmp_path):
    for exam in (1, 2):
        write_examination(tmp_path, exam, series={"localizer": T1, "t1": T1})
        affine = read_image(tmp_path / f"P0{exam}" / f"{exam}_localizer").affine
        Segmentation(np.ones(VALUES.shape, "u1"), affine).save(tmp_path / f"P0{exam}/seg.nii")
    cohort = find_cohort([tmp_path]).require()
    assert [(e.id, e.segmentation.parent.name) for e in cohort.entries] == [(i, i) for i in IDS[:2]]


def test_a_converted_cohort_may_have_a_subject_in_dicom(tmp_path):
    write_examination(tmp_path, 1)
    Image(VALUES + 7.0, np.eye(4)).save(tmp_path / "P02.nii")
    assert taken(find_cohort([tmp_path])) == {"P01": 2, "P02": 7}


@pytest.mark.parametrize("enhanced", [False, True])
def test_the_first_echo_is_taken_unless_another_is_asked_for(tmp_path, enhanced):
    for exam in (1, 2):
        folder = tmp_path / f"P0{exam}"
        if enhanced:
            write_enhanced(folder / "IM", frames_of(VALUES + 2, 4) + frames_of(VALUES + 1, 2), exam)
        for echo in () if enhanced else (1, 2):
            write_series(folder, VALUES + echo, 5, exam, f"e{3 - echo}", EchoTime=2 * echo)
    cohort = find_cohort([tmp_path]).require()
    assert taken(cohort) == {"P01": 1, "P02": 1}
    assert "Took t1_of_echo-1, and passed over t1_of_echo-2" in said(cohort, "note")
    assert taken(find_cohort([tmp_path], scans="echo-2").require()) == {"P01": 2, "P02": 2}


def test_an_archive_may_hold_one_examination_or_many(export, tmp_path):
    for id in IDS:
        shutil.make_archive(tmp_path / "each" / id, "zip", export / id)
    shutil.make_archive(tmp_path / "all", "zip", export)
    for source in ("each", "all.zip"):
        assert taken(find_cohort([tmp_path / source]).require()) == dict.fromkeys(IDS, 2)
    assert taken(find_cohort([tmp_path / "each"], scans="T2w")) == dict.fromkeys(IDS, 1)


def test_an_archive_without_dicom_is_warned_of(export, tmp_path):
    Image(VALUES, np.eye(4)).save(tmp_path / "loose" / "a.nii")
    shutil.make_archive(tmp_path / "in" / "P02", "zip", tmp_path / "loose")
    shutil.make_archive(tmp_path / "in" / "P01", "zip", export / "P01")
    assert "P02.zip" in said(find_cohort([tmp_path / "in"]), "warning")


@pytest.mark.slow
@pytest.mark.usefixtures("blank_plots")
def test_a_study_of_archives_tells_series_apart_moves_and_holds_no_patients_name(tmp_path):
    for exam in (1, 2):
        noise = np.random.default_rng(exam).random((40, 40, 1))
        values = 10 * (phantom(2, 40, seed=exam)[0].data + noise)
        for number, name in enumerate(["T1 of Zzyzx", "T2 QuentinZZYZX"], 1):
            folder = tmp_path / f"raw{exam}" / "Zzyzx_Quentin" / name
            write_series(folder, values // number, number, exam, SeriesDescription=name)
        shutil.make_archive(tmp_path / "scans" / f"s{exam}", "zip", tmp_path / f"raw{exam}")
    cohort = find_cohort([tmp_path / "scans"])
    assert "zzyzx" not in repr(cohort).lower()
    Study.create(tmp_path / "out" / "both", cohort, quality="fast").close()
    cohort = find_cohort([tmp_path / "scans"], scans="T1w")
    with Study.create(tmp_path / "out" / "study", cohort, quality="fast") as study:
        study.export(tmp_path / "out" / "export", transforms=True)
        (tmp_path / "scans").rename(tmp_path / "moved")
        assert study.check_files().missing == ("s1", "s2")
        study.relink(tmp_path / "moved")
        assert vars(study.check_files()) == {"missing": (), "changed": ()}
        t1 = study.results().subjects().scan("s1").scale
        study.edit(intake.take_in, find_cohort([tmp_path / "moved"], scans="T2w"), whole=True)
        assert study.results().subjects().scan("s1").scale == pytest.approx(t1 / 2, rel=0.05)
        assert vars(study.check_files()) == {"missing": (), "changed": ()}
    for path in (tmp_path / "out").rglob("*"):
        assert "Zzyzx" not in path.name
        assert path.is_dir() or b"zzyzx" not in path.read_bytes().lower()
