import codecs

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasmith import InputError
from atlasmith.cohort.cohort_table import as_cohort_table
from atlasmith.io import tables
from atlasmith.io.ids import match_ids
from atlasmith.io.regions import Region, read_regions, write_regions
from atlasmith.io.tables import read_labels, read_table, write_table

CLEAN = "id,image,label,age,site\n007,a/é.nii,young,21.5,Zürich\n008,a/b.nii,old,,Genève\n"
SEMICOLONS = CLEAN.replace(",", ";").replace("21.5", "21,5")
TWINS = {
    "clean": CLEAN.encode(),
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "semicolons": SEMICOLONS.encode(),
    "declared": f"sep=;\n{SEMICOLONS}".encode(),
    "quoted comma": CLEAN.replace("21.5", '"21,5"').encode(),
    "title": f"Our cohort, spring\n\n{CLEAN}".encode(),
    "padded title": f"Our cohort;;;;\n;;;;\n{SEMICOLONS};;;;\n".encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "synonyms": CLEAN.replace("id,image,label", "Participant_ID,PATH,Label").encode(),
    "n/a": CLEAN.replace(",,", ",N/A,").encode(),
    "units and total": CLEAN.replace("site\n", "site\n,,,years,\n").encode() + b"Total,,,21.5,\n",
    "stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "wide digits": CLEAN.replace("21.5", "\uff12\uff11\uff0e\uff15").encode(),
    "pandas index": ("," + CLEAN.replace("\n007", "\n0,007").replace("\n008", "\n1,008")).encode(),
}


def assert_is_clean(path):
    rows = read_cohort_table(path).rows
    assert [(row.id, row.files, row.label, row.covariates) for row in rows] == [
        ("007", {"image": path.parent / "a/é.nii"}, "young", {"age": 21.5, "site": "Zürich"}),
        ("008", {"image": path.parent / "a/b.nii"}, "old", {"site": "Genève"}),
    ]


def read_cohort_table(path):
    return as_cohort_table(read_table(path))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("twin", TWINS)
def test_a_table_reads_as_its_clean_twin(saved, twin):
    assert_is_clean(saved(TWINS[twin]))


def test_a_workbook_reads_as_its_clean_twin(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet()
    for row in (["Cohort"], [], ["Subject", "Image", "label", "age", "site"]):
        sheet.append(row)
    sheet.append([7, "a/é.nii", "young", 21.5, "Zürich"])
    sheet.append(["008", "a\\b.nii", "old", None, "Genève"])
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "t.xlsx")
    assert_is_clean(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("name", "encoding"), [("张三", "gbk"), ("Иван", "cp1251"), ("山田", "cp932")]
)
def test_the_files_on_disk_settle_a_code_page_and_the_guess_is_reported(saved, name, encoding):
    saved("", f"{name}.nii")
    table = read_cohort_table(saved(f"id,image\n{name},{name}.nii\n".encode(encoding)))
    assert table.rows[0].id == name
    assert "UTF-8" in table.problems[0].message


@pytest.mark.parametrize(
    ("text", "expected", "warned"),
    [
        ("id;v\na;1.234,5\nb;2.000\n", [1234.5, 2000], False),
        ('id,v\na,"1,234.5"\nb,"2,000"\n', [1234.5, 2000], False),
        ("id;v\na;1,306\nb;1,531\n", [1.306, 1.531], False),
        ("id\tv\na\t1,306\nb\t1,531\n", ["1,306", "1,531"], True),
        ("id,v\na,None\nb,Mild\n", ["None", "Mild"], False),
        ("id,v\na,none\nb,-1e3\n", [None, -1000], False),
        ("id,v\na,01\nb,02\n", ["01", "02"], False),
        ("id,v\n" + "a,5\n" * 9 + "b,lost\n", [5] * 9 + [None], True),
        ("id,v\n" + "a,5\n" * 9 + "b,90+\n", [5] * 9 + [90], True),
        ("id,v\na,48\nb,>89\nc,60\nd,90 or older\ne,7\n", [48, 89, 60, 90, 7], True),
        ("id,v\na,22-25\nb,26-30\nc,36+\n", ["22-25", "26-30", "36+"], False),
        ("id,v\na,<65\nb,65+\n", ["<65", "65+"], False),
    ],
)
def test_numbers_are_read_rightly_or_the_doubt_is_named(saved, text, expected, warned):
    table = read_cohort_table(saved(text))
    assert [row.covariates.get("v") for row in table.rows] == expected
    assert bool(table.problems) == warned


def test_a_label_column_of_image_paths_is_the_segmentation(saved):
    (row,) = read_cohort_table(saved("id,image,label\na,a.nii.gz,seg/a.nii.gz\n")).rows
    assert (row.label, row.files["segmentation"].parts[-2:]) == (None, ("seg", "a.nii.gz"))


def test_a_synonym_that_holds_no_files_is_a_covariate(saved):
    (row,) = read_cohort_table(saved("subject,scan,file\na,2,a.nii\n")).rows
    assert (row.files["image"].name, row.covariates) == ("a.nii", {"scan": 2})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("id,image\n", "no rows"),
        ("a,b\n1,2\n", "no id column"),
        ("id,age,Age\na,1,2\n", "more than one column named age"),
        ("id,age\na,1\nb,2,5\n", "line 3"),
        ('id,age\n"a,1\nb,2\n', "line 2.*never closed"),
        ("id,age\na\0,1\n", "not text"),
    ],
)
def test_a_broken_table_is_refused_with_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=rf"t\.csv.*{cause}"):
        read_cohort_table(saved(text))


@pytest.mark.slow
def test_a_table_over_the_limit_is_refused(saved):
    with pytest.raises(InputError, match="limit"):
        read_table(saved("id,age\n" + "a,1\n" * (tables.MAX_TABLE_ROWS + 5)))


def test_labels_that_differ_in_case_or_spaces_are_one_and_ids_are_matched(saved):
    path = saved("Subject,Label\n1,Young\nsub-02, young \nS3,OLD\n4,n/a\n")
    labels = read_labels(path, ["sub-001", "02", "s3", "4"])
    assert labels == {"sub-001": "Young", "02": "Young", "s3": "OLD"}


def test_a_label_in_full_width_letters_is_the_same_label(saved):
    assert read_labels(saved("id,label\na,AD\nb,\uff21\uff24\n")) == {"a": "AD", "b": "AD"}


def test_labels_in_a_code_page_that_cannot_be_told_are_refused(saved):
    with pytest.raises(InputError, match="UTF-8"):
        read_labels(saved("id,label\na,老年\nb,青年\n".encode("gbk")))


def test_a_label_for_an_unknown_id_and_two_labels_for_one_are_refused(saved):
    with pytest.raises(InputError, match="ghost"):
        read_labels(saved("id,label\na,x\nghost,y\n"), ["a"])
    with pytest.raises(InputError, match="a both x and y"):
        read_labels(saved("id,label\na,x\na,y\n"))


@pytest.mark.parametrize(
    ("listed", "subjects", "expected"),
    [
        (["OAS1_0001_MR1"], ["OASIS_OAS1_0001_MR1", "OASIS_OAS1_0001_MR2"], [0, None]),
        (["01"], ["sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-01"], [0, 0, None]),
        (["s1"], ["s1", "s1_rescan", "s10"], [0, None, None]),
        (["1"], ["01", "001"], [None, None]),
        (["1_11"], ["11_1"], [None]),
    ],
)
def test_ids_match_only_where_they_must_mean_the_same(listed, subjects, expected):
    matches = match_ids(listed, subjects)
    assert [matches.get(s) for s in subjects] == [
        None if at is None else listed[at] for at in expected
    ]


def test_formulas_are_written_as_text_and_numbers_as_numbers(tmp_path):
    rows = [{"id": "=1+1", "x": -1.5, "y": None}, {"id": "@a\tb", "x": 2.0, "y": float("nan")}]
    write_table(tmp_path / "t.tsv", rows)
    assert (tmp_path / "t.tsv").read_text() == "id\tx\ty\n'=1+1\t-1.5\tn/a\n'@a b\t2\tn/a\n"
    write_table(tmp_path / "t.xlsx", rows)
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize("name", ["t.csv", "t.tsv"])
@given(st.lists(st.text("=+-@'\",;|é脑a1 <", min_size=1).map(str.strip).filter(bool), min_size=1))
def test_text_survives_writing_and_reading(tmp_path_factory, name, texts):
    path = tmp_path_factory.getbasetemp() / name
    write_table(path, [{"id": text, "n": 1} for text in texts])
    assert read_table(path).cells("id") == texts


@pytest.mark.parametrize(
    "text",
    [
        "#No. Label Name R G B A\n\n0 Unknown 0 0 0 0\n17   Left-Hippocampus  220 216 20  0\n",
        '# ITK-SnAP\n 0 0 0 0 0 0 0 "Clear Label"\n 17 220 216 20 1 1 1 "Left-Hippocampus"\n',
        "index\tname\tcolor\n17\tLeft-Hippocampus\t#DCD814\n",
        "id,name,R,G,B\n17,Left-Hippocampus,220,216,20\n",
    ],
)
def test_region_tables_of_every_style_agree(saved, text):
    assert read_regions(saved(text, "r.txt")) == [Region(17, "Left-Hippocampus", "#dcd814")]


@pytest.mark.parametrize(("name", "joint"), [("r.tsv", " "), ("r.label", " "), ("r.txt", "-")])
def test_region_tables_round_trip(tmp_path, name, joint):
    write_regions([Region(2**24 + 1, "Área 3 b", "#0a0b0c")], tmp_path / name)
    expected = Region(2**24 + 1, joint.join(["Área", "3", "b"]), "#0a0b0c")
    assert read_regions(tmp_path / name) == [expected]
