import os
import shutil
import subprocess
import sys

import numpy as np
import pandas
import pytest
from scipy import ndimage

from atlasmith import InputError, Study, read_image, read_segmentation
from atlasmith.cohort.contrasts import cohort_contrast
from atlasmith.demo.anatomy import FLUID, GREY, VENTRICLES, WHITE
from atlasmith.demo.cohort import make_cohort, make_study
from atlasmith_app.cli.program import run


def test_simulated_brains_age_as_real_ones_do(tmp_path):
    table = pandas.read_csv(make_cohort(tmp_path, subjects=6, spacing=3.0)).sort_values("age")
    assert table.id.str.startswith("simulated").all() and table.age.iloc[[0, -1]].tolist() == [
        20,
        90,
    ]
    volumes = []
    for row in table.itertuples():
        scan, tissues = (
            read_image(tmp_path / row.image),
            read_segmentation(tmp_path / row.segmentation),
        )
        fluid, grey, white = ndimage.mean(scan.data, tissues.data, [FLUID, GREY, WHITE])
        assert fluid < 0.5 * white < grey < 0.8 * white
        assert (scan.data > 0).sum() == (scan.data[1:-1, 1:-1, 1:-1] > 0).sum(), "it is cropped"
        volumes.append(np.bincount(tissues.data.ravel()) * 27 / 1000)
    millilitres = np.array(volumes)
    assert (abs(millilitres[:, 1:].sum(axis=1) - 1700) < 400).all()
    ventricles, cortex = millilitres[:, VENTRICLES], millilitres[:, GREY] / millilitres[:, WHITE]
    assert 10 < ventricles[0] < 20 and 35 < ventricles[-1] < 80
    assert ventricles[-1] - ventricles[3] > ventricles[2] - ventricles[0] > 0
    assert cortex[-1] < 0.85 * cortex[0]


ON_A_SERVER = """
import re, sys, psutil
from atlasmith_app.cli.program import run
status = run(sys.argv[1:])
libraries = [part.path for part in psutil.Process().memory_maps()]
assert not [path for path in libraries if re.search(r"lib(Qt6|GL|EGL|OpenGL|X11)", path)]
sys.exit(status)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can lack a display")
def test_with_no_display_the_demo_exports_without_opengl_and_then_keeps_labels(tmp_path):
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    server = {name: value for name, value in os.environ.items() if name not in screens}
    folder = tmp_path / "demo"
    command = [sys.executable, "-c", ON_A_SERVER, "demo", folder, "--subjects=3", "--spacing=9"]
    result = subprocess.run(command, env=server, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert f"The simulated atlases are in {folder / 'export'}" in result.stdout
    assert "simulated" in (folder / "export" / "report.html").read_text("utf-8").lower()
    assert list(folder.glob("export/tpl-*/cohort-1/anat/*_T1w.nii.gz"))
    with Study.open(folder) as study:
        study.label(["simulated-01"], "mine")
    with Study.open(make_study(folder)) as study:
        assert study.state.assignments == {"simulated-01": "mine"}
    with pytest.raises(InputError, match="another size"):
        make_study(folder, spacing=5)


def test_the_demo_stays_out_of_a_folder_that_holds_something_else(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert run(["demo", tmp_path, "--no-window"]) == 2
    assert "new or empty folder" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_second_visit_is_the_same_brain_aged_and_a_t2_has_bright_fluid(tmp_path):
    table = pandas.read_csv(make_cohort(tmp_path, subjects=8, spacing=4.0))
    assert (len(table), table.person.nunique(), table.T2w.count() >= 3) == (8, 7, True)
    first, second = table[table.duplicated("person", keep=False)].itertuples()
    assert second.age - first.age == second.time > 0
    before, after = (
        np.bincount(read_segmentation(tmp_path / visit.segmentation).data.ravel())
        for visit in (first, second)
    )
    assert after[1:].sum() == pytest.approx(before[1:].sum(), rel=0.01)
    assert after[VENTRICLES] > before[VENTRICLES]
    assert after[GREY] < before[GREY]
    row = next(table.dropna(subset="T2w").itertuples())
    t1, t2 = (read_image(tmp_path / file).data for file in (row.image, row.T2w))
    assert (t2 > 0).sum() == pytest.approx((t1 > 0).sum(), rel=0.01)
    assert cohort_contrast([shutil.copy(tmp_path / row.T2w, tmp_path / "x.nii.gz")]) == "T2w"
