import shutil

import pytest
import window_driver as user
from dicom_files import VALUES, write_series
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtWidgets import QApplication

from atlasmith import read_image
from atlasmith_app.gui.dialogs import import_table
from atlasmith_app.gui.dialogs.importing import ImportDialog


@pytest.fixture
def scans(cohort, tmp_path):
    """Four subjects' files, which a test may spoil."""
    (folder := tmp_path / "scans").mkdir()
    for file in cohort.glob("scans/s0[0-3]_*"):
        shutil.copy(file, folder)
    return folder


def problems(form):
    return [form.problems.item(n).text() for n in range(form.problems.count())]


def test_a_bad_scan_is_named_and_the_study_goes_on_without_it(window, scans):
    (scans / "s02_T1w.nii.gz").write_bytes(b"no image")
    assert user.drop(window, scans) == Qt.DropAction.CopyAction
    form = user.dialog(window, ImportDialog)
    user.settle(window)
    assert "s02_T1w.nii.gz" in problems(form)[0]
    user.push(form, "Go on without 1 subject")
    user.wait_for(lambda: window.model.study)
    assert list(window.model.subjects) == ["s00", "s01", "s03"]


def test_another_echo_of_the_examinations_can_be_chosen(window, tmp_path):
    for exam in (1, 2):
        for echo in (1, 2):
            folder = tmp_path / "export" / f"P{exam}"
            write_series(folder, VALUES * echo, 5, exam, f"e{echo}", EchoNumbers=echo)
    user.drop(window, tmp_path / "export")
    form = user.dialog(window, ImportDialog)
    user.settle(window)
    assert any("Took t1_of_echo-1" in problem for problem in problems(form))
    user.choose(form.families["scans"], "t1_of_echo-2")
    user.settle(window)
    entries = form.checked.cohort.usable
    assert [entry.id for entry in entries] == ["P1", "P2"]
    assert all((read_image(entry.image).data == 2 * VALUES).all() for entry in entries)


def test_the_matching_can_be_corrected(window, scans, cohort):
    (scans / "s02_T1w.nii.gz").write_bytes(b"no image")
    user.drop(window, scans, cohort / "people.csv")
    form = user.dialog(window, ImportDialog)
    user.settle(window)
    table = form.subjects

    user.double_click(table.viewport(), user.cell(table, 2, import_table.IMAGE))
    user.answer_with_path(window, cohort / "scans" / "s02_T1w.nii.gz")
    user.click(table.viewport(), QPoint(12, user.cell(table, 3).y()))
    user.double_click(table.viewport(), user.cell(table, 1, import_table.ID))
    user.type_into(QApplication.focusWidget(), "twin")
    user.press(form, "Return")
    user.double_click(table.viewport(), user.cell(table, 0, import_table.COVARIATES))
    rows = user.dialog(window, import_table.RowDialog)
    user.choose(rows.row, "s11 (line 13)")
    user.push(rows, "Use this row")
    user.settle(window)
    user.push(form, "Create the study")

    user.wait_for(lambda: window.model.study)
    subjects = window.model.subjects
    assert list(subjects) == ["s00", "twin", "s02"]
    assert subjects["s00"].covariates == {"age": 80, "sex": "M"}
    assert subjects["s02"].image == str(cohort / "scans" / "s02_T1w.nii.gz")


def test_a_check_that_ends_during_typing_leaves_the_text_alone(window, scans):
    user.drop(window, scans)
    table = user.dialog(window, ImportDialog).subjects
    user.settle(window)
    user.double_click(table.viewport(), user.cell(table, 1, import_table.ID))
    user.type_into(field := QApplication.focusWidget(), "twin")
    table.rows.corrected.emit()
    user.settle(window)
    assert field.text() == "twin"


def test_a_folder_without_scans_and_an_occupied_folder_are_explained(window, scans, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    user.click(window.welcome.new)
    form = user.dialog(window, ImportDialog)
    user.drop(form, empty)
    user.settle(window)
    assert str(empty) in form.empty.detail.text()
    assert not form.confirm.isEnabled()

    user.click(form.add_folder)
    user.answer_with_path(window, scans)
    user.settle(window)
    before = sorted(scans.iterdir())
    user.type_into(form.folder.edit, str(scans))
    user.click(form.confirm)
    assert "not empty" in form.complaint.text()
    assert sorted(scans.iterdir()) == before


def test_subjects_and_a_table_are_added_to_the_open_study(opened, cohort, tmp_path):
    model = opened.model
    for name, twin in (("late1", "s00"), ("late2", "s11")):
        shutil.copy(cohort / "scans" / f"{twin}_T1w.nii.gz", tmp_path / f"{name}.nii.gz")
    user.press(opened, "Ctrl+I")
    form = user.dialog(opened, ImportDialog)
    user.drop(form, *tmp_path.glob("late*"))
    user.settle(opened)
    user.push(form, "Add them")
    user.wait_for(lambda: len(model.map.ids) == 14)
    assert model.clusters.of("late2") is model.clusters.of("s11")

    (tmp_path / "scores.csv").write_text("id,score\ns00,7\nlate1,9\nstranger,1\n")
    user.drop(opened, tmp_path / "scores.csv")
    user.push(user.dialog(opened), "Into this study")
    form = user.dialog(opened, ImportDialog)
    user.settle(opened)
    assert any("stranger" in problem for problem in problems(form))
    user.push(form, "Update the study")
    assert model.subjects["s00"].covariates == {"age": 20, "sex": "F", "score": 7}
    assert model.subjects["s00"].segmentation is not None

    user.click_row(opened, "late1")
    user.press(opened, "Ctrl+Z")
    user.press(opened, "Ctrl+Z")
    user.wait_for(lambda: len(model.map.ids) == 12)
    assert not model.selection


def test_the_id_column_is_chosen_where_two_match(window, scans, tmp_path):
    rows = "".join(f"s0{n},s0{3 - n},{20 + n}\n" for n in range(4))
    (tmp_path / "people.csv").write_text(f"enrolled as,scanned as,age\n{rows}")
    user.drop(window, scans, tmp_path / "people.csv")
    form = user.dialog(window, ImportDialog)
    user.settle(window)
    assert "enrolled as, scanned as" in problems(form)[0]
    assert not form.confirm.isEnabled()
    user.choose(form.id_column, "scanned as")
    user.settle(window)
    user.push(form, "Create the study")
    user.wait_for(lambda: window.model.study)
    assert [s.covariates["age"] for s in window.model.subjects.values()] == [23, 22, 21, 20]


def test_a_second_table_adds_to_a_cohort_table(window, scans, cohort):
    (scans / "cohort.csv").write_text("id,image\ns00,s00_T1w.nii.gz\ns01,s01_T1w.nii.gz\n")
    user.drop(window, scans / "cohort.csv")
    form = user.dialog(window, ImportDialog)
    user.settle(window)
    user.push(form, "Choose a table…")
    user.answer_with_path(window, cohort / "people.csv")
    user.settle(window)
    assert [entry.covariates["age"] for entry in form.checked.cohort.usable] == [20, 22]
