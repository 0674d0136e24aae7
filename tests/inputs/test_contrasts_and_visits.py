"""Which files are one subject's contrasts, which subjects one person's visits, and when."""

import datetime
import random
import shutil

import pytest
from dicom_files import VALUES, write_series
from folders import SCAN, lay_out, said
from hypothesis import given, settings
from hypothesis import strategies as st

from atlasmith import Image, read_image
from atlasmith.cohort.finding import find_cohort
from atlasmith.cohort.visit_names import persons_by_name, visit_order
from atlasmith.study import intake, timeline
from atlasmith.study.state import State


def taken_in(*inputs, **choices):
    return intake.take_in(State("s"), find_cohort(inputs, **choices))


def contrasts(cohort, root):
    return {
        entry.id: {n: p.relative_to(root).as_posix() for n, p in entry.contrasts.items()}
        for entry in cohort.usable
    }


def days(state):
    """From each person's first visit to their last."""
    spans = (timeline.years_between(v[0], v[-1]) for v in timeline.timelines(state).values())
    return [None if span is None else round(span * 365.25, 6) for span in spans]


def with_table(root, text):
    lay_out(root, [f"{name}.nii" for name in "abcdef"], t_csv=text)
    return root / "t.csv"


def test_a_table_gives_contrasts_by_column_and_a_subject_may_lack_one(tmp_path):
    header = "id,T1w,t2_path,Flair,contrast_NM,FA,notes"
    rows = "x,a.nii,b.nii,c.nii,d.nii,0.4,e.nii\ny,e.nii,n/a,f.nii,,0.5,"
    cohort = find_cohort([with_table(tmp_path, f"{header}\n{rows}")])
    assert contrasts(cohort, tmp_path) == {
        "x": {"T2w": "b.nii", "FLAIR": "c.nii", "NM": "d.nii"},
        "y": {"FLAIR": "f.nii"},
    }
    assert (cohort.modality, said(cohort, "warning")) == ("T1w", "")
    assert cohort.entries[0].covariates == {"FA": 0.4, "notes": "e.nii"}
    assert "contrast_NAME" in said(cohort, "note")


def test_without_a_t1_the_best_column_drives(tmp_path):
    state = taken_in(with_table(tmp_path, "id,CT,FLAIR\nx,a.nii,b.nii\ny,c.nii,d.nii"))
    assert state.contrasts == ("FLAIR", "CT")
    assert state.subject("x").image == str(tmp_path / "b.nii")


def test_beside_a_folder_a_table_of_contrasts_adds_to_its_scans(tmp_path):
    lay_out(tmp_path, "in/x_t1.nii in/y_t1.nii in/y_t2.nii")
    table = with_table(tmp_path, "id,T2w,FLAIR\nx,a.nii,b.nii\ny,gone.nii,d.nii")
    cohort = find_cohort([tmp_path / "in"], table)
    assert [entry.image.name for entry in cohort.entries] == ["x_t1.nii", "y_t1.nii"]
    assert contrasts(cohort, tmp_path) == {
        "x": {"T2w": "a.nii", "FLAIR": "b.nii"},
        "y": {"T2w": "in/y_t2.nii", "FLAIR": "d.nii"},
    }


def test_a_row_of_each_contrast_is_one_subject(tmp_path):
    rows = "x,T2,b.nii,5\nx,T1,a.nii,5\ny,T1,c.nii,6\ny,flair,d.nii,"
    cohort = find_cohort([with_table(tmp_path, f"id,modality,path,age\n{rows}")]).require()
    assert contrasts(cohort, tmp_path) == {"x": {"T2w": "b.nii"}, "y": {"FLAIR": "d.nii"}}
    assert [(e.image.name, e.covariates) for e in cohort.entries] == [
        ("a.nii", {"age": 5}),
        ("c.nii", {"age": 6}),
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,image,FLAIR,flair_path\nx,a.nii,b.nii,c.nii", "two columns of files for FLAIR"),
        ("id,image,T1w,T2w\nx,a.nii,b.nii,c.nii", "one T1w, but there are 2 files"),
        ("id,image,T2w,FLAIR\nx,a.nii,b.nii,b.nii", "given as both T2w and FLAIR"),
        ("id,T1w,T2w,CT\nx,a.nii,a.nii,b.nii", "given as both T1w and T2w"),
        ("id,contrast,file\nx,T1,a.nii\nx,T2,b.nii\nx,T2,c.nii", "one T2w, but there are 2 files"),
    ],
)
def test_two_files_for_a_contrast_or_the_reverse_are_told(tmp_path, table, message):
    assert message in said(find_cohort([with_table(tmp_path, table)]), "warning")


def test_a_bad_contrast_is_left_out_alone(tmp_path):
    table = with_table(
        tmp_path, "id,T1w,T2w,CT,lesion\nx,a.nii,gone.nii,b.nii,z.nii\ny,c.nii,z.nii"
    )
    Image(0 * SCAN.data, SCAN.affine).save(tmp_path / "z.nii")
    cohort = find_cohort([table]).require()
    assert contrasts(cohort, tmp_path) == {"x": {"CT": "b.nii", "lesion": "z.nii"}, "y": {}}
    assert "gone.nii" in said(cohort, "warning")
    assert "z.nii is empty" in said(cohort, "warning")


@pytest.mark.parametrize(
    "form", ["{c}/{s}.nii", "{s}/{c}.nii", "{s}_{c}.nii", "{c}/{s}-{c}.nii", "{s}/{s}_{c}.nii"]
)
def test_folders_and_names_give_contrasts_unless_a_family_is_chosen(tmp_path, form):
    called = {"T1w": "t1", "T2w": "T2", "FLAIR": "flair", "CT": "ct", "pet": "PET", "FA": "FA"}
    names = {s: {n: form.format(s=s, c=c) for n, c in called.items()} for s in ("S1", "S2")}
    lay_out(tmp_path, [name for own in names.values() for name in own.values()])
    cohort = find_cohort([tmp_path]).require()
    others = {s: {n: p for n, p in own.items() if n != "T1w"} for s, own in names.items()}
    assert contrasts(cohort, tmp_path) == others
    only = taken_in(tmp_path, scans="flair")
    assert (only.contrasts, len(only.subjects)) == (("FLAIR",), 2)


def test_other_versions_of_the_scan_are_no_contrasts(tmp_path):
    names = [f"{s}/mri/{n}.mgz" for s in ("ann", "bo") for n in ("norm", "T1", "orig", "brain")]
    cohort = find_cohort([lay_out(tmp_path, names)])
    assert (cohort.contrasts, said(cohort, "warning")) == ([], "")


def test_bids_gives_every_contrast_and_the_scans_dates(tmp_path):
    dates = {"sub-1_ses-a": "1925-03-01T10:00:00", "sub-1_ses-b": "1924-12-01T09:00:00"}
    for visit, date in dates.items():
        home = visit.replace("_", "/")
        ends = "T1w run-1_T2w run-2_T2w ce-gad_T1w part-phase_FLAIR T1map space-MNI152Lin_PDw"
        scans = [f"{home}/anat/{visit}_{end}.nii" for end in ends.split()]
        scans += [f"{home}/pet/{visit}_trc-FDG_pet.nii", f"{home}/dwi/{visit}_dwi.nii"]
        scans += [f"derivatives/dti/{home}/dwi/{visit}_model-tensor_param-fa_dwimap.nii"]
        lay_out(tmp_path, scans, masks=[f"derivatives/x/{home}/anat/{visit}_label-L_mask.nii"])
        rows = f"filename\tacq_time\npet/x.nii\t1900-01-01\nanat/{visit}_T1w.nii\t{date}\n"
        (tmp_path / home / f"{visit}_scans.tsv").write_text(rows)
    cohort = find_cohort([tmp_path])
    state = intake.take_in(State("s"), cohort)
    assert state.contrasts == ("T1w", "T2w", "T1ce", "pet", "FA", "T1map", "lesion")
    assert state.subjects[0].contrasts["T2w"].endswith("sub-1_ses-a_run-1_T2w.nii")
    assert "one T2w, but there are 2 files" in said(cohort, "note")
    assert [visit.id for visit in timeline.visits_of(state, "sub-1")] == [*dates][::-1]
    assert days(state) == [31 + 31 + 28]


def examine(folder, exam, patient, date):
    for number, name in enumerate(("t1_mprage", "t2_tse", "t2_flair", "localizer"), 1):
        tags = {"SeriesDescription": name, "PatientID": patient, "StudyDate": date}
        write_series(folder / f"{number}", VALUES * number, number, exam, **tags)


def test_dicom_gives_contrasts_persons_and_intervals_but_no_date(tmp_path):
    examine(tmp_path / "in/k", 1, "4711", "20210301")
    examine(tmp_path / "in/l", 2, "4711", "20200301")
    examine(tmp_path / "in/m", 3, "4712", "20200401")
    state = taken_in(tmp_path / "in")
    assert [(s.whose, s.time) for s in state.subjects] == [
        ("k", pytest.approx(365 / 365.25)),
        ("k", 0),
        ("m", None),
    ]
    for name, factor in (("T2w", 2), ("FLAIR", 3)):
        assert (read_image(state.subjects[0].contrasts[name]).data == factor * VALUES).all()
    assert "4711" not in repr(state).replace(str(tmp_path), "")


@pytest.mark.parametrize("patients", [("7", "7", "7"), ("Anonymous", "Anonymous", "8")])
def test_an_anonymisers_patient_is_no_person(tmp_path, patients):
    for exam, patient in enumerate(patients, 1):
        write_series(
            tmp_path / "klm"[exam - 1], exam=exam, PatientID=patient, StudyDate=f"202{exam}0101"
        )
    assert not taken_in(tmp_path, voxels=False).has_visits


@pytest.mark.parametrize(
    ("column", "first", "second", "expected"),
    [
        ("time", "0", "1.5", 1.5 * 365.25),
        ("Time", "2019-12-31", "2020-03-01 08:30", 61),
        ("time_days", "-3", "200", 203),
        ("time (months)", "0", "6", 365.25 / 2),
        ("scan_date", "02/01/2020", "13/01/2020", 11),
        ("scan_date", "01/02/2020", "01/13/2020", 11),
        ("ExamDate", "20200228", "20200301", 2),
        ("date", "44000", "44081", 81),
        ("date", "7-Nov-2005", "2 March 2006", 115),
        ("age", "70", "71", None),
        ("visit", "1", "2", None),
        ("time", "baseline", "followup", None),
        ("date", "01/02/2020", "03/04/2020", None),
    ],
)
def test_times_are_years_or_dates_and_never_guessed(tmp_path, column, first, second, expected):
    table = with_table(tmp_path, f"id,image,person,{column}\nq,a.nii,p,{second}\nr,b.nii,p,{first}")
    state = taken_in(table)
    assert days(state) == [expected]
    visits = timeline.visits_of(state, "p")
    if column == "age" or (column, expected) == ("date", None):
        assert not timeline.is_ordered(visits)
    else:
        assert [visit.id for visit in visits] == ["r", "q"]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("1.5", "1.5", "same time: p_1, p_2 of p"),
        ("0", "203", "over 100 years apart"),
        ("01/02/2020", "03/04/2020", "whether the day or the month leads"),
        ("19-03-14", "20-03-15", "whether the day or the month leads"),
        ("44000", "44081", "'44000', which is no time"),
        ("2020-01-01", "1.5", "'1.5', which is no time"),
    ],
)
def test_doubtful_times_are_told(tmp_path, first, second, message):
    table = with_table(tmp_path, f"id,visit,image,time\np,1,a.nii,{first}\np,2,b.nii,{second}")
    assert message in said(find_cohort([table]).require(), "warning")


@pytest.mark.parametrize("other", ["ANN", "ann.", "\uff41nn"])
def test_persons_that_are_spelt_nearly_alike_are_told(tmp_path, other):
    lay_out(tmp_path, "a.nii b.nii")
    (tmp_path / "t.csv").write_text(f"image,person\na.nii,ann\nb.nii,{other}", "utf-8")
    assert f"both 'ann' and '{other}'" in said(find_cohort([tmp_path / "t.csv"]), "warning")


def test_an_id_may_recur_with_times_and_lends_no_time_to_another_visit(tmp_path):
    state = taken_in(with_table(tmp_path, "id,time,image\np,2,a.nii\np,0,b.nii"))
    assert [visit.id for visit in timeline.visits_of(state, "p")] == ["p_0", "p_2"]
    state = taken_in(with_table(tmp_path, "id,visit,time,image\np,1,0,a.nii\np,2,,b.nii"))
    assert [subject.time for subject in state.subjects] == [0, None]


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.dates(datetime.date(1950, 1, 1), datetime.date(2060, 1, 1)),
        min_size=2,
        max_size=5,
        unique=True,
    )
)
def test_dates_give_the_calendars_order_and_days(tmp_path_factory, dates):
    home = tmp_path_factory.mktemp("dates")
    lay_out(home, "a.nii")
    rows = "".join(f"v{at},a.nii,p,{date}\n" for at, date in enumerate(dates))
    state = taken_in(lay_out(home, t_csv=f"id,image,person,date\n{rows}") / "t.csv", voxels=False)
    assert [dates[int(v.id[1])] for v in timeline.visits_of(state, "p")] == sorted(dates)
    assert days(state) == [(max(dates) - min(dates)).days]


@pytest.mark.parametrize(
    ("form", "visits", "expected"),
    [
        ("{p}/{v}_T1W.nii", ("study2", "study10"), None),
        ("{v}/{p}.nii", ("baseline", "followup"), None),
        ("{p}_{v}_T1.nii", ("pre", "post"), None),
        ("{p}/{v}/t1.nii", ("m06", "year1"), None),
        ("{p}/{v}/t1.nii", ("2020-02-01", "2020-03-02"), 30),
        ("{p}/{v}_t1.nii", ("20200201", "20200302"), 30),
    ],
)
def test_names_show_persons_and_the_order_of_their_visits(tmp_path, form, visits, expected):
    persons = ("P01", "P12")
    state = taken_in(lay_out(tmp_path, [form.format(p=p, v=v) for p in persons for v in visits]))
    found = {p: [s.image for s in own] for p, own in timeline.timelines(state).items()}
    assert found == {p: [str(tmp_path / form.format(p=p, v=v)) for v in visits] for p in persons}
    assert days(state) == [expected] * 2


@pytest.mark.parametrize(
    "ids",
    [
        "study1_s01 study2_s01",
        "site1_m01 site1_m02",
        "control_v1 control_v2",
        "s1_1 s1_2",
        "hippocampus_001 hippocampus_002",
        "cage3_m1 cage3_m2",
        "F344_m1 F344_m2 F344_f1",
        "scanner2_20200101 scanner2_20200102",
    ],
)
def test_numbered_groups_are_no_persons(ids):
    assert persons_by_name({id: [id] for id in ids.split()}) == {}


@pytest.mark.parametrize(
    "names",
    [
        "ses-2 ses-10",
        "bl m06 m12 y2",
        "s1 s1_rescan",
        "ses-pre ses-post",
        "baseline followup followup2",
        "ses-2_run-1 ses-2_run-2 ses-10_run-1",
        "p_0 p_0.5 p_2",
        "OAS1_0061_MR1 OAS1_0061_MR2",
    ],
)
def test_visits_are_ordered_by_what_their_names_mean(names):
    shuffled = random.Random(0).sample(names.split(), len(names.split()))
    for order in (shuffled, shuffled[::-1]):
        assert [order[at] for at in visit_order(order)] == names.split()


@pytest.mark.parametrize("names", ["ann bo", "ses-on ses-off", "v2 m06", "x x"])
def test_other_names_give_no_order(names):
    assert visit_order(names.split()) is None


@pytest.mark.slow
def test_the_real_visits_import_alike_as_they_lie_and_in_bids(data, tmp_path):
    for scan in (data / "ms-visits").glob("*/*.nii.gz"):
        person, visit, contrast = f"sub-{scan.parent.name}", f"ses-{scan.name[5]}", scan.name[7:]
        (home := tmp_path / person / visit / "anat").mkdir(parents=True, exist_ok=True)
        shutil.copy(scan, home / f"{person}_{visit}_{contrast.replace('W', 'w')}")
    for folder in (data / "ms-visits", tmp_path):
        state = taken_in(folder, voxels=False)
        assert state.persons.tolist() == [0, 0, 1, 1]
        assert state.contrasts == ("T1w", "T2w", "FLAIR")
        assert all(len(subject.contrasts) == 2 for subject in state.subjects)
        assert all(map(timeline.is_ordered, timeline.timelines(state).values()))
        assert days(state) == [None, None]
