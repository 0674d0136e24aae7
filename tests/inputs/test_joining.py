"""Which column of a table holds the ids, and which row is whose."""

import pytest
from folders import lay_out, said
from hypothesis import given
from hypothesis import strategies as st

from atlasmith import InputError, Study
from atlasmith.cohort.entries import Entry
from atlasmith.cohort.finding import describe_subjects, find_cohort
from atlasmith.cohort.kinds import Kind
from atlasmith.io.tables import read_labels, read_table
from atlasmith_app.cli import main


@pytest.fixture
def joined(tmp_path):
    def join(scans, text, **choices):
        lay_out(tmp_path / "scans", scans)
        (tmp_path / "t.csv").write_text(text.replace(" ", "\n").replace("~", " "))
        return find_cohort([tmp_path / "scans"], tmp_path / "t.csv", voxels=False, **choices)

    return join


def values(cohort, name="age"):
    return [entry.covariates.get(name) for entry in cohort.entries]


@pytest.mark.parametrize(
    ("scans", "text", "column"),
    [
        ("x1_T1.nii x2_T1.nii", "MRID,age x2,40 x1,30", "MRID"),
        ("x1.nii x2.nii", "age,Kennung 40,x2 30,x1", "Kennung"),
        ("101.nii 102.nii", "record_id,age 102,40 101,30", "record_id"),
        ("x1.nii x2.nii", "id,scanned~as,age 7,x2,40 8,x1,30", "scanned as"),
        ("IXI013-HH-1212.nii IXI014-Guys-1236.nii", "IXI_ID,age 14,40 13,30", "IXI_ID"),
        ("002_S_0005.nii 005_S_0002.nii", "RID,age 2,40 5,30", "RID"),
        (
            "sub-ADNI002S0295.nii sub-ADNI002S0413.nii",
            "PTID,age 002_S_0413,40 002_S_0295,30",
            "PTID",
        ),
        ("a/ann/k17.nii b/bo/k18.nii", "who,age bo,40 ann,30", "who"),
        ("101.nii 102.nii", ",age 102,40 101,30", "id"),
        ("x1.nii x2.nii", "who,age,group x2,40,case x1,30,control", "who"),
    ],
)
def test_the_id_column_is_the_one_that_names_the_subjects(joined, scans, text, column):
    cohort = joined(scans, text).require()
    assert (values(cohort), cohort.chosen["id_column"]) == ([30, 40], column)
    assert said(cohort, "warning") == ""


def test_a_score_that_matches_by_chance_is_not_the_id(joined):
    with pytest.raises(InputError, match="No id in"):
        joined([f"{n}.nii" for n in range(1, 6)], "id,score a,1 b,2 c,3")


def test_a_group_that_names_folders_is_not_the_id(joined):
    scans = [f"{group}/{group[0]}{n}.nii" for group in ("old", "young") for n in range(3)]
    with pytest.raises(InputError, match="No id in"):
        joined(scans, "id,group,age a,old,70 b,old,71 c,young,20")


def test_row_numbers_yield_to_a_column_named_as_ids(joined):
    cohort = joined("1.nii 2.nii", "No,Study~ID,age 1,2,40 2,1,30")
    assert (values(cohort), cohort.choices["id_column"]) == ([30, 40], ["Study ID", "No"])
    assert "--id-column" in said(cohort, "warning")


RIVALS = "x1.nii x2.nii", "old,new,age x1,x2,30 x2,x1,40"


def test_of_two_columns_that_match_alike_the_user_chooses(joined):
    cohort = joined(*RIVALS)
    assert (values(cohort), cohort.choices["id_column"]) == ([None, None], ["old", "new"])
    with pytest.raises(InputError, match=r"old, new of .*t.csv match.*--id-column"):
        cohort.require()
    assert values(joined(*RIVALS, id_column="old").require()) == [30, 40]
    assert values(joined(*RIVALS, id_column="NEW").require()) == [40, 30]
    with pytest.raises(InputError, match="no column nope; it has old, new, age"):
        joined(*RIVALS, id_column="nope")


def test_the_id_column_is_chosen_in_python_and_on_the_command_line(joined, tmp_path, capsys):
    joined(*RIVALS)
    scans, table = tmp_path / "scans", tmp_path / "t.csv"
    with pytest.raises(InputError, match="old, new"):
        Study.create(tmp_path / "s", scans, table=table, skip_bad=True)
    with Study.create(tmp_path / "s", scans, table=table, id_column="old") as study:
        assert [subject.covariates["age"] for subject in study.state.subjects] == [30, 40]
    command = ["subjects", "add", str(tmp_path / "s"), str(scans), "--table", str(table)]
    assert main(command) == 2
    assert main([*command, "--id-column", "new"]) == 0
    with Study.open(tmp_path / "s") as study:
        assert [subject.covariates["age"] for subject in study.state.subjects] == [40, 30]
    command = ["build", str(scans), "-o", str(tmp_path / "b"), "--table", str(table), "--estimate"]
    assert main([*command, "--id-column", "new"]) == 0
    assert "2 subjects" in capsys.readouterr().out


def test_labels_find_their_id_column_too(tmp_path):
    (path := tmp_path / "t.csv").write_text("Kennung,label\nx2,old\nx1,young\n")
    assert read_labels(path, ["x1", "x2"]) == {"x1": "young", "x2": "old"}
    path.write_text("a,b,label\nx1,x2,old\nx2,x1,young\n")
    with pytest.raises(InputError, match="a, b all match"):
        read_labels(path, ["x1", "x2"])


LONI = [
    f"{person}/MPRAGE/{day}_09_00_00.0/{image}/ADNI_{person}_MR_MPRAGE_S1{image[-1]}_{image}.nii"
    for person, day, image in (
        ("011_S_0010", "2005-11-07", "I8801"),
        ("011_S_0010", "2007-03-02", "I8802"),
        ("011_S_0016", "2005-09-27", "I8803"),
        ("011_S_0016", "2007-01-02", "I8804"),
    )
]
PEOPLE = ["011_S_0010"] * 2 + ["011_S_0016"] * 2
BIDS = [f"sub-{p}/ses-{v}/anat/sub-{p}_ses-{v}_T1w.nii" for p in "12" for v in ("01", "02")]
CLINICA = [
    f"sub-ADNI011S00{p}/ses-{v}/anat/sub-ADNI011S00{p}_ses-{v}_T1w.nii"
    for p in (10, 16)
    for v in ("M000", "M006")
]
NAMED = [f"{p}_{v}_T1.nii" for p in ("101", "102") for v in ("baseline", "month6")]
NUMBERED = [f"patient0{p}/study{v}_T1W.nii" for p in "12" for v in "12"]


@pytest.mark.parametrize(
    ("scans", "header", "persons", "visits"),
    [
        (LONI, "Subject,Image~Data~ID", PEOPLE, "I8801 I8802 I8803 I8804"),
        (LONI, "Subject,IMAGEUID", PEOPLE, "8801 8802 8803 8804"),
        (LONI, "PTID,Acq~Date", PEOPLE, "11/07/2005 3/02/2007 9/27/2005 1/02/2007"),
        (
            LONI,
            "RID,EXAMDATE",
            ["10", "10", "16", "16"],
            "2005-11-07 2007-03-02 2005-09-27 2007-01-02",
        ),
        (BIDS, "participant_id,session_id", ["sub-1"] * 2 + ["sub-2"] * 2, "ses-01 ses-02 " * 2),
        (LONI, "PTID,date", PEOPLE, "7-Nov-2005 2~March~2007 Sep~27~2005 02.01.07"),
        (LONI, "PTID,date", PEOPLE, "38663 39143 38622 39084"),
        (CLINICA, "PTID,VISCODE", PEOPLE, "bl m06 bl m06"),
        (BIDS, "subject,visit", "1122", "1 2 1 2"),
        (BIDS, "record_id,redcap_event_name", "1122", "visit_1_arm_1 visit_2_arm_1 " * 2),
        (
            NAMED,
            "record_id,redcap_event_name",
            ["101", "101", "102", "102"],
            "baseline_arm_1 month_6_arm_1 " * 2,
        ),
        (
            NAMED,
            "Record~ID,Event~Name",
            ["101", "101", "102", "102"],
            "Baseline Month~6~(Arm~1:~Drug) " * 2,
        ),
        (NUMBERED, "patient,study", "1122", "1 2 1 2"),
    ],
)
def test_each_visits_row_goes_to_its_own_scan(joined, scans, header, persons, visits):
    cells = zip(persons, visits.split(), (70, 72, 60, 62), ("F", "", "M", ""), strict=True)
    rows = [",".join(map(str, row)) for row in cells]
    cohort = joined(scans, f"{header},age,sex " + " ".join(reversed(rows))).require()
    assert values(cohort) == [70, 72, 60, 62]
    assert values(cohort, "sex") == ["F", "F", "M", "M"]
    assert said(cohort, "warning") == ""
    if scans not in (BIDS, CLINICA):
        assert values(cohort, "person") == list(persons)


def test_sessions_or_dates_that_outnumber_the_persons_are_not_the_ids(joined):
    visits = [(p, v, f"2020-0{p}-0{v}") for p in (1, 2) for v in (1, 2, 3)]
    scans = [f"p{p}/ses-{v}/{day}/t1.nii" for p, v, day in visits]
    rows = " ".join(f"ses-{v},{day},p{p},{p}{v}" for p, v, day in visits)
    cohort = joined(scans, f"session_id,day,who,age {rows}")
    assert (values(cohort), cohort.choices["id_column"]) == ([11, 12, 13, 21, 22, 23], ["who"])


def test_a_visit_without_a_row_never_gets_another_visits_age(joined):
    cohort = joined(LONI, "Subject,Image~Data~ID,age 011_S_0010,I8801,70 011_S_0016,I8803,60")
    assert values(cohort) == [70, None, 60, None]
    assert "I8802" in said(cohort, "warning")


def test_a_value_that_varies_is_not_borrowed_from_another_visit(joined):
    cohort = joined(BIDS, "id,visit,age,sex 1,1,70,F 1,2,72,F 2,1,60,M 2,3,65,M")
    assert (values(cohort), values(cohort, "sex")) == ([70, 72, 60, None], list("FFMM"))
    assert "sub-2_ses-02" in said(cohort, "warning")


def test_an_age_that_is_borrowed_from_another_visit_is_warned_of(joined):
    cohort = joined(BIDS, "id,visit,age 1,1,70 1,2, 2,1,60 2,2,")
    assert values(cohort) == [70, 70, 60, 60]
    assert "though age changes" in said(cohort, "warning")


def test_a_group_that_names_some_folders_denies_nobody_a_row(joined):
    scans = [f"{g}/{p}_{v}.nii" for g, p in (("control", "x1"), ("patients", "x2")) for v in "ab"]
    assert values(joined(scans, "id,group,age x1,control,30 x2,patient,40")) == [30, 30, 40, 40]


def test_file_names_without_their_folders_serve_as_ids(joined):
    cohort = joined("a/x1.nii b/x2.nii", "filename,age x2.nii,40 x1.nii,30").require()
    assert values(cohort) == [30, 40]
    assert "None of the files" in said(cohort, "warning")


def test_a_derivative_takes_the_tables_of_its_raw_dataset(tmp_path):
    lay_out(tmp_path / "ds/derivatives/prep", BIDS)
    lay_out(tmp_path / "ds", participants_tsv="participant_id\tage\nsub-1\t30\nsub-2\t40\n")
    lay_out(tmp_path / "ds", sessions_tsv="participant_id\tsession_id\tage\nsub-2\tses-02\t41\n")
    for folder in ("ds/derivatives/prep", "."):
        assert values(find_cohort([tmp_path / folder])) == [30, 30, 40, 41]


def test_values_that_differ_only_in_case_are_kept_and_named(joined):
    cohort = joined("a.nii b.nii", "id,sex a,Male b,male")
    assert values(cohort, "sex") == ["Male", "male"]
    assert "'Male' and 'male'" in said(cohort, "warning")


def test_a_score_that_looks_like_a_session_is_no_visit(joined):
    cohort = joined(BIDS, "id,age,sex 1,70,1 2,60,2")
    assert values(cohort) == [70, 70, 60, 60]
    assert "share a row" in said(cohort, "note")


def test_events_are_merged_and_only_what_conflicts_is_left_out(joined):
    cohort = joined(
        "101.nii 102.nii",
        "record_id,redcap_event_name,age,moca,form_complete "
        "101,intake_arm_1,30,,2 101,mri_arm_1,,28,0 102,intake_arm_1,40,25,2 102,mri_arm_1,41,25,0",
    ).require()
    assert [entry.covariates for entry in cohort.entries] == [{"age": 30, "moca": 28}, {"moca": 25}]
    assert "rows of 102 disagree on age (first in lines 4, 5)" in said(cohort, "warning")


def test_a_cohort_table_may_have_a_row_for_each_visit(tmp_path):
    table = (
        "id,visit,image,age,sex\na,intake,,,F\na,bl,1.nii,70,\na,m12,2.nii,71,\nb,bl,3.nii,60,M\n"
    )
    lay_out(tmp_path, "1.nii 2.nii 3.nii", t_csv=table)
    cohort = find_cohort([tmp_path / "t.csv"]).require()
    assert [entry.id for entry in cohort.entries] == ["a_bl", "a_m12", "b"]
    assert (values(cohort), values(cohort, "sex")) == ([70, 71, 60], list("FFM"))
    assert values(cohort, "person") == ["a", "a", None]


def test_sessions_tables_are_read_like_any_other(tmp_path):
    sessions = "participant_id\tsession_id\tage\nsub-2\tses-02\t89+\nsub-2\tses-01\t88\n"
    lay_out(tmp_path, BIDS, sessions_tsv=sessions + "sub-1\tses-01\t50\n")
    (own := tmp_path / "sub-1/sub-1_sessions.tsv").write_text("Session ID;age\n02;52,5\n")
    assert values(find_cohort([tmp_path])) == [50, 52.5, 88, 89]
    own.write_text("visit\tage\nses-02\t52\n")
    assert f"{own} has no column session_id" in said(find_cohort([tmp_path]), "warning")


def test_tables_in_the_folder_that_are_not_used_are_named(tmp_path):
    lay_out(tmp_path, "a.nii b.nii", one_csv="who,age\ny,1\nz,2\n")
    assert "one.csv names most" in said(find_cohort([tmp_path]), "warning")
    lay_out(tmp_path, two_csv="who,age\na,1\nb,2\n")
    cohort = find_cohort([tmp_path])
    assert values(cohort) == [1, 2]
    assert "not used: one.csv" in said(cohort, "note")
    lay_out(tmp_path, one_csv="who,age\na,3\nb,4\n")
    cohort = find_cohort([tmp_path])
    assert values(cohort) == [None, None]
    assert "Several tables" in said(cohort, "warning")


def test_a_row_that_says_case_is_not_the_header(tmp_path):
    lay_out(tmp_path, t_csv="who,group,sex\na,control,F\nb,case,M\nc,case,F\n")
    assert read_table(tmp_path / "t.csv").cells("who") == ["a", "b", "c"]


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(1, 3)), min_size=2, unique=True),
    st.permutations(["who", "visit", "age", "score"]),
    st.randoms(),
)
def test_no_order_of_rows_or_columns_gives_a_scan_a_wrong_age(
    tmp_path_factory, visits, columns, random
):
    folder = tmp_path_factory.getbasetemp()
    ages = {f"P{person}_v{visit}": 10 * person + visit for person, visit in visits}
    rows = [
        {"who": id[:2], "visit": id[-1], "age": age, "score": random.randint(1, 3)}
        for id, age in ages.items()
    ]
    random.shuffle(rows)
    lines = [columns, *([str(row[column]) for column in columns] for row in rows)]
    (folder / "visits.csv").write_text("\n".join(map(",".join, lines)))
    entries = [Entry(id, folder / f"{id}.nii") for id in ages]
    cohort = describe_subjects(entries, Kind.SCANS, folder / "visits.csv")
    assert {entry.id: entry.covariates["age"] for entry in cohort.entries} == ages
